"""What `signal` and `channels` answer: the last seconds of the streams, thinned out for display."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from eegtrigd.calibration.clean_signal import why_dead
from eegtrigd.client import Channel, EmgTrace, LiveSignal
from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.config.schema import Config
from eegtrigd.daemon.json_values import listed
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.rhythm import prefilter
from eegtrigd.engine.rhythm.body_gate import locate, muscle_filter
from eegtrigd.engine.state import MAIN
from eegtrigd.record.columns import PulseRow

_SHOWN_S = 4.0
_POINTS_PER_S = 250  # of the rhythm
_LATEST_ROWS = 500  # how many rows are searched for pulses

_EMG_STEPS = 200  # an EMG trace has the lowest and the highest value of each step
_SETTLING_S = 0.5  # how long the muscle gate's filter rings

_CHANNEL_RATE_HZ = 250  # the view of all channels takes at least this many samples a second
_CHANNEL_STEPS = 100  # as for the EMG, if there are few channels
_MOST_CHANNEL_STEPS = 6400  # over all channels
# A blind operator gets steps of a tenth of a second or more, in which no phase can be seen.
_BLIND_CHANNEL_STEPS = 20
# A channel is noisy if its usual range within this time is above both of these limits.
_NOISE_WITHIN_S = 0.1
_NOISY_UV, _NOISY_OVER_MEDIAN = 100, 2.5


def signal_of(loop: LoopControl, config: Config, rows: Sequence[PulseRow]) -> LiveSignal:
    """Return the rhythm, its power, the pulses, and each muscle's EMG."""
    rate_hz = loop.layouts[MAIN].rate_hz
    working_hz = rate_hz / prefilter.decimation_for(rate_hz)
    readings = loop.reading_reader().latest(round(_SHOWN_S * working_hz))
    readings = readings[:: max(1, round(working_hz / _POINTS_PER_S))]
    times_s = readings["index"] / rate_hz
    since_s = times_s[0] if len(readings) else 0
    latest = rows[-_LATEST_ROWS:]
    return LiveSignal(
        time_s=np.round(times_s, 3).tolist(),
        signal_uv=listed(readings["signal_uv"], 3),
        power_uv=listed(readings["power_uv"], 3),
        pulses_s=[round(row.onset, 3) for row in latest if row.onset >= since_s and row.is_pulse],
        emg=[
            _emg_trace(loop, config, name, latest)
            for name in (config.emg.channels if config.emg else [])
        ],
    )


def _emg_trace(loop: LoopControl, config: Config, name: str, rows: Sequence[PulseRow]) -> EmgTrace:
    """Return a muscle's EMG as its gate sees it: filtered, and blank just after each pulse."""
    assert config.emg
    aux_labels = loop.layouts[-1].labels if len(loop.layouts) > 1 else []
    stream, column = locate(name, loop.layouts[MAIN].labels, aux_labels)
    rate_hz, stop = loop.layouts[stream].rate_hz, loop.samples(stream)
    start = stop - round((_SHOWN_S + _SETTLING_S) * rate_hz)
    raw_uv = loop.recent(stream, start, stop, [column])[:, 0]
    newest_uv = raw_uv[-round(_SETTLING_S * rate_hz) :]
    problem = why_dead(newest_uv, rate_hz, config.artefacts.flat_uv)
    blank_s = config.blank_s()
    for row in rows:
        onset_s = row.onset if stream == MAIN else row.aux_onset
        if row.was_sent and (onset_s + blank_s) * rate_hz > start:
            first = max(math.floor((onset_s - row.delay_ms / 1000) * rate_hz) - start - 2, 0)
            raw_uv[first : math.ceil((onset_s + blank_s) * rate_hz) - start] = np.nan
    filtered_uv = _filtered_uv(raw_uv, rate_hz, config.mains_hz)[-round(_SHOWN_S * rate_hz) :]
    low_uv, high_uv = _ranges_uv(filtered_uv, _EMG_STEPS)
    return EmgTrace(
        name=name,
        limit_uv=config.emg.max_amplitude_uv,
        problem=problem,
        low_uv=listed(low_uv, 1),
        high_uv=listed(high_uv, 1),
    )


