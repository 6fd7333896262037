"""A pseudo-terminal that plays a serial trigger box.

A separate process stamps each byte at the box, so that no thread's hold on the GIL can delay the
stamp. That process runs this file as a script, and can import only the standard library.
"""

import contextlib
import os
import select
import struct
import subprocess
import sys
import time
import tty

_ARRIVAL = struct.Struct("dB")  # monotonic seconds, the byte
_PRIORITY = 70  # the real-time priority of the stamping process


class PtyBox:
    """Simulates a serial trigger box with a pseudo-terminal, and stamps each byte that arrives."""

    def __init__(self) -> None:
        box_fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        self.port = os.ttyname(self._host_fd)
        self._stamper = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(box_fd)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[box_fd],
            start_new_session=True,  # Ctrl-C must not reach the child, which ends with its input
        )
        os.close(box_fd)
        assert self._stamper.stdout
        self._stamps_fd = self._stamper.stdout.fileno()
        if not os.read(self._stamps_fd, 1):  # waits until the child is ready
            raise OSError("The process that stamps the simulated box's bytes did not start.")
        os.set_blocking(self._stamps_fd, False)

    def arrivals(self) -> list[tuple[float, int]]:
        """Return (monotonic seconds, byte) for what has come since the last call."""
        try:
            return list(_ARRIVAL.iter_unpack(os.read(self._stamps_fd, 256 * _ARRIVAL.size)))
        except BlockingIOError:
            return []

    def close(self) -> None:
        self._stamper.communicate()
        os.close(self._host_fd)


def _stamp_bytes(box_fd: int) -> None:
    """Write each byte from the pty to stdout with its arrival time, until stdin closes."""
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_PRIORITY))
    parent, stamps = sys.stdin.fileno(), sys.stdout.fileno()
    os.write(stamps, b"\n")
    while parent not in select.select([box_fd, parent], [], [])[0]:
        now_s = time.monotonic()
        for byte in os.read(box_fd, 256):
            os.write(stamps, _ARRIVAL.pack(now_s, byte))


if __name__ == "__main__":
    with contextlib.suppress(OSError):  # the parent was killed
        _stamp_bytes(int(sys.argv[1]))
