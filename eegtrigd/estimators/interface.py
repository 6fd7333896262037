"""The interface that every estimator implements.

An estimator is a state struct, three kernels over it, and two Python functions:

    reset(state)                        forget the signal, keep the parameters
    step(state, sample)                 take in one sample at the working rate
    forecast(state, ahead_s, estimate)  say where the rhythm is, `ahead_s` after that sample
    build(options, setup, parameters)   make the state
    fit(options, setup, training)       learn `parameters` from calibration data

`forecast` leaves the state as it is, and is called several times per sample, so the heavy work
belongs in `step`. The engine has filtered the samples and kept artefacts out of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from eegtrigd.compiled.kernels import Bools, Complexes, Floats, Struct
from eegtrigd.config.base import Section

MAX_WORKING_RATE_HZ = 1000.0
MAX_INPUTS = 10  # the montage, and up to nine of its channels
MAX_AHEAD_S = 0.3  # the engine never asks for a longer forecast

# What `fit` learned: numbers and nested lists of them, as the model file stores them in JSON.
Parameters = dict[str, Any]


class Sample(Struct):
    """One prefiltered sample at the working rate, as `step` gets it."""

    inputs_uv: Annotated[Floats, MAX_INPUTS]  # [0] is the montage; then its channels, if asked for
    has_raised: bool  # set for the engine when a plug-in's `step` raises an exception


class Estimate(Struct):
    """The rhythm at one moment, as `forecast` fills it in."""

    analytic_uv: complex  # its angle is the phase (0 at the positive peak), its size the amplitude
    frequency_hz: float  # how fast that phase advances; always positive
    has_raised: bool  # set for the engine when a plug-in's `forecast` raises an exception


@dataclass(frozen=True)
class Setup:
    """What an estimator needs to know about the signal that it will get."""

    rate_hz: float  # the working rate, after decimation
    band_hz: tuple[float, float]
    inputs: int  # how many of `Sample.inputs_uv` are filled
    peak_hz: float  # the person's peak frequency; the band's centre without calibration
    prefilter_response: Callable[[Floats], Complexes]  # at the given frequencies in Hz


@dataclass(frozen=True)
class Training:
    """Calibration data at the working rate."""

    inputs_uv: Floats  # (samples, inputs), as `step` would get them
    truth_uv: Complexes  # (samples,), the non-causal analytic signal at the scalp
    usable: Bools  # (samples,); false near artefacts and on held-out data. Fit only where true.
    ahead_s: float  # the usual length of a forecast


@dataclass(frozen=True)
class Built:
    """What `build` returns: an estimator's state, ready for its first sample."""

    state: Struct
    settle_s: float  # how much signal the estimator needs after a reset before it can be trusted


def _nothing_to_fit(options: Any, setup: Setup, training: Training) -> Parameters:
    return {}


def _gentle_highpass_hz(options: Any, band_hz: tuple[float, float]) -> float:
    return min(1.0, band_hz[0] / 4)


@dataclass(frozen=True)
class Method:
    """An estimator's functions, as listed above, and what the engine must know of it."""

    reset: Callable[[Any], None]
    step: Callable[[Any, Sample], None]
    forecast: Callable[[Any, float, Estimate], None]
    build: Callable[[Any, Setup, Parameters], Built]  # `parameters` is empty without calibration
    fit: Callable[[Any, Setup, Training], Parameters] = _nothing_to_fit
    # Returns the cut-off of the prefilter's DC blocker, from the options and the band.
    highpass_hz: Callable[[Any, tuple[float, float]], float] = _gentle_highpass_hz
    uses_channels: bool = False  # wants the montage's channels as further inputs
    undoes_prefilter: bool = False  # otherwise the engine divides by the prefilter's response
    options: type[Section] = Section  # a plug-in's keys; the built-in ones are in config/
