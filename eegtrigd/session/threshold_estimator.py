"""Hunts for a motor threshold by maximum likelihood, after Awiszus."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from eegtrigd.compiled.kernels import Floats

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
# A sound hunt's hits and misses alternate like the sides of a tossed coin. Each pair is the limit
# for a warning, which about 3 % of sound hunts get, and for a refusal, which about 0.5 % get.
_LAST_RUN_LIMITS = (6, 8)  # of like responses at the end
_ODDS_OF_A_SHIFT_LIMITS = (2, 10)
# A loose lead makes misses, but no hits. Each stretch of misses would need it to come off anew.
_FEWEST_STRETCHES = 4
_NEAR = 0.93  # of the threshold
_WIDEST_INTERVAL = 0.25  # of the threshold
_CAUSES = "as when the coil moves, or an EMG lead is off for part of the time"


class ThresholdEstimate(NamedTuple):
    pct_mso: float
    interval_pct_mso: tuple[float, float]  # at 95 %


class ThresholdEstimator:
    """The pulses that count, and the threshold that they point to."""

    def __init__(self, responses: Iterable[tuple[int, bool]] = ()) -> None:
        self._tried_pct: list[int] = []
        self._hits: list[bool] = []
        self._likelihoods = np.ones(_SPREADS_PCT.shape)  # of each spread and threshold
        self._likeliest_pct = 0.0
        for intensity_pct, hit in responses:
            self.add(intensity_pct, hit)

    def add(self, intensity_pct: int, hit: bool) -> None:
        """Count a pulse, and whether its MEP reached the criterion."""
        self._tried_pct.append(intensity_pct)
        self._hits.append(bool(hit))
        self._likelihoods *= _weight(intensity_pct, bool(hit))
        self._likeliest_pct = float(_THRESHOLDS_PCT[self._likelihood().argmax()])

    def next_pct(self, cap_pct: int) -> int:
        """Only after the first pulse."""
        last_pct = self._tried_pct[-1]
        if all(self._hits):
            wanted_pct = int(_FALL * last_pct)
        elif not any(self._hits):
            wanted_pct = cap_pct
        else:
            wanted_pct = round(self._likeliest_pct)
        return max(1, min(wanted_pct, last_pct + MAX_RISE_PCT, cap_pct))

    def result(self, cap_pct: int) -> ThresholdEstimate | None:
        if self.why_none(cap_pct):
            return None
        likelihood, best_pct = self._likelihood(), self._likeliest_pct
        below = np.cumsum(likelihood) / likelihood.sum()
        low_pct, high_pct = _THRESHOLDS_PCT[np.searchsorted(below, [0.025, 0.975])].tolist()
        return ThresholdEstimate(best_pct, (min(low_pct, best_pct), max(high_pct, best_pct)))

    def why_none(self, cap_pct: int) -> str:
        """Return why the pulses give no threshold that can be believed, or ""."""
        if len(set(self._hits)) < 2:
            return f"{'Every' if any(self._hits) else 'No'} pulse reached the criterion."
        lowest_pct = max(min(self._tried_pct) - _REACH_PCT, 1)
        highest_pct = min(max(self._tried_pct) + _REACH_PCT, cap_pct)
        if not lowest_pct <= self._likeliest_pct <= highest_pct:
            return "It lies outside the intensities tried, or above safety.max_intensity_pct_mso."
        if self._misfit_exceeds(_LAST_RUN_LIMITS[1], _ODDS_OF_A_SHIFT_LIMITS[1]):
            return f"Its hits and misses do not fit one curve, {_CAUSES}."
        return ""

    def doubt(self, found: ThresholdEstimate) -> str:
        """Return why its result should be used with care, or ""."""
        low_pct, high_pct = found.interval_pct_mso
        if self._misfit_exceeds(_LAST_RUN_LIMITS[0], _ODDS_OF_A_SHIFT_LIMITS[0]):
            return f"Its hits and misses fit one curve poorly, {_CAUSES}."
        if high_pct - low_pct > _WIDEST_INTERVAL * found.pct_mso:
            return f"Its pulses only place it between {low_pct:g} and {high_pct:g} %."
        if self._stretches_of_misses(_NEAR * found.pct_mso) < _FEWEST_STRETCHES:
            return "Its hits and misses took turns too seldom to rule out a loose EMG lead."
        return ""

    def _stretches_of_misses(self, least_pct: float) -> int:
        """Count those that reach this intensity."""
        pulses = zip(self._hits, self._tried_pct, strict=True)
        stretches = itertools.groupby(pulses, lambda pulse: pulse[0])
        return sum(not hit and max(each)[1] >= least_pct for hit, each in stretches)

    def _likelihood(self) -> Floats:
        return _SPREAD_WEIGHTS @ self._likelihoods

    def _misfit_exceeds(self, last_run: int, odds_of_a_shift: float) -> bool:
        is_one_sided = len(set(self._hits[-last_run - 1 :])) == 1
        return is_one_sided or self._odds_of_a_shift() > odds_of_a_shift

    def _odds_of_a_shift(self) -> float:
        """Return how much likelier the pulses are if the threshold changed after one of them."""
        weights = list(map(_weight, self._tried_pct, self._hits))
        of_the_first, of_the_last = _evidence(weights), _evidence(weights[::-1])
        return float(np.mean(of_the_first[:-1] * of_the_last[-2::-1]) / of_the_first[-1])


def _evidence(weights: list[Floats]) -> Floats:
    """Return the mean likelihood, over all curves, of the first pulse, the first two, and so on."""
    products = itertools.accumulate(weights, np.multiply)
    return np.array([(_SPREAD_WEIGHTS @ each).mean() for each in products]) / _SPREAD_WEIGHTS.sum()


@functools.cache
def _weight(intensity_pct: int, hit: bool) -> Floats:
    """Return the chance of this response under each curve, doubled so that products stay near 1."""
    scores = (intensity_pct - _THRESHOLDS_PCT) / _SPREADS_PCT
    return 2 * (_FLUKE + (1 - 2 * _FLUKE) * ndtr(scores if hit else -scores))
