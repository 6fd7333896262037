"""Runs the real session on virtual time, with the real loop and drivers and a simulated person.

Only the signal of a pulse is left out: its artefact and its MEP come as numbers.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest

from eegtrigd.config.changes import with_edits, with_value
from eegtrigd.config.loading import parse_config, parse_session_config
from eegtrigd.config.rhythm import labels_of
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.virtual import VirtualLoop
from eegtrigd.errors import EegtrigdError
from eegtrigd.outcome.artefact_search import Evidence
from eegtrigd.outcome.delivery import DeliveryJudge
from eegtrigd.session.blocks_and_thresholds import PastTrial
from eegtrigd.session.config_change_checks import edited_keys
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Devices, Logbook, MeasuredPulse, Readers
from eegtrigd.session.session import Session
from eegtrigd.session.stored_progress import Progress
from eegtrigd.session.trial import Outcome
from eegtrigd.session.trial_plan import StudyPlan
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.wiring import VirtualCable, new_device, virtual_driver
from eegtrigd.stimulators.interface import Owner
from eegtrigd.stimulators.manual import Manual
from tests.engine.virtual_box import BenchPlayer
from tests.engine.virtual_rig import BASE_CONFIG, BOOT_S, LABELS

TICK_S, RATE_HZ = 0.1, 125
MU_HZ, BETA_HZ = 10, 22
BETA = {"band_hz": [20, 24]}
SAVED_WITHIN_S = 0.2
QUIET_EMG_UV = 9
_FEED_S = 20
_NO_CHANGE = 10**6  # as the number of a change of config, which a replay then does not find
_QUICK = {"settle_s": 0, "recharge_s": 0}
STIMULATORS = {
    "magpro": {"kind": "magventure", "port": "sim"} | _QUICK,
    "rapid": {"kind": "magstim", "port": "sim", "model": "rapid"} | _QUICK,
    "200": {"kind": "magstim", "port": "sim"} | _QUICK,
    "manual": {"kind": "manual"} | _QUICK,
}
LIMITS = {
    "min_interval_s": 0.2,
    "max_intensity_pct_mso": 90,
    "max_train_pulses": 5,
    "min_train_interval_ms": 20,
}
HUNT = {"name": "rmt", "threshold": {"start_pct_mso": 40, "pulses": 10}}


def block(name="main", trials=3, **keys):
    """Return a block at 110 % of the threshold, unless the keys give another intensity or None."""
    dose = {} if "intensity_pct_mso" in keys else {"intensity_pct_rmt": 110}
    return {"name": name, "conditions": [{"name": "a", "trials": trials}]} | dose | keys


def fixed(name="main", trials=3, intensity_pct=50, **keys):
    """Return a block with an intensity in % of the maximum output."""
    return block(name, trials, intensity_pct_mso=intensity_pct, **keys)


def refusal(command, *arguments):
    """Return the message with which a command is refused."""
    with pytest.raises(EegtrigdError) as raised:
        command(*arguments)
    return str(raised.value)


def day(*blocks, stimulator="magpro", safety=None, **keys):
    """Return the config of a study with these blocks, a stimulator and EMG."""
    usual = {
        "stimulator": STIMULATORS.get(stimulator),
        "emg": {"channels": ["APB"]},
        "safety": LIMITS | (safety or {}),
        "blocks": list(blocks),
    }
    return parse_config(BASE_CONFIG | usual | keys)


class _Loop(BenchPlayer):
    """A loop on virtual time that leaves the session to the lab."""

    def begin_session(self, plan):
        """Do nothing, since the lab brings its own session."""

    def start(self, now_s):
        self._virtual_s[...] = now_s
        self.send(EngineEvent.START)

    def run_until(self, until_s):
        VirtualLoop.run_until(self, until_s)

    def supply(self):
        """Do nothing, since permits come only from the steps of the lab's session."""


_LOOPS = {}


def _loop_for(config):
    """Return one loop for all labs with these rhythms.

    Making a loop takes long, so each lab resets this one. Its limits are the loosest that a lab
    uses.
    """
    loosest = day(stimulator=None, safety={"max_pulses": 100_000})
    rhythms = tuple(labels_of(config.all_rhythms()))
    if rhythms not in _LOOPS:
        if len(rhythms) > 1:
            loosest = config.model_copy(update={"safety": loosest.safety, "emg": loosest.emg})
        _LOOPS[rhythms] = _Loop(loosest, [Layout(LABELS, RATE_HZ)])
    return _LOOPS[rhythms]


