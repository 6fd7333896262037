"""From a byte at the simulated box, through the stimulator, to the person.

A process of its own does the stamping, so that no thread's hold on the GIL can delay it. That
process runs this file as a script, which therefore imports only the standard library.
"""

import contextlib
import math
import os
import select
import struct
import subprocess
import sys
import time
import tty
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.playback import RecordedPerson
from eegtrigd.simulator.responses import SimulatedStimulus
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.wiring import PtyCable, new_device

_ARRIVAL = struct.Struct("dB")  # monotonic seconds, the byte
_PRIORITY = 70


class PtyBox:
    def __init__(self) -> None:
        far_end, self._near_end = os.openpty()
        tty.setraw(self._near_end)
        self.port = os.ttyname(self._near_end)
        self._watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(far_end)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[far_end],
            start_new_session=True,  # out of reach of Ctrl-C: it ends when its input closes
        )
        os.close(far_end)
        assert self._watcher.stdout
        self._stamps = self._watcher.stdout.fileno()
        os.read(self._stamps, 1)  # it is ready
        os.set_blocking(self._stamps, False)

    def arrivals(self) -> list[tuple[float, int]]:
        """Return (monotonic seconds, byte) for what has come since the last call."""
        try:
            return list(_ARRIVAL.iter_unpack(os.read(self._stamps, 256 * _ARRIVAL.size)))
        except BlockingIOError:
            return []

    def close(self) -> None:
        self._watcher.communicate()
        os.close(self._near_end)


def _watch(far_end: int) -> None:
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_PRIORITY))
    parent, stamps = sys.stdin.fileno(), sys.stdout.fileno()
    os.write(stamps, b"\n")
    while parent not in select.select([far_end, parent], [], [])[0]:
        now_s = time.monotonic()
        for byte in os.read(far_end, 256):
            os.write(stamps, _ARRIVAL.pack(now_s, byte))


if __name__ == "__main__":
    with contextlib.suppress(OSError):  # the parent was killed
        _watch(int(sys.argv[1]))


class ReceivedPulse(NamedTuple):
    """A byte other than zero at the pty, and the truth about the stimulus that it gave."""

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
