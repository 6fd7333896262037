"""From a byte at the box, through the stimulator, to the person."""

import math
import time
from collections.abc import Callable

import numpy as np

from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.playback import RecordedPerson
from eegtrigd.simulator.pty_box import PtyBox
from eegtrigd.simulator.pulse_log import ReceivedPulse
from eegtrigd.simulator.responses import SimulatedStimulus
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.wiring import PtyCable, new_device


class FarEnd:
    def __init__(self, person: Generator | RecordedPerson, settings: Stimulation) -> None:
        self._person, self._settings = person, settings
        self._random = np.random.default_rng(0)
        self._pulses = self._triggers = 0
        self._faults = [fault for after, fault in settings.faults if after == 0]
        self._box = PtyBox()
        self.port = self._box.port
        self.stimulator = new_device(settings)
        self._cable = None if settings.kind == "manual" else PtyCable(self.stimulator)
        self.stimulator_port = self._cable.port if self._cable else None

    def operate(self, action: str) -> None:
        """Do something at the stimulator: dial a number, or cause one of the faults."""
        if action.isdecimal():
            self.stimulator.dial(min(int(action), 100), time.monotonic())
        else:
            self._faults.append(action)

    def attend(self, to_person_s: Callable[[float], float]) -> list[ReceivedPulse]:
        """Deal with all that has happened, given the map from monotonic time to the person's."""
        pulses = []
        for at_s, code in self._box.arrivals():
            if not code:
                self._person.lower_line(to_person_s(at_s))
                continue
            self._person.raise_line(to_person_s(at_s))
            self._triggers += 1
            missed = self._random.random() < self._settings.missed_share
            missed |= self._triggers in self._settings.missed_triggers
            intensity_pct = 0 if missed else self.stimulator.trigger(at_s)
            pulses.append(self._pulse(at_s, code, intensity_pct, to_person_s))
            self._faults += [it for after, it in self._settings.faults if after == self._triggers]
        now_s = time.monotonic()
        while self._faults:
            if (fault := self._faults.pop(0)) != "stray":
                self.stimulator.inject(fault, now_s)
            elif intensity_pct := self.stimulator.fire(now_s):
                pulses.append(self._pulse(now_s, 0, intensity_pct, to_person_s))
        if self._cable:
            self._cable.serve(now_s)
        return pulses

    def close(self) -> None:
        self._box.close()
        if self._cable:
            self._cable.close()

    def _pulse(
        self, at_s: float, code: int, intensity_pct: int, to_person_s: Callable[[float], float]
    ) -> ReceivedPulse:
        onset_s = to_person_s(at_s + self._settings.delay_ms / 1000)
        stimulus = SimulatedStimulus(onset_s, math.nan, math.nan, (math.nan, math.nan))
        if intensity_pct:
            stimulus = self._person.stimulate(onset_s, intensity_pct, raises_line=False)
        self._pulses += 1
        truth = (stimulus.true_phase_deg, stimulus.true_amplitude_uv, *stimulus.position_mm)
        mep_uv = stimulus.meps_uv[0] if stimulus.meps_uv else math.nan
        return ReceivedPulse(self._pulses, at_s, code, *truth, intensity_pct, mep_uv)
