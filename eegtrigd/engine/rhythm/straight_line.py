"""For how long has a channel been a straight line? Some connectors fill a loss with one.

A line is straight to within its rounding: that of a float, or the converter's step. EEG can stay
within a coarse step by chance, so the step counts only as far as the channel is usually rougher.
"""

import math

from eegtrigd.compiled.kernels import Struct, kernel

_FLOAT_ERROR = 2.5e-7  # two roundings to 32 bits, relative
_LEAST_ERROR_UV = 1e-5
_CHANCE_OF_A_LINE = 1e-10  # that noise passes for one, at any one sample
_GREATEST_SHARE = 0.3
_ROUGHNESS_GAIN = 0.005


class StraightLine(Struct):
    start_uv: float
    samples: int  # since the start
    least_slope_uv: float  # the lines from the start that pass near all of them
    greatest_slope_uv: float
    step_uv: float  # to the last sample from the one before
    roughness_uv: float  # the usual change of that step
    resolution_uv: float  # its least change beyond a float's rounding; 0 until there is one


@kernel
def follow_line(line: StraightLine, value_uv: float, last_uv: float, share: float) -> int:
    """Take in a finite sample. Return the length of the line that it ends, in samples."""
    error_uv = _FLOAT_ERROR * (abs(value_uv) + abs(line.start_uv)) + _LEAST_ERROR_UV
    step_uv = value_uv - last_uv
    bend_uv, line.step_uv = abs(step_uv - line.step_uv), step_uv
    if bend_uv > 2 * error_uv and not 0 < line.resolution_uv < bend_uv:
        line.resolution_uv = bend_uv
    error_uv += min(1.01 * line.resolution_uv, share * line.roughness_uv)

    line.samples += 1
    rise_uv, per_sample = value_uv - line.start_uv, 1 / line.samples
    line.least_slope_uv = max(line.least_slope_uv, (rise_uv - error_uv) * per_sample)
    line.greatest_slope_uv = min(line.greatest_slope_uv, (rise_uv + error_uv) * per_sample)
    if line.least_slope_uv > line.greatest_slope_uv:
        line.start_uv, line.samples = last_uv, 1
        line.least_slope_uv, line.greatest_slope_uv = step_uv - error_uv, step_uv + error_uv
        # Only here, so that a line does not smooth it; and capped, so that a pulse barely moves it.
        bend_uv = min(bend_uv, 4 * line.roughness_uv + 1)
        line.roughness_uv += _ROUGHNESS_GAIN * (bend_uv - line.roughness_uv)
    return line.samples


def tolerated_share(samples: int) -> float:
    """Return how much of its roughness a channel may stray from a line of this length."""
    return min(math.pow(_CHANCE_OF_A_LINE, 1 / (samples - 1)), _GREATEST_SHARE)
