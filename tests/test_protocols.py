"""Each example protocol runs to its end on the simulator, on virtual time."""

from collections import Counter

import numpy as np
import pytest

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.config.loading import example_configs, load_config
from eegtrigd.engine.control import Layout
from eegtrigd.engine.holds import Hold
from eegtrigd.phase.circular import summarise
from eegtrigd.recordings.recording import Annotation
from eegtrigd.replay.player import Player
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Logbook, MeasuredPulse, Readers
from eegtrigd.session.session import Session
from eegtrigd.session.trial import Outcome
from eegtrigd.simulator.cap import spread
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Oscillation, SimulatedMuscle, Simulation
from eegtrigd.stimulators.interface import Owner
from eegtrigd.stimulators.manual import Manual
from tests.engine.virtual_rig import conditions_of

RATE_HZ = 500
CHUNK = 5
# The simulator hears of a pulse at the end of a block. What it then leaves out is blanked anyway.
BLOCK = 100
THRESHOLD_PCT = 54
NOISE_UV = 9  # what the recording adds to an MEP in the model of the person


class Participant(Readers):
    """A simulated participant goes through an example config, with an artefact for each pulse."""

    def __init__(self, name, rhythm):
        self.config = config = load_config(example_configs()[name])
        electrodes = (*(config.montage.channels or config.montage.fixed_weights()),)
        names = config.emg.channels if config.emg else ()
        muscles = tuple(SimulatedMuscle(name, threshold_pct=THRESHOLD_PCT) for name in names)
        self.person = Generator(Simulation(RATE_HZ, electrodes, (rhythm,), muscles=muscles, seed=1))
        self.sample = 0
        layout = Layout(self.person.labels, RATE_HZ)
        self.player = Player(config, [layout], self.calibrate(), seed=1)
        self.measured = []
        self.player.session = session = Session(
            self.player.study.plan,
            lambda: self.player.now_s,
            DisarmCounter(),
            Logbook(),
            needs_model=False,
        )
        if config.stimulator:
            owner = Owner(config.safety.max_intensity_pct_mso, session.arming.is_armed, None)
            session.devices.stimulator = Manual(config.stimulator, owner, lambda: self.player.now_s)
            session.devices.sets_intensity = True
        session.attach(self.player, self)
        self.pulses = self.run()
        self.names = conditions_of(self.pulses, self.player)
        self.intervals_s = np.diff(self.pulses.landed_s)

    def read(self, samples):
        self.sample += samples
        return self.person.read(samples), np.arange(self.sample - samples, self.sample) / RATE_HZ

    def calibrate(self):
        if not self.config.calibration:
            return None
        seconds, labels = self.config.calibration_s() or 120, self.person.labels
        data_uv, times_s = self.read(round(seconds * RATE_HZ))
        events = []
        if self.config.montage.fit == "ica":  # the hand moves for 5 s in 10, and the rhythm fades
            events = [Annotation(onset_s, 5, "movement") for onset_s in range(5, seconds, 10)]
            fading_uv = 0.8 * self.person.true_state_uv(times_s).real * (times_s % 10 >= 5)
            data_uv -= np.outer(fading_uv, spread("C3", labels))
        return calibrate(self.config, data_uv, labels, RATE_HZ, events).fits

    def run(self):
        """Return the pulses up to 20 s after the engine says that it has finished."""
        self.player.start(self.sample / RATE_HZ)
        self.player.arm()
        reader, pulses, blocks_after_the_end = self.player.pulse_reader(), [], 0
        while blocks_after_the_end < 20 * RATE_HZ / BLOCK:
            assert self.sample < 1800 * RATE_HZ, "it did not finish in half an hour"
            data_uv, times_s = self.read(BLOCK)
            self.player.play(data_uv, times_s, np.repeat(times_s[CHUNK - 1 :: CHUNK], CHUNK))
            if len(new := reader.read().rows):
                pulses.append(new)
                for pulse in new[~new["catch"]]:
                    self.stimulate(pulse)
            self.obey_the_prompt()
            blocks_after_the_end += self.player.state.hold == Hold.FINISHED
        return np.concatenate(pulses).view(np.recarray)

    def stimulate(self, pulse):
        trial = self.player.session.trials[pulse["permit"]]
        for mep_uv in self.person.stimulate(pulse["landed_s"], trial.intensity_pct).meps_uv:
            outcome = Outcome(1, mep_uv + NOISE_UV, noise_uv=NOISE_UV)
            self.measured.append(MeasuredPulse(trial.serial, 1, outcome))

    def take_outcomes(self):
        measured, self.measured = self.measured, []
        return measured

    def obey_the_prompt(self):
        manual = self.player.session.devices.stimulator
        if manual and (words := manual.reading().waiting_for.split())[:1] == ["Dial"]:
            manual.confirm(int(words[1]))

    def error(self, name, aim_deg=None):
        """Summarise a condition's true phases, less `aim_deg` or else less each pulse's target."""
        pulses = self.pulses[self.names == name]
        aims_deg = pulses.target_deg if aim_deg is None else aim_deg
        return summarise(np.radians(self.person.true_phase_deg(pulses.landed_s) - aims_deg))


