"""The phase error of the pulses that could have gone out, from the clean EEG between real ones.

It needs no catch trials. It holds no thread and reads no clock: its owner feeds it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eegtrigd.compiled.kernels import Floats
from eegtrigd.engine.decision.candidate import CANDIDATE_SLOTS, Candidate
from eegtrigd.estimators.parts.true_band import true_band_gain, true_band_taps

SPAN_S = 120.0
WARN_BIAS_DEG = 15.0

_BLOCK_S = 2.0  # errors further apart count as independent
_LEAST_BLOCKS = 5
_SLACK_S = 5.0  # of samples, for candidates that are fed after theirs
_ROW = np.dtype(
    [(name, float) for name in ("position", "welcome", "chance_s", "expected", "error_rad")]
)


class Accuracy(NamedTuple):
    count: int  # type: ignore[assignment]  # hides tuple.count
    bias_deg: float  # true phase minus target: positive is late
    sd_deg: float
    bias_margin_deg: float  # the true bias is within this of `bias_deg`, 19 times in 20

    def warning(self) -> str | None:
        if abs(self.bias_deg) - self.bias_margin_deg <= WARN_BIAS_DEG:
            return None
        return (
            f"Pulses land {abs(self.bias_deg):.0f} deg (+/- {self.bias_margin_deg:.0f}) "
            f"{'after' if self.bias_deg > 0 else 'before'} the target. The rhythm no longer suits "
            "the estimator: calibrate in the state that the person is in now."
        )


class LiveAccuracy:
    def __init__(self, rate_hz: float, band_hz: tuple[float, float], span_s: float = SPAN_S):
        self._rate_hz, self._span = rate_hz, span_s * rate_hz
        self._taps = _analytic_taps(rate_hz, band_hz)
        self._reach = self._taps.shape[1] // 2
        self._montage_uv, self._end = (
            np.zeros(0),
            0,
        )  # the latest samples, and the next one's number
        self._waiting: NDArray[Any] = np.zeros(0, Candidate.dtype)
        self._rows: NDArray[Any] = np.zeros(0, _ROW)

    def feed(self, first_sample: int, montage_uv: ArrayLike, candidates: NDArray[Any]) -> None:
        """Take the montage's raw samples from a number on, and the engine's new candidates.

        Samples may be left out. Numbers that go back begin a new stream.
        """
        if first_sample < self._end:
            self._waiting, self._rows = self._waiting[:0], self._rows[:0]
        kept = 2 * self._reach + round(_SLACK_S * self._rate_hz) if first_sample == self._end else 0
        new_uv = np.asarray(montage_uv, float)
        self._montage_uv = np.r_[self._montage_uv[max(self._montage_uv.size - kept, 0) :], new_uv]
        self._end = first_sample + new_uv.size
        self._waiting = np.concatenate([self._waiting, np.asarray(candidates)])
        self._rows = np.concatenate([self._rows, self._score_waiting()])
        self._rows = self._rows[self._rows["position"] >= self._end - self._span]

    def summary(self) -> Accuracy | None:
        """Return the figures of the latest span, or None while it holds too little to go by."""
        rows = self._rows[np.isfinite(self._rows["error_rad"])]
        if not (rows.size and self._rows["chance_s"].any()):
            return None
        weights = rows["welcome"] ** 2  # squared: few trials wait long enough for the poor ones
        block = np.unique(rows["position"] // (_BLOCK_S * self._rate_hz), return_inverse=True)[1]
        blocks = weights.sum() ** 2 / np.sum(np.bincount(block, weights) ** 2)  # as if all equal
        if blocks < _LEAST_BLOCKS:
            return None
        vectors = weights * np.exp(1j * rows["error_rad"])
        bias_rad = float(np.angle(vectors.sum()))
        sideways = np.bincount(block, (vectors * np.exp(-1j * bias_rad)).imag)
        variance = np.sum(sideways**2) / abs(vectors.sum()) ** 2 * blocks / (blocks - 1)
        students_t = 1.96 + 3 / (blocks - 1)  # within 3 % from four degrees of freedom on
        # Real pulses take the best moments away. So the scored ones only say how far the error bars
        # are off, and that is applied to the bars of all that would have fired, scored or not.
        scatter = np.average(1 - np.cos(rows["error_rad"] - bias_rad), weights=weights)
        scatter /= np.average(rows["expected"], weights=weights)
        scatter *= np.average(self._rows["expected"], weights=self._rows["chance_s"])
        return Accuracy(
            count=rows.size,
            bias_deg=math.degrees(bias_rad),
            sd_deg=math.degrees(math.sqrt(-2 * math.log(max(1 - scatter, 1e-12)))),
            bias_margin_deg=min(students_t * math.degrees(math.sqrt(variance)), 180.0),
        )

    def _score_waiting(self) -> NDArray[Any]:
        """Score those whose samples have all come, and been judged by the engine."""
        waiting = self._waiting
        stops = np.floor(waiting["position"]).astype(int) + self._reach + 1
        witnesses = np.searchsorted(waiting["samples"], stops)
        ripe = (witnesses < waiting.size) & (stops <= self._end)
        self._waiting = waiting[~ripe][-CANDIDATE_SLOTS:]
        chosen = np.flatnonzero(ripe & (waiting["welcome"] > 0))
        rows = np.zeros(chosen.size, _ROW)
        for name in ("position", "welcome", "chance_s"):
            rows[name] = waiting[name][chosen]
        bars_rad = np.radians(waiting["expected_error_deg"][chosen])
        rows["expected"] = np.nan_to_num(-np.expm1(-(bars_rad**2) / 2), nan=1.0)
        clean_from = waiting["clean_from"][witnesses[chosen]]
        true_rad = list(map(self._true_phase_rad, rows["position"], clean_from))
        rows["error_rad"] = true_rad - np.radians(waiting["aimed_deg"][chosen])
        return rows

    def _true_phase_rad(self, position: float, clean_from: int) -> float:
        start, oldest = math.floor(position) - self._reach + 1, self._end - self._montage_uv.size
        if start < max(clean_from, oldest):
            return math.nan
        around_uv = self._montage_uv[start - oldest :][: 2 * self._reach]
        if not np.isfinite(around_uv).all():
            return math.nan
        # Unlike a matrix product, this cannot wake a pool of threads beside the loop.
        parts = np.einsum("ij,j", self._taps, around_uv - around_uv.mean())
        before_rad, after_rad = math.atan2(parts[1], parts[0]), math.atan2(parts[3], parts[2])
        return before_rad + position % 1 * math.remainder(after_rad - before_rad, math.tau)


def _analytic_taps(rate_hz: float, band_hz: tuple[float, float]) -> Floats:
    """Return rows that give the real and imaginary parts at a window's two middle samples."""
    reach = true_band_taps(rate_hz, band_hz).size
    gain = true_band_gain(rate_hz, band_hz, 16 * reach)
    response = np.fft.ifft(2 * gain, 16 * reach)
    before, after = (response[middle - np.arange(2 * reach)] for middle in (reach - 1, reach))
    return np.array([before.real, before.imag, after.real, after.imag])
