"""Outcomes, blocks, cues and resuming, on the real daemon and the simulated rig."""

import csv
import signal
import time
import uuid

import mne
import numpy as np
import pylsl
import pytest

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.writing import write_report
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import (
    Oscillation,
    SimulatedMuscle,
    Simulation,
    Stimulation,
    StreamDelivery,
)
from tests.boxes.support import wait_for
from tests.daemon.live_rig import Line, Tone, live_config, shell
from tests.daemon.test_session import assert_replay_repeats

CONDITIONS = [{"name": "a", "trials": 4}, {"name": "b", "trials": 4, "target_phase_deg": 0}]


def simulated(**stimulation):
    simulation = Simulation(
        rhythms=(Oscillation(burst_s=None),),
        muscles=(SimulatedMuscle(),),
        blinks_per_minute=0,
        stimulation=Stimulation(**stimulation),
    )
    return SimulatorProcess(simulation, StreamDelivery(name=uuid.uuid4().hex[:8]))


def config_for(rig, **keys):
    box = {"kind": "serial", "port": rig.port}
    usual = {"montage": "c3-hjorth", "box": box, "refractory_s": 0.7, "emg": {"channels": ["APB"]}}
    return live_config(rig.name, **usual | keys)


def markers_of(folder):
    return list(
        mne.io.read_raw_brainvision(folder / "eeg.vhdr", verbose="error").annotations.description
    )


def test_a_wrong_delay_is_measured_and_warned_of_until_it_is_set(tmp_path):
    with (
        simulated(delay_ms=20) as rig,
        ChildDaemon(config_for(rig), tmp_path, None, "--arm") as daemon,
    ):
        daemon.wait_for_state("armed")

        def warned():
            return any("Set delay_ms" in text for text in daemon.client.status()["warnings"])

        wait_for(warned, 60)
        status = daemon.client.set("delay_ms", 20)
        assert status["measured_delay_ms"] == pytest.approx(20, abs=2.5) and not warned()
        assert (
            status["recent_meps_uv"]
            and "measured" in shell("status", socket=daemon.socket_path).stdout
        )


def test_the_delay_is_followed_and_missed_trials_are_repeated(tmp_path):
    delivery = {"follow_delay": True, "required": True}
    with simulated(delay_ms=20, missed_triggers=(5, 6, 7)) as rig:
        config = config_for(rig, conditions=CONDITIONS, delivery=delivery)
        with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("fault")
            assert "not delivered" in daemon.client.status()["reason"]
            assert daemon.client.status()["pulses"] == 7
            daemon.client.arm()
            daemon.wait_for_state("finished")
        received = rig.pulses()
    rows = open_folder(daemon.out).pulses()
    assert len(rows) == len(received) == 11
    # A verdict that comes too late for its row is left out of it.
    truth = [pulse.intensity_pct > 0 for pulse in received]
    assert all(
        np.isnan(row.delivered) or row.delivered == was
        for row, was in zip(rows, truth, strict=True)
    )
    counted = [row for row, was in zip(rows, truth, strict=True) if was]
    assert sorted(row.planned_trial for row in counted) == list(range(1, 9))
    assert rows[0].delay_ms == 0 and rows[-1].delay_ms == pytest.approx(20, abs=2.5)
    assert (
        markers_of(daemon.out).count("Comment/not delivered")
        == sum(row.delivered == 0 for row in rows)
        > 0
    )
    assert_replay_repeats(daemon.out)


def test_without_the_key_nothing_is_repeated_and_nothing_disarms(tmp_path):
    with simulated(missed_triggers=(4, 5, 6, 7)) as rig:
        config = config_for(rig, conditions=CONDITIONS)
        with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("finished", "fault")
            assert (daemon.out / "pulses.tsv").read_text().count("\n") == 1 + 8
            assert daemon.client.status()["last_fault"] is None
        assert len(rig.pulses()) == 8


def test_a_stall_does_not_turn_a_stimulators_pulse_into_a_miss(tmp_path):
    simulation = Simulation(
        rhythms=(Oscillation(burst_s=None),), artefact=False, stimulation=Stimulation("magventure")
    )
    with SimulatorProcess(simulation, StreamDelivery(name=uuid.uuid4().hex[:8])) as rig:
        config = config_for(
            rig,
            emg=None,
            conditions=[{"name": "a", "trials": 3}],
            delivery={"required": True},
            stimulator={"kind": "magventure", "port": rig.stimulator_port},
            intensity_pct_mso=50,
            safety={"min_interval_s": 0.2, "max_intensity_pct_mso": 60},
        )
        with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("armed")
            daemon.client.wait_for_pulse(30, after=0)
            daemon.process.send_signal(signal.SIGSTOP)
            time.sleep(1.3)
            daemon.process.send_signal(signal.SIGCONT)
            daemon.wait_for_state("finished")
        assert len(rig.pulses()) == 3
    assert [row.delivered for row in open_folder(daemon.out).pulses()] == [1, 1, 1]