def assert_hits(summary, sd_deg):
    assert summary.sd_deg < sd_deg
    assert abs(summary.bias_deg) < 5 + 3 * summary.sd_deg / np.sqrt(summary.count)


def assert_shuffled_blocks(values, members):
    blocks = {tuple(block) for block in np.reshape(values, (-1, len(members)))}
    assert all(sorted(block) == sorted(members) for block in blocks)
    assert len(blocks) > 1


def test_stefanou_rests_finds_the_threshold_and_interleaves_three_phases_above_it():
    session = Participant("stefanou-protocol", Oscillation(11))
    trials = [session.player.session.trials[serial] for serial in session.pulses.permit]
    assert [trial.block for trial in trials] == ["rmt"] * 30 + ["main"] * 300
    rest, hunt, _ = session.player.study.runs
    assert rest.end_s - rest.start_s == pytest.approx(120, abs=0.1)
    assert hunt.threshold.pct_mso == pytest.approx(THRESHOLD_PCT, abs=3)
    (intensity_pct,) = {trial.intensity_pct for trial in trials[30:]}
    assert intensity_pct == pytest.approx(1.1 * hunt.threshold.pct_mso, abs=0.5)

    session.pulses, session.names = session.pulses[30:], session.names[30:]
    session.intervals_s = session.intervals_s[30:]
    assert Counter(session.names) == {"peak": 100, "trough": 100, "random": 100}
    assert_shuffled_blocks(session.names, ["peak", "trough", "random"])
    assert session.intervals_s.min() >= 2.5
    assert np.median(session.intervals_s) < 3.2
    assert session.pulses.long_wait[1:].tolist() == (session.intervals_s > 5).tolist()
    assert_hits(session.error("peak", 0), sd_deg=55)
    assert_hits(session.error("trough", 180), sd_deg=55)
    assert session.error("random", 0).sd_deg > 90
    # The control is fair: it waits for strong bursts as the others do.
    amplitudes_uv = np.abs(session.person.true_state_uv(session.pulses.landed_s))
    is_control = session.names == "random"
    control_uv = amplitudes_uv[is_control].mean()
    assert control_uv == pytest.approx(amplitudes_uv[~is_control].mean(), rel=0.15)


def test_shirinpour_aims_at_the_peak_for_about_five_minutes():
    session = Participant("shirinpour-etp", Oscillation(10))
    assert Counter(session.names) == {"peak": 140}
    assert session.intervals_s.min() >= 2
    assert session.intervals_s.sum() == pytest.approx(300, rel=0.1)
    assert_hits(session.error("peak", 0), sd_deg=60)


def test_guggenberger_jitters_its_intervals():
    # The pair cancels a source that lies midway. One Fourier bin suits a steady rhythm.
    session = Participant("guggenberger-goertzel", Oscillation(12, site="FC3", burst_s=None))
    assert Counter(session.names) == {"peak": 20}
    assert 3.5 <= session.intervals_s.min() < 3.8
    assert 4.2 < session.intervals_s.max() < 4.5 + 2 / 12
    assert_hits(session.error("peak", 0), sd_deg=10)


def test_fedosov_sweeps_the_phase_of_an_ica_component():
    session = Participant("fedosov-harpull", Oscillation(10))
    assert Counter(session.names) == {"sweep": 100}
    assert_shuffled_blocks(session.pulses.target_deg[:90], range(0, 360, 20))
    assert session.intervals_s.min() >= 3
    assert np.median(session.intervals_s) < 3.2
    assert_hits(session.error("sweep"), sd_deg=45)


def test_the_simulators_example_has_catch_trials_in_both_conditions():
    session = Participant("simulator", Oscillation())
    assert Counter(session.names) == {"peak": 20, "trough": 20}
    assert Counter(session.names[session.pulses.catch]) == {"peak": 5, "trough": 5}
    assert len(session.person.stimuli) == 30
    assert_shuffled_blocks(session.names, ["peak", "trough"])
    assert session.intervals_s.min() >= 1
    assert_hits(session.error("peak", 0), sd_deg=35)
    assert_hits(session.error("trough", 180), sd_deg=35)
