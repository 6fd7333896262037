"""Files that are only ever added to."""

import contextlib
import ctypes
import itertools
import os
import threading
from pathlib import Path

_RESERVE_BYTES = 256 * 1024  # disk space that is reserved ahead: over a thousand rows
_FALLOC_FL_KEEP_SIZE = 1  # Linux's flag to reserve space without making the file longer


class AppendFile:
    """A new file with no buffer of its own, so that a kill loses nothing that was written."""

    def __init__(self, path: Path, head: str = "") -> None:
        self.path = path
        self._file = path.open("xb", buffering=0)
        self.write(head)

    def write(self, content: str | bytes | memoryview) -> None:
        unwritten = memoryview(content.encode() if isinstance(content, str) else content)
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]

    def sync(self) -> None:
        os.fdatasync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class RestorableFile(AppendFile):
    """An append-only file that reserves disk space ahead, and can be written again from memory.

    pulses.tsv is such a file. Several threads may use it.
    """

    def __init__(self, path: Path, head: str = "") -> None:
        self._content = bytearray()  # all that belongs in the file
        self._reserved = 0  # bytes, from the file's start
        self._lock = threading.RLock()
        self._was_changed = False  # a write found that another program had changed the file's size
        super().__init__(path, head)

    def write(self, content: str | bytes | memoryview) -> None:
        """Append the content. If this raises, the content is kept for a later write."""
        with self._lock:
            self._content += content.encode() if isinstance(content, str) else content
            self._reserve()
            self._was_changed |= os.fstat(self._file.fileno()).st_size != self._file.tell()
            super().write(bytes(self._content[self._file.tell() :]))

    def _reserve(self) -> None:
        if len(self._content) > self._reserved - _RESERVE_BYTES // 2:
            self._reserved = len(self._content) + _RESERVE_BYTES
            size = ctypes.c_int64(self._reserved)
            # Not every file system can reserve space. There, a failed write can only be retried.
            ctypes.CDLL(None).fallocate(
                self._file.fileno(), _FALLOC_FL_KEEP_SIZE, ctypes.c_int64(0), size
            )

    def restore(self) -> bool:
        """Write the file again if another program has replaced, changed or removed it.

        Return whether that was needed. What the other program left is kept under another name.
        """
        with self._lock:
            if self._is_unchanged_on_disk() and not self._was_changed:
                return False
            self._rewrite()
        return True

    def _is_unchanged_on_disk(self) -> bool:
        own = os.fstat(self._file.fileno())
        try:
            return os.path.samestat(self.path.stat(), own) and own.st_size == self._file.tell()
        except FileNotFoundError:
            return False

    def _rewrite(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            names = (f"{self.path.stem}-changed-{number}" for number in itertools.count(1))
            self.path.rename(next(p for p in map(self.path.with_stem, names) if not p.exists()))
        old, self._file = self._file, self.path.open("xb", buffering=0)
        old.close()
        self._reserved = 0
        self._was_changed = False
        self.write("")

    def close(self) -> None:
        """Write what is outstanding, and close. Raise OSError unless all is in the file."""
        if self._file.closed:
            return
        try:
            self.restore()
            self.write("")
            self._file.truncate()  # gives the reserve back
        finally:
            self._file.close()
