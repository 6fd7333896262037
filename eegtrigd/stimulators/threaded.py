"""A driver on a real port, stepped by a thread of its own."""

import atexit
import threading
import time

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.stimulators.driver import StimulatorDriver
from eegtrigd.stimulators.interface import Owner
from eegtrigd.stimulators.protocol import StimulatorProtocol
from eegtrigd.stimulators.serial_line import SerialLine

_STEP_S = 0.01
_CLOSING_S = 1  # time to see it disabled, and to tell it again if it is not


class ThreadedDriver(StimulatorDriver):
    def __init__(
        self, protocol: StimulatorProtocol, settings: StimulatorConfig, owner: Owner
    ) -> None:
        """Open the port, and begin to disable the device."""
        self._port = SerialLine(settings.port or "", protocol)
        try:
            super().__init__(protocol, settings, owner, self._port, time.monotonic)
        except BaseException:
            self._port.close()
            raise
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="stimulator", daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def wait_until_open(self) -> None:
        try:
            while not self.is_open:
                self.poll()
                time.sleep(_STEP_S)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._stopping:
            return
        self.want(None)
        deadline_s = time.monotonic() + _CLOSING_S
        while self._device.has_answered and not self.is_at_rest() and time.monotonic() < deadline_s:
            time.sleep(_STEP_S)
        self._stopping = True
        if self._thread is not threading.current_thread():
            self._thread.join(_CLOSING_S)
        super().close()
        self._port.close()
        atexit.unregister(self.close)

    def _run(self) -> None:
        while not self._stopping:
            self.step()
            self._port.wait(_STEP_S)
