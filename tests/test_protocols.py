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
SEARCH_PULSES = 3
NOISE_UV = 9  # what the recording adds to an MEP in the model of the person


class _Player(Player):
    """A player whose operator arms only when that is allowed."""

    def arm(self):
        self.session.step()
        if not (block := self.session.snapshot.block) or not block.why_cannot_arm:
            super().arm()


class Participant(Readers):
    """A simulated participant goes through an example config, with an artefact for each pulse."""

    progress = 1.0  # of a calibration, for which this class is the job too

    def __init__(self, name, *rhythms, **simulation):
        self.config = config = load_config(example_configs()[name])
        montages = [each.montage for each in config.all_rhythms()]
        electrodes = {name: 0 for one in montages for name in one.channels or one.fixed_weights()}
        names = config.emg.channels if config.emg else ()
        muscles = tuple(SimulatedMuscle(name, threshold_pct=THRESHOLD_PCT) for name in names)
        self.person = Generator(
            Simulation(RATE_HZ, (*electrodes,), rhythms, muscles=muscles, seed=1, **simulation)
        )
        self.sample, self.rest_uv, self.models = 0, None, []
        layout = Layout(self.person.labels, RATE_HZ)
        self.player = _Player(config, [layout], self.calibrate(), seed=1)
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
        self.keep(self.run())

    def keep(self, pulses):
        self.pulses, self.names = pulses, conditions_of(pulses, self.player)
        self.trials = [self.player.session.trials[serial] for serial in pulses.permit]
        self.blocks = np.array([trial.block for trial in self.trials])
        self.intervals_s = np.diff(pulses.landed_s)

    def read(self, samples):
        self.sample += samples
        return self.person.read(samples), np.arange(self.sample - samples, self.sample) / RATE_HZ

    def calibrate(self):
        if not self.config.calibration or self.config.calibration.block:
            return None
        seconds, labels = self.config.calibration_s() or 120, self.person.labels
        data_uv, times_s = self.read(round(seconds * RATE_HZ))
        events = []
        if self.config.montage.fit == "ica":  # the hand moves for 5 s in 10, and the rhythm fades
            events = [Annotation(onset_s, 5, "movement") for onset_s in range(5, seconds, 10)]
            fading_uv = 0.8 * self.person.true_state_uv(times_s).real * (times_s % 10 >= 5)
            data_uv -= np.outer(fading_uv, spread("C3", labels))
        return calibrate(self.config, data_uv, labels, RATE_HZ, events).fits

    def start_calibration(self, config, seconds):
        self.rest_uv = []
        return self

    def collect(self):
        pass

    def step(self):
        rest_uv, self.rest_uv = np.concatenate(self.rest_uv), None
        return calibrate(self.config, rest_uv, self.person.labels, RATE_HZ)

    def install(self, config, model):
        self.player.install(config, model.fits)
        self.models.append(model)

    def run(self):
        """Return the pulses up to 20 s after the engine says that it has finished."""
        self.player.start(self.sample / RATE_HZ)
        session, reader, pulses = self.player.session, self.player.pulse_reader(), []
        blocks_after_the_end = 0
        while blocks_after_the_end < 20 * RATE_HZ / BLOCK:
            assert self.sample < 5400 * RATE_HZ, "it did not finish in an hour and a half"
            if session.snapshot.state == "disarmed":
                self.player.arm()
            for gate in self.config.all_external_gates():
                session.external_gates.open(gate, self.player.now_s, self.player.now_s + 0.5)
            data_uv, times_s = self.read(BLOCK)
            if self.rest_uv is not None:
                self.rest_uv.append(data_uv)
            self.player.play(data_uv, times_s, np.repeat(times_s[CHUNK - 1 :: CHUNK], CHUNK))
            if len(new := reader.read().rows):
                pulses.append(new)
                for pulse in new[~new["catch"]]:
                    self.stimulate(pulse)
            elif session.is_searching and len(pulses) == SEARCH_PULSES:
                session.skip()
            self.obey_the_prompt()
            blocks_after_the_end += self.player.state.hold == Hold.FINISHED
        return np.concatenate(pulses).view(np.recarray)

    def stimulate(self, pulse):
        trial = self.player.session.trials[pulse["permit"]]
        for mep_uv in self.person.stimulate(pulse["landed_s"], trial.intensity_pct).meps_uv:
            outcome = Outcome(1, mep_uv + NOISE_UV, noise_uv=NOISE_UV)
            self.measured.append(MeasuredPulse(trial.serial, pulse["train_pulse"] + 1, outcome))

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


