"""Random study days with a failing stimulator, and no trigger at an unconfirmed intensity.

The loop, the study, the dispatcher, the owner and the drivers are those that ship. `Day.tick` does
what the daemon's session does between them.
"""

import contextlib
import math
import random
from collections import Counter

import numpy as np
import pytest
import structlog

from eegtrigd.config.changes import check_change, with_value
from eegtrigd.engine.build import Layout
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.arming import Owner
from eegtrigd.session.disarm_counter import Latch
from eegtrigd.session.plan import StudyPlan
from eegtrigd.session.states import Event, State
from eegtrigd.session.trial import Outcome
from eegtrigd.simulator.settings import FAULTS, Stimulation
from eegtrigd.simulator.stimulators.wiring import VirtualCable, new_device, virtual_driver
from eegtrigd.stimulators import interface
from eegtrigd.stimulators.manual import Manual
from tests.engine.virtual_box import BenchPlayer
from tests.engine.virtual_rig import BOOT_S, LABELS, config_with

DAYS = 8  # for each stimulator
DAY_S, TICK_S, RATE_HZ = 45, 0.04, 250
BLIND_S = 0.7  # for this long after a fault, the last answer may still vouch for a trigger
STIMULATORS = {
    "magpro": {"kind": "magventure", "port": "sim"},
    "200": {"kind": "magstim", "port": "sim"},
    "rapid": {
        "kind": "magstim",
        "port": "sim",
        "model": "rapid",
        "unlock_code": "12E4-123456E8-12",
    },
    "manual": {"kind": "manual"},
}


def draw_config(stimulator, chance):
    doses = [
        {"name": "low", "trials": 3, "intensity_pct_mso": 35},
        {"name": "high", "trials": 3, "intensity_pct_mso": 44},
    ]
    relative = [{"name": "a", "trials": 3, "intensity_pct_rmt": 110}]
    blocks = [
        {"name": "rest", "rest_s": 1},
        {"name": "hunt", "threshold": {"start_pct_mso": 38, "pulses": 5}},
        {"name": "curve", "conditions": doses, "catch_share": 0.2},
        {"name": "cued", "conditions": doses, "on_cue": True},
        {"name": "relative", "conditions": relative},
    ]
    if stimulator["kind"] != "magstim":
        train = {"pulses": 3, "interval_ms": 100}
        blocks.append({"name": "trains", "conditions": doses, "train": train})
    chance.shuffle(blocks)
    limits = {"min_interval_s": 0.2, "max_train_pulses": 3, "min_train_interval_ms": 50}
    return config_with(
        stimulator=stimulator,
        blocks=blocks,
        threshold_pct_mso=40,
        emg={"channels": ["APB"]},
        delivery={"required": chance.random() < 0.5},
        safety=limits | {"max_intensity_pct_mso": 60},
    )


class Bench(BenchPlayer):
    def supply(self):
        """Permits come only from the session's ticks."""


class Cable(VirtualCable):
    """The device goes on while nobody reads."""

    waiting, magstim_set_s = b"", 0

    def write(self, frame):
        super().write(frame)
        if frame.startswith(b"@"):
            self.magstim_set_s = self.written_at_s

    def read(self):
        waiting, self.waiting = self.waiting, b""
        return waiting + super().read()


