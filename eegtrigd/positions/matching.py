"""Pairs a navigator's samples with pulses, by the intervals between them.

The two clocks differ by an unknown offset and a small drift, and either list can have entries
that the other lacks. So every plausible offset is fitted and scored, and the best must stand out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import pearsonr

from eegtrigd.compiled.kernels import Floats

MAX_ERROR_S = 0.25  # of one sample's time
MAX_JITTER_S = 0.1  # their root mean square
_MIN_JITTER_S = 0.005  # a closer fit than this is luck, and earns nothing
_MAX_DRIFT = 1e-3
_USUAL_DRIFT = 1e-4
_ANCHORS = 24
_NEIGHBOURS = 8  # on each side of an anchor
_OFFSETS_PER_ANCHOR = 4
_LOG_ODDS_OF_A_SAMPLE = math.log(0.9 / 0.1)  # that a pulse has one
_LOG_ODDS_OVER_RIVAL = 3.0
_LOG_ODDS_OVER_CHANCE = 10.0
_MAX_WANDER = 0.6  # the correlation of successive errors


@dataclass(frozen=True)
class Match:
    pulses: np.ndarray  # indices, pair by pair
    samples: np.ndarray
    errors_s: Floats
    offset_s: float  # the navigator's clock less ours, at the first pulse
    log_odds: float  # against samples at random times

    @property
    def jitter_s(self) -> float:
        return float(np.sqrt(np.mean(self.errors_s**2)))


def match_times(pulses_s: Floats, samples_s: Floats) -> Match:
    """`samples_s` is sorted. Raise ValueError unless they match in just one way."""
    if min(len(pulses_s), len(samples_s)) < 2:
        raise ValueError("matching by intervals needs at least two pulses and two samples")
    if not (np.diff(pulses_s) > 0).all():
        raise ValueError("the pulses' times do not rise. Make a table with a column `pulse`")
    pulses_s = pulses_s - pulses_s[0]
    fits = [_fit(pulses_s, samples_s, *seed) for seed in _seeds(pulses_s, samples_s)]
    best = max(fits, key=lambda fit: fit.log_odds)
    if not _is_convincing(best, pulses_s, samples_s):
        raise ValueError(
            f"the intervals between its {len(samples_s)} samples do not match those between the "
            f"session's {len(pulses_s)} pulses. Check that it is this session's file"
        )
    rivals = (fit for fit in fits if _shared_pairs(fit, best) < len(fit.pulses) / 2)
    if any(fit.log_odds > best.log_odds - _LOG_ODDS_OVER_RIVAL for fit in rivals):
        raise ValueError(
            "its samples match the pulses in more than one way. Check that it is this session's "
            "file. If so, the intervals are too regular: make a table with a column `pulse`"
        )
    return best


def is_distinctive(match: Match, pulses_s: Floats, samples_s: Floats) -> bool:
    """Do the samples' intervals follow the pulses' ups and downs, beyond all chance?"""
    successive = np.diff(match.pulses) == 1
    ours_s = np.diff(pulses_s[match.pulses])[successive]
    theirs_s = np.diff(samples_s[match.samples])[successive]
    if len(ours_s) < 3 or min(ours_s.std(), theirs_s.std()) < _MIN_JITTER_S:
        return False
    return bool(pearsonr(ours_s, theirs_s, alternative="greater").pvalue < 1e-4)


def _seeds(pulses_s: Floats, samples_s: Floats) -> list[tuple[int, float]]:
    """Return pulses from all over the session, each with the offsets that suit its neighbours."""
    seeds = []
    for anchor in np.unique(np.linspace(0, len(pulses_s) - 1, _ANCHORS).astype(int)):
        near_s = pulses_s[max(anchor - _NEIGHBOURS, 0) : anchor + _NEIGHBOURS + 1]
        offsets_s = samples_s - pulses_s[anchor]
        expected_s = offsets_s[:, None] + near_s
        errors_s = np.abs(samples_s[_nearest(samples_s, expected_s)] - expected_s)
        order = np.argsort(np.minimum(errors_s, MAX_ERROR_S).sum(axis=1), kind="stable")
        seeds += [(int(anchor), float(offsets_s[one])) for one in order[:_OFFSETS_PER_ANCHOR]]
    # With regular intervals, the rivals of an offset are those one pulse to either side.
    step_s = float(np.median(np.diff(pulses_s)))
    best_of_each = seeds[::_OFFSETS_PER_ANCHOR]
    return seeds + [(at, offset + side * step_s) for at, offset in best_of_each for side in (-1, 1)]


def _nearest(times_s: Floats, wanted_s: Floats) -> np.ndarray:
    return np.searchsorted((times_s[1:] + times_s[:-1]) / 2, wanted_s)


def _fit(pulses_s: Floats, samples_s: Floats, anchor: int, offset_s: float) -> Match:
    """Fit offset and drift outwards from the anchor, so that drift never outruns the pairs."""
    since_s = pulses_s - pulses_s[anchor]
    drift, limit_s, reach_s = 0.0, MAX_ERROR_S, 60.0
    while True:
        expected_s = pulses_s + offset_s + drift * since_s
        nearest = _nearest(samples_s, expected_s)
        paired = (np.abs(samples_s[nearest] - expected_s) <= limit_s) & (np.abs(since_s) <= reach_s)
        paired &= _nearest(expected_s, samples_s[nearest]) == np.arange(len(pulses_s))
        pulses, samples = np.flatnonzero(paired), nearest[paired]
        if len(pulses) < 2:
            return Match(pulses, samples, np.zeros(len(pulses)), offset_s, -math.inf)
        leads_s = samples_s[samples] - pulses_s[pulses]
        offset_s, drift = _line(since_s[pulses], leads_s)
        errors_s = leads_s - offset_s - drift * since_s[pulses]
        if reach_s > 9 * max(pulses_s[-1], 60):  # two rounds have had every pulse in reach
            log_odds = _log_odds(errors_s, float(np.median(np.diff(samples_s))))
            return Match(pulses, samples, errors_s, offset_s + drift * since_s[0], log_odds)
        # A manual sample near a missed pulse must not pass for it.
        limit_s = float(np.clip(8 * np.median(np.abs(errors_s)), MAX_ERROR_S / 2, MAX_ERROR_S))
        reach_s *= 3


def _line(times_s: Floats, leads_s: Floats) -> tuple[float, float]:
    """Return offset and drift. A short stretch says little about drift, so it is held near 0."""
    centred_s = times_s - times_s.mean()
    prior = (max(np.diff(leads_s).std(), _MIN_JITTER_S) / _USUAL_DRIFT) ** 2
    drift = centred_s @ (leads_s - leads_s.mean()) / (centred_s @ centred_s + prior)
    drift = float(np.clip(drift, -_MAX_DRIFT, _MAX_DRIFT))
    return float(leads_s.mean() - drift * times_s.mean()), drift


def _log_odds(errors_s: Floats, sample_interval_s: float) -> float:
    """Errors are scored as Laplace, so that one late sample does not spoil a fit."""
    scale_s = max(np.abs(errors_s).sum() / (len(errors_s) - 1), _MIN_JITTER_S)
    closeness = math.log(max(sample_interval_s, MAX_ERROR_S) / (2 * math.e * scale_s))
    return (len(errors_s) - 1) * (closeness + _LOG_ODDS_OF_A_SAMPLE)


def _shared_pairs(one: Match, other: Match) -> int:
    _, here, there = np.intersect1d(one.pulses, other.pulses, return_indices=True)
    return int(np.sum(one.samples[here] == other.samples[there]))


def _is_convincing(match: Match, pulses_s: Floats, samples_s: Floats) -> bool:
    pairs = len(match.pulses)
    if pairs < 2 or match.jitter_s > MAX_JITTER_S or _wanders(match):
        return False
    if pairs == len(pulses_s) == len(samples_s):
        return True
    # Either may have run for longer than the other, but while both ran most must have a partner.
    expected_s = pulses_s + match.offset_s
    pulses_meanwhile = np.sum((expected_s >= samples_s[0]) & (expected_s <= samples_s[-1]))
    samples_meanwhile = np.sum((samples_s >= expected_s[0]) & (samples_s <= expected_s[-1]))
    if pairs < 0.7 * min(pulses_meanwhile, samples_meanwhile):
        return False
    if pairs < 0.3 * min(len(pulses_s), len(samples_s)):
        return False
    return match.log_odds > math.log(len(pulses_s) * len(samples_s)) + _LOG_ODDS_OVER_CHANCE


def _wanders(match: Match) -> bool:
    """Another session of the same protocol keeps roughly in step, but its errors add up."""
    errors_s = match.errors_s
    if match.jitter_s < 4 * _MIN_JITTER_S:
        return False
    return bool(np.mean(np.diff(errors_s) ** 2) < 2 * (1 - _MAX_WANDER) * np.mean(errors_s**2))
