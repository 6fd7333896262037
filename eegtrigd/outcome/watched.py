"""The channels that carry EEG, and what is ordinary in them, learnt before the write."""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.search import SearchWindow

LEAST_JUMP_UV = 100.0
_LONE_CHANNEL_UV = 2000  # in a single channel, only size tells a pulse from a pop
_TICK_S = 0.001  # a jump is a channel's range in this time, or from one sample to the next
_LEAST_QUIET_TICKS = 8
_OVER_USUAL = 8
_OVER_LARGEST = 2
_MOST_FOR_ONE_SPIKE_UV = 1000  # so that a stray pulse just before does not hide this one
_MOST_NEEDED = 4


@dataclass(frozen=True)
class EegBaseline:
    data_uv: Floats
    rate_hz: float
    window: SearchWindow
    tick: int  # in rows
    columns: np.ndarray
    limits_uv: Floats  # of a jump that is out of the ordinary, for each of the columns

    @property
    def needed(self) -> int:
        """How many channels must jump at once. An electrode pops alone."""
        count = self.columns.size
        return min(count, max(math.ceil(count / 2), 2), _MOST_NEEDED)

    def rows_uv(self, start: int, stop: int) -> Floats:
        rows_uv = self.data_uv[max(start, 0) : stop]
        return rows_uv if self.columns.size == rows_uv.shape[1] else rows_uv[:, self.columns]

    def jumps_uv(self, row: int, ticks: int) -> Floats:
        """Return (ticks, columns) from that row on, as far as the data go."""
        return _jumps_uv(self.rows_uv(row - 1, row + ticks * self.tick), self.tick)

    def quiet_uv(self) -> Floats:
        quiet = self.window.quiet_rows(self.rate_hz)
        return self.rows_uv(quiet.start, quiet.stop)


def learn_baseline(data_uv: Floats, rate_hz: float, window: SearchWindow) -> EegBaseline | None:
    """Return None if no channel is sound before the write."""
    tick = max(int(_TICK_S * rate_hz), 1)
    jumps_uv = _jumps_uv(data_uv[window.quiet_rows(rate_hz)], tick)
    finite = np.isfinite(jumps_uv)
    usable = 2 * finite.sum(axis=0) > len(jumps_uv)
    jumps_uv = jumps_uv[finite[:, usable].all(axis=1)]
    # Dead channels, trigger lines and counters move alike nearly all the time.
    varied = 10 * (jumps_uv[1:] != jumps_uv[:-1]).sum(axis=0) > len(jumps_uv)
    ranked_uv = np.sort(jumps_uv, axis=0)
    graded = (ranked_uv[1:] != ranked_uv[:-1]).sum(axis=0) >= 2  # unlike a square wave
    columns = np.flatnonzero(usable & varied & graded)
    if len(jumps_uv) < _LEAST_QUIET_TICKS or not columns.size:
        return None
    ranked_uv = ranked_uv[:, columns]
    limits_uv = _OVER_USUAL * ranked_uv[len(ranked_uv) // 2]
    if not window.crowded:
        spikes_uv = np.minimum(_OVER_LARGEST * ranked_uv[-1], _MOST_FOR_ONE_SPIKE_UV)
        limits_uv = np.maximum(limits_uv, spikes_uv)
    least_uv = LEAST_JUMP_UV if columns.size > 1 else _LONE_CHANNEL_UV
    return EegBaseline(data_uv, rate_hz, window, tick, columns, np.maximum(limits_uv, least_uv))


def fast_median(values: Floats) -> float:
    """A median at a fraction of `np.median`'s cost."""
    return float(np.sort(values)[len(values) // 2])


def _jumps_uv(data_uv: Floats, tick: int) -> Floats:
    """Return the range of each `tick` rows and the row before them."""
    count = max(len(data_uv) - 1, 0) // tick
    if tick == 1:
        return np.abs(data_uv[1:] - data_uv[:-1])
    high_uv = data_uv[: count * tick : tick].copy()
    low_uv = high_uv.copy()
    for offset in range(1, tick + 1):
        rows_uv = data_uv[offset : count * tick + 1 : tick]
        np.maximum(high_uv, rows_uv, out=high_uv)
        np.minimum(low_uv, rows_uv, out=low_uv)
    return high_uv - low_uv