class Day:
    def __init__(self, loop, stimulator, seed):
        self.loop, self.chance = loop, random.Random(seed)
        self.config = draw_config(stimulator, self.chance)
        loop.reset(StudyPlan(self.config, loop.fits, seed), sets_intensity=True)
        loop.start(BOOT_S)
        loop.change_settings(self.config)
        self.study, self.dispatcher, self.pulses = loop.study, loop.dispatcher, loop.pulse_reader()
        self.owner = Owner(Latch(), lambda message: None)
        self.owner.latch.wire(loop.flag_disarm)
        self.owner.take(Event.READY)
        kind = {key: value for key, value in stimulator.items() if key != "port"}
        reply_ms = self.chance.choice([5, 30, 80])
        self.device = new_device(Stimulation(**kind, intensity_pct=58, reply_ms=reply_ms))
        self.cable, self.stimulator = Cable(self.device, self.clock), None
        self.open_stimulator()
        self.outcomes, self.counts, self.last_hunted_pct = [], Counter(), 38
        self.cue_s, self.dialled_s = (0, 0), math.inf
        self.upset_s = self.session_back_s = self.python_back_s = self.may_be_on_s = BOOT_S

    def clock(self):
        return self.loop.now_s

    def open_stimulator(self):
        cap_pct, keys = self.config.safety.max_intensity_pct_mso, self.config.stimulator
        owner = interface.Owner(cap_pct, self.owner.is_armed, self.owner.latch.trip)
        if keys.kind == "manual":
            self.stimulator = Manual(keys, owner, self.clock)
        else:
            self.stimulator = virtual_driver(keys, owner, self.cable, self.clock)

    def play(self):
        times_s = BOOT_S + np.arange(DAY_S * RATE_HZ) / RATE_HZ
        data_uv = 0.2 * np.random.default_rng(0).standard_normal((len(times_s), len(LABELS)))
        data_uv[:, 0] += 20 * np.cos(20 * np.pi * times_s)
        self.loop.feed(data_uv, times_s, times_s)
        for now_s in np.arange(BOOT_S + TICK_S, BOOT_S + DAY_S - 1, TICK_S).tolist():
            self.loop.run_until(now_s)
            self.check_triggers()
            self.check_enabling()
            self.meddle()
            if now_s >= self.python_back_s:
                if hasattr(self.stimulator, "step"):
                    self.stimulator.step()
                if now_s >= self.session_back_s:
                    self.tick()
                    self.command()
        assert not self.device.misuse and self.counts["triggers"] == self.loop.box.count
        return self.counts

    def check_triggers(self):
        for pulse in self.pulses.read().rows:
            trial = self.dispatcher.trials[int(pulse["permit"])]
            if trial.catch:
                continue
            at_s = float(self.loop.box.times_s[self.counts["triggers"]])
            self.counts.update(["triggers", trial.block])
            assert self.owner.is_armed() and trial.block == self.study.course.run.name != "rest"
            assert trial.intensity_pct <= self.config.safety.max_intensity_pct_mso
            assert trial.block != "cued" or self.cue_s[0] <= at_s <= self.cue_s[1]
            if trial.block == "hunt":
                assert trial.intensity_pct <= self.last_hunted_pct + 10
                self.last_hunted_pct = trial.intensity_pct
            self.cable.waiting += self.device.advance(at_s)
            true_pct = self.device.fire(at_s)
            assert true_pct == trial.intensity_pct or at_s < self.upset_s + BLIND_S
            delivered = bool(true_pct) and "trigger-cable" not in self.device.faults
            mep_uv = self.chance.choice([math.nan, 100 * (true_pct > 41), 100 * (true_pct > 45)])
            self.outcomes.append((at_s + 0.1, trial.serial, Outcome(float(delivered), mep_uv)))

    def check_enabling(self):
        self.cable.waiting += self.device.advance(now_s := self.clock())
        unreachable = self.device.faults & {"silence", "unplug"} or now_s < self.python_back_s
        if self.owner.is_armed() or unreachable or not hasattr(self.stimulator, "step"):
            self.may_be_on_s = now_s
        assert not self.device.enabled or now_s < self.may_be_on_s + 1

    def meddle(self):
        now_s, draw = self.clock(), self.chance.random() / TICK_S
        if abs(self.dialled_s - self.cable.magstim_set_s) < 0.13:
            # A setting overwrote the turn before it could be read. Its charge takes time to drain.
            self.upset_s = self.dialled_s + 8
        if draw < 0.06 and self.config.stimulator.port:
            fault = self.chance.choice(sorted({*FAULTS} - {"stray", "clear"}))
            self.device.inject(fault, now_s)
            self.upset_s = max(self.upset_s, now_s)
            self.dialled_s = now_s if fault == "dial" else self.dialled_s
        elif draw < 0.1:
            self.owner.latch.trip()
        elif draw < 0.15:
            self.python_back_s = now_s + self.chance.uniform(0, 2)
        elif draw < 0.2:
            self.session_back_s = now_s + self.chance.uniform(0, 2)
        elif draw < 0.6 and self.device.faults:
            self.device.inject("clear", now_s)

    def tick(self):
        loop, owner, dispatcher, course = self.loop, self.owner, self.dispatcher, self.study.course
        try:
            if self.stimulator:
                self.stimulator.poll()
        except EegtrigdError as problem:
            assert "driver failed" not in str(problem) and self.upset_s > BOOT_S
            self.counts["faults"] += 1
            owner.fault("stimulator", str(problem))
            self.stimulator.close()
            self.stimulator = None
        owner.catch_up()
        while self.outcomes and self.outcomes[0][0] <= self.clock():
            dispatcher.judge(*self.outcomes.pop(0)[1:])
        dispatcher.stimulator = self.stimulator
        dispatcher.step(self.clock(), armed=owner.is_armed())
        if dispatcher.is_stuck:
            owner.fault("delivery", "not delivered")
        may_end = course and (owner.state == State.RESTING or not course.plan.block.rest_s)
        if may_end and course.is_over(loop.time_s) and not dispatcher.is_busy:
            self.study.end(loop.time_s)
            owner.halt(Event.DISARM if self.study.course else Event.FINISH)

    def command(self):
        with contextlib.suppress(EegtrigdError):  # a refusal
            draw = self.chance.random() / TICK_S
            if draw < 2 and self.owner.state in (State.DISARMED, State.FAULT):
                self.arm()
            elif draw < 2 and self.config.stimulator.kind == "manual":
                self.dial_and_confirm()
            elif 2 < draw < 4 and self.owner.is_armed():
                within_s = self.chance.choice([0.01, 0.15, 1, 4])
                self.dispatcher.cue(self.chance.choice([None, "high"]), within_s, self.clock())
                self.cue_s = self.clock(), self.clock() + within_s
                self.session_back_s = self.clock() + self.chance.choice([0, 0.5])
            elif 4 < draw < 4.3:
                self.change()

    def arm(self):
        if self.stimulator is None:
            self.open_stimulator()
        if not getattr(self.stimulator, "is_open", True):
            return
        self.owner.faults.clear()
        self.dispatcher.try_again()
        self.owner.take(Event.READY)
        if self.chance.random() < 0.1 and not self.dispatcher.is_busy:
            self.dispatcher.revoke()
            self.study.skip(self.loop.time_s, self.loop.trials_done + 1)
        elif self.study.course and not self.study.dose_problem():
            to_rest = bool(self.study.course.plan.block.rest_s)
            self.owner.arm(self.loop, self.owner.latch.count, to_rest=to_rest)
            self.study.begin(self.loop.time_s, self.loop.trials_done + 1)

    def dial_and_confirm(self):
        if (words := self.stimulator.reading().waiting_for.split())[:1] == ["Dial"]:
            self.device.dial(int(words[1]) + self.chance.choice([0, 0, 0, 1]), self.clock())
            self.stimulator.confirm(self.device.intensity_pct)

    def change(self):
        key = self.chance.choice(
            ["safety.max_intensity_pct_mso", "threshold_pct_mso"]
            + [f"blocks.{name}.conditions.low.intensity_pct_mso" for name in ("curve", "cued")]
        )
        config = with_value(self.config, key, self.chance.randint(36, 58))
        check_change(self.config, config)
        self.config = config
        self.loop.change_settings(config)
        if self.stimulator:
            self.stimulator.limit(config.safety.max_intensity_pct_mso)
        if key == "threshold_pct_mso":
            self.study.prefer_given_threshold()
        if self.owner.is_armed() and self.study.dose_problem():
            self.owner.halt(Event.DISARM)
        self.owner.keep_armed(self.loop)
        self.counts["changes"] += 1
        self.tick()


@pytest.fixture(scope="module")
def loop():
    config = draw_config(STIMULATORS["manual"], random.Random(0))
    return Bench(config, [Layout(LABELS, RATE_HZ)])


def check_days(loop, name, seeds):
    counts = Counter()
    for seed in seeds:
        try:
            with structlog.testing.capture_logs():
                counts += Day(loop, STIMULATORS[name], seed).play()
        except Exception as error:
            error.add_note(f"on day {seed} with {name}")
            raise
    return counts


@pytest.mark.parametrize("name", STIMULATORS)
def test_no_trigger_at_an_unconfirmed_intensity(loop, name):
    counts = check_days(loop, name, range(DAYS))
    expected = {"hunt", "curve", "cued", "relative", "changes"}
    assert expected | ({"faults"} if name != "manual" else set()) <= set(counts)
    assert counts["triggers"] > 3 * DAYS, "a study that never fires would pass all the rest"