@functools.cache
def lab_eeg_uv():
    """Return EEG that can be repeated without a seam. Both of its tones peak at the start."""
    eeg_uv = 0.2 * np.random.default_rng(0).standard_normal((_FEED_S * RATE_HZ, len(LABELS)))
    for tone_hz in (MU_HZ, BETA_HZ):
        eeg_uv[:, 0] += 20 * np.cos(2 * np.pi * tone_hz * np.arange(len(eeg_uv)) / RATE_HZ)
    return eeg_uv


class Trigger(NamedTuple):
    """One trigger as the person experienced it."""

    at_s: float
    trial: object
    train_pulse: int
    received_pct: int  # 0 if it gave no stimulus
    measured_uv: float


class _Cable(VirtualCable):
    """A cable that keeps what the device sends while the driver is not reading."""

    waiting, set_at_s = b"", -math.inf

    def write(self, frame):
        super().write(frame)
        if frame.startswith(b"@"):
            self.set_at_s = self.written_at_s

    def read(self):
        waiting, self.waiting = self.waiting, b""
        return waiting + super().read()


class _Devices(Devices):
    """A simulated box, and the real driver of a simulated stimulator."""

    def __init__(self, lab):
        self._lab, self.sets_intensity = lab, bool(lab.config.stimulator)
        self.driver = None  # the driver that has the stimulator's port
        self.replies, self.box_problem, self.tightened = [], None, []
        self.has_box = True

    def step(self):
        driver = self.driver
        if driver is None:
            return
        driver.step()
        is_let_go = driver is not self.stimulator and self._close_at_s < math.inf
        if is_let_go and (driver.is_confirmed_disabled() or self._lab.now_s > self._close_at_s):
            driver.close()
            self.lost_stimulator_may_be_enabled &= driver.may_stay_enabled
            self.driver = None

    def poll_box(self):
        if self.box_problem and self.has_box:
            raise EegtrigdError(self.box_problem)
        replies, self.replies = self.replies, []
        return replies

    def tighten_box(self, safety):
        """Record the limits and disarm the engine, as pausing the loop for an Arduino does."""
        self.tightened.append(safety)
        self._lab.loop.send(EngineEvent.DISARM)
        self.poll_box()

    def close_box(self):
        self.has_box = False
        self._lab.loop.send(EngineEvent.CLEAR_FAULT)

    def close_stimulator(self):
        self.lost_stimulator_may_be_enabled = self.stimulator.may_stay_enabled
        self.stimulator.want(None)
        self.stimulator, self._close_at_s = None, self._lab.now_s + 1

    def disable_lost_stimulator(self):
        if self.driver is None:
            self._connect(Owner(0, lambda: False, lambda: None), close_within_s=2)

    def reopen(self, part):
        if part == "box":
            self.has_box = not self.box_problem
            if self.box_problem:
                raise EegtrigdError(self.box_problem)
            return
        lab = self._lab
        cap_pct = lab.config.safety.max_intensity_pct_mso
        owner = Owner(cap_pct, lab.session.arming.is_armed, lab.session.disarms.disarm)
        if lab.config.stimulator.kind == "manual":
            self.stimulator = Manual(lab.config.stimulator, owner, lab.clock)
            return
        while self.driver:
            yield
        self._connect(owner, close_within_s=math.inf)
        try:
            while self.driver and not self.driver.is_open:
                self.driver.poll()
                yield
        except EegtrigdError:
            self._close_at_s = lab.now_s + 1
            raise
        if self.driver is None:
            raise EegtrigdError("The stimulator's port was not found.")
        self.stimulator, self.lost_stimulator_may_be_enabled = self.driver, False

    def close_streams(self):
        self._lab.has_stream = False

    def _connect(self, owner, close_within_s):
        lab = self._lab
        if "unplug" not in lab.device.faults:
            lab.cable.waiting, lab.cable.written_at_s = b"", lab.now_s
            self.driver = virtual_driver(lab.config.stimulator, owner, lab.cable, lab.clock)
            self._close_at_s = lab.now_s + close_within_s