@pytest.mark.long
def test_stefanou_rests_finds_the_threshold_and_interleaves_three_phases_above_it():
    session = Participant("stefanou-protocol", Oscillation(11))
    assert Counter(session.blocks) == {"search": SEARCH_PULSES, "rmt": 30, "main": 375}
    rest, _, hunt, _ = session.player.study.runs
    assert rest.end_s - rest.start_s == pytest.approx(120, abs=0.1) and len(session.models) == 1
    assert hunt.threshold.pct_mso == pytest.approx(THRESHOLD_PCT, abs=3)

    session.keep(session.pulses[session.blocks == "main"])
    (intensity_pct,) = {trial.intensity_pct for trial in session.trials}
    assert intensity_pct == pytest.approx(1.1 * hunt.threshold.pct_mso, abs=0.5)
    real = Counter(session.names[~session.pulses.catch])
    assert real == {"peak": 100, "trough": 100, "random": 100}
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


@pytest.mark.long
def test_shirinpour_runs_three_estimators_over_three_regions_and_trains_before_each_etp():
    sites = {"frontal": "F3", "motor": "C3", "occipital": "PO3"}
    session = Participant("shirinpour-etp", *(Oscillation(10, site=at) for at in sites.values()))
    blocks = [f"{region}-{method}" for region in sites for method in ("fft", "ar", "etp")]
    assert session.blocks.tolist() == np.repeat(blocks, 140).tolist()
    assert [len(model.fits) for model in session.models] == [9] * 4
    assert session.intervals_s.min() >= 2
    for number, block in enumerate(blocks):
        landed_s = session.pulses.landed_s[session.blocks == block]
        assert np.ptp(landed_s) == pytest.approx(300, rel=0.1)
        phases_deg = session.person.true_phase_deg(landed_s, number // 3)
        assert_hits(summarise(np.radians(phases_deg)), sd_deg=70)


@pytest.mark.long
def test_guggenberger_interleaves_ten_frequencies_with_jittered_intervals():
    # The pair cancels a source that lies midway. One Fourier bin suits a steady rhythm.
    tones = [Oscillation(tone_hz, 10, "FC3", burst_s=None) for tone_hz in range(4, 41, 4)]
    session = Participant("guggenberger-goertzel", *tones)
    session.keep(session.pulses[session.blocks == "main"])
    assert_shuffled_blocks(session.names, [f"{tone.frequency_hz} Hz" for tone in tones])
    assert len(session.names) == 200 and 3.5 <= session.intervals_s.min() < 3.8
    assert 4.2 < session.intervals_s.max() < 4.5 + 2 / 4
    for number, tone in enumerate(tones):
        landed_s = session.pulses.landed_s[session.names == f"{tone.frequency_hz} Hz"]
        phases_deg = session.person.true_phase_deg(landed_s, number)
        assert_hits(summarise(np.radians(phases_deg)), sd_deg=15)


@pytest.mark.long
def test_the_plasticity_study_gives_triplets_and_measures_at_its_set_times():
    session = Participant("plasticity-triplets", Oscillation(10))
    landed_s = {name: session.pulses.landed_s[session.blocks == name] for name in session.blocks}
    assert np.diff(landed_s["bursts"].reshape(200, 3)) == pytest.approx(0.01, abs=1e-4)
    phases_deg = session.person.true_phase_deg(landed_s["bursts"][::3])
    assert_hits(summarise(np.radians(phases_deg - 180)), sd_deg=45)
    for minutes in (15, 30):
        assert 0 < landed_s[f"post-{minutes}"][0] - landed_s["bursts"][-1] - 60 * minutes < 3
    assert [len(landed_s[name]) for name in ("pre", "post-0", "post-15", "post-30")] == [40] * 4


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
