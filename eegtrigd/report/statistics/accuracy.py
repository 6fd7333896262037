"""How close trials came to their target, with confidence intervals."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.phase.circular import distinguishable_bins, summarise
from eegtrigd.report.eeg.phases import Phases
from eegtrigd.report.statistics.means import t_quantile

Basis = Literal["true", "estimated"]  # which kind of phase the errors are computed from
ENOUGH_TRUE_PHASES = 10  # to report on the true phase, however many trials have an estimate
_LEAST_FOR_INTERVAL = 5  # trials
_TRIALS_PER_QUANTILE = 8  # at least
_RESAMPLES = 500
# The standard error of ln SD times sqrt(trials), for errors with a kurtosis of 4 (normal: 0.71).
# Phase errors have heavy tails, which a small sample often lacks and a bootstrap then cannot see.
_LEAST_LOG_SD_ERROR = 0.87


@dataclass(frozen=True)
class Accuracy:
    """The bias and spread of the phase errors of a set of trials."""

    trials: int
    bias_deg: float
    bias_interval_deg: tuple[float, float] | None  # 95 %
    sd_deg: float
    sd_interval_deg: tuple[float, float] | None
    accuracy: float  # 1 - mean absolute error / 180 degrees; 0.5 by chance
    phase_bins: int | None  # how many the SD's upper limit can tell apart; 1 means not even two
    share_within_45_deg: (
        float  # of the trials, so within the quarter of the cycle that was aimed at
    )


def best_basis(true_rad: Floats, estimated_rad: Floats) -> Basis:
    """Choose the true phase if enough trials have one, or half as many as have an estimate."""
    true, estimated = (np.isfinite(rad).sum() for rad in (true_rad, estimated_rad))
    return "true" if true >= ENOUGH_TRUE_PHASES or 2 * true >= estimated else "estimated"


def possible_phases_rad(phases: Phases, basis: Basis) -> Floats:
    """Return (trials, draws) of the phases that each trial may have had.

    A true phase is a single draw. An estimate sees only the EEG that the daemon saw, so the two
    agree far better than either does with the truth. Each draw therefore adds one of the estimate's
    own errors, which restores the missing spread.
    """
    if basis == "true":
        return phases.true_rad[:, None]
    errors_rad = 0 if phases.estimate_errors_rad is None else phases.estimate_errors_rad
    return phases.estimated_rad[:, None] + errors_rad


def measure_accuracy(errors_rad: Floats, understated: bool = False) -> Accuracy | None:
    """Summarise (trials, draws) of errors. Return None if no trial has a target and a phase.

    If the spread is known to be `understated`, no number of phase bins is given.
    """
    errors_rad = errors_rad[np.isfinite(errors_rad).all(axis=1)]
    trials = len(errors_rad)
    if not trials:
        return None
    _, bias_deg, sd_deg, accuracy = summarise(errors_rad)
    share = float((np.cos(errors_rad) >= math.cos(math.pi / 4)).mean())
    if trials < _LEAST_FOR_INTERVAL:
        sd_deg = sd_deg if trials > 1 else math.nan
        return Accuracy(trials, bias_deg, None, sd_deg, None, accuracy, None, share)
    # Bootstrap standard errors with Student's t, and the SD on a log scale: plain percentiles
    # would be too narrow for the few catch trials that a session has.
    random = np.random.default_rng(0)
    units = np.exp(1j * errors_rad)
    means = np.array(
        [
            units[
                random.integers(trials, size=trials), random.integers(units.shape[1], size=trials)
            ].mean()
            for _ in range(_RESAMPLES)
        ]
    )
    quantile = t_quantile(trials - 1)
    bias_margin_deg = quantile * np.angle(means * np.exp(-1j * np.radians(bias_deg)), True).std()
    log_sds = 0.5 * np.log(-2 * np.log(np.abs(means).clip(1e-12, 1 - 1e-12)))
    sd_factor = math.exp(quantile * max(log_sds.std(), _LEAST_LOG_SD_ERROR / math.sqrt(trials)))
    return Accuracy(
        trials,
        bias_deg,
        (bias_deg - bias_margin_deg, bias_deg + bias_margin_deg),
        sd_deg,
        (sd_deg / sd_factor, sd_deg * sd_factor),
        accuracy,
        None if understated else distinguishable_bins(sd_deg * sd_factor),
        share,
    )


def accuracy_by_quantile(values: Floats, errors_rad: Floats) -> list[tuple[float, Accuracy]]:
    """Split the trials into up to four equal groups by `values`.

    Return each group's root mean square of `values`, and its accuracy.
    """
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(errors_rad).all(axis=1))
    count = np.clip(known.size // _TRIALS_PER_QUANTILE, 1, 4)
    groups = np.array_split(known[np.argsort(values[known])], count)
    return [
        (float(np.sqrt(np.mean(values[group] ** 2))), accuracy)
        for group in groups
        if (accuracy := measure_accuracy(errors_rad[group]))
    ]