class _Readers(Readers):
    """Judges each trigger's delivery after a realistic wait, and fakes the calibration."""

    def __init__(self, lab):
        self._lab, self._judge = lab, DeliveryJudge()
        self.pending, self.notices, self.replies = [], {}, []
        self.recording_problem, self.is_behind = None, False
        self.artefacts_s, self.by_hand, self.doubts_s = [], [], []
        self.followed, self.calibrations, self.installed = None, [], []
        self.next_model = None  # or the error that the next calibration ends with

    @property
    def has_unwritten_rows(self):
        return self.is_behind

    def problem(self):
        return self.recording_problem

    def take_device_reports(self, replies, notices):
        self.replies += replies
        self.notices |= notices

    def take_outcomes(self):
        lab, taken, self.by_hand = self._lab, self.by_hand, []
        gets_notices = bool(lab.config.stimulator and lab.config.stimulator.kind == "magventure")
        while self.pending:
            number, trigger, outcome, stored = self.pending[0]
            noticed = number in self.notices if gets_notices else None
            if lab.now_s < trigger.at_s + (0.45 if noticed is False else 0.08):
                break
            is_seen = trigger.received_pct and lab.shows_artefacts
            evidence = (
                Evidence(lab.delay_s, 5000, False) if is_seen else Evidence(math.nan, 100, True)
            )
            delivered = self._judge.judge(
                trigger.trial.block,
                evidence,
                confirmation="written",
                noticed=noticed,
                intensity_pct=trigger.trial.intensity_pct or math.nan,
            )
            outcome = outcome._replace(delivered=delivered, delay_s=evidence.delay_s)
            stored[trigger.train_pulse - 1] = outcome
            trial = trigger.trial
            taken.append(
                MeasuredPulse(trial.serial, trigger.train_pulse, outcome, trial.intensity_pct)
            )
            del self.pending[0]
        return taken

    def take_untriggered_artefacts(self, *, keep_looking):
        found_s = [at_s for at_s in self.artefacts_s if at_s < self._lab.now_s - 0.05]
        del self.artefacts_s[: len(found_s)]
        return found_s if keep_looking else []

    def doubt_intensity(self, since_s):
        self.doubts_s.append(since_s)

    def follow(self, config, measured_delay_s):
        self.followed = config, measured_delay_s

    def start_calibration(self, config, seconds):
        assert config == self._lab.config
        self.calibrations.append(_Calibration(self, self._lab, seconds))
        return self.calibrations[-1]

    def install(self, config, model):
        self._lab.loop.install(config, model.fits)
        self._lab.loop.send(EngineEvent.MODEL, len(self.installed))
        self.installed.append(model)


class _Calibration:
    """Returns or raises `next_model` half a second after its collecting has ended."""

    def __init__(self, readers, lab, seconds):
        self._readers, self._lab, self._seconds = readers, lab, seconds
        self._from_s, self.progress = lab.now_s, 0.0

    def collect(self):
        self.progress = min((self._lab.now_s - self._from_s) / self._seconds, 1)

    def step(self):
        self.collect()
        if self._lab.now_s < self._from_s + self._seconds + 0.5:
            return None
        if isinstance(self._readers.next_model, Exception):
            raise self._readers.next_model
        return self._readers.next_model


class _Logbook(Logbook):
    """Keeps what a session's folder would hold."""

    def __init__(self, lab):
        super().__init__()
        self._lab = lab
        self.saves = [(-math.inf, lab.stored)]
        self.lines, self.marks, self.lapsed, self.changes = [], [], [], []

    def log(self, level, event, **facts):
        self.lines.append((level, event, facts))

    def incident(self, message):
        self._lab.incidents.append(message)

    def mark(self, text):
        self.marks.append(text)

    def cue_lapsed(self, *facts):
        self.lapsed.append(facts)

    def config_changed(self, config, time_s):
        self.changes.append((time_s, config))
        return len(self.changes) - 1

    def save(self, progress):
        self.saves.append((self._lab.now_s, progress))

    def flush(self):
        self.saves = [(-math.inf, self.saves[-1][1])]

    def on_disk(self):
        saved = [each for at_s, each in self.saves if at_s <= self._lab.now_s - SAVED_WITHIN_S]
        return Progress.model_validate_json(saved[-1].model_dump_json())


