"""Measures the phase error live, on the pulses that could have gone out between real ones.

Those are the engine's candidates. The EEG around them is clean, so no catch trials are needed.
`LiveAccuracy` has no thread and reads no clock: its owner feeds it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eegtrigd.engine.decision.candidate import CANDIDATE_SLOTS, Candidate
from eegtrigd.phase.circular import circular_sd_deg
from eegtrigd.phase.true_phase import TruePhase

SPAN_S = 120.0  # the figures cover this much of the latest signal
WARN_BIAS_DEG = 15.0  # a bias that is surely larger gives a warning

_BLOCK_S = 2.0  # errors further apart count as independent
_MIN_BLOCKS = 5  # fewer independent blocks give no figures
_SLACK_S = 5.0  # samples are kept this much longer, for candidates that are fed late
# A scored candidate. `expected` is the mean of 1 - cos(error) that its error bar predicts, and
# `error_rad` is NaN where the EEG around it is not clean.
_ROW = np.dtype(
    [
        (name, float)
        for name in ("position", "accept_share", "selection_weight_s", "expected", "error_rad")
    ]
)


class LiveSummary(NamedTuple):
    """The phase error over the latest span."""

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
    """Scores the engine's candidates against the true phase, once the EEG after them has come."""

    def __init__(self, rate_hz: float, band_hz: tuple[float, float], span_s: float = SPAN_S):
        self._rate_hz, self._span = rate_hz, span_s * rate_hz
        self._truth = TruePhase(rate_hz, band_hz)
        self._reach = self._truth.reach + 1  # a candidate lies between two samples
        self._montage_uv = np.zeros(0)  # the latest samples
        self._end = 0  # the number of the next sample
        self._waiting: NDArray[Any] = np.zeros(0, Candidate.dtype)  # not yet scored
        self._rows: NDArray[Any] = np.zeros(0, _ROW)  # scored, and within the span

    def feed(self, first_sample: int, montage_uv: ArrayLike, candidates: NDArray[Any]) -> None:
        """Take the montage's raw samples from `first_sample` on, and the engine's new candidates.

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

    def summary(self) -> LiveSummary | None:
        """Return the figures of the latest span, or None while it holds too little to go by."""
        rows = self._rows[np.isfinite(self._rows["error_rad"])]
        if not (rows.size and self._rows["selection_weight_s"].any()):
            return None
        # The share is squared, because few trials wait long enough for the poor candidates.
        weights = rows["accept_share"] ** 2
        block = np.unique(rows["position"] // (_BLOCK_S * self._rate_hz), return_inverse=True)[1]
        # The number of equally weighted blocks that would be as informative.
        effective_blocks = weights.sum() ** 2 / np.sum(np.bincount(block, weights) ** 2)
        if effective_blocks < _MIN_BLOCKS:
            return None
        vectors = weights * np.exp(1j * rows["error_rad"])
        bias_rad = float(np.angle(vectors.sum()))
        # The bias's variance comes from each block's sum at right angles to the mean vector.
        sideways = np.bincount(block, (vectors * np.exp(-1j * bias_rad)).imag)
        variance = (
            np.sum(sideways**2)
            / abs(vectors.sum()) ** 2
            * effective_blocks
            / (effective_blocks - 1)
        )
        # This approximates Student's t to within 3 % from four degrees of freedom on.
        students_t = 1.96 + 3 / (effective_blocks - 1)
        # Real pulses take the best moments away. So the scored candidates only say how far the
        # error bars are off. That factor is applied to the bars of all candidates that would have
        # fired, scored or not.
        scatter = np.average(1 - np.cos(rows["error_rad"] - bias_rad), weights=weights)
        scatter /= np.average(rows["expected"], weights=weights)
        scatter *= np.average(self._rows["expected"], weights=self._rows["selection_weight_s"])
        return LiveSummary(
            count=rows.size,
            bias_deg=math.degrees(bias_rad),
            sd_deg=circular_sd_deg(1 - scatter),
            bias_margin_deg=min(students_t * math.degrees(math.sqrt(variance)), 180.0),
        )

    def _score_waiting(self) -> NDArray[Any]:
        """Score the waiting candidates whose samples have all come and been checked by the engine.

        The first candidate that was made after those samples tells whether they were clean.
        """
        waiting = self._waiting
        stops = np.floor(waiting["position"]).astype(int) + self._reach + 1
        next_candidate = np.searchsorted(waiting["samples"], stops)
        ready = (next_candidate < waiting.size) & (stops <= self._end)
        self._waiting = waiting[~ready][-CANDIDATE_SLOTS:]
        chosen = np.flatnonzero(ready & (waiting["accept_share"] > 0))
        rows = np.zeros(chosen.size, _ROW)
        for name in ("position", "accept_share", "selection_weight_s"):
            rows[name] = waiting[name][chosen]
        bars_rad = np.radians(waiting["expected_error_deg"][chosen])
        rows["expected"] = np.nan_to_num(-np.expm1(-(bars_rad**2) / 2), nan=1.0)
        positions = rows["position"]
        oldest = self._end - self._montage_uv.size
        aimed_deg = waiting["aimed_deg"][chosen]
        errors_rad = self._truth.errors_rad(self._montage_uv, positions - oldest, aimed_deg)
        is_clean = positions - self._truth.reach >= waiting["clean_from"][next_candidate[chosen]]
        rows["error_rad"] = np.where(is_clean, errors_rad, np.nan)
        return rows
