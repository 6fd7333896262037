"""Scores the artefact detector: python -m eegtrigd.benchmarks.artefacts [RECORDING...]

The recordings are EEG without TMS. Without any, simulated EEG is used.
"""

import argparse
import sys
import timeit
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import signal

from eegtrigd.compiled.kernels import Floats
from eegtrigd.errors import EegtrigdError
from eegtrigd.outcome.artefact_search import AFTER_S, BEFORE_S, SEARCH_S
from eegtrigd.outcome.stimulus_finder import artefact_columns, find_artefact
from eegtrigd.recordings.opening import open_recording
from eegtrigd.recordings.recording import ArrayRecording, Recording
from eegtrigd.simulator import generator, settings

_RATES_HZ = (250, 500, 1000, 2000, 5000, 20_000)
_NOISE_UV_PER_ROOT_HZ = 0.06  # 1.3 uV RMS at 1 kHz, and 6 uV at 20 kHz
_MARGIN_S = 0.15  # for the resampling filter to settle
_SEGMENT_S = BEFORE_S + AFTER_S + 2 * _MARGIN_S
_MONTAGE_CHANNELS = 5
_OVERSAMPLING = 16  # an amplifier's filter acts before the signal is sampled
_CLIP_UV = 3277  # the range of 16 bits at 0.1 uV a step

# A shape adds an artefact or a disturbance to EEG of (samples, channels), in place. Its arguments
# are the data, the rate, the fractional row `at` where the shape begins, and a random generator.
# The names of the shape functions are printed as the labels of the tables' rows.
Shape = Callable[[Floats, float, float, Generator], None]
# A trial runs the detector once on the data, and returns its error in seconds, or NaN for no delay.
Trial = Callable[[Floats, float, Generator], float]


def _log_uniform(low: float, high: float, random: Generator) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _since_s(data_uv: Floats, rate_hz: float, at: float) -> Floats:
    """Return the time of each row since the fractional row `at`."""
    return (np.arange(len(data_uv), dtype=np.float64) - at) / rate_hz


def _add_to_channels(data_uv: Floats, wave_uv: Floats, random: Generator) -> None:
    """Add the wave to every channel, with a random gain and sign for each."""
    channels = data_uv.shape[1]
    data_uv += np.outer(
        wave_uv, random.uniform(0.2, 1, channels) * random.choice([-1, 1], channels)
    )


def _decay(since_s: Floats, time_s: float) -> Floats:
    """Return an exponential decay from 1 with the time constant `time_s`, and 0 before time 0."""
    return np.where(since_s >= 0, np.exp(-since_s.clip(0) / time_s), 0.0)


def _ringing_uv(since_s: Floats, random: Generator) -> Floats:
    """Return a damped oscillation of 150 to 900 Hz and 3 to 100 mV, with a slow tail."""
    size_uv = _log_uniform(3000, 100_000, random)
    wave = np.cos(
        2 * np.pi * _log_uniform(150, 900, random) * since_s + random.uniform(0, 2 * np.pi)
    )
    tail = _log_uniform(0.01, 0.2, random) * _decay(since_s, _log_uniform(0.005, 0.08, random))
    return size_uv * (wave * _decay(since_s, _log_uniform(0.0008, 0.003, random)) + tail)


