"""Reads a live stream from Python, for the commands that run without the daemon."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats, Floats32
from eegtrigd.engine.holds import MAX_SILENCE_S
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.interface import Source

_PULL_S = 0.1


class Chunk(NamedTuple):
    """Samples that arrived together. There may be none."""

    data_uv: Floats  # (samples, channels)
    stamps_s: Floats  # on this machine's clock
    arrived_s: float


class Listener:
    """Opens a source and hands out its samples. Silence is an error, as it is in the daemon."""

    def __init__(self, source: Source) -> None:
        self.source = source
        source.open()
        self._opened_s = self._received_s = time.monotonic()

    def pull(self, timeout_s: float = _PULL_S) -> Chunk:
        """Return the samples that come within the timeout. Raise after a long silence."""
        data_uv, stamps_s = self.source.pull(max(timeout_s, 0))
        now_s = time.monotonic()
        if len(stamps_s):
            self._received_s = now_s
        elif now_s - self._received_s > MAX_SILENCE_S:
            raise EegtrigdError(
                f"The stream {self.source.name} fell silent after "
                f"{self._received_s - self._opened_s:.0f} s: it sent nothing for "
                f"{MAX_SILENCE_S:g} s. Check the amplifier, and start the acquisition in its "
                "program."
            )
        return Chunk(data_uv, stamps_s, now_s)


class Capture(NamedTuple):
    """A stretch of a live stream, with the time at which each sample arrived."""

    labels: Sequence[str]
    rate_hz: float
    data_uv: Floats32  # (samples, labels)
    stamps_s: Floats  # on this machine's clock
    arrivals_s: Floats
    lost_samples: int = 0  # as the source counted them, if it can

    def select_columns(self, columns: slice) -> "Capture":
        """Return a capture of these columns only."""
        data_uv = np.ascontiguousarray(self.data_uv[:, columns])
        return self._replace(labels=self.labels[columns], data_uv=data_uv)


def capture(
    source: Source,
    columns: Sequence[int],
    seconds: float,
    on_chunk: Callable[[Capture], None] = lambda so_far: None,
    within_s: float = math.inf,
) -> Capture:
    """Record that many seconds of those columns, or stop early once `within_s` has passed.

    `on_chunk` gets the samples so far after each read, and may raise.
    """
    listener = Listener(source)
    total = round(seconds * source.rate_hz)
    labels = [source.labels[column] for column in columns]
    lost_before = source.lost_samples
    data_uv = np.zeros((total, len(columns)), np.float32)
    stamps_s, arrivals_s = np.zeros(total), np.zeros(total)
    filled = 0
    until_s = time.monotonic() + within_s
    while True:
        chunk = listener.pull()
        start, filled = filled, min(filled + len(chunk.stamps_s), total)
        with np.errstate(over="ignore"):
            data_uv[start:filled] = chunk.data_uv[: filled - start, columns]
        stamps_s[start:filled] = chunk.stamps_s[: filled - start]
        arrivals_s[start:filled] = chunk.arrived_s
        arrays = (data_uv[:filled], stamps_s[:filled], arrivals_s[:filled])
        so_far = Capture(labels, source.rate_hz, *arrays, source.lost_samples - lost_before)
        on_chunk(so_far)
        if filled == total or (filled > start and chunk.arrived_s >= until_s):
            return so_far
