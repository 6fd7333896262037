"""What the estimators' `fit` functions share: which moments to score, and the score."""

from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from eegtrigd.compiled.kernels import Complexes, Ints
from eegtrigd.config.base import Section
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Parameters, Setup, Training

_MIN_USABLE_S = 1.0

Options = TypeVar("Options", bound=Section)


def with_fitted(options: Options, fitted: Parameters) -> Options:
    """Fill the options that the user left out with fitted values, checked like a config's."""
    try:
        return options.model_validate(fitted | options.model_dump(exclude_none=True))
    except ValidationError as problem:
        name = problem.errors()[0]["loc"][0]
        raise ConfigError(
            f"The model's estimator parameter {name} is not valid. Calibrate again."
        ) from problem


def scoring_moments(training: Training, setup: Setup, history: int, at_most: int) -> Ints:
    """Return evenly spread sample numbers that each end a run of `history` usable samples."""
    unusable_so_far = np.concatenate([[0], np.cumsum(~training.usable)])
    ends = np.flatnonzero(unusable_so_far[history:] == unusable_so_far[:-history]) + history - 1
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