def _filtered_uv(raw_uv: Floats, rate_hz: float, mains_hz: int | None) -> Floats:
    """Run the muscle gate's filter, which starts anew after each NaN."""
    filtered_uv = np.full(raw_uv.size, np.nan)
    edges = np.flatnonzero(np.diff(np.isfinite(raw_uv), prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        # The padding lets the filter's ringing die away, so that it does not wrap around.
        size = 2 ** math.ceil(math.log2(stop - start + _SETTLING_S * rate_hz))
        spectrum = np.fft.rfft(raw_uv[start:stop] - raw_uv[start], size)
        padded_uv = np.fft.irfft(spectrum * _gains(size, rate_hz, mains_hz), size)
        filtered_uv[start:stop] = padded_uv[: stop - start]
    return filtered_uv


@functools.cache
def _gains(size: int, rate_hz: float, mains_hz: int | None) -> Complexes:
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz).astype(float)
    return prefilter.response(muscle_filter(rate_hz, mains_hz), frequencies_hz, rate_hz)


def _ranges_uv(values_uv: Floats, steps: int) -> tuple[Floats, Floats]:
    """Return the lowest and the highest value in each of so many steps along the first axis."""
    starts = np.arange(steps) * len(values_uv) // steps
    return np.fmin.reduceat(values_uv, starts), np.fmax.reduceat(values_uv, starts)


def channels_of(loop: LoopControl, config: Config) -> list[Channel]:
    """Return every channel of both streams, about its median, and what seems wrong with it."""
    steps = min(_CHANNEL_STEPS, _MOST_CHANNEL_STEPS // sum(len(one.labels) for one in loop.layouts))
    if config.blind:
        steps = min(steps, _BLIND_CHANNEL_STEPS)
    by_stream = (_channels(loop, config, stream, steps) for stream in range(len(loop.layouts)))
    return list(itertools.chain.from_iterable(by_stream))


def _channels(loop: LoopControl, config: Config, stream: int, steps: int) -> list[Channel]:
    labels, rate_hz = loop.layouts[stream]
    every, stop = max(int(rate_hz / _CHANNEL_RATE_HZ), 1), loop.samples(stream)
    start = max(stop - round(_SHOWN_S * rate_hz), 0)
    if stop - start < rate_hz:
        return []
    data_uv = loop.recent(stream, start, stop, range(len(labels)), every)
    data_uv[~np.isfinite(data_uv)] = np.nan
    data_uv -= np.median(np.nan_to_num(data_uv[::10]), axis=0)
    lows_uv, highs_uv = _ranges_uv(data_uv, steps)
    # The median over short stretches is not moved by the artefacts of a few pulses.
    low_uv, high_uv = _ranges_uv(data_uv, round((stop - start) / rate_hz / _NOISE_WITHIN_S))
    noise_uv = np.median(np.nan_to_num(high_uv - low_uv), axis=0)
    noisy_uv = max(_NOISY_UV, _NOISY_OVER_MEDIAN * float(np.median(noise_uv)))
    rhythms = range(loop.state.rhythms) if stream == MAIN else ()
    montage = {column for rhythm in rhythms for column in loop.montage_of(rhythm)[0].tolist()}
    return [
        Channel(
            name=label,
            in_montage=column in montage,
            problem=why_dead(data_uv[:, column], rate_hz / every, config.artefacts.flat_uv)
            or ("noisy" if noise_uv[column] > noisy_uv else None),
            low_uv=listed(lows_uv[:, column], 0),
            high_uv=listed(highs_uv[:, column], 0),
        )
        for column, label in enumerate(labels)
    ]
