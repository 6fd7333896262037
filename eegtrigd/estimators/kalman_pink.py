"""The steady-state Kalman filter for a damped oscillator in 1/f noise (Fedosov et al.)."""

from functools import partial

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.estimators import KalmanPink
from eegtrigd.estimators.interface import Built, Method, Parameters, Setup
from eegtrigd.estimators.parts.design import samples
from eegtrigd.estimators.parts.kalman_filter import (
    build_from,
    fit,
    forecast,
    reset,
    steady_filter,
    step,
    with_defaults,
)

WHITE_SHARE = 0.01  # of the noise at the rhythm's frequency: no observation is exact


def pink_weights(alpha: float, order: int) -> Floats:
    """Return the autoregressive weights of 1/f^alpha noise, nearest lag first.

    The paper's equation 17 is misprinted: as it stands, alpha 1.5 gives a slope of -0.4.
    """
    lags = np.arange(1, order + 1)
    return -np.cumprod((lags - 1 - alpha / 2) / lags, dtype=np.float64)


def build(options: KalmanPink, setup: Setup, parameters: Parameters) -> Built:
    model = with_defaults(options, setup, parameters)
    weights = pink_weights(model["alpha"], max(1, samples(options.noise_memory_ms, setup)))
    return build_from(steady_filter(options, setup, model, weights, WHITE_SHARE))


METHOD = Method(reset, step, forecast, build, partial(fit, build))
