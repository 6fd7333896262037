"""Finds the true sample period, the lost samples and each sample's time, from raw time stamps.

Stamps jump whenever a chunk is late, but then catch up. Their floor is the lateness of the least
late stamps, and only a loss raises it for good.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from scipy.ndimage import minimum_filter1d

Gap = tuple[int, float]  # the first sample after it, and the seconds lost

_CATCH_UP_S = 2.0  # samples that were only late are, as a rule, back on time within this
_HISTORY_S = 15.0  # this much of the floor before a rise shows where the floor usually lies
_RETURN_S = 30.0  # a floor that comes back down within this had lost nothing
_ONE_GAP_S = 0.25  # in stamps with jitter, rises that are this close together are one gap
_LEAST_NOISY_GAP_S = 0.002  # in stamps with jitter, no smaller rise counts
_LEAST_RESTART_S = 0.25  # a smaller step back is taken for a correction of the sender's clock
_LEAST_STAMPS = 8  # fewer stamps show neither a period nor a gap

# A long stream is searched in windows of at least this size.
_LEAST_WINDOW_SAMPLES, _LEAST_WINDOW_S = 300_000, 60
_MAX_RATE_ERROR = 0.003  # the live engine's own limit
_LEAST_S_FOR_A_RATE = 3.0  # the stamps of a shorter stream never overrule its stated rate
_LEAST_BINS = 8  # a stretch needs this many bins of a second to get a slope of its own


def sample_period_s(stamps_s: np.ndarray, rate_hz: float) -> float:
    """Return the true time between samples, unmoved by jitter and gaps."""
    if len(stamps_s) < _LEAST_STAMPS:
        return 1 / rate_hz
    long_s, _ = _median_period_s(stamps_s, 5 * rate_hz)
    long_s += _period_correction_s(stamps_s, long_s, round(_CATCH_UP_S * rate_hz))
    short_s, standard_error_s = _median_period_s(stamps_s, 0.3 * rate_hz)
    # Long spans are the more precise, unless gaps are so frequent that most spans hold a gap.
    nearer = abs(short_s - 1 / rate_hz) < abs(long_s - 1 / rate_hz)
    period_s = short_s if nearer and long_s > short_s + 4 * standard_error_s else long_s
    return period_s if period_s > 0 else 1 / rate_hz


def _median_period_s(stamps_s: np.ndarray, samples: float) -> tuple[float, float]:
    """Return the median period over spans of so many samples, and roughly its standard error."""
    span = max(1, min(round(samples), len(stamps_s) // 8))
    periods_s = (stamps_s[span:] - stamps_s[:-span]) / span
    median_s = float(np.median(periods_s))
    spread_s = float(np.median(np.abs(periods_s - median_s)))
    return median_s, 2 * spread_s / math.sqrt(len(stamps_s) / span)


def _period_correction_s(stamps_s: np.ndarray, period_s: float, size: int) -> float:
    """Return what must be added to a period, judged by the least late stamp in each bin.

    A bin has `size` samples. No pattern of delays biases the least late stamps.
    """
    bins = len(stamps_s) // size
    if bins < 4:
        return 0.0
    late_s = stamps_s[: bins * size] - stamps_s[0] - period_s * np.arange(bins * size)
    lowest = late_s.reshape(bins, size).argmin(axis=1) + size * np.arange(bins)
    lag = 1 if bins < 16 else 3
    early, late = lowest[:-lag], lowest[lag:]
    return float(np.median((late_s[late] - late_s[early]) / (late - early)))


def find_gaps(stamps_s: np.ndarray, rate_hz: float) -> list[Gap]:
    """Return where samples were lost, and for how long."""
    if len(stamps_s) < _LEAST_STAMPS:
        return []
    floor = _Floor(stamps_s, sample_period_s(stamps_s, rate_hz))
    gaps: list[Gap] = []
    for before, steepest, after, rise_s in floor.rises():
        if floor.stays_up(gaps[-1][0] if gaps else 0, before, after, rise_s):
            gaps.append((steepest, rise_s))
    return gaps


class _Floor:
    """The floor of the stamps: for each sample, the least lateness among the stamps soon after."""

    def __init__(self, stamps_s: np.ndarray, period_s: float) -> None:
        self._period_s = period_s
        # The number of samples in a second.
        self._second = second = max(2, round(min(1 / period_s, len(stamps_s))))
        late_s = stamps_s - stamps_s[0] - period_s * np.arange(len(stamps_s))
        window = round(_CATCH_UP_S * second)
        self._levels_s = minimum_filter1d(late_s, window, mode="nearest", origin=-(window // 2))
        self._jitter_s, self._longest_delay_s = np.percentile(late_s - self._levels_s, [90, 100])
        self._deepest_fall_s = -np.diff(self._levels_s[::window]).min(initial=0)

    def rises(self) -> Iterator[tuple[int, int, int, float]]:
        """Yield each rise of the floor that may be a gap.

        A rise is given as the sample before it, the sample at its steepest step, the sample after
        it, and its height in seconds.
        """
        second, steps_s = self._second, np.diff(self._levels_s)
        least_s, one_gap = 0.75 * self._period_s, 0.0
        if self._jitter_s > 0.1 * self._period_s:  # the stamps were read off a clock
            changes_s = np.diff(self._levels_s[:: second // 2])
            # A loss never lowers the floor, so its falls show its wander even among many gaps.
            wander_s = min(np.median(np.abs(changes_s)), -2 * np.minimum(changes_s, 0).mean())
            least_s = max(least_s, 10 * wander_s, _LEAST_NOISY_GAP_S)
            one_gap = _ONE_GAP_S * second
            last_s = steps_s[-second:]  # these samples have had no time to catch up
            last_s[last_s < max(min(3 * self._longest_delay_s, _CATCH_UP_S), _ONE_GAP_S)] = 0
        steep = np.flatnonzero(steps_s > least_s)
        # The floor also climbs over the late chunks just before a gap.
        for group in filter(len, np.split(steep, np.flatnonzero(np.diff(steep) > one_gap) + 1)):
            steepest = int(group[steps_s[group].argmax()]) + 1
            yield group[0], steepest, group[-1] + 1, float(steps_s[group].sum())

    def stays_up(self, since: int, before: int, after: int, rise_s: float) -> bool:
        """Return whether a rise is a loss, and not the end of a dip or a backlog that clears.

        `since` is the sample of the previous gap, or 0.
        """
        levels_s, second = self._levels_s, self._second
        stride, history = max(1, second // 10), round(_HISTORY_S * second)
        past_s = levels_s[max(since, before - history) : before + 1][::-stride]
        future_s = levels_s[after : after + round(_RETURN_S * second) : stride]
        if levels_s[after] - np.percentile(past_s, 85) < rise_s / 3:
            return False  # the floor has only come back to its usual level
        if (np.abs(future_s - levels_s[before]) < rise_s / 3).any():
            return False  # the floor returns to its old level later
        if rise_s > 1.5 * self._jitter_s:
            return True
        # A rise that is about as small as the jitter needs a long and steady floor on both sides.
        is_enclosed = before - since >= history / 3 and after + history / 3 <= len(levels_s)
        return bool(is_enclosed and rise_s > 3 * self._deepest_fall_s)


def find_restarts(stamps_s: np.ndarray, rate_hz: float) -> list[int]:
    """Return the samples at which the stamps step back and stay there, as after a reboot."""
    restarts = []
    for sample in (np.flatnonzero(np.diff(stamps_s) < -_LEAST_RESTART_S) + 1).tolist():
        before = np.arange(max(sample - round(_HISTORY_S * rate_hz), 0), sample)
        after = np.arange(sample, min(sample + round(_RETURN_S * rate_hz), len(stamps_s)))
        before_s, after_s = (stamps_s[each] - each / rate_hz for each in (before, after))
        half_step_s = (stamps_s[sample - 1] - stamps_s[sample]) / 2
        # Late stamps that catch up were not there before, and early ones come back.
        is_lower = after_s[0] < before_s.min() - half_step_s
        comes_back = (np.abs(after_s - before_s[-1]) < half_step_s / 2).any()
        if is_lower and not comes_back:
            restarts.append(sample)
    return restarts


class Stamps(Protocol):
    """A stream's stamps in seconds. They may be on disk, and are then read slice by slice."""

    def __len__(self) -> int: ...
    def __getitem__(self, samples: slice, /) -> np.ndarray: ...


