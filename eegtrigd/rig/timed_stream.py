"""Reads a live stream outside the daemon, and times its samples as the daemon would."""

import math
import time

import numpy as np

from eegtrigd.compiled.kernels import Floats, kernel
from eegtrigd.engine.clock.model import Clock, fresh_until_s, observe, sample_time_s, start_clock
from eegtrigd.engine.holds import Hold
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.interface import Source
from eegtrigd.sources.listening import Listener

_LOCK_WITHIN_S = 20.0  # how long the clock model may take to lock


@kernel
def _time_chunk(clock: Clock, stamps_s: Floats, arrived_s: float, times_s: Floats) -> None:
    """Feed a chunk to the clock model, and fill `times_s` with each sample's time, or NaN."""
    for row in range(len(stamps_s)):
        observe(clock, stamps_s[row], arrived_s)
        trusted = clock.locked and clock.hold != Hold.LOST_SAMPLES
        times_s[row] = sample_time_s(clock, clock.samples - 1) if trusted else math.nan


class TimedStream:
    """Collects a stream's samples and their times until `pop_samples` returns them.

    A time that cannot be trusted is NaN.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._clock = Clock.new()
        self._chunks: list[tuple[Floats, Floats]] = []
        # These two calls compile the kernels before samples begin to queue up.
        _time_chunk(self._clock, np.zeros(0), 0.0, np.zeros(0))
        fresh_until_s(self._clock, 0.0)
        start_clock(self._clock, 1 / source.rate_hz, time.monotonic())
        self._listener = Listener(source)

    def pull(self, timeout_s: float) -> None:
        """Wait up to `timeout_s` for samples, and store them with their times."""
        data_uv, stamps_s, arrived_s = self._listener.pull(timeout_s)
        if len(stamps_s):
            times_s = np.empty(len(stamps_s))
            _time_chunk(self._clock, stamps_s, arrived_s, times_s)
            self._chunks.append((times_s, data_uv))

    def fresh_until_s(self, max_age_s: float) -> float:
        """Return until when the newest sample is good for a pulse, as the daemon would judge."""
        is_trusted = self._clock.locked and self._clock.hold == Hold.NONE
        return fresh_until_s(self._clock, max_age_s) if is_trusted else 0.0

    def settle(self) -> None:
        """Wait until sample times can be trusted, and drop what has been gathered."""
        deadline_s = time.monotonic() + _LOCK_WITHIN_S
        start_again_s = deadline_s - _LOCK_WITHIN_S / 2
        while not self._clock.locked or self._clock.hold != Hold.NONE:
            # The clock model may have begun with a bad fit, so restart it once, as the daemon does.
            if time.monotonic() > start_again_s:
                start_again_s = math.inf
                self.source.flush()
                start_clock(self._clock, 1 / self.source.rate_hz, time.monotonic())
            if time.monotonic() > deadline_s:
                raise EegtrigdError(
                    f"The timing of the stream {self.source.name} is too uneven to measure. Make "
                    "its chunks smaller, and use a wired network or the same machine."
                )
            self.pull(0.05)
            self._chunks.clear()
        self._chunks.clear()

    def pop_samples(self) -> tuple[Floats, Floats]:
        """Return times (samples,) and data (samples, channels) since the last call."""
        chunks, self._chunks = self._chunks, []
        # An empty chunk gives the result its shape when no samples have come.
        chunks.append((np.zeros(0), np.zeros((0, len(self.source.labels)))))
        times_s, data_uv = zip(*chunks, strict=True)
        return np.concatenate(times_s), np.concatenate(data_uv)
