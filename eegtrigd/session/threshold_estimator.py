"""Estimates a motor threshold by maximum likelihood, after Awiszus."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from eegtrigd.compiled.kernels import Floats

MAX_RISE_PCT = 10  # from one pulse to the next
_STEP_DOWN_SHARE = 0.8  # of the last intensity, while every pulse has been a hit
# Candidates reach past what a stimulator gives, so that "out of reach" is an answer.
_THRESHOLDS_PCT = np.arange(1, 1501) / 10
# The chance of a hit rises with the intensity as a cumulative normal curve. Awiszus puts its SD
# (the spread) at 7 % of the threshold, and Goetz's model at about 5 points whatever the threshold.
# A hunt's own pulses say little about the spread, so the likelihood is averaged over a log-normal
# range of spreads around a value between the two.
_SPREAD_SCORES = np.linspace(-2, 2, 5)
_SPREADS_PCT = np.outer(1.3**_SPREAD_SCORES, 3.5 + 0.03 * _THRESHOLDS_PCT)
_SPREAD_WEIGHTS = np.exp(-(_SPREAD_SCORES**2) / 2)
_LAPSE_RATE = 0.01  # the chance of a twitch that passes for an MEP, or of a slipped coil
_EXTRAPOLATION_PCT = 3  # how far outside the intensities tried an estimate is still believed
# In a hunt with no fault, hits and misses alternate like the sides of a tossed coin. A hunt is in
# doubt if it ends with a long run of only hits or only misses, or if the odds are high that its
# threshold shifted. By these limits, about 3 % of faultless hunts get a warning, 0.5 % a refusal.
_WARN_ABOVE_LAST_RUN, _WARN_ABOVE_ODDS_OF_A_SHIFT = 6, 2
_REFUSE_ABOVE_LAST_RUN, _REFUSE_ABOVE_ODDS_OF_A_SHIFT = 8, 10
# A loose EMG lead causes misses, but never hits. To explain this many separate stretches of misses
# near the threshold, it would have to come off anew for each.
_FEWEST_STRETCHES = 4
_NEAR_THRESHOLD_SHARE = 0.93  # a miss from this share of the threshold upwards is near it
_WIDEST_INTERVAL_SHARE = 0.25  # an interval wider than this share of the threshold is a doubt
_CAUSES = "as when the coil moves, or an EMG lead is off for part of the time"


class ThresholdEstimate(NamedTuple):
    """The likeliest threshold and its interval, in % of the maximum output."""

    pct_mso: float
    interval_pct_mso: tuple[float, float]  # the 95 % interval


class ThresholdEstimator:
    """Estimates the threshold from the pulses that count, and chooses the next intensity."""

    def __init__(self, responses: Iterable[tuple[int, bool]] = ()) -> None:
        self._tried_pct: list[int] = []
        self._hits: list[bool] = []
        self._likelihoods = np.ones(_SPREADS_PCT.shape)  # by spread and candidate threshold
        self._likeliest_pct = 0.0
        for intensity_pct, hit in responses:
            self.add(intensity_pct, hit)

    def add(self, intensity_pct: int, hit: bool) -> None:
        """Count a pulse, and whether its MEP reached the criterion."""
        self._tried_pct.append(intensity_pct)
        self._hits.append(bool(hit))
        self._likelihoods *= _response_likelihood(intensity_pct, bool(hit))
        self._likeliest_pct = float(_THRESHOLDS_PCT[self._likelihood().argmax()])

    def next_pct(self, cap_pct: int) -> int:
        """Return the intensity of the next pulse. At least one pulse must have been added."""
        last_pct = self._tried_pct[-1]
        if all(self._hits):
            wanted_pct = int(_STEP_DOWN_SHARE * last_pct)
        elif not any(self._hits):
            wanted_pct = cap_pct
        else:
            wanted_pct = round(self._likeliest_pct)
        return max(1, min(wanted_pct, last_pct + MAX_RISE_PCT, cap_pct))

    def result(self, cap_pct: int) -> ThresholdEstimate | None:
        """Return the estimate, or None if `why_none` gives a reason."""
        if self.why_none(cap_pct):
            return None
        likelihood, best_pct = self._likelihood(), self._likeliest_pct
        cumulative = np.cumsum(likelihood) / likelihood.sum()
        low_pct, high_pct = _THRESHOLDS_PCT[np.searchsorted(cumulative, [0.025, 0.975])].tolist()
        return ThresholdEstimate(best_pct, (min(low_pct, best_pct), max(high_pct, best_pct)))

    def why_none(self, cap_pct: int) -> str:
        """Return why the pulses give no threshold that can be believed, or ""."""
        if len(set(self._hits)) < 2:
            return f"{'Every' if any(self._hits) else 'No'} pulse reached the criterion."
        lowest_pct = max(min(self._tried_pct) - _EXTRAPOLATION_PCT, 1)
        highest_pct = min(max(self._tried_pct) + _EXTRAPOLATION_PCT, cap_pct)
        if not lowest_pct <= self._likeliest_pct <= highest_pct:
            return "It lies outside the intensities tried, or above safety.max_intensity_pct_mso."
        if self._misfit_exceeds(_REFUSE_ABOVE_LAST_RUN, _REFUSE_ABOVE_ODDS_OF_A_SHIFT):
            return f"Its hits and misses do not fit one curve, {_CAUSES}."
        return ""

    def doubt(self, found: ThresholdEstimate) -> str:
        """Return why the estimate should be used with care, or ""."""
        low_pct, high_pct = found.interval_pct_mso
        if self._misfit_exceeds(_WARN_ABOVE_LAST_RUN, _WARN_ABOVE_ODDS_OF_A_SHIFT):
            return f"Its hits and misses fit one curve poorly, {_CAUSES}."
        if high_pct - low_pct > _WIDEST_INTERVAL_SHARE * found.pct_mso:
            return f"Its pulses only place it between {low_pct:g} and {high_pct:g} %."
        if self._stretches_of_misses(_NEAR_THRESHOLD_SHARE * found.pct_mso) < _FEWEST_STRETCHES:
            return "Its hits and misses took turns too seldom to rule out a loose EMG lead."
        return ""

    def _stretches_of_misses(self, least_pct: float) -> int:
        """Count the runs of consecutive misses in which a pulse had at least this intensity."""
        pulses = zip(self._hits, self._tried_pct, strict=True)
        stretches = itertools.groupby(pulses, lambda pulse: pulse[0])
        highest_pct = [max(pct for _, pct in stretch) for hit, stretch in stretches if not hit]
        return sum(pct >= least_pct for pct in highest_pct)

    def _likelihood(self) -> Floats:
        """Return the likelihood of each candidate threshold, as a weighted sum over the spreads."""
        return _SPREAD_WEIGHTS @ self._likelihoods

    def _misfit_exceeds(self, last_run: int, odds_of_a_shift: float) -> bool:
        """Is the last run of like responses, or the odds of a shift, above its limit?"""
        is_one_sided = len(set(self._hits[-last_run - 1 :])) == 1
        return is_one_sided or self._odds_of_a_shift() > odds_of_a_shift

    def _odds_of_a_shift(self) -> float:
        """Return how much likelier the pulses are if the threshold changed after one of them."""
        likelihoods = list(map(_response_likelihood, self._tried_pct, self._hits))
        of_the_first, of_the_last = _evidence(likelihoods), _evidence(likelihoods[::-1])
        # Each product splits the pulses in two: the first n, and all the others.
        return float(np.mean(of_the_first[:-1] * of_the_last[-2::-1]) / of_the_first[-1])


def _evidence(likelihoods: list[Floats]) -> Floats:
    """Return the mean likelihood, over all curves, of the first pulse, the first two, and so on."""
    products = itertools.accumulate(likelihoods, np.multiply)
    return np.array([(_SPREAD_WEIGHTS @ each).mean() for each in products]) / _SPREAD_WEIGHTS.sum()


@functools.cache
def _response_likelihood(intensity_pct: int, hit: bool) -> Floats:
    """Return the chance of this response under each curve, doubled so that products stay near 1."""
    scores = (intensity_pct - _THRESHOLDS_PCT) / _SPREADS_PCT
    return 2 * (_LAPSE_RATE + (1 - 2 * _LAPSE_RATE) * ndtr(scores if hit else -scores))
