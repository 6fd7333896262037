"""Tracks one rhythm sample by sample: montage, health, blanking, prefilter, estimator and power.

While a pulse's artefact is blanked, the last cycle of the signal is repeated in its place. That
keeps each channel's offset and the rhythm's phase, so the filters run on with next to no transient.
"""

import math
from typing import Annotated

from eegtrigd.compiled.kernels import Complexes, Floats, Floats32, Ints, Struct, kernel
from eegtrigd.compiled.native import call_void
from eegtrigd.config.rhythm import MAX_MONTAGE_CHANNELS, MIN_BAND_HZ
from eegtrigd.config.stream import MAX_RATE_HZ
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.error_bar import ErrorBar, follow_unrest
from eegtrigd.engine.rhythm.health import (
    Health,
    check_blanked_channel,
    check_channel,
    check_montage,
)
from eegtrigd.engine.rhythm.power import (
    BandPower,
    RecentPower,
    add_power,
    reset_band_power,
    step_band_power,
)
from eegtrigd.engine.rhythm.prefilter import Prefilter, restart_prefilter, run_prefilter
from eegtrigd.estimators.interface import MAX_INPUTS, Estimate, Sample

_MAX_LENGTH = math.ceil(MAX_RATE_HZ / MIN_BAND_HZ) + 1  # one cycle of the slowest rhythm

CORRECTIONS = 256  # the number of frequencies in `Tracker.corrections`


class Bridge(Struct):
    """Holds the last cycle of the signal, to bridge the samples that are blanked."""

    inputs: int
    length: int  # the period in samples, rounded down, plus one
    fraction: float  # what the rounding took off
    oldest: int  # the oldest row of `history_uv`, which is a ring
    history_uv: Annotated[Floats, _MAX_LENGTH, MAX_INPUTS]


@kernel
def store_sample(bridge: Bridge, sample: Sample) -> None:
    for lane in range(bridge.inputs):
        bridge.history_uv[bridge.oldest, lane] = sample.inputs_uv[lane]
    bridge.oldest = (bridge.oldest + 1) % bridge.length


@kernel
def repeat_last_cycle(bridge: Bridge, sample: Sample) -> None:
    """Fill `sample` with the signal of one period ago, interpolated between two samples."""
    earlier = bridge.history_uv[bridge.oldest]
    later = bridge.history_uv[(bridge.oldest + 1) % bridge.length]
    for lane in range(bridge.inputs):
        sample.inputs_uv[lane] = later[lane] + bridge.fraction * (earlier[lane] - later[lane])


def set_up_bridge(bridge: Bridge, inputs: int, period_samples: float) -> None:
    bridge.inputs = inputs
    bridge.length = math.floor(period_samples) + 1
    bridge.fraction = period_samples % 1


class EstimatorCalls(Struct):
    """The addresses of an estimator's state and kernels."""

    state: int
    reset: int
    step: int
    forecast: int


class Tracker(Struct):
    """All the settings and state with which one rhythm's phase and power are followed."""

    channels: int  # how many the montage has
    columns: Annotated[Ints, MAX_MONTAGE_CHANNELS]
    weights: Annotated[Floats, MAX_MONTAGE_CHANNELS]
    low_hz: float
    high_hz: float
    peak_hz: float
    # Undoes the prefilter and the calibrated bias, at even steps across the band.
    corrections: Annotated[Complexes, CORRECTIONS]
    quiet_samples: int  # clean samples to skip after trouble, which may have a tail
    settle_samples: int  # how many samples the filters and the estimator need after a restart
    gates_on_band_power: bool
    estimator: EstimatorCalls
    health: Health
    bridge: Bridge
    prefilter: Prefilter
    band_power: BandPower
    recent_power: RecentPower
    error_bar: ErrorBar

    trouble: int  # a Hold: why the estimate cannot be trusted, until it has settled again
    blanked_trouble: int  # a Hold: what is wrong with a channel while its samples are blanked
    troubled_column: int  # the channel at fault, or -1
    fed_samples: int  # since the filters restarted; negative while `quiet_samples` are skipped
    sample: Sample  # the newest sample, prefiltered
    estimate: Estimate  # the latest forecast
    newest_index: int  # in the stream, of the newest sample that the estimator has seen
    analytic_uv: complex  # at that sample
    band_power_uv: float
    power_uv: float  # in the configured measure


@kernel
def interrupt(tracker: Tracker, trouble: int) -> None:
    """Distrust the estimate until it has been rebuilt from clean samples alone."""
    tracker.trouble = trouble
    tracker.troubled_column = -1
    tracker.health.is_contiguous = False
    tracker.fed_samples = -tracker.quiet_samples


