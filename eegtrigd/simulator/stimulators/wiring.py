"""Connects a simulated stimulator to its host: over a pty, or directly and on virtual time."""

import contextlib
import os
import tty
from collections.abc import Callable

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.device import Device
from eegtrigd.simulator.stimulators.magpro import SimulatedMagPro
from eegtrigd.simulator.stimulators.magstim import SimulatedMagstim
from eegtrigd.stimulators import magstim, magventure
from eegtrigd.stimulators.driver import StimulatorDriver
from eegtrigd.stimulators.interface import Owner


def new_device(settings: Stimulation) -> Device:
    return {"manual": Device, "magventure": SimulatedMagPro, "magstim": SimulatedMagstim}[
        settings.kind
    ](settings)


class PtyCable:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._far_end, self._near_end = os.openpty()
        tty.setraw(self._near_end)
        os.set_blocking(self._far_end, False)
        self.port = os.ttyname(self._near_end)
        self._closed = False

    def serve(self, now_s: float) -> None:
        """Pass on what waits, both ways."""
        if "unplug" in self._device.faults:
            self.close()
        if not self._closed:
            with contextlib.suppress(BlockingIOError):
                self._device.receive(os.read(self._far_end, 4096), now_s)
        if (reply := self._device.advance(now_s)) and not self._closed:
            with contextlib.suppress(BlockingIOError):  # nobody is reading
                os.write(self._far_end, reply)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            os.close(self._far_end)
            os.close(self._near_end)


class VirtualCable:
    """Stands in for a driver's serial line."""

    def __init__(self, device: Device, clock: Callable[[], float]) -> None:
        self._device, self._clock = device, clock
        self.written_at_s = clock()
        self.written = bytearray()

    def read(self) -> bytes:
        self._check()
        return self._device.advance(self._clock())

    def write(self, frame: bytes) -> None:
        self._check()
        self.written_at_s = self._clock()
        self.written += frame
        self._device.receive(frame, self._clock())

    def _check(self) -> None:
        if "unplug" in self._device.faults:
            raise EegtrigdError("The simulated stimulator's cable was unplugged.")


def virtual_driver(
    settings: StimulatorConfig, owner: Owner, cable: VirtualCable, clock: Callable[[], float]
) -> StimulatorDriver:
    """Return the real driver with no thread. Call its `step` at least every 0.1 s of `clock`."""
    protocol = magstim.Magstim(settings) if settings.kind == "magstim" else magventure.MagPro()
    return StimulatorDriver(protocol, settings, owner, cable, clock)
