"""An estimator for eegtrigd: three complex resonators in a row, tuned to the rhythm."""

import cmath
import math
from typing import Annotated

from pydantic import Field

from eegtrigd import plugin


class ResonatorOptions(plugin.Options):
    width_share: float = Field(0.8, ge=0.1, le=2)  # each one's half-width, as a share of the band


class Resonators(plugin.Struct):
    frequency_hz: float
    pole: complex
    outputs_uv: Annotated[plugin.Complexes, 3]


@plugin.kernel
def reset(state: Resonators) -> None:
    state.outputs_uv[:] = 0


@plugin.kernel
def step(state: Resonators, sample: plugin.Sample) -> None:
    input_uv = complex(2 * sample.inputs_uv[0])  # half of a tone is at the positive frequency
    for stage in range(3):
        input_uv = state.pole * state.outputs_uv[stage] + (1 - abs(state.pole)) * input_uv
        state.outputs_uv[stage] = input_uv


@plugin.kernel
def forecast(state: Resonators, ahead_s: float, estimate: plugin.Estimate) -> None:
    turn = cmath.exp(1j * math.tau * state.frequency_hz * ahead_s)
    estimate.analytic_uv, estimate.frequency_hz = state.outputs_uv[2] * turn, state.frequency_hz


def build(options: ResonatorOptions, setup: plugin.Setup, _: plugin.Parameters) -> plugin.Built:
    width_hz = options.width_share * (setup.band_hz[1] - setup.band_hz[0])
    pole = cmath.exp(math.tau * complex(-width_hz, setup.peak_hz) / setup.rate_hz)
    state = Resonators.new(frequency_hz=setup.peak_hz, pole=pole)
    return plugin.Built(state, settle_s=1.5 / width_hz)


METHOD = plugin.Method(reset, step, forecast, build, options=ResonatorOptions)
