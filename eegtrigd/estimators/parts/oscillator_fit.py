"""Fits the Kalman filters' model to calibration data."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.config.estimators import KalmanModel
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Parameters, Setup, Training
from eegtrigd.estimators.parts.oscillator import with_defaults
from eegtrigd.estimators.parts.training import mean_error, scoring_moments

_SAMPLES_PER_CYCLE = 12  # at the band's upper edge; more would only slow the search
_HISTORY_S = 0.5
_MOMENTS = 6000
_EVALUATIONS = 200
_PRIOR_SD = 0.25  # as a share of each parameter's range
_UNUSABLE_COST = 1e3


def fit_oscillator(
    options: KalmanModel,
    setup: Setup,
    training: Training,
    run: Callable[[Setup, Parameters, Floats], Complexes],
) -> Parameters:
    """Return the free parameters with the least circular variance, as the paper's search does.

    A weak pull towards the defaults keeps a few seconds of data from being overfitted.
    `run` filters a trace with the given parameters.
    """
    from scipy.optimize import minimize

    low_hz, high_hz = setup.band_hz
    width_hz = min(max(high_hz - low_hz, 1.0), 50.0)
    ranges = {
        "frequency_hz": (low_hz, high_hz),
        "bandwidth_hz": (width_hz / 10, width_hz),  # a narrower filter takes seconds to settle
        "snr_db": (-10.0, 40.0),
        "alpha": (0.0, 1.8),
    }
    free = [name for name, value in options if name in ranges and value is None]
    if not free:
        return {}
    lowest, highest = np.array([ranges[name] for name in free]).T
    setup, training = _thinned(setup, training)
    moments = scoring_moments(training, setup, round(_HISTORY_S * setup.rate_hz), _MOMENTS)
    trace_uv = np.where(training.usable, training.inputs_uv[:, 0], 0.0)[: moments[-1] + 1]
    truth_uv = training.truth_uv[moments]

    def parameters_at(shares: Floats) -> Parameters:
        return dict(zip(free, (lowest + shares * (highest - lowest)).tolist(), strict=True))

    defaults = with_defaults(options, setup, {})
    start = (np.array([defaults[name] for name in free]) - lowest) / (highest - lowest)
    independent_errors = training.usable.sum() / setup.rate_hz * (high_hz - low_hz)

    def cost(shares: Floats) -> float:
        try:
            estimates = run(setup, parameters_at(shares), trace_uv)
        except ConfigError:
            return _UNUSABLE_COST
        variance = max(1 - abs(mean_error(estimates[moments], truth_uv)), 1e-9)
        pull = np.sum(((shares - start) / _PRIOR_SD) ** 2) / independent_errors
        return math.log(variance) + float(pull)

    simplex = np.vstack([start, start + np.diag(np.where(start < 0.5, 0.2, -0.2))])
    limits = {"maxfev": _EVALUATIONS, "xatol": 0.01, "fatol": 1e-3, "initial_simplex": simplex}
    found = minimize(cost, start, method="Nelder-Mead", bounds=[(0, 1)] * len(free), options=limits)
    return parameters_at(found.x)


def _thinned(setup: Setup, training: Training) -> tuple[Setup, Training]:
    """Return the data at a lower rate, as the means of blocks."""
    block = max(1, int(setup.rate_hz / (_SAMPLES_PER_CYCLE * setup.band_hz[1])))
    stop = training.usable.size // block * block
    return replace(setup, rate_hz=setup.rate_hz / block), replace(
        training,
        inputs_uv=training.inputs_uv[:stop, :1].reshape(-1, block, 1).mean(axis=1),
        truth_uv=training.truth_uv[block - 1 : stop : block],
        usable=np.asarray(training.usable[:stop].reshape(-1, block).all(axis=1)),
    )
