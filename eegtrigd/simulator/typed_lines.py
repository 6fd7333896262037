"""Reads whole lines from a descriptor, without ever waiting."""

import os
import select


class TypedLines:
    """Collects the lines that are typed at a terminal or written to a pipe."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._unfinished = b""
        self.ended = False  # the input has closed

    def take(self) -> list[str]:
        """Return the lines completed since the last call, stripped, and without empty ones."""
        try:
            if self.ended or not select.select([self._descriptor], [], [], 0)[0]:
                return []
            if os.isatty(self._descriptor) and os.tcgetpgrp(self._descriptor) != os.getpgrp():
                return []  # a background job that read its terminal would be stopped
            data = os.read(self._descriptor, 4096)
        except OSError:
            data = b""
        self.ended = not data
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        return [line.decode(errors="replace").strip() for line in lines if line.strip()]
