"""The filters before the estimator: anti-alias filter, decimation, DC blocker and mains notches.

The filters are designed with the closed formulas of the bilinear transform, because importing
scipy.signal would slow each start.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.estimators.interface import MAX_INPUTS, MAX_WORKING_RATE_HZ, Sample

MAX_SECTIONS = 18
MAX_LANES = 16

Section = tuple[float, float, float, float, float]  # a biquad's b0, b1, b2, a1, a2

_NOTCH_WIDTH_HZ = 4.0
_ANTI_ALIAS_ORDER = 8
_ANTI_ALIAS_SHARE = 0.3  # the cut-off, as a share of the working rate


class Cascade(Struct):
    """A chain of second-order filter sections, run on several signals. Each signal has a lane."""

    sections: int
    coefficients: Annotated[Floats, MAX_SECTIONS, 5]
    memory: Annotated[Floats, MAX_LANES, MAX_SECTIONS, 2]


@kernel
def run_cascade(cascade: Cascade, lane: int, value: float) -> float:
    """Filter one sample of a lane, and return the output."""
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
    """Return the complex gain of a chain of sections at these frequencies."""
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
    """Return a first-order high-pass."""
    warp = math.tan(math.pi * cutoff_hz / rate_hz)
    return (1 / (1 + warp), -1 / (1 + warp), 0.0, (warp - 1) / (1 + warp), 0.0)


def notch(centre_hz: float, width_hz: float, rate_hz: float) -> Section:
    gain = 1 / (1 + math.tan(math.pi * width_hz / rate_hz))
    middle = -2 * gain * math.cos(2 * math.pi * centre_hz / rate_hz)
    return (gain, middle, gain, middle, 2 * gain - 1)


class Prefilter(Struct):
    """The running filters between the stream's rate and the estimator's working rate."""

    inputs: int
    decimation: int
    anti_alias: Cascade  # at the stream's rate
    cleaning: Cascade  # the DC blocker and the notches, at the working rate
    offsets_uv: Annotated[Floats, MAX_INPUTS]  # each input's value at the last restart


@kernel
def restart_prefilter(prefilter: Prefilter, first: Sample) -> None:
    """Start as if the signal had always been at `first`, so that an offset causes no transient."""
    for lane in range(prefilter.inputs):
        prefilter.offsets_uv[lane] = first.inputs_uv[lane]
        clear_lane(prefilter.anti_alias, lane)
        clear_lane(prefilter.cleaning, lane)


@kernel
def run_prefilter(prefilter: Prefilter, sample: Sample, index: int) -> bool:
    """Filter `sample` in place. Return whether decimation keeps it."""
    kept = index % prefilter.decimation == 0
    for lane in range(prefilter.inputs):
        value = sample.inputs_uv[lane] - prefilter.offsets_uv[lane]
        value = run_cascade(prefilter.anti_alias, lane, value)
        if kept:
            sample.inputs_uv[lane] = run_cascade(prefilter.cleaning, lane, value)
    return kept


def decimation_for(rate_hz: float) -> int:
    """Return how many of the stream's samples make one sample at the working rate."""
    return math.ceil(rate_hz / MAX_WORKING_RATE_HZ)


@dataclass(frozen=True)
class PrefilterDesign:
    """Chooses the prefilter for a stream and a band, and knows its frequency response."""

    rate_hz: float  # the stream's
    band_hz: tuple[float, float]
    highpass_hz: float
    mains_hz: int | None

    @property
    def working_rate_hz(self) -> float:
        return self.rate_hz / decimation_for(self.rate_hz)

    @property
    def settle_s(self) -> float:
        """The longer of two time constants of the DC blocker and four of a notch."""
        return max(1 / (math.pi * self.highpass_hz), 4 / (math.pi * _NOTCH_WIDTH_HZ))

    def response(self, frequencies_hz: Floats) -> Complexes:
        before = response(self._anti_alias(), frequencies_hz, self.rate_hz)
        return before * response(self._cleaning(), frequencies_hz, self.working_rate_hz)

    def set_up(self, prefilter: Prefilter, inputs: int) -> None:
        prefilter.inputs = inputs
        prefilter.decimation = decimation_for(self.rate_hz)
        set_up_cascade(prefilter.anti_alias, self._anti_alias())
        set_up_cascade(prefilter.cleaning, self._cleaning())

    def _anti_alias(self) -> list[Section]:
        if decimation_for(self.rate_hz) == 1:
            return []
        cutoff_hz = _ANTI_ALIAS_SHARE * self.working_rate_hz
        return butterworth(_ANTI_ALIAS_ORDER, cutoff_hz, self.rate_hz, high=False)

    def _cleaning(self) -> list[Section]:
        rate_hz = self.working_rate_hz
        low_hz, high_hz = self.band_hz
        mains = [self.mains_hz * n for n in (1, 2, 3, 4)] if self.mains_hz else [50, 60, 100, 120]
        notches = [
            notch(hz, _NOTCH_WIDTH_HZ, rate_hz)
            for hz in mains
            # A notch inside the band would remove the rhythm itself.
            if hz < rate_hz / 2 - 1
            and not low_hz - _NOTCH_WIDTH_HZ < hz < high_hz + _NOTCH_WIDTH_HZ
        ]
        return [dc_blocker(self.highpass_hz, rate_hz), *notches]
