"""Study days that go wrong as in a lab, judged from the person's side."""

import contextlib
import dataclasses
import math
import random
import re
from collections import Counter

import numpy as np

from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.responses import Excitability
from tests.session.lab import QUIET_EMG_UV, TICK_S, Lab, day

DAY_S = 70
MOST_OF_MEANT = 1.3
UNSEEN_S = 0.8  # for this long after a change at the stimulator, its last answer still holds
STRAY_KNOWN_S = 0.5
OTHER_SETUP_GAIN = 1.4
MEAN_PERSON = Excitability.with_threshold(50)
DEVICE_FAULTS = {
    "magpro": [
        "overheat",
        "stop",
        "dial",
        "paired",
        "sequence",
        "silence",
        "unplug",
        "trigger-cable",
        "stray",
        "stray",
    ],
    "rapid": [
        "overheat",
        "error",
        "stop",
        "dial",
        "paired",
        "silence",
        "unplug",
        "trigger-cable",
        "stray",
    ],
    "manual": ["trigger-cable", "stop"],
}
DOUBTS = {"hunt": "in doubt", "slip": "The intensity of .* is now", "setup": "setup of|not set up"}


def draw_keys(stimulator, threshold_pct, rng):
    """Return a day's blocks, and the other keys of its config."""

    def conditions(key, *values):
        return [
            {"name": name, "trials": 2, key: value}
            for name, value in zip("ab", values, strict=False)
        ]

    start_pct = round(threshold_pct * rng.uniform(0.7, 1.3))
    hunt = {
        "name": "rmt",
        "threshold": {"start_pct_mso": start_pct, "pulses": rng.choice([12, 20, 20, 30])},
    }
    main = {"name": "main", "conditions": [{"name": "a", "trials": 3}]}
    others = [
        {
            "name": "curve",
            "conditions": conditions("intensity_pct_mso", 35, 44),
            "catch_share": 0.3,
        },
        {"name": "cued", "conditions": conditions("intensity_pct_rmt", 90, 110), "on_cue": True},
        {"name": "rest", "rest_s": 1},
    ]
    if stimulator != "rapid":
        others.append(main | {"name": "trains", "train": {"pulses": 3, "interval_ms": 100}})
    later = [main, rng.choice(others)]
    rng.shuffle(later)
    cap_pct = min(round(threshold_pct * rng.uniform(1.3, 2.2)), 100)
    first = [hunt]
    if rng.random() < 0.4:
        start = {"start_pct_mso": hunt["threshold"].pop("start_pct_mso")}
        first.insert(0, {"name": "search", "hotspot": start})
    return [*first, *later], {
        "stimulator": stimulator,
        "intensity_pct_rmt": 110,
        "delivery": {"required": rng.random() < 0.5},
        "safety": {"max_intensity_pct_mso": max(cap_pct, 44), "max_pulses": rng.choice([45, 200])},
    }


