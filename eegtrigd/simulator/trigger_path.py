"""Carries a trigger from the simulated box, through the stimulator, to the person."""

import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.playback import RecordedPerson
from eegtrigd.simulator.pty_box import PtyBox
from eegtrigd.simulator.responses import SimulatedStimulus
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.wiring import PtyCable, new_device


class ReceivedPulse(NamedTuple):
    """Holds a trigger (a byte other than zero at the pty) and the truth about its stimulus."""

    pulse: int  # counted from 1
    monotonic_s: float
    code: int  # 0 if the stimulator was fired by hand
    true_phase_deg: float
    true_amplitude_uv: float
    x_mm: float
    y_mm: float
    intensity_pct: int  # 0 if there was no stimulus
    mep_uv: float  # in the first muscle

    def tsv_row(self) -> str:
        return (
            f"{self.pulse}\t{self.monotonic_s:.6f}\t{self.code}\t{self.true_phase_deg:.2f}\t"
            f"{self.true_amplitude_uv:.2f}\t{self.x_mm:g}\t{self.y_mm:g}\t{self.intensity_pct}\t"
            f"{self.mep_uv:.1f}"
        ).replace("nan", "n/a")


TSV_HEADER = "\t".join(ReceivedPulse._fields)
MOVE_COIL = re.compile(r"coil +(-?\d+(?:\.\d+)?) +(-?\d+(?:\.\d+)?)")  # to x and y, in mm


class TriggerPath:
    """Joins the simulated trigger box, stimulator and person, so that triggers become stimuli."""

    def __init__(self, person: Generator | RecordedPerson, settings: Stimulation) -> None:
        self._person, self._settings = person, settings
        self._random = np.random.default_rng(0)
        self._pulse_count = self._trigger_count = 0
        self._pending_faults = [fault for after, fault in settings.faults if after == 0]
        self._box = PtyBox()
        self.port = self._box.port
        self.stimulator = new_device(settings)
        self._cable = None if settings.kind == "manual" else PtyCable(self.stimulator)
        self.stimulator_port = self._cable.port if self._cable else None

    def operate(self, action: str) -> None:
        """Turn the dial to a number, or move the coil. Any other action is one of FAULTS."""
        if moved := MOVE_COIL.fullmatch(action):
            if isinstance(self._person, Generator):
                self._person.coil_mm = float(moved[1]), float(moved[2])
        elif action.isdecimal():
            self.stimulator.dial(min(int(action), 100), time.monotonic())
        else:
            self._pending_faults.append(action)

    def poll(self, to_person_s: Callable[[float], float]) -> list[ReceivedPulse]:
        """Handle the waiting triggers, faults and serial commands, and return the new pulses.

        `to_person_s` converts monotonic time to the simulated person's time.
        """
        pulses = []
        for at_s, code in self._box.arrivals():
            if not code:
                self._person.lower_line(to_person_s(at_s))
                continue
            self._person.raise_line(to_person_s(at_s))
            self._trigger_count += 1
            missed = self._random.random() < self._settings.missed_share
            missed |= self._trigger_count in self._settings.missed_triggers
            intensity_pct = 0 if missed else self.stimulator.trigger(at_s)
            pulses.append(self._deliver(at_s, code, intensity_pct, to_person_s))
            self._pending_faults += [
                fault for after, fault in self._settings.faults if after == self._trigger_count
            ]
        now_s = time.monotonic()
        while self._pending_faults:
            if (fault := self._pending_faults.pop(0)) != "stray":
                self.stimulator.inject(fault, now_s)
            elif intensity_pct := self.stimulator.fire(now_s):
                pulses.append(self._deliver(now_s, 0, intensity_pct, to_person_s))
        if self._cable:
            self._cable.serve(now_s)
        return pulses

    def close(self) -> None:
        self._box.close()
        if self._cable:
            self._cable.close()

    def _deliver(
        self, at_s: float, code: int, intensity_pct: int, to_person_s: Callable[[float], float]
    ) -> ReceivedPulse:
        """Stimulate the person, unless the intensity is 0, and return the record of the pulse."""
        onset_s = to_person_s(at_s + self._settings.delay_ms / 1000)
        stimulus = SimulatedStimulus(onset_s, math.nan, math.nan, (math.nan, math.nan))
        if intensity_pct:
            stimulus = self._person.stimulate(onset_s, intensity_pct, raises_line=False)
        self._pulse_count += 1
        truth = (stimulus.true_phase_deg, stimulus.true_amplitude_uv, *stimulus.position_mm)
        mep_uv = stimulus.meps_uv[0] if stimulus.meps_uv else math.nan
        return ReceivedPulse(self._pulse_count, at_s, code, *truth, intensity_pct, mep_uv)
