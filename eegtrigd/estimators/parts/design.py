"""Helps to design a windowed estimator: its lengths, its band-pass, and its correction.

A causal filter scales and shifts a tone, and lets some of its negative frequency through, so its
estimate runs round a tilted ellipse. A `Correction` maps that back onto the true circle.
"""

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Setup

MAX_WINDOW = 4000  # samples: the longest `window_ms` at the highest working rate
_ALPHA_HZ = (8.0, 13.0)

_PHASES = 24  # how many test tones `tone_windows` makes
_MAX_LEAK = 0.9  # beyond this the ellipse is nearly a line, and has no phase to recover


def band_scale(setup: Setup) -> float:
    """Return the factor that stretches a length for alpha to as many cycles of this band."""
    centre_hz = sum(setup.band_hz) / 2
    return 1.0 if _ALPHA_HZ[0] <= centre_hz <= _ALPHA_HZ[1] else sum(_ALPHA_HZ) / 2 / centre_hz


def length_ms(chosen_ms: float | None, published_ms: float, setup: Setup) -> float:
    """Return the user's length, or else the published one, scaled to the band."""
    return published_ms * band_scale(setup) if chosen_ms is None else chosen_ms


def samples(duration_ms: float, setup: Setup) -> int:
    return round(duration_ms / 1000 * setup.rate_hz)


def window_samples(chosen_ms: float | None, setup: Setup) -> int:
    """Return the length of the sliding window, which is 500 ms in every paper."""
    window_ms = length_ms(chosen_ms, 500, setup)
    cycle_ms = 1000 / setup.band_hz[0]
    if chosen_ms is not None and chosen_ms < cycle_ms:
        raise ConfigError(
            f"estimator.window_ms ({chosen_ms:g}) must hold a cycle of the band's lower edge: "
            f"make it at least {cycle_ms:.0f}."
        )
    return min(samples(window_ms, setup), MAX_WINDOW)


def two_pass_taps(filter_ms: float, window_length: int, setup: Setup) -> Floats:
    """Return the symmetric taps that equal a Hamming-window band-pass run forth and back.

    As in `filtfilt`, they apply to the window continued by its point reflections in both ends.
    """
    order = max(2, samples(filter_ms, setup))
    if order >= window_length:
        raise ConfigError(
            f"estimator.filter_ms ({filter_ms:g}) must be shorter than the window "
            f"({1000 * window_length / setup.rate_hz:g} ms)."
        )
    low_hz, high_hz = setup.band_hz
    times_s = (np.arange(order + 1) - order / 2) / setup.rate_hz
    carrier = np.cos(np.pi * (low_hz + high_hz) * times_s)
    one_pass = np.hamming(order + 1) * np.sinc((high_hz - low_hz) * times_s) * carrier
    one_pass /= one_pass @ carrier
    return np.convolve(one_pass, one_pass)


class Correction(Struct):
    """The two factors that make an estimator exact on a steady tone."""

    direct: complex  # multiplies the raw estimate
    mirrored: complex  # multiplies its conjugate


@kernel
def corrected(correction: Correction, raw: complex) -> complex:
    return correction.direct * raw + correction.mirrored * raw.conjugate()


def corrected_array(correction: Correction, raw: Complexes) -> Complexes:
    return correction.direct * raw + correction.mirrored * raw.conj()


def tone_windows(frequency_hz: float, rate_hz: float, length: int) -> tuple[Floats, Complexes]:
    """Return windows of a unit tone that end at evenly spread phases, and those ends' phasors."""
    ends = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    rotation = np.exp(2j * np.pi * frequency_hz / rate_hz * np.arange(1 - length, 1))
    return np.ascontiguousarray(np.outer(ends, rotation).real), ends


def correction_from(raw: Complexes, truth: Complexes) -> Correction:
    """Return the correction for an estimator that gave `raw` for the windows of `tone_windows`."""
    return correction_for(complex(np.mean(raw * truth.conj())), complex(np.mean(raw * truth)))


def correction_for(gain: complex, leak: complex) -> Correction:
    """Return the correction for an estimator that turns z into gain z + leak conj(z)."""
    if not abs(leak) < _MAX_LEAK * abs(gain):
        raise ConfigError(
            "With these options the estimator cannot follow the phase of a pure tone in band_hz. "
            "Go back towards its defaults."
        )
    determinant = abs(gain) ** 2 - abs(leak) ** 2
    return Correction.new(direct=gain.conjugate() / determinant, mirrored=-leak / determinant)
