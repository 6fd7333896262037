"""One Fourier bin over a sliding window (Guggenberger et al. 2023)."""

import cmath
import math
from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Struct, kernel
from eegtrigd.config.estimators import Goertzel
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Built, Estimate, Method, Parameters, Sample, Setup

_MAX_WINDOW = 2000


class GoertzelState(Struct):
    """The running value of one Fourier bin, and the window of samples that it covers."""

    length: int
    frequency_hz: float
    turn: complex  # one sample's rotation
    window_turn: complex  # the whole window's rotation
    image: complex  # how much of the negative frequency leaks into the bin
    position: int  # of the oldest sample in `window`
    bin: complex
    fresh_bin: complex  # summed from the window's last wrap, without subtractions
    window: Annotated[Floats, _MAX_WINDOW]


@kernel
def reset(state: GoertzelState) -> None:
    state.position = 0
    state.bin = state.fresh_bin = 0j
    state.window[:] = 0.0


@kernel
def step(state: GoertzelState, sample: Sample) -> None:
    newest = sample.inputs_uv[0]
    oldest = state.window[state.position]
    state.window[state.position] = newest
    state.bin = state.bin * state.turn + newest - oldest * state.window_turn
    state.fresh_bin = state.fresh_bin * state.turn + newest
    state.position += 1
    if state.position == state.length:
        # Starting over once per window keeps rounding errors from adding up.
        state.bin, state.fresh_bin = state.fresh_bin, 0j
        state.position = 0


@kernel
def forecast(state: GoertzelState, ahead_s: float, estimate: Estimate) -> None:
    leaky = 2 * state.bin / state.length
    now = (leaky - state.image * leaky.conjugate()) / (1 - abs(state.image) ** 2)
    estimate.analytic_uv = now * cmath.rect(1.0, 2 * math.pi * state.frequency_hz * ahead_s)
    estimate.frequency_hz = state.frequency_hz


def build(options: Goertzel, setup: Setup, parameters: Parameters) -> Built:
    frequency_hz = options.frequency_hz or setup.peak_hz
    if not setup.band_hz[0] <= frequency_hz <= setup.band_hz[1]:
        raise ConfigError(f"estimator.frequency_hz ({frequency_hz:g}) must lie within band_hz.")
    if options.window_ms / 1000 * frequency_hz < 0.5:
        raise ConfigError("estimator.window_ms must hold at least half a cycle of the rhythm.")
    length = round(options.window_ms / 1000 * setup.rate_hz)
    step_rad = 2 * math.pi * frequency_hz / setup.rate_hz
    state = GoertzelState.new(
        length=length,
        frequency_hz=frequency_hz,
        turn=cmath.rect(1, step_rad),
        window_turn=cmath.rect(1, step_rad * length),
        image=sum(cmath.rect(1, 2 * step_rad * lag) for lag in range(length)) / length,
    )
    return Built(state, settle_s=length / setup.rate_hz)


METHOD = Method(reset, step, forecast, build)