class StampFile:
    """The first `count` stamps of a file of little-endian doubles."""

    def __init__(self, path: Path, count: int) -> None:
        self._path, self._count = path, min(count, path.stat().st_size // 8)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, samples: slice, /) -> np.ndarray:
        start, stop, _ = samples.indices(self._count)
        return np.fromfile(self._path, "<f8", max(stop - start, 0), offset=8 * start)


class SampleTimes:
    """The time at which each sample of a stream was taken, estimated from its stamps.

    It fits a line under the stamps of each unbroken stretch, since lateness only adds to a stamp.
    The stamps are read window by window, so that memory does not grow with the stream.
    """

    def __init__(self, stamps_s: Stamps, stated_hz: float, joins: Sequence[int] = ()) -> None:
        """Fit the lines. `joins` are the samples at which the stream is known to have restarted."""
        self.samples, self._stamps_s, self._stated_hz = len(stamps_s), stamps_s, stated_hz
        self._window = max(_LEAST_WINDOW_SAMPLES, round(_LEAST_WINDOW_S * stated_hz))
        self.restarts: list[int] = []  # where the stamps start again from a lower value
        lost_s, self.period_s = self._search()
        for join in joins:
            before_s, after_s = self._known_s(join - 1, join + 1)
            lost_s.setdefault(join, max(0.0, after_s - before_s - self.period_s))
        self.gaps = sorted(lost_s.items())
        edges = [0, *sorted(lost_s), self.samples]
        lines = [self._line(start, stop) for start, stop in itertools.pairwise(edges)]
        self._firsts, self._lengths = np.array(edges[:-1]), np.diff(edges)
        self._starts_s, self._periods_s, scatters_s = np.array(lines).T
        longest = self._lengths.argmax()
        self.period_s = float(self._periods_s[longest])
        # The stated rate stands, unless the stamps depart from it by far more than they scatter.
        error = abs(self.period_s * stated_hz - 1)
        stated_s = self.samples / stated_hz
        is_clear = stated_s >= _LEAST_S_FOR_A_RATE and error * stated_s > 3 * scatters_s[longest]
        is_wrong = is_clear and error > _MAX_RATE_ERROR
        self.rate_hz = float(f"{1 / self.period_s:.5g}") if is_wrong else stated_hz

    def _known_s(self, start: int, stop: int) -> np.ndarray:
        """Return these samples' stamps, with those that are not finite filled in."""
        stamps_s = self._stamps_s[start:stop]
        if (is_known := np.isfinite(stamps_s)).all():
            return stamps_s
        nominal_s = np.arange(start, start + len(stamps_s)) / self._stated_hz
        if not is_known.any():
            return nominal_s
        late_s = (stamps_s - nominal_s)[is_known]
        return nominal_s + np.interp(nominal_s, nominal_s[is_known], late_s)

    def _search(self) -> tuple[dict[int, float], float]:
        """Return the seconds lost at each gap, and the sample period. Note the restarts."""
        rate_hz, periods_s = self._stated_hz, []
        lost_s: dict[int, float] = {}
        before, after = round(_HISTORY_S * rate_hz), round((_RETURN_S + _CATCH_UP_S) * rate_hz)
        for start in range(0, self.samples, self._window):
            first, own = max(start - before, 0), range(start, start + self._window)
            stamps_s = self._known_s(first, own.stop + after)
            restarts = find_restarts(stamps_s, rate_hz)
            self.restarts += [first + at for at in restarts if first + at in own]
            parts = list(itertools.pairwise([0, *restarts, len(stamps_s)]))
            for begin, end in parts:
                gaps = find_gaps(stamps_s[begin:end], rate_hz)
                lost_s |= {first + begin + at: s for at, s in gaps if first + begin + at in own}
            begin, end = max(parts, key=lambda part: part[1] - part[0])
            periods_s.append(sample_period_s(stamps_s[begin:end], rate_hz))
        lost_s |= dict.fromkeys(self.restarts, 0.0)  # what was lost there is not known
        return lost_s, float(np.median(periods_s)) if periods_s else 1 / rate_hz

    def _line(self, start: int, stop: int) -> tuple[float, float, float]:
        """Return a stretch's start, its period, and how far its stamps scatter.

        Of a stretch that is longer than a window, evenly spread seconds stand for the whole.
        """
        if stop <= start:
            return 0.0, self.period_s, 0.0
        size = math.ceil(1 / self.period_s)
        if stop - start <= max(self._window, size * _LEAST_BINS):
            counts, stamps_s = np.arange(stop - start), self._known_s(start, stop)
        else:
            firsts = np.linspace(start, stop - size, max(self._window // size, 2), dtype=int)
            counts = (firsts[:, None] - start + np.arange(size)).ravel()
            stamps_s = np.concatenate([self._known_s(at, at + size) for at in firsts.tolist()])
        late_s, slope_s = stamps_s - stamps_s[0] - self.period_s * counts, 0.0
        if (bins := len(late_s) // size) >= _LEAST_BINS:
            lowest = late_s[: bins * size].reshape(bins, size).argmin(axis=1)
            lowest += size * np.arange(bins)
            early, late = lowest[: bins // 2], lowest[-(bins // 2) :]
            slopes_s = (late_s[late] - late_s[early]) / (counts[late] - counts[early])
            slope_s = float(np.median(slopes_s))
        low_s, high_s = np.percentile(late_s - slope_s * counts, [2, 98])
        return stamps_s[0] + low_s, self.period_s + slope_s, high_s - low_s

    def time_s(self, positions: np.ndarray) -> np.ndarray:
        """Return the times of sample numbers, which may have fractions."""
        stretch = np.maximum(np.searchsorted(self._firsts, positions, "right") - 1, 0)
        return (
            self._starts_s[stretch] + (positions - self._firsts[stretch]) * self._periods_s[stretch]
        )

    def nearest(self, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sample at each time, and whether a sample was taken then.

        For a time in a gap, the first sample after the gap is returned. After a restart, a time can
        have come twice. It then has no sample, and 0 is returned.
        """
        edges = [0, *np.searchsorted(self._firsts, self.restarts).tolist(), len(self._firsts)]
        found = [self._nearest_in(slice(*run), times_s) for run in itertools.pairwise(edges)]
        if len(found) == 1:
            return found[0]
        is_unique = np.sum([exists for _, exists in found], axis=0) == 1
        return is_unique * sum(samples * exists for samples, exists in found), is_unique

    def _nearest_in(self, run: slice, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do as `nearest`, within some stretches between which the stamps do not restart."""
        starts_s, periods_s, lengths = self._starts_s[run], self._periods_s[run], self._lengths[run]
        opens_s = np.maximum.accumulate(starts_s - 0.51 * periods_s)
        stretch = np.maximum(np.searchsorted(opens_s, times_s, "right") - 1, 0)
        # Rounding at exactly 0.5 would make two streams on one clock hop between neighbours.
        within = np.floor((times_s - starts_s[stretch]) / periods_s[stretch] + 0.51)
        exists = (within >= 0) & (within < lengths[stretch])
        return self._firsts[run][stretch] + np.clip(within, 0, lengths[stretch]).astype(int), exists
