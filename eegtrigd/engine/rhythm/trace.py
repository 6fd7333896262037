"""Runs one rhythm's tracker over an array, and returns all that it computed on the way."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.kernels import Bools, Complexes, Floats, Floats32, kernel
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.power import set_up_band_power
from eegtrigd.engine.rhythm.prefilter import decimation_for
from eegtrigd.engine.rhythm.tracker import Tracker, forecast, track
from eegtrigd.engine.rhythm.tracker_setup import set_up_tracker


class Trace(NamedTuple):
    """What a tracker computed at each sample of the working rate.

    Row k is the stream's sample k * decimation. Rows that are not `fed` hold zeros.
    """

    decimation: int
    fed: Bools  # (rows,); the sample was clean and reached the estimator
    settled: Bools  # (rows,); the engine would trust the estimate
    inputs_uv: Floats  # (rows, inputs), prefiltered
    forecasts_uv: Complexes  # (rows, horizons), with the prefilter and `bias_deg` undone
    frequency_hz: Floats  # (rows,)
    amplitude_uv: Floats  # (rows,), the two measures of `power_threshold`
    band_power_uv: Floats


def trace(
    config: Config,
    rhythm: Rhythm,
    fit: RhythmFit,
    data_uv: ArrayLike,
    labels: Sequence[str],
    rate_hz: float,
    ahead_s: Sequence[float] = (0.0,),
) -> Trace:
    """Track `rhythm` through `data_uv` (samples, channels), forecasting by each of `ahead_s`."""
    tracker = Tracker.new()
    state = set_up_tracker(tracker, config, rhythm, fit, labels, rate_hz)
    decimation = decimation_for(rate_hz)
    window_s = rhythm.power_threshold.window_ms / 1000
    set_up_band_power(tracker.band_power, window_s, rhythm.band_hz, rate_hz / decimation)
    samples = np.require(data_uv, np.float32, ["C", "W"])
    rows = math.ceil(len(samples) / decimation)
    result = Trace(
        decimation,
        fed=np.zeros(rows, bool),
        settled=np.zeros(rows, bool),
        inputs_uv=np.zeros((rows, tracker.prefilter.inputs)),
        forecasts_uv=np.zeros((rows, len(ahead_s)), complex),
        frequency_hz=np.zeros(rows),
        amplitude_uv=np.zeros(rows),
        band_power_uv=np.zeros(rows),
    )
    _run(tracker, samples, np.array(ahead_s, float), result)
    del state  # the tracker points to the estimator's state, which had to live until here
    return result


@kernel
def _run(tracker: Tracker, samples_uv: Floats32, ahead_s: Floats, result: Trace) -> None:
    for index in range(len(samples_uv)):
        # Nothing is blanked, since `index < 0` is never true. A literal False would make numba
        # compile `track` a second time.
        if not track(tracker, samples_uv[index], index, index < 0):
            continue
        row = index // result.decimation
        result.fed[row] = True
        result.settled[row] = tracker.trouble == Hold.NONE
        result.frequency_hz[row] = tracker.estimate.frequency_hz
        result.amplitude_uv[row] = abs(tracker.analytic_uv)
        result.band_power_uv[row] = tracker.band_power_uv
        for lane in range(tracker.prefilter.inputs):
            result.inputs_uv[row, lane] = tracker.sample.inputs_uv[lane]
        for horizon in range(len(ahead_s)):
            result.forecasts_uv[row, horizon] = forecast(tracker, ahead_s[horizon])
