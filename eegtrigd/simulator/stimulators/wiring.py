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
    """Return a simulated stimulator of the kind that the settings name."""
    device_types = {"manual": Device, "magventure": SimulatedMagPro, "magstim": SimulatedMagstim}
    return device_types[settings.kind](settings)


class PtyCable:
    """Puts a simulated stimulator on a pseudo-terminal, which a host opens as a serial port."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._device_fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        os.set_blocking(self._device_fd, False)
        self.port = os.ttyname(self._host_fd)
        self._closed = False

    def serve(self, now_s: float) -> None:
        """Pass the waiting bytes from the host to the stimulator, and the replies back."""
        if "unplug" in self._device.faults:
            self.close()
        if not self._closed:
            with contextlib.suppress(BlockingIOError):
                self._device.receive(os.read(self._device_fd, 4096), now_s)
        if (reply := self._device.advance(now_s)) and not self._closed:
            with contextlib.suppress(BlockingIOError):  # nobody is reading
                os.write(self._device_fd, reply)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            os.close(self._device_fd)
            os.close(self._host_fd)


class VirtualCable:
    """Replaces a driver's serial line with direct calls to a simulated stimulator."""

    def __init__(self, device: Device, clock: Callable[[], float]) -> None:
        self._device, self._clock = device, clock
        self.written_at_s = clock()
        self.written = bytearray()  # all that the driver has sent

    def read(self) -> bytes:
        self._check_plugged_in()
        return self._device.advance(self._clock())

    def write(self, frame: bytes) -> None:
        self._check_plugged_in()
        self.written_at_s = self._clock()
        self.written += frame
        self._device.receive(frame, self._clock())

    def _check_plugged_in(self) -> None:
        if "unplug" in self._device.faults:
            raise EegtrigdError("The simulated stimulator's cable was unplugged.")


def virtual_driver(
    settings: StimulatorConfig, owner: Owner, cable: VirtualCable, clock: Callable[[], float]
) -> StimulatorDriver:
    """Return the real driver with no thread. Call its `step` at least every 0.1 s of `clock`."""
    protocol = magstim.Magstim(settings) if settings.kind == "magstim" else magventure.MagPro()
    return StimulatorDriver(protocol, settings, owner, cable, clock)