def test_cues_notes_and_a_tasks_markers(tmp_path):
    name = uuid.uuid4().hex[:8]
    task = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", name))
    with Tone() as tone, Line(tmp_path / "box") as line:
        keys = {"on_cue": True, "conditions": CONDITIONS, "marker_streams": [{"name": name}]}
        with ChildDaemon(live_config(tone.name, line, **keys), tmp_path) as daemon:
            daemon.wait_for_state("disarmed")
            with pytest.raises(EegtrigdError, match="needs the state armed"):
                daemon.client.cue("a")
            daemon.client.arm()
            assert daemon.client.wait_for_pulse(2.5, after=0) is None
            with pytest.raises(ConfigError, match="no condition c"):
                daemon.client.cue("c")
            assert shell("cue", "b", "--within-s", 20, socket=daemon.socket_path).returncode == 0
            pulse = daemon.client.wait_for_pulse(20, after=0)
            assert pulse["condition"] == "b"
            daemon.client.set("power_threshold.amplitude_uv", 500)
            daemon.client.cue("a", within_s=0.6)
            time.sleep(0.8)
            daemon.client.set("power_threshold.amplitude_uv", None)
            noted = shell("note", "=coil", "moved", "-2", "mm", socket=daemon.socket_path)
            assert noted.returncode == 0
            wait_for(task.have_consumers)
            task.push_sample(["go"], pulse["lsl_time_s"])
            assert daemon.client.wait_for_pulse(1, after=1) is None
            for words in (
                ["pause"],
                ["Pause", "coil", "moved"],
                ["disarm", "--now"],
                ["stop", "it"],
            ):
                assert daemon.client.arm()["state"] == "armed"
                assert shell(*words, socket=daemon.socket_path).returncode == 0
                assert daemon.client.status()["state"] == "disarmed"
        assert line.pulses() == 1
    metadata = open_folder(daemon.out).metadata
    assert [cue.condition for cue in metadata.lapsed_cues] == ["a"]
    assert [note.text for note in metadata.notes] == ["=coil moved -2 mm"]
    (marker,) = csv.DictReader(
        (daemon.out / "markers.tsv").read_text().splitlines(), delimiter="\t"
    )
    assert marker["text"] == "go" and float(marker["onset"]) == pytest.approx(
        pulse["onset"], abs=0.003
    )
    assert {f"Comment/{name}/go", "Comment/=coil moved -2 mm"} <= set(markers_of(daemon.out))


def test_blocks_each_begin_with_arm_and_can_be_skipped_and_redone(tmp_path):
    one = {"conditions": [{"name": "a", "trials": 2}], "target_phase_deg": "any"}
    blocks = [{"name": "rest", "rest_s": 10}, *({"name": name} | one for name in ("x", "y", "z"))]
    with Tone() as tone, Line(tmp_path / "box") as line:
        config = live_config(tone.name, line, blocks=blocks, calibration={"block": "rest"})
        with ChildDaemon(config, tmp_path) as daemon:
            client = daemon.client
            daemon.wait_for_state("disarmed")
            assert client.status()["arm_starts"] == "rest: 10 s of rest"
            with pytest.raises(EegtrigdError, match="cannot be skipped"):
                client.skip()
            assert client.arm()["state"] == "resting"
            daemon.wait_for_state("disarmed")
            assert client.status()["block"] == "x" and line.pulses() == 0
            client.arm()
            daemon.wait_for_state("disarmed")
            assert client.wait_for_pulse(0.8, after=2) is None
            assert client.skip()["block"] == "z"
            client.arm()
            daemon.wait_for_state("finished")
            assert client.redo("x")["state"] == "disarmed"
            client.arm()
            daemon.wait_for_state("finished")
    session = open_folder(daemon.out)
    assert [row.block for row in session.pulses()] == list("xxzzxx") and session.model_paths()
    assert [run.first_trial for run in session.metadata.blocks] == [1, 1, 3, 3, 5]
    runs = [(run.name, run.outcome) for run in session.metadata.blocks]
    assert runs == [
        ("rest", "done"),
        ("x", "redone"),
        ("y", "skipped"),
        ("z", "done"),
        ("x", "done"),
    ]
    assert_replay_repeats(daemon.out)


def test_a_killed_session_is_resumed_with_no_trial_twice(tmp_path):
    def rows_of(*daemons):
        return [row for daemon in daemons for row in open_folder(daemon.out).pulses()]

    def refusal(folder):
        done = shell("run", first.config_path, "--out", tmp_path / "no", "--resume", folder)
        assert done.returncode == 2
        return done.stderr

    with Tone() as tone, Line(tmp_path / "box") as line:
        config = live_config(tone.name, line, conditions=CONDITIONS, refractory_s=[0.3, 0.5])
        with ChildDaemon(config, tmp_path, tmp_path / "first", "--arm") as first:
            first.wait_for_state("armed")
            first.client.set("safety.max_pulses", 20)
            first.client.wait_for_pulse(20, after=2)
            pulses = first.client.disarm()["pulses"]
            assert "still being recorded" in refusal(first.out)
            first.process.send_signal(signal.SIGKILL)
        with ChildDaemon(
            config, tmp_path, tmp_path / "second", "--resume", str(first.out)
        ) as second:
            second.wait_for_state("disarmed")
            status = second.client.arm()
            assert (status["pulses"], status["max_pulses"]) == (pulses, 20)
            second.wait_for_state("finished")
        assert "already resumed" in refusal(first.out) and "no trials" in refusal(second.out)
        assert line.pulses() == 8
    rows = rows_of(first, second)
    assert [row.trial for row in rows] == [row.planned_trial for row in rows] == list(range(1, 9))
    assert sorted(row.condition for row in rows) == list("aaaabbbb")
    assert write_report(second.out).exists()
    assert_replay_repeats(second.out)
