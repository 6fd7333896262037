"""Cascades of second-order filters: their design, their response and their kernel.

The designs are the closed bilinear forms, which spares each start the import of scipy.signal.
"""

import math
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel

MAX_SECTIONS = 18
MAX_LANES = 16

Section = tuple[float, float, float, float, float]  # b0, b1, b2, a1, a2


class Cascade(Struct):
    """The same filter on several signals, one per lane."""

    sections: int
    coefficients: Annotated[Floats, MAX_SECTIONS, 5]
    memory: Annotated[Floats, MAX_LANES, MAX_SECTIONS, 2]


@kernel
def run_cascade(cascade: Cascade, lane: int, value: float) -> float:
    for section in range(cascade.sections):
        taps, memory = cascade.coefficients[section], cascade.memory[lane, section]
        output = taps[0] * value + memory[0]
        memory[0] = taps[1] * value - taps[3] * output + memory[1]
        memory[1] = taps[2] * value - taps[4] * output
        value = output
    return value


@kernel
def clear_lane(cascade: Cascade, lane: int) -> None:
    for section in range(cascade.sections):
        cascade.memory[lane, section, 0] = cascade.memory[lane, section, 1] = 0.0


def set_up_cascade(cascade: Cascade, sections: list[Section]) -> None:
    cascade.sections = len(sections)
    cascade.coefficients[: len(sections)] = np.reshape(sections, (-1, 5))


def response(sections: list[Section], frequencies_hz: Floats, rate_hz: float) -> Complexes:
    lag = np.exp(-2j * np.pi * np.asarray(frequencies_hz) / rate_hz)
    gain = np.ones_like(lag)
    for b0, b1, b2, a1, a2 in sections:
        gain = gain * (b0 + b1 * lag + b2 * lag**2) / (1 + a1 * lag + a2 * lag**2)
    return gain


def butterworth(order: int, cutoff_hz: float, rate_hz: float, *, high: bool) -> list[Section]:
    """Return a low-pass or high-pass of even order."""
    warp = math.tan(math.pi * cutoff_hz / rate_hz)
    sections = []
    for pair in range(order // 2):
        damping = 2 * math.sin(math.pi * (2 * pair + 1) / (2 * order))
        scale = 1 + damping * warp + warp**2
        edge = (1 if high else warp**2) / scale
        poles = (2 * (warp**2 - 1) / scale, (1 - damping * warp + warp**2) / scale)
        sections.append((edge, (-2 if high else 2) * edge, edge, *poles))
    return sections


def dc_blocker(cutoff_hz: float, rate_hz: float) -> Section:
    warp = math.tan(math.pi * cutoff_hz / rate_hz)
    return (1 / (1 + warp), -1 / (1 + warp), 0.0, (warp - 1) / (1 + warp), 0.0)


def notch(centre_hz: float, width_hz: float, rate_hz: float) -> Section:
    gain = 1 / (1 + math.tan(math.pi * width_hz / rate_hz))
    middle = -2 * gain * math.cos(2 * math.pi * centre_hz / rate_hz)
    return (gain, middle, gain, middle, 2 * gain - 1)