def ringing(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    _add_to_channels(data_uv, _ringing_uv(_since_s(data_uv, rate_hz, at), random), random)


def small(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add a decay of at most 3 mV, with no ringing."""
    decay = _decay(_since_s(data_uv, rate_hz, at), _log_uniform(0.003, 0.03, random))
    _add_to_channels(data_uv, _log_uniform(500, 3000, random) * decay, random)


def clipped(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add a decay that drives the amplifier into saturation."""
    level_uv = data_uv.mean(axis=0)
    decay = _decay(_since_s(data_uv, rate_hz, at), _log_uniform(0.001, 0.02, random))
    _add_to_channels(data_uv, _log_uniform(20_000, 500_000, random) * decay, random)
    np.clip(data_uv, level_uv - _CLIP_UV, level_uv + _CLIP_UV, out=data_uv)


def held(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Hold the signal for 2 to 12 ms, as sample-and-hold does. A small decay may follow."""
    first = int(np.ceil(at))
    rows = max(round(random.uniform(0.002, 0.012) * rate_hz), 2)
    decay = _decay(_since_s(data_uv, rate_hz, first + rows + 1), 0.02)
    _add_to_channels(data_uv, random.choice([0, 50, 1000]) * decay, random)
    data_uv[first : first + rows + 1] = data_uv[first - random.integers(2)]


def recharged(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add ringing or a hold, and the stimulator's recharge artefact 15 to 150 ms later."""
    shape = held if random.integers(2) else ringing
    shape(data_uv, rate_hz, at, random)
    since_s = _since_s(data_uv, rate_hz, at) - random.uniform(0.015, 0.15)
    _add_to_channels(data_uv, _log_uniform(200, 5000, random) * _decay(since_s, 0.002), random)


def _filtered(data_uv: Floats, rate_hz: float, at: float, random: Generator, taps: Floats) -> None:
    """Add an artefact through a filter: ringing, or a biphasic pulse of 0.3 ms and a decay."""
    since_s = (np.arange(len(data_uv) * _OVERSAMPLING) / _OVERSAMPLING - at) / rate_hz
    if random.integers(2):
        wave_uv = _ringing_uv(since_s, random)
    else:
        cycles = since_s / max(0.0003, 4 / _OVERSAMPLING / rate_hz)
        wave_uv = 30 * np.sin(2 * np.pi * cycles.clip(0, 1)) + _decay(since_s, 0.01)
        wave_uv *= _log_uniform(1000, 10_000, random)
    _add_to_channels(
        data_uv, signal.oaconvolve(wave_uv, taps)[: since_s.size : _OVERSAMPLING], random
    )


def causal(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add an artefact through a causal low-pass filter."""
    sections = signal.butter(2, random.uniform(0.25, 0.4), fs=_OVERSAMPLING, output="sos")
    _filtered(
        data_uv, rate_hz, at, random, signal.sosfilt(sections, np.eye(1, 20 * _OVERSAMPLING)[0])
    )


def linear_phase(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add an artefact through a linear-phase low-pass filter.

    The filter delays the EEG too, so `at` is at the filter's middle, after its early ringing.
    """
    half = int(random.integers(4, 17))
    taps = signal.firwin(2 * _OVERSAMPLING * half + 1, random.uniform(0.25, 0.45), fs=_OVERSAMPLING)
    _filtered(data_uv, rate_hz, at - half, random, taps)


def blink(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    wave = np.exp(-(((_since_s(data_uv, rate_hz, at) - 0.05) / random.uniform(0.03, 0.1)) ** 2))
    _add_to_channels(data_uv, _log_uniform(100, 1000, random) * wave, random)


def pop(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add an electrode pop: a step and a decay in one channel."""
    decay = _decay(_since_s(data_uv, rate_hz, at), _log_uniform(0.01, 1, random))
    data_uv[:, random.integers(data_uv.shape[1])] += _log_uniform(100, 50_000, random) * decay


def reference_pop(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add a pop of the reference electrode, which is the same in every channel."""
    decay = _decay(_since_s(data_uv, rate_hz, at), _log_uniform(0.08, 1, random))
    data_uv += _log_uniform(100, 4000, random) * decay[:, None]


def muscle(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add a burst of muscle activity of 50 to 500 ms."""
    band = signal.butter(2, [20, min(300, 0.45 * rate_hz)], "bandpass", fs=rate_hz, output="sos")
    burst = signal.sosfilt(band, random.normal(size=data_uv.shape), axis=0)
    since_s = _since_s(data_uv, rate_hz, at)
    active = (since_s >= 0) & (since_s < random.uniform(0.05, 0.5))
    data_uv += _log_uniform(30, 500, random) * active[:, None] * burst / burst.std()


def gap(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Add a step, as if samples were lost unnoticed while the electrodes drifted."""
    data_uv[int(at) :] += _log_uniform(20, 300, random) * random.normal(size=data_uv.shape[1])


def coarse(data_uv: Floats, rate_hz: float, at: float, random: Generator) -> None:
    """Round all the data to steps of up to 100 uV, as a coarse converter does."""
    step_uv = _log_uniform(0.5, 100, random)
    data_uv[:] = step_uv * np.round(data_uv / step_uv)


# The detector should find each of the artefacts, and none of the disturbances.
ARTEFACTS: tuple[Shape, ...] = (ringing, small, clipped, held, recharged, causal, linear_phase)
DISTURBANCES: tuple[Shape, ...] = (blink, pop, reference_pop, muscle, gap, coarse)


def _segment_uv(recording: Recording, rate_hz: float, random: Generator) -> Floats:
    """Return a random segment of the EEG, resampled to that rate and with amplifier noise added.

    Half of the segments have only as many channels as a montage.
    """
    columns = artefact_columns(recording.labels, ())
    if random.integers(2):
        columns = random.permutation(columns)[:_MONTAGE_CHANNELS].tolist()
    rows = round(_SEGMENT_S * recording.rate_hz)
    ratio = Fraction(rate_hz / recording.rate_hz).limit_denominator(32)
    start = int(random.integers(recording.samples - rows + 1))
    data_uv = recording.read(start, start + rows, columns)
    data_uv = signal.resample_poly(data_uv, *ratio.as_integer_ratio(), padtype="mean")
    data_uv = data_uv[round(_MARGIN_S * rate_hz) : -round(_MARGIN_S * rate_hz)]
    return data_uv + random.normal(0, _NOISE_UV_PER_ROOT_HZ * np.sqrt(rate_hz / 2), data_uv.shape)


def error_s(shape: Shape, data_uv: Floats, rate_hz: float, random: Generator) -> float:
    """Lay the shape over the data at some delay, and return the error of the delay found."""
    write_at = BEFORE_S * rate_hz + random.uniform()
    delay_s = random.uniform(0, SEARCH_S)
    shape(data_uv, rate_hz, write_at + delay_s * rate_hz, random)
    return find_artefact(data_uv, rate_hz, write_at).delay_s - delay_s


def train(data_uv: Floats, rate_hz: float, random: Generator) -> float:
    """Add three pulses at 20 to 100 Hz, and return the error of the delay found for the last."""
    writes = (BEFORE_S - random.uniform(0.01, 0.05) * np.arange(3)[::-1]) * rate_hz
    delay_s = random.uniform(0, SEARCH_S)
    seed = random.integers(2**32)  # the three artefacts have the same shape
    for write_at in writes:
        ringing(data_uv, rate_hz, write_at + delay_s * rate_hz, np.random.default_rng(seed))
    return find_artefact(data_uv, rate_hz, writes[-1], writes[:-1]).delay_s - delay_s


def _delay_in_plain_eeg_s(data_uv: Floats, rate_hz: float, random: Generator) -> float:
    return find_artefact(data_uv, rate_hz, BEFORE_S * rate_hz).delay_s


def _score_rates(recordings: Sequence[Recording], pulses: int, random: Generator) -> None:
    """Print the tables of found artefacts and of false alarms, for each shape at each rate."""
    with_artefact: dict[str, Trial] = {
        shape.__name__: partial(error_s, shape) for shape in ARTEFACTS
    }
    with_artefact["train"] = train
    with_disturbance: dict[str, Trial] = {
        shape.__name__: partial(error_s, shape) for shape in DISTURBANCES
    }
    trials = with_artefact | {"nothing": _delay_in_plain_eeg_s} | with_disturbance
    errors_ms = {name: np.empty((len(_RATES_HZ), pulses)) for name in trials}
    for row, rate_hz in enumerate(_RATES_HZ):
        for pulse in range(pulses):
            segment_uv = _segment_uv(recordings[pulse % len(recordings)], rate_hz, random)
            for name, trial in trials.items():
                errors_ms[name][row, pulse] = 1000 * trial(segment_uv.copy(), rate_hz, random)

    def show(title: str, cells: Sequence[str]) -> None:
        print(f"{title:14}" + "".join(f"{cell:>16}" for cell in cells))

    print("% found within 1 ms, or one sample if that is more (and the median error in ms)")
    show("", [f"{rate_hz} Hz" for rate_hz in _RATES_HZ])
    limits_ms = np.maximum(1000 / np.array(_RATES_HZ), 1)[:, None] + 1e-9
    errors_ms["all"] = np.hstack([errors_ms[name] for name in with_artefact])
    for name in [*with_artefact, "all"]:
        shares = 100 * (np.abs(errors_ms[name]) <= limits_ms).mean(axis=1)
        medians_ms = np.nanmedian(errors_ms[name], axis=1)
        show(
            name, [f"{share:.1f} ({ms:+.2f})" for share, ms in zip(shares, medians_ms, strict=True)]
        )
    print(f"\nOf {pulses} pulses with no artefact, how many got a delay")
    for name in ["nothing", *with_disturbance]:
        show(name, [str(count) for count in np.isfinite(errors_ms[name]).sum(axis=1)])


def _score_as_recorded(name: str, recording: Recording) -> None:
    """Search all of the recording, window by window, at its own rate."""
    rate_hz = recording.rate_hz
    columns = artefact_columns(recording.labels, ())
    before = round(BEFORE_S * rate_hz)
    rows = round((BEFORE_S + AFTER_S) * rate_hz)
    answers = []
    for start in range(0, recording.samples - rows, round(SEARCH_S * rate_hz)):
        data_uv = recording.read(start, start + rows, columns)
        answers += [
            find_artefact(data_uv[:, :most], rate_hz, before) for most in (_MONTAGE_CHANNELS, None)
        ]
    found = sum(answer.found for answer in answers)
    absent = sum(answer.absent for answer in answers)
    unknown = len(answers) - found - absent
    print(f"{name}: {len(answers)} searches, {found} got a delay, {unknown} unknown")


def _time_calls(random: Generator) -> None:
    """Print the time of the slowest search, which is that of a whole window with no artefact."""
    for rate_hz in (1000, 5000, 20_000):
        for channels in (16, 64):
            data_uv = random.normal(0, 3, (round((BEFORE_S + AFTER_S) * rate_hz), channels))
            call = partial(find_artefact, data_uv.astype("float32"), rate_hz, BEFORE_S * rate_hz)
            median_ms = 1000 * np.median(timeit.repeat(call, number=1, repeat=50))
            print(f"{rate_hz} Hz, {channels} channels: {median_ms:.2f} ms a call")


def _open(path: Path) -> Recording:
    try:
        recording = open_recording(path)
    except EegtrigdError as error:
        sys.exit(str(error))
    if recording.duration_s < 2 * _SEGMENT_S or not artefact_columns(recording.labels, ()):
        sys.exit(f"{path} has less than {2 * _SEGMENT_S:g} s of EEG. Give a longer recording.")
    return recording


def benchmark(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path)
    parser.add_argument("--pulses", type=int, default=200, help="of each kind, at each rate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cost", action="store_true", help="only time the calls")
    options = parser.parse_args(arguments)
    if options.pulses < 1:
        parser.error("--pulses must be at least 1")
    if options.cost:
        _time_calls(np.random.default_rng(options.seed))
        return
    recordings = {str(path): _open(path) for path in options.recordings}
    if not recordings:
        source = generator.Generator(settings.Simulation(rate_hz=1000))
        recordings["simulated"] = ArrayRecording(source.read(60_000), source.labels, 1000)
    _score_rates(list(recordings.values()), options.pulses, np.random.default_rng(options.seed))
    print("\nAs recorded, with no artefact")
    for name, recording in recordings.items():
        _score_as_recorded(name, recording)


if __name__ == "__main__":
    benchmark()