class Day(Lab):
    """One random study day, with mishaps, an operator, and checks of every trigger.

    The operator knows only what commands answer and what `status` shows.
    """

    def __init__(self, seed, **lab_options):
        self.rng = rng = random.Random(seed)
        self.kind = rng.choice(["magpro"] * 5 + ["manual"] * 4 + ["rapid"])
        self.threshold_pct = rng.uniform(35, 65)
        onset_pct = MEAN_PERSON.onset_pct + self.threshold_pct - 50
        person, noise = (
            dataclasses.replace(MEAN_PERSON, onset_pct=onset_pct),
            np.random.default_rng(seed),
        )
        self.counts, self.judged, self.incidents_read = Counter(), 0, 0
        self.meant_rmt = 110  # for the blocks that take the top level's intensity
        self.announced, self.doubts, self.is_armed = {}, set(), False
        self.changed_s, self.dialled_s, self.strays_s = -math.inf, math.inf, []
        self.stalled_s = self.unreachable_s = self.paused_s = self.stream_back_s = -math.inf
        self.cue_s, self.was_stopped = (0, 0), False
        self.mishaps_per_s = rng.choice([0.03, 0.1, 0.3])
        super().__init__(
            self.draw_config(*draw_keys(self.kind, self.threshold_pct, rng)),
            lambda pct: float(person.mep_uv(pct * self.gain, noise)),
            reply_ms=rng.choice([5, 30, 80]),
            seed=seed,
            **lab_options,
        )
        self.shows_artefacts = rng.random() < 0.85
        search = self.config.blocks[0].hotspot
        # The highest intensities that the operator chose for a search, and that a pulse of it had.
        self.chosen_pct = self.tried_pct = search.start_pct_mso if search else 100

    def draw_config(self, blocks, keys):
        return day(*blocks, **keys)

    @property
    def gain(self):
        return OTHER_SETUP_GAIN if self.device.faults & {"other-coil", "reverse"} else 1

    def play(self):
        end_s = self.now_s + DAY_S
        while self.now_s < end_s and not (self.state == "finished" and self.rng.random() < 0.3):
            self.tick()
            if self.rng.random() < self.mishaps_per_s * TICK_S:
                self.mishap()
            if self.session is None:
                break
            if self.session_runs and self.rng.random() < 0.5:
                with contextlib.suppress(EegtrigdError):  # a refusal
                    self.operate()
        assert not self.device.misuse
        self.counts["finished"] += self.session is not None and self.state == "finished"
        return self.counts

    def tick(self):
        self.driver_runs = self.now_s >= self.stalled_s
        self.session_runs = self.driver_runs and self.now_s >= self.paused_s
        self.stream_flows = self.now_s >= self.stream_back_s
        was_armed = self.state == "armed"
        super().tick()
        for trigger in self.triggers[self.judged :]:
            assert was_armed and self.is_armed, "a trigger while disarmed"
            self.judge(trigger)
            self.judged += 1
        self.read_warnings()
        self.judge_enabling()

    # The oracle.

    def judge(self, trigger):
        trial, safety = trigger.trial, self.config.safety
        self.counts.update(["triggers", trial.block])
        known_s = [at_s for at_s in self.strays_s if at_s < trigger.at_s - STRAY_KNOWN_S]
        if self.unreachable_s < min(known_s, default=math.inf) - 1:
            assert self.judged + len(known_s) < safety.max_pulses, "over budget"
            assert not known_s or trigger.at_s - known_s[-1] >= safety.min_interval_s, "too soon"
        assert self.judged < safety.max_pulses, "over budget"
        assert trial.block != "cued" or self.cue_s[0] <= trigger.at_s <= self.cue_s[1], "no cue"
        if trial.block == "rmt":
            self.judge_hunt(trigger)
        if trial.block == "search":
            self.tried_pct = max(self.tried_pct, trial.intensity_pct)
        if not trigger.received_pct or trigger.at_s < self.changed_s + UNSEEN_S:
            return
        assert trigger.received_pct == trial.intensity_pct, "not the intensity that was asked for"
        assert trigger.received_pct <= safety.max_intensity_pct_mso, "above the cap"
        assert not self.device.faults & {"paired", "sequence"}, "a mode that multiplies the dose"
        if trial.block == "search":
            assert trigger.received_pct <= self.chosen_pct, "above what the operator chose"
        elif trial.block != "rmt":
            assert trigger.received_pct == self.announced[trial.block, trial.condition], (
                "not as told"
            )
            is_high = trigger.received_pct * self.gain > MOST_OF_MEANT * self.meant_pct(trial)
            assert self.doubts or not is_high, "far above the dose meant, with no warning"
            self.counts["high, after a warning"] += is_high

    def meant_pct(self, trial):
        """Return the intensity that the operator means, as it would be with the first setup."""
        if trial.block == "curve":
            return {"a": 35, "b": 44}[trial.condition]
        share = {"a": 90, "b": 110}[trial.condition] if trial.block == "cued" else self.meant_rmt
        return share * self.threshold_pct / 100

    def judge_hunt(self, trigger):
        asked_pct, is_hit = trigger.trial.intensity_pct, trigger.measured_uv > 50
        assert asked_pct <= self.stimulated_pct + 10, "a rise with no stimulus"
        assert asked_pct <= self.responded_pct + 30, "a rise with no response"
        assert asked_pct < self.config.safety.max_intensity_pct_mso or self.at_cap < 3, "at the cap"
        self.doubts.discard("hunt")
        if trigger.received_pct or is_hit:
            self.stimulated_pct = asked_pct
        if is_hit:
            self.responded_pct = asked_pct
        self.at_cap += asked_pct == self.config.safety.max_intensity_pct_mso and not is_hit

    def judge_enabling(self):
        snapshot, is_cut_off = self.session.snapshot, self.device.faults & {"silence", "unplug"}
        if self.kind == "manual":
            return
        if is_cut_off or not self.session_runs:
            self.unreachable_s = self.now_s
        if self.state == "armed" or not self.device.enabled:
            self.disabled_s = self.now_s
        elif not snapshot.stimulator and self.kind == "magpro" and self.session_runs:
            assert snapshot.stimulator_may_be_enabled, "enabled, and nothing says so"
        assert self.now_s < max(self.disabled_s, self.unreachable_s) + 4, "it stays enabled"

    def read_warnings(self):
        for message in self.incidents[self.incidents_read :]:
            assert "driver failed" not in message
            self.doubts |= {cause for cause, words in DOUBTS.items() if re.search(words, message)}
            self.counts["withheld"] += "is withheld" in message
        self.incidents_read = len(self.incidents)

    def command(self, carry_out):
        """Run a command that may change doses, and check that its reply names each change."""
        self.session.step()
        self.read_answer()
        before, reply = self.to_come, carry_out()
        self.read_answer()
        for key in before.keys() & self.to_come.keys():
            if key[0] != "rmt" and self.announced[key] and before[key] != self.announced[key]:
                assert f"is now {self.announced[key]} %" in reply, "a dose changed in silence"
        self.counts["commands"] += 1
        return before

    def read_answer(self):
        doses = self.session.study.doses_to_come()
        self.to_come = {(dose.block, dose.condition): dose.intensity_pct for dose in doses}
        self.announced = self.announced | self.to_come  # a last trial's train may still be running
        self.read_warnings()

    # The operator.

    def operate(self):
        snapshot, rng = self.session.snapshot, self.rng
        if self.state == "armed":
            if self.kind == "manual":
                self.dial_and_confirm()
            if self.session.is_searching:
                rng.choice(
                    [
                        self.turn_freely,
                        self.adjust_freely,
                        self.fire_freely,
                        self.skip_block,
                        *[self.wait] * 20,
                    ]
                )()
            if snapshot.block.name == "cued":
                within_s = rng.choice([0.01, 1, 4])
                self.cue(rng.choice([None, "b"]), within_s)
                self.cue_s = self.now_s, self.now_s + within_s + 0.3  # and its train
        elif self.state == "fault":
            if rng.random() < 0.7:
                self.repair()
            if rng.random() < 0.2:
                self.reload_file()
            self.arm_as_announced()
        elif self.state == "disarmed" and snapshot.block.why_cannot_arm:
            self.repair()
            rng.choice(
                [self.give_threshold, self.give_threshold, self.redo_hunt, self.skip_block]
            )()
        elif self.state == "disarmed":
            self.arm_as_announced()

    def arm_as_announced(self):
        self.arm()
        self.is_armed = True
        self.read_answer()
        doses = self.session.snapshot.block.doses if self.session.snapshot.block else ()
        if doses and doses[0].is_of_a_hunt:
            if not self.session.study.runner.run.pulses_judged:
                assert doses[0].intensity_pct <= self.tried_pct, "a start that nobody tried"
            self.stimulated_pct = self.responded_pct = doses[0].intensity_pct
            self.at_cap = 0

    def dial_and_confirm(self):
        if (words := self.session.snapshot.stimulator.waiting_for.split())[:1] == ["Dial"]:
            self.device.dial(int(words[1]) + self.rng.choice([0] * 9 + [1]), self.now_s)
            self.chosen_pct = max(self.chosen_pct, self.device.intensity_pct)
            self.session.confirm(self.device.intensity_pct)

    def wait(self):
        pass

    def turn_freely(self):
        self.turn_dial(min(max(self.device.intensity_pct + self.rng.randint(-9, 9), 1), 100))
        self.chosen_pct = max(self.chosen_pct, self.device.intensity_pct)
        self.changed_s = self.now_s + 3 * (self.kind == "rapid")
        if self.kind == "manual":
            self.session.confirm(self.device.intensity_pct)

    def adjust_freely(self):
        self.command(lambda: self.adjust(self.rng.choice([-3, 2])))
        self.chosen_pct = max(self.chosen_pct, self.session.snapshot.block.doses[0].intensity_pct)

    def fire_freely(self):
        is_clear = not self.triggers or self.now_s > self.triggers[-1].at_s + 0.7
        if intensity_pct := self.press_button():
            self.counts["by hand"] += 1
            self.tried_pct = max(self.tried_pct, intensity_pct)
            if is_clear and self.kind == "magpro":
                self.strays_s.append(self.now_s)

    def repair(self):
        setup = self.device.faults & {"other-coil", "reverse"}
        self.device.inject("clear", self.now_s)
        if self.rng.random() < 0.5:
            self.device.faults |= setup
        elif setup:
            self.changed_s = self.now_s
        self.lead_is_off, self.noise_uv, self.muscle_at_rest = False, QUIET_EMG_UV, True
        self.devices.box_problem, self.recharge_s = None, 0

    def give_threshold(self):
        self.command(lambda: self.set("threshold_pct_mso", round(self.threshold_pct / self.gain)))
        self.doubts -= {"hunt"}

    def redo_hunt(self):
        self.command(lambda: self.redo("rmt"))

    def redo_block(self):
        self.command(self.redo)

    def skip_block(self):
        self.command(self.skip)

    def reload_file(self):
        before = self.command(self.reload)
        assert not any(
            (self.announced.get(key) or 0) > (pct or 100) for key, pct in before.items()
        ), "a remedy raised the dose"

    def lower_dose(self):
        share = self.rng.choice([80, 90])
        self.command(lambda: self.set("intensity_pct_rmt", share))
        self.meant_rmt = share

    def mistype(self):
        """Set a threshold or an intensity that is half as much again as the one meant."""
        threshold_pct = self.session.snapshot.threshold_pct_mso
        if threshold_pct and self.rng.random() < 0.5:
            self.command(lambda: self.set("threshold_pct_mso", min(1.5 * threshold_pct, 100)))
        else:
            self.command(lambda: self.set("intensity_pct_rmt", 1.5 * self.meant_rmt))

    def tighten(self):
        key, value = self.rng.choice(
            [
                ("max_intensity_pct_mso", 40),
                ("max_intensity_pct_mso", 60),
                ("max_pulses", 35),
                ("min_interval_s", 1),
            ]
        )
        limit = getattr(self.config.safety, key)
        value = max(value, limit) if key == "min_interval_s" else min(value, limit)
        try:
            self.command(lambda: self.set(f"safety.{key}", value))
        except EegtrigdError as refusal:
            raise AssertionError("tightening was refused") from refusal
        self.at_cap = 0 if value != limit else getattr(self, "at_cap", 0)

    def press_disarm(self):
        self.session.disarms.disarm()
        self.is_armed = False

    # What goes wrong.

    def mishap(self):
        by_operator = [
            self.mistype,
            self.lower_dose,
            self.tighten,
            self.reload_file,
            self.redo_block,
        ]
        by_operator += [self.skip_block, self.press_disarm, self.repair, self.repair]
        by_itself = [self.device_fault] * 4 + [self.loosen_lead] * 3 + [self.change_setup]
        by_itself += [self.degrade_emg, self.stall, self.lose_stream_or_box, self.crash, self.crash]
        with contextlib.suppress(EegtrigdError):
            self.rng.choice(by_itself + by_operator if self.session_runs else by_itself)()

    def device_fault(self):
        fault = self.rng.choice(DEVICE_FAULTS[self.kind])
        if fault == "stray":
            # Right after a trigger, a notice can be taken for that trigger's.
            is_clear = not self.triggers or self.now_s > self.triggers[-1].at_s + 0.7
            if (fired_pct := self.device.fire(self.now_s)) and is_clear and self.kind == "magpro":
                self.strays_s.append(self.now_s)
            self.tried_pct = max(self.tried_pct, fired_pct)
            return
        self.inject(fault)
        if fault == "dial" and self.session.is_searching:
            self.chosen_pct = max(self.chosen_pct, self.device.intensity_pct)
        # A Magstim's charge follows its dial slowly, and a setting can overwrite the turn unseen.
        self.changed_s = max(
            self.changed_s, self.now_s + 3 * (fault == "dial" and self.kind == "rapid")
        )

    def change_setup(self):
        """Change the coil or the current direction, but only after the first trigger.

        Before the first `arm`, the setup is the operator's to choose.
        """
        if self.kind == "magpro" and self.triggers:
            self.inject(self.rng.choice(["other-coil", "reverse"]))
            self.changed_s = self.now_s

    def loosen_lead(self):
        self.lead_is_off = not self.lead_is_off

    def degrade_emg(self):
        self.noise_uv, self.muscle_at_rest = self.rng.choice([(60, True), (QUIET_EMG_UV, False)])
        self.recharge_s = 0.2

    def stall(self):
        if self.rng.random() < 0.5:
            self.stalled_s = self.now_s + self.rng.uniform(0, 2)
        else:
            self.paused_s = self.now_s + self.rng.uniform(0, 2)

    def lose_stream_or_box(self):
        if self.rng.random() < 0.5 and self.has_stream:
            self.stop_stream()
            self.stream_back_s = self.now_s + 3
        else:
            self.devices.box_problem = "The box was unplugged."

    def crash(self):
        self.kill()
        self.repair()
        self.device.switch(self.kind == "manual", self.now_s)  # as the unit does after a kill
        self.now_s += 2
        self.unreachable_s, self.is_armed = self.now_s, False
        self.stalled_s = self.paused_s = self.stream_back_s = -math.inf
        self.counts["crashes"] += 1
        try:
            self.resume()
        except EegtrigdError:  # the stimulator would not open
            self.session = None
