"""The steady-state Kalman filter for a damped oscillator in white noise (Fedosov et al.)."""

from functools import partial

import numpy as np

from eegtrigd.config.estimators import Kalman
from eegtrigd.estimators.interface import Built, Method, Parameters, Setup
from eegtrigd.estimators.parts.kalman_filter import (
    build_from,
    fit,
    forecast,
    reset,
    steady_filter,
    step,
    with_defaults,
)


def build(options: Kalman, setup: Setup, parameters: Parameters) -> Built:
    model = with_defaults(options, setup, parameters)
    return build_from(steady_filter(options, setup, model, np.zeros(1), white_share=1.0))


def highpass_hz(options: Kalman, band_hz: tuple[float, float]) -> float:
    """Return the DC blocker's cut-off.

    Slow potentials are far from white noise, so the paper blocks them at 4 Hz.
    """
    return options.highpass_hz or min(4.0, band_hz[0] / 2)


METHOD = Method(reset, step, forecast, build, partial(fit, build), highpass_hz)
