import numpy as np
from pydantic import TypeAdapter
from scipy import signal

from eegtrigd.config.estimators import Estimator
from eegtrigd.estimators.registry import method_named
from eegtrigd.replay.bare_estimator import estimates_uv, unfiltered_setup

ALPHA = (8, 13)


def options_for(name, **options):
    return TypeAdapter(Estimator).validate_python({"name": name, **options})


def build(name, rate_hz=250, band_hz=ALPHA, parameters=None, **options):
    setup = unfiltered_setup(rate_hz, band_hz)
    return method_named(name).build(options_for(name, **options), setup, parameters or {})


def run(name, trace_uv, rate_hz=250, band_hz=ALPHA, parameters=None, **options):
    state = build(name, rate_hz, band_hz, parameters, **options).state
    return estimates_uv(method_named(name), state, trace_uv)


def tone(frequency_hz, rate_hz, seconds, amplitude_uv=10):
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    return amplitude_uv * np.exp(1j * (2 * np.pi * frequency_hz * times_s + 0.4))


def noisy_rhythm(rate_hz, seconds, frequency_hz=10.5, noise_uv=4, seed=0):
    """Return a waxing and waning rhythm in white noise, and the rhythm's analytic signal."""
    real, imaginary, white = np.random.default_rng(seed).normal(size=(3, round(seconds * rate_hz)))
    pole = np.exp(complex(-2, 2 * np.pi * frequency_hz) / rate_hz)
    rhythm_uv = signal.lfilter([1], [1, -pole], real + 1j * imaginary)
    rhythm_uv *= 8 / rhythm_uv.real.std()
    return rhythm_uv.real + noise_uv * white, rhythm_uv


def errors_deg(estimates, truth):
    return np.degrees(np.angle(estimates * np.conj(truth)))
