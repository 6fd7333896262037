"""The sliding window and the sums over it that the windowed estimators share."""

from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Struct, kernel
from eegtrigd.estimators.parts.lengths import MAX_WINDOW


class SlidingWindow(Struct):
    """The latest samples, oldest first, are `samples[start : start + length]`."""

    length: int
    start: int
    samples: Annotated[Floats, 2 * MAX_WINDOW]  # each is stored twice, so that no slice wraps


@kernel
def clear(window: SlidingWindow) -> None:
    window.start = 0
    for index in range(2 * window.length):
        window.samples[index] = 0.0


@kernel
def push(window: SlidingWindow, newest: float) -> None:
    window.samples[window.start] = window.samples[window.start + window.length] = newest
    window.start = window.start + 1 if window.start + 1 < window.length else 0


@kernel(fast_math=True)
def dot(values: Floats, weights: Floats) -> float:
    """Return the weighted sum of `values`. Further weights are ignored."""
    total = 0.0
    for index in range(values.size):
        total += values[index] * weights[index]
    return total


@kernel(fast_math=True)
def complex_dot(values: Floats, real_weights: Floats, imaginary_weights: Floats) -> complex:
    """Return `dot` for complex weights, whose parts are kept apart so that it vectorises."""
    real = imaginary = 0.0
    for index in range(values.size):
        real += values[index] * real_weights[index]
        imaginary += values[index] * imaginary_weights[index]
    return complex(real, imaginary)