class Lab:
    """A session with a simulated rig and person, and methods for the operator's commands.

    `mep_uv` gives the person's response to an intensity. Tests cause faults by changing attributes.
    """

    def __init__(
        self,
        config,
        mep_uv=None,
        *,
        reply_ms=30,
        needs_model=False,
        arm=False,
        seed=0,
        intervals_s=None,
    ):
        self.loop, self._eeg_uv, self._intervals_s = _loop_for(config), lab_eeg_uv(), intervals_s
        self.file = self._read_file = config
        self.mep_uv = mep_uv or (lambda intensity_pct: 300 if intensity_pct > 45 else 0)
        self.lead_is_off, self.noise_uv, self.muscle_at_rest = False, QUIET_EMG_UV, True
        self.flaw = None  # of a response whose size is NaN
        self.shows_artefacts, self.delay_s, self.recharge_s = True, 0.0, 0.0
        self.stream_flows, self.session_runs, self.driver_runs = True, True, True
        self.now_s, self._seed, self._needs_model = BOOT_S, seed, needs_model
        self.by_hand = []  # the trial and the engine's record of each pulse by hand
        self.triggers, self.incidents, self.past_trials, self.stored = [], [], [], Progress()
        keys = config.stimulator
        kind = (keys.kind, keys.model or "200") if keys else ("manual",)
        self.device = new_device(Stimulation(*kind, intensity_pct=58, reply_ms=reply_ms))
        self.cable = _Cable(self.device, self.clock)
        self.start(config, arm=arm)

    def clock(self):
        return self.now_s

    @property
    def config(self):
        return self.session.snapshot.config

    @property
    def state(self):
        return self.session.state_now(self.session.snapshot, self.session.disarms.count)

    @property
    def warnings(self):
        return " ".join(self.record.warnings)

    def logged(self, event):
        return [facts for _, each, facts in self.record.lines if each == event]

    @property
    def now(self):
        return self.session.snapshot

    @property
    def runs(self):
        return [(run.name, run.outcome) for run in self.record.saves[-1][1].blocks]

    @property
    def asked_pct(self):
        return [each.trial.intensity_pct for each in self.triggers]

    @property
    def received_pct(self):
        return [each.received_pct for each in self.triggers if each.received_pct]

    def error_deg(self, trigger, tone_hz):
        """Return how far the latest trigger was from its target in one of the tones."""
        phase_deg = 360 * tone_hz * (trigger.at_s - self._stream_start_s)
        return (phase_deg - trigger.trial.permit.target_deg + 180) % 360 - 180

    def start(self, config, edited=None, *, arm=False):
        """Do what the daemon does, from its start until the stream flows."""
        loop, self.record = self.loop, _Logbook(self)
        loop.reset(None)
        self._pulses, self.has_stream = loop.pulse_reader(), False
        self.session = session = Session(
            StudyPlan(config, None, self._seed, self._intervals_s),
            self.clock,
            DisarmCounter(),
            self.record,
            needs_model=self._needs_model,
            progress=self.stored,
            past_trials=[each._replace(outcomes=list(each.outcomes)) for each in self.past_trials],
        )
        session.devices = self.devices = _Devices(self)
        self.readers, self.is_attached = _Readers(self), False
        session.take_edits(edited or config, edited_keys(self._read_file, self.file))
        self._read_file = self.file
        if arm:
            session.arms_when_ready = True
        self.record.save(session.progress())
        self.record.flush()
        if config.stimulator:
            for _ in self.devices.reopen("stimulator"):
                self.now_s += TICK_S
                self.devices.step()

    def kill(self):
        self.stored = self.record.on_disk()
        self.devices.driver = None
        self._needs_model &= not self.readers.installed

    def resume(self, *, arm=False):
        dumps = (each.model_dump(mode="json") for each in (self._read_file, self.file, self.config))
        self.start(self.config, parse_session_config(with_edits(*dumps)), arm=arm)

    def edit_file(self, key, value):
        self.file = with_value(self.file, key, value)

    # Time.

    def tick(self):
        if self.stream_flows and not self.has_stream:
            self._connect_stream()
        if self.stream_flows and self.now_s + 1 > self._fed_s:
            times_s = self._fed_s + np.arange(len(self._eeg_uv)) / RATE_HZ
            self.loop.feed(self._eeg_uv, times_s, times_s)
            self._fed_s += _FEED_S
        self.now_s += TICK_S
        if self.has_stream:
            self.loop.run_until(self.now_s)
            self.now_s = self.loop.now_s
        if self.loop.pulse_records != self._pulses.position:
            for pulse in self._pulses.read().rows:
                self._deliver(pulse)
        self.cable.waiting += self.device.advance(self.now_s)
        if self.driver_runs:
            self.devices.step()
        if self.session_runs:
            self.session.step()

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.obey_the_prompt()
            self.tick()
        return self

    def until(self, is_done, within_s=120):
        deadline_s = self.now_s + within_s
        while not is_done():
            assert self.now_s < deadline_s, self.session.snapshot
            self.run(TICK_S)
        return self

    def until_it_stops(self):
        return self.until(lambda: self.state not in ("armed", "resting"))

    def trigger(self, count=1):
        """Run until there have been that many more triggers."""
        goal = len(self.triggers) + count
        return self.until(lambda: len(self.triggers) >= goal)

    def stop_stream(self):
        self.stream_flows = False
        self.loop.drop_samples()

    # The operator.

    def obey_the_prompt(self):
        reading = self.session.snapshot.stimulator
        if reading and reading.waiting_for.startswith("Dial") and self.state == "armed":
            self.device.dial(int(reading.waiting_for.split()[1]), self.now_s)
            self.session.confirm(self.device.intensity_pct)

    def ready(self):
        return self.until(lambda: self.state != "waiting", 1)

    def arm(self):
        deadline_s = self.ready().now_s + 60
        for _ in self.session.reopen_and_arm(self.session.disarms.count, lambda: True):
            assert self.now_s < deadline_s
            self.tick()
        return self

    def do_block(self):
        return self.arm().until_it_stops()

    def restart(self):
        """Kill the daemon once the last outcome is on disk, and resume."""
        self.disarm().kill()
        self.resume()
        return self.ready()

    def disarm(self):
        self.session.disarms.disarm()
        return self.run(0.6)

    def cue(self, condition=None, within_s=3):
        self.session.cue(condition, within_s, self.session.disarms.count, self.now_s)
        return self

    def allow(self, gate, for_s):
        self.session.external_gates.open(gate, self.now_s, self.now_s + for_s)
        return self

    def set(self, key, value):
        return self._stored(self.session.set(key, value))

    def reload(self):
        reply = self.session.reload(self._read_file, self.file)
        self._read_file = self.file
        return self._stored(reply)

    def skip(self):
        return self._stored(self.ready().session.skip())

    def redo(self, name=None):
        return self._stored(self.session.redo(name))

    def adjust(self, by_pct):
        return self._stored(self.session.adjust(by_pct))

    def turn_dial(self, intensity_pct):
        self.device.dial(intensity_pct, self.now_s)
        return self

    def press_button(self):
        """Fire the stimulator by hand, and return the intensity of the pulse, or 0 for none."""
        intensity_pct = self.device.fire(self.now_s)
        if intensity_pct and self.shows_artefacts:
            self.readers.artefacts_s.append(self.now_s)
        return intensity_pct

    def inject(self, fault):
        self.device.inject(fault, self.now_s)
        return self

    def _stored(self, reply):
        self.record.flush()
        return reply

    def _connect_stream(self):
        if not self.is_attached:
            self.loop.start(self.now_s)
            self.loop.send(EngineEvent.SETTINGS, _NO_CHANGE, build_settings(self.config))
            self.session.attach(self.loop, self.readers)
        self.loop.drop_samples()
        self.loop.start(self.now_s)
        self._fed_s = self._stream_start_s = self.now_s
        self.has_stream, self.is_attached = True, True
        self.session.streams_connected()

    def _deliver(self, pulse):
        trial, train_pulse = (
            self.session.trials[int(pulse["permit"])],
            int(pulse["train_pulse"]) + 1,
        )
        if train_pulse == 1:
            self.past_trials.append(
                PastTrial(int(pulse["trial"]) + 1, trial.block, trial.planned, [])
            )
        if trial.by_hand:
            self.by_hand.append((trial, pulse))
            size_uv = self.mep_uv(trial.intensity_pct or 0) if trial.by_hand.is_timed else math.nan
            self.past_trials[-1].outcomes.append(outcome := Outcome(1, size_uv))
            self.readers.by_hand.append(
                MeasuredPulse(trial.serial, 1, outcome, trial.intensity_pct)
            )
        if trial.catch or trial.by_hand:
            return
        at_s = float(pulse["landed_s"] - pulse["delay_s"])
        self.cable.waiting += self.device.advance(at_s)
        is_charged = train_pulse == 1 or trial.permit.train_interval_s >= self.recharge_s
        received_pct = self.device.trigger(at_s) if is_charged else 0
        has_mep = received_pct and not self.lead_is_off
        measured_uv = self.noise_uv + (self.mep_uv(received_pct) if has_mep else 0)
        self.triggers.append(Trigger(at_s, trial, train_pulse, received_pct, measured_uv))
        self.past_trials[-1].outcomes.append(Outcome())
        outcome = Outcome(math.nan, measured_uv, self.muscle_at_rest, self.noise_uv)
        if math.isnan(measured_uv):
            outcome = outcome._replace(mep_flaw=self.flaw)
        stored = self.past_trials[-1].outcomes
        self.readers.pending.append((int(pulse["number"]), self.triggers[-1], outcome, stored))
