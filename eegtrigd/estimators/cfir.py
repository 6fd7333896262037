"""The complex FIR filter nearest to an ideal one: gain 2 in the positive band, 0 elsewhere.

With equal weight on all frequencies, the least-squares taps are the ideal impulse response, cut
to the window.
"""

import numpy as np

from eegtrigd.config.estimators import Cfir
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Built, Method, Parameters, Setup
from eegtrigd.estimators.parts.design import window_samples
from eegtrigd.estimators.parts.window import build_from, forecast, reset, step


def build(options: Cfir, setup: Setup, parameters: Parameters) -> Built:
    length = window_samples(options.window_ms, setup)
    low_hz, high_hz = setup.band_hz
    width_hz = high_hz - low_hz
    # Further ahead than this, the window holds only the ideal response's side lobes.
    earliest_ms, latest_ms = -500 / width_hz, 500 * length / setup.rate_hz
    if not earliest_ms <= options.lag_ms <= latest_ms:
        raise ConfigError(
            f"estimator.lag_ms ({options.lag_ms:g}) must lie between {earliest_ms:.0f} and "
            f"{latest_ms:.0f} for this band and window."
        )
    times_s = np.arange(length) / setup.rate_hz - options.lag_ms / 1000
    envelope = 2 * width_hz / setup.rate_hz * np.sinc(width_hz * times_s)
    return build_from(envelope * np.exp(1j * np.pi * (low_hz + high_hz) * times_s), setup)


METHOD = Method(reset, step, forecast, build)
