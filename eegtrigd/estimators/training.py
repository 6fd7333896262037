"""What the estimators' `fit` functions share: which moments to score, and the score."""

import numpy as np

from eegtrigd.compiled import Complexes, Ints
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Setup, Training

_MIN_USABLE_S = 1.0


def scoring_moments(training: Training, setup: Setup, history: int, at_most: int) -> Ints:
    """Return evenly spread samples that end a run of `history` usable ones."""
    spoilt_so_far = np.concatenate([[0], np.cumsum(~training.usable)])
    ends = np.flatnonzero(spoilt_so_far[history:] == spoilt_so_far[:-history]) + history - 1
    if ends.size < _MIN_USABLE_S * setup.rate_hz:
        raise ConfigError(
            "The calibration data has too few clean stretches of "
            f"{history / setup.rate_hz:.1f} s to fit the estimator. Record longer, with the "
            "person still."
        )
    return ends[np.linspace(0, ends.size - 1, min(at_most, ends.size)).astype(int)]


def mean_error(estimates: Complexes, truth: Complexes) -> complex:
    """Return the mean unit phasor of the errors: its angle is the bias, its size the precision."""
    errors = estimates * truth.conj()
    return complex(np.mean(errors / np.maximum(np.abs(errors), np.finfo(float).tiny)))
