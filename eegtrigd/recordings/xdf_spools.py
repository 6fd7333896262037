"""Keeps an XDF file's values and stamps on disk, so that memory does not grow with the file."""

import array
import os
import tempfile
import weakref
from collections.abc import Sequence

import numpy as np

from eegtrigd.sources.stamps import Stamps

_ANCHOR_EVERY = 256  # samples
_JUMP_S = 0.25  # between two stamps; a new clock offset may begin there


class Spool:
    """One stream's values in a temporary file. pyxdf alone would keep them all in memory."""

    def __init__(self, first_chunk: np.ndarray) -> None:
        self._dtype, self._channels = first_chunk.dtype, first_chunk.shape[1]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  it lives as long as the recording
        weakref.finalize(self, self._file.close)

    def append(self, values: np.ndarray) -> None:
        self._file.write(values.tobytes())

    def read(self, start: int, stop: int) -> np.ndarray:
        self._file.flush()
        frame = self._dtype.itemsize * self._channels
        data = os.pread(self._file.fileno(), (stop - start) * frame, start * frame)
        return np.frombuffer(data, self._dtype).reshape(-1, self._channels)


class SpooledStamps:
    """A regular stream's stamps in a temporary file, with the clock offsets added as they are read.

    pyxdf gets only some of the stamps, the anchors, and the offsets between those are interpolated.
    """

    def __init__(self) -> None:
        self._spool, self._count = Spool(np.zeros((0, 1))), 0
        self._anchors, self._raw_anchors_s = array.array("d"), array.array("d")
        self._offsets_s = np.zeros(1)

    def append(self, stamps_s: np.ndarray) -> np.ndarray:
        """Store a chunk's stamps, and return its anchors: its ends, and both sides of each jump."""
        self._spool.append(stamps_s.astype(float))
        jumps = np.flatnonzero(~(np.abs(np.diff(stamps_s)) < _JUMP_S))
        regular = np.arange(0, len(stamps_s), _ANCHOR_EVERY)
        anchors = np.unique(np.r_[regular, jumps, jumps + 1, len(stamps_s) - 1])
        self._anchors.extend(self._count + anchors)
        self._raw_anchors_s.extend(stamps_s[anchors])
        self._count += len(stamps_s)
        return stamps_s[anchors]

    def take_offsets(self, synchronised_s: np.ndarray) -> None:
        """Take the anchors as pyxdf has corrected them. It may have dropped the last."""
        raw_s = np.frombuffer(self._raw_anchors_s)[: len(synchronised_s)]
        is_known = np.isfinite(raw_s)
        if is_known.any():
            self._offsets_s = synchronised_s[is_known] - raw_s[is_known]
            self._anchors = array.array("d", np.frombuffer(self._anchors)[: len(raw_s)][is_known])

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, samples: slice, /) -> np.ndarray:
        start, stop, _ = samples.indices(self._count)
        anchors = np.frombuffer(self._anchors)[: len(self._offsets_s)]
        offsets_s = np.interp(np.arange(start, stop), anchors, self._offsets_s)
        stamps_s: np.ndarray = self._spool.read(start, max(start, stop))[:, 0] + offsets_s
        return stamps_s


class JoinedStamps:
    """The stamps of several streams, one after the other."""

    def __init__(self, parts: Sequence[Stamps]) -> None:
        self._parts = parts
        self.edges = np.cumsum([0, *map(len, parts)]).tolist()

    def __len__(self) -> int:
        return int(self.edges[-1])

    def __getitem__(self, samples: slice, /) -> np.ndarray:
        start, stop, _ = samples.indices(len(self))
        parts = zip(self._parts, self.edges, strict=False)
        return np.concatenate([one[max(start - at, 0) : max(stop - at, 0)] for one, at in parts])
