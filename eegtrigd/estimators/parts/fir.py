"""A complex FIR filter as an estimator. `echt` and `cfir` differ only in their taps."""

from typing import Annotated

from eegtrigd.compiled.kernels import Complexes, Floats, kernel
from eegtrigd.estimators.interface import Built, Sample, Setup
from eegtrigd.estimators.parts.lengths import MAX_WINDOW
from eegtrigd.estimators.parts.tone import corrected_array, correction_from, tone_windows
from eegtrigd.estimators.parts.window import complex_dot, push
from eegtrigd.estimators.parts.windowed import Windowed


class FirState(Windowed):
    real_weights: Annotated[Floats, MAX_WINDOW]  # oldest sample first, like the window
    imaginary_weights: Annotated[Floats, MAX_WINDOW]


@kernel
def step(state: FirState, sample: Sample) -> None:
    window = state.window
    push(window, sample.inputs_uv[0])
    latest = window.samples[window.start : window.start + window.length]
    state.now_uv = complex_dot(latest, state.real_weights, state.imaginary_weights)


def build_from(taps: Complexes, setup: Setup) -> Built:
    """Return the filter with these taps, newest sample first, made exact at the peak frequency."""
    weights = taps[::-1]
    tones, truth = tone_windows(setup.peak_hz, setup.rate_hz, taps.size)
    weights = corrected_array(correction_from(tones @ weights, truth), weights)
    state = FirState.new(frequency_hz=setup.peak_hz)
    state.window.length = taps.size
    state.real_weights[: taps.size] = weights.real
    state.imaginary_weights[: taps.size] = weights.imag
    return Built(state, settle_s=taps.size / setup.rate_hz)
