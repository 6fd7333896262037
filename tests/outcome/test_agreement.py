"""The daemon, the report and the export find the same outcome for each pulse of random sessions."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from eegtrigd.bids.events import judged_rows, trial_events
from eegtrigd.config.loading import parse_config
from eegtrigd.daemon.readers.delivery_and_mep import OutcomeMeasurer, PendingPulse
from eegtrigd.daemon.readers.mep_sweeps import SweepLog
from eegtrigd.engine.control import Layout
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.session_folder import StreamFacts, open_folder
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.replay.recording_playback import Playback
from eegtrigd.report.findings import Findings
from eegtrigd.session.io_interfaces import Logbook
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import MUSCLE_KINDS, Simulation
from tests.report.scripted import CONFIG

CHUNK_S, TRIALS, FIRST_GOOD_TRIALS = 0.02, 16, 3
# What the box says, and whether a stimulus comes.
FAILURES = [
    ("written", False),
    ("write failed", False),
    ("write failed", True),
    ("refused: too soon", False),
    ("not delivered", False),
    ("no reply", True),
]


def run_session(folder, kind, seed, *other_muscles, train=None):
    """Run the loop and the daemon's own `OutcomeMeasurer` on virtual time.

    Return the rows, the true MEPs of the first muscle, and the warning about each muscle.
    """
    random = np.random.default_rng([seed, len(kind)])
    rate_hz, late_s = random.choice([1000, 2000]), random.uniform(0.005, 0.02)
    muscle = replace(MUSCLE_KINDS[kind], scatter=0.8, mep_uv=500, twitches_per_minute=8)
    muscles = (muscle, *other_muscles)
    generator = Generator(Simulation(rate_hz, cap_labels(5), muscles=muscles, seed=seed))
    conditions = [{"name": name, "trials": TRIALS // 2} for name in "ab"]
    keys = {"conditions": conditions, "refractory_s": 1, "target_phase_deg": "any"}
    keys["emg"] = {"channels": [each.name for each in muscles], "gate": False}
    if train:
        keys |= {"train": train, "safety": {"max_train_pulses": 3, "min_train_interval_ms": 100}}
    config, pulses = parse_config(CONFIG | keys), TRIALS * (train["pulses"] if train else 1)
    playback = Playback(config, [Layout(generator.labels, rate_hz)], None, seed)
    player, pending, truth_uv = playback.player, [], []
    measurer = OutcomeMeasurer(config, player, gets_notices=False)
    sweeps = SweepLog(measurer, Logbook(), lambda: None)
    facts = StreamFacts(name="simulator", labels=generator.labels, rate_hz=rate_hz)
    with (
        closing(SessionWriter(folder, "live", config, seed)) as writer,
        closing(BrainVisionWriter(folder / "eeg", facts)) as eeg,
    ):
        writer.metadata.streams = [facts]
        player.start(0.0)
        player.arm()
        for stamps_s in np.arange(0, 60, 1 / rate_hz).reshape(-1, round(CHUNK_S * rate_hz)):
            player.run_until(np.nextafter(stamps_s[-1], 0))
            for row in playback.progress().rows:
                goes_well = train or len(pending) < FIRST_GOOD_TRIALS or random.random() < 0.7
                confirmation, fires = (
                    ("written", True) if goes_well else FAILURES[random.integers(6)]
                )
                truth_uv.append(generator.stimulate(row.onset + late_s).meps_uv[0] if fires else 0)
                trial = player.session.trials[player.last_permit]
                row = replace(row, confirmation=confirmation)
                pending.append(
                    PendingPulse(row, trial, len(pending) + 1, row.onset, reply_wait_is_over=True)
                )
            data_uv = generator.read(stamps_s.size).astype(np.float32)
            eeg.add_samples(data_uv, stamps_s)
            player.play(data_uv, stamps_s, np.full(stamps_s.size, stamps_s[-1]))
            for pulse in (pulse for pulse in pending if not pulse.outcome):
                measurer.examine(pulse, pending, stamps_s[-1] - pulse.written_s)
            if len(measurer.muscles) > 1:
                for pulse in pending:
                    if pulse.response and stamps_s[-1] > pulse.written_s + 0.5:
                        sweeps.add(pulse, pending)
                        sweeps.step()
            if len(pending) == pulses and stamps_s[-1] > pending[-1].written_s + 1.1:
                break
        writer.add_pulses(rows := list(map(measurer.row_of, pending)))
    return rows, truth_uv, [each.warning(config) for each in measurer.muscles]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", MUSCLE_KINDS)
def test_each_pulse_has_one_outcome_and_it_is_the_true_one(tmp_path, kind, seed):
    live_rows, truth_uv, _ = run_session(tmp_path / "session", kind, seed)
    folder = open_folder(tmp_path / "session")
    findings = Findings(folder)
    events = list(trial_events(folder, judged_rows([folder])[0], is_aux=False))
    meps = findings.muscles[0].meps
    assert len(live_rows) == len(events) == TRIALS
    for index, (live, trial, event) in enumerate(
        zip(live_rows, findings.trials, events, strict=True)
    ):
        came = bool(truth_uv[index])
        assert came == live.delivered == trial.first.delivered == event["delivered"]
        assert came == trial.stimulated == event["stimulated"] == (event["event_kind"] == "pulse")
        assert event["rejected"] == (trial.rejection or "no") == ("no" if came else "no stimulus")
        reported = (
            meps.amplitudes_uv[index],
            meps.latencies_ms[index],
            meps.rejections[index] or "no",
        )
        exported = event["mep_uv"], event["mep_latency_ms"], event["mep_rejected"]
        assert exported == pytest.approx(reported, nan_ok=True)
        if (index, kind) != (0, "wireless"):  # only later trials can time the first MEP
            measured = live.mep_uv, live.mep_latency_ms, live.mep_rejected
            assert measured == pytest.approx(reported, abs=0.5, nan_ok=True)
        if reported[2] == "no":
            assert reported[0] == pytest.approx(truth_uv[index], rel=0.15, abs=25)
    used = sum(not why for why in meps.rejections)
    assert "clipped" in meps.rejections if kind == "clipped" else used > TRIALS / 3
    assert not math.isnan(np.nanmedian(meps.latencies_ms))


def test_a_trains_mep_is_that_of_its_last_pulse_live_and_in_the_report(tmp_path):
    train = {"pulses": 2, "interval_ms": 150}
    live_rows, truth_uv, _ = run_session(tmp_path / "session", "hand", 0, train=train)
    meps = Findings(open_folder(tmp_path / "session")).muscles[0].meps
    assert [row.mep_uv for row in live_rows[1::2]] == pytest.approx(
        list(meps.amplitudes_uv), abs=0.5, nan_ok=True
    )
    used = np.array([not why for why in meps.rejections])
    assert used.sum() > TRIALS / 2
    assert meps.amplitudes_uv[used] == pytest.approx(np.array(truth_uv[1::2])[used], 0.15, 25)


@pytest.mark.parametrize("delay_ms", [0, 90])
def test_a_flaw_in_any_muscle_is_a_live_warning_that_names_it(tmp_path, delay_ms):
    healthy = replace(MUSCLE_KINDS["hand"], name="FDI")
    clipped = replace(MUSCLE_KINDS["clipped"], name="ADM", delay_ms=delay_ms)
    *_, warnings = run_session(tmp_path / "session", "hand", 0, healthy, clipped)
    assert warnings[:2] == [None, None]
    assert "ADM" in warnings[2]
    assert "clips" in warnings[2]
