"""Hunts for a motor threshold by maximum likelihood, after Awiszus."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

MAX_RISE_PCT = 10
_FALL = 0.8  # of the intensity, while every pulse has been a hit
# Candidates reach past what a stimulator gives, so that "out of reach" is an answer.
_THRESHOLDS_PCT = np.arange(1, 1501) / 10
# The chance of a hit is a normal curve. Awiszus puts its SD at 7 % of the threshold, and Goetz's
# model at about 5 points whatever the threshold. The likelihood is averaged over a log-normal
# range around a value between the two, since a hunt's own pulses say little about it.
_SPREAD_SCORES = np.linspace(-2, 2, 5)
_SPREADS_PCT = np.outer(1.3**_SPREAD_SCORES, 3.5 + 0.03 * _THRESHOLDS_PCT)
_SPREAD_WEIGHTS = np.exp(-(_SPREAD_SCORES**2) / 2)
_FLUKE = 0.01  # the chance of a twitch that passes for an MEP, or of a slipped coil
_REACH_PCT = 3  # how far outside the intensities tried an estimate is still believed


class Estimate(NamedTuple):
    pct_mso: float
    interval_pct_mso: tuple[float, float]  # at 95 %


class Hunt:
    def __init__(self, start_pct: int) -> None:
        self._start_pct, self._cap_pct = start_pct, 100
        self._tried_pct: list[int] = []
        self._outcomes: set[bool] = set()
        self._log_likelihood = np.zeros(_SPREADS_PCT.shape)

    def add(self, intensity_pct: int, hit: bool) -> None:
        """Count a pulse, and whether its MEP reached the criterion."""
        self._tried_pct.append(intensity_pct)
        self._outcomes.add(bool(hit))
        scores = (intensity_pct - _THRESHOLDS_PCT) / _SPREADS_PCT
        self._log_likelihood += np.log(_FLUKE + (1 - 2 * _FLUKE) * ndtr(scores if hit else -scores))

    def next_pct(self, cap_pct: int) -> int:
        self._cap_pct = cap_pct
        if not self._tried_pct:
            return min(self._start_pct, cap_pct)
        last_pct = self._tried_pct[-1]
        if self._outcomes == {True}:
            likeliest_pct = int(_FALL * last_pct)
        elif self._outcomes == {False}:
            likeliest_pct = cap_pct
        else:
            likeliest_pct = round(self._estimate().pct_mso)
        return max(1, min(likeliest_pct, last_pct + MAX_RISE_PCT, cap_pct))

    def result(self) -> Estimate | None:
        """Return the threshold, or None unless the pulses so far enclose one below the last cap."""
        if len(self._outcomes) < 2:
            return None
        estimate = self._estimate()
        lowest_pct = max(min(self._tried_pct) - _REACH_PCT, 1)
        highest_pct = min(max(self._tried_pct) + _REACH_PCT, self._cap_pct)
        return estimate if lowest_pct <= estimate.pct_mso <= highest_pct else None

    def _estimate(self) -> Estimate:
        likelihood = _SPREAD_WEIGHTS @ np.exp(self._log_likelihood - self._log_likelihood.max())
        best_pct = float(_THRESHOLDS_PCT[likelihood.argmax()])
        below = np.cumsum(likelihood) / likelihood.sum()
        low_pct, high_pct = _THRESHOLDS_PCT[np.searchsorted(below, [0.025, 0.975])].tolist()
        return Estimate(best_pct, (min(low_pct, best_pct), max(high_pct, best_pct)))