@kernel
def forecast(tracker: Tracker, ahead_s: float) -> complex:
    """Return the rhythm's analytic signal at the scalp, `ahead_s` after the newest sample."""
    call_void(tracker.estimator.forecast, (tracker.estimator.state, ahead_s, tracker.estimate))
    # Interpolate the correction at the estimated frequency.
    share = (tracker.estimate.frequency_hz - tracker.low_hz) / (tracker.high_hz - tracker.low_hz)
    position = min(share, 1.0) * (CORRECTIONS - 1) if share > 0 else 0.0
    below = min(int(position), CORRECTIONS - 2)
    step = tracker.corrections[below + 1] - tracker.corrections[below]
    return tracker.estimate.analytic_uv * (tracker.corrections[below] + (position - below) * step)


@kernel
def track(tracker: Tracker, row_uv: Floats32, index: int, blanked: bool) -> bool:
    """Take in the stream's sample number `index`. Return whether there is a new estimate."""
    tracker.blanked_trouble = Hold.NONE
    if blanked:
        if not _bridge_artefact(tracker, row_uv):
            return False
    elif not _combine_channels(tracker, row_uv):
        return False
    tracker.fed_samples += 1
    if tracker.fed_samples <= 0:
        return False
    if tracker.fed_samples == 1:
        restart_prefilter(tracker.prefilter, tracker.sample)
        reset_band_power(tracker.band_power)
        call_void(tracker.estimator.reset, (tracker.estimator.state,))
    store_sample(tracker.bridge, tracker.sample)
    if not run_prefilter(tracker.prefilter, tracker.sample, index):
        return False
    _estimate(tracker, index, blanked)
    return True


@kernel
def _combine_channels(tracker: Tracker, row_uv: Floats32) -> bool:
    """Fill `tracker.sample` from the montage's channels. Return whether the signal is clean."""
    health, trouble, bad_column, montage_uv = tracker.health, 0, -1, 0.0
    for channel in range(tracker.channels):
        value_uv = row_uv[tracker.columns[channel]] * 1.0
        found = check_channel(health, health.channels[channel], value_uv)
        if found != Hold.NONE:
            trouble, bad_column = found, tracker.columns[channel]
        montage_uv += tracker.weights[channel] * value_uv
        if channel + 1 < tracker.prefilter.inputs:
            tracker.sample.inputs_uv[channel + 1] = value_uv
    tracker.sample.inputs_uv[0] = montage_uv
    if trouble == Hold.NONE:
        trouble = check_montage(health, montage_uv)
    if trouble != Hold.NONE:
        interrupt(tracker, trouble)
        tracker.troubled_column = bad_column
    return trouble == Hold.NONE


@kernel
def _bridge_artefact(tracker: Tracker, row_uv: Floats32) -> bool:
    """Fill `tracker.sample` for a blanked sample. Return False if the tracker is not settled."""
    for channel in range(tracker.channels):
        value_uv = row_uv[tracker.columns[channel]] * 1.0
        found = check_blanked_channel(tracker.health, tracker.health.channels[channel], value_uv)
        if found == Hold.NOT_A_NUMBER:
            interrupt(tracker, Hold.NOT_A_NUMBER.value)
        elif found != Hold.NONE:  # the channel may recover, and the estimate does not use it now
            tracker.blanked_trouble = found
    if tracker.trouble != Hold.NONE:
        interrupt(tracker, tracker.trouble)  # made-up samples must not count towards settling
        return False
    tracker.health.is_contiguous = False
    repeat_last_cycle(tracker.bridge, tracker.sample)
    return True


@kernel
def _estimate(tracker: Tracker, index: int, blanked: bool) -> None:
    """Step the estimator, and update the power and the error bar. Clear `trouble` once settled."""
    call_void(tracker.estimator.step, (tracker.estimator.state, tracker.sample))
    tracker.newest_index = index
    tracker.analytic_uv = forecast(tracker, 0.0)
    tracker.power_uv = abs(tracker.analytic_uv)
    if not math.isfinite(tracker.power_uv):
        interrupt(tracker, Hold.SETTLING.value)
        return
    trusted = tracker.trouble == Hold.NONE and not blanked
    follow_unrest(tracker.error_bar.unrest, tracker.analytic_uv, trusted)
    if tracker.band_power.length:
        tracker.band_power_uv = step_band_power(tracker.band_power, tracker.sample.inputs_uv[0])
    if tracker.gates_on_band_power:
        tracker.power_uv = tracker.band_power_uv
    if tracker.fed_samples >= tracker.settle_samples:
        tracker.trouble = Hold.NONE
        if not blanked:
            add_power(tracker.recent_power, tracker.power_uv)


@kernel
def has_phase(analytic_uv: complex) -> bool:
    """An estimate of zero has no phase, although `atan2` calls it 0, which is the peak."""
    return abs(analytic_uv) > 0
