"""Estimators that read the rhythm at the end of a sliding window, and take it to be steady."""

from eegtrigd.compiled.kernels import Struct, kernel
from eegtrigd.estimators.interface import Estimate
from eegtrigd.estimators.parts.steady import advance
from eegtrigd.estimators.parts.window import SlidingWindow, clear


class Windowed(Struct):
    """A state that extends this begins with these fields, so the kernels below suit it too."""

    frequency_hz: float
    now_uv: complex
    window: SlidingWindow


@kernel
def reset(state: Windowed) -> None:
    clear(state.window)
    state.now_uv = 0j


@kernel
def forecast(state: Windowed, ahead_s: float, estimate: Estimate) -> None:
    advance(state.now_uv, state.frequency_hz, ahead_s, estimate)
