"""The montage signal of a whole recording, small enough to keep, with artefacts marked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from eegtrigd import progress
from eegtrigd.calibration.model import WeightsOverTime
from eegtrigd.compiled.kernels import Bools, Floats, Ints
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.schema import Config
from eegtrigd.phase.true_phase import epochs_at
from eegtrigd.recordings.recording import VALUES_AT_ONCE, Recording

_PIECE_SAMPLES = 100_000  # of the trace, worked on at once
_MARGIN_S = 5  # of context on each side of a piece
_LEAST_RATE_HZ = 500  # the trace is not decimated below this
_PRE_RINGING_S = 0.004  # an amplifier's filters spread an artefact backwards a little
_FLAT_S = 0.15  # the window in which a flat signal is looked for
_BASELINE_S = 0.5  # the window of the running median from which amplitude is measured
_ENGINE_BASELINE_S = 0.16  # the time constant of the engine's own baseline


@dataclass(frozen=True)
class MontageTrace:
    """The montage signal of a recording, decimated, with NaN in place of every artefact."""

    values_uv: Floats  # NaN wherever it is not clean EEG
    rate_hz: float
    start_s: float  # the time of the first sample
    guard_s: float  # how long before a stimulus's onset the last clean sample is certain to be

    def epochs_uv(self, times_s: Floats, first: int, stop: int) -> Floats:
        """Return (times, samples) at sample offsets from each time; NaN beyond either end."""
        return epochs_at(self.values_uv, self.positions(times_s), first, stop)

    def positions(self, times_s: Floats) -> Floats:
        """Return the fractional samples at these times."""
        return (times_s - self.start_s) * self.rate_hz

    def samples(self, seconds: float) -> int:
        """Return a duration in samples, rounded up."""
        return int(np.ceil(seconds * self.rate_hz))

    def clean_ends_s(self) -> Floats:
        """Return the times at which a clean stretch ends."""
        stops = self.clean_stretches()[:, 1]
        return self.start_s + stops[stops < self.values_uv.size] / self.rate_hz

    def clean_stretches(self) -> Ints:
        """Return (stretches, 2): the first sample of each clean stretch, and the one after it."""
        is_known = np.isfinite(self.values_uv)
        return np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2)

    def clean_starts(self, length: int, most: int) -> tuple[Ints, int]:
        """Return `most` or fewer starts of `length` clean samples, and how many there are."""
        firsts, stops = self.clean_stretches().T
        counts = np.maximum(stops - firsts - length + 1, 0)
        before, total = np.cumsum(counts) - counts, int(counts.sum())
        ranks = np.arange(0, total, 1 + total // most)
        stretch = np.searchsorted(before, ranks, "right") - 1
        return firsts[stretch] + ranks - before[stretch], total


def join_traces(traces: Sequence[tuple[float, MontageTrace]]) -> MontageTrace:
    """Lay traces on one axis, each from the time given with it, with NaN between them."""
    (first_s, first), (last_s, last) = traces[0], traces[-1]
    if len(traces) == 1:
        return replace(first, start_s=first_s + first.start_s)
    end_s = last_s + last.values_uv.size / last.rate_hz
    values_uv = np.full(first.samples(end_s), np.nan)
    for (start_s, trace), begin in product(traces, range(0, values_uv.size, _PIECE_SAMPLES)):
        piece_uv = values_uv[begin : begin + _PIECE_SAMPLES]
        times_s = first.start_s + (begin + np.arange(piece_uv.size)) / first.rate_hz
        # Without rounding, a position just beside a sample would take in its neighbour's NaN.
        at = np.round(trace.positions(times_s - start_s), 4)
        np.fmax(piece_uv, epochs_at(trace.values_uv, at, 0, 1)[:, 0], out=piece_uv)
    guard_s = max(trace.guard_s for _, trace in traces)
    return MontageTrace(values_uv, first.rate_hz, first.start_s, guard_s)


def read_trace(
    recording: Recording,
    weights: WeightsOverTime,
    band_hz: tuple[float, float],
    config: Config,
    stimuli_s: Sequence[float],
    uncertainty_s: float = 0,
) -> MontageTrace:
    """Return a recording's montage signal, with stimuli, gaps and bad stretches set to NaN.

    A stimulus may have come as much as `uncertainty_s` before its time in `stimuli_s`.
    """
    # Decimation is by block means: a long low-pass filter would smear artefacts into clean samples.
    factor = max(1, int(recording.rate_hz / max(_LEAST_RATE_HZ, 10 * band_hz[1])))
    rate_hz = recording.rate_hz / factor
    start_s = (factor - 1) / 2 / recording.rate_hz  # the middle of the first block
    values_uv = np.full(max(recording.samples // factor, 1), np.nan)
    for (from_s, own_weights), (until_s, _) in pairwise([*weights, (recording.duration_s, {})]):
        # The first row under new weights stays unknown, so that no filter spans the change.
        first = math.ceil(from_s * rate_hz) + (from_s > 0)
        rows = range(first, min(round(until_s * rate_hz), recording.samples // factor))
        _fill_montage(
            values_uv, rows, recording, own_weights, factor, config.artefacts.max_channel_uv
        )
    values_uv[np.isinf(values_uv)] = np.nan
    values_uv[[min(sample // factor, values_uv.size - 1) for sample, _ in recording.gaps]] = np.nan
    early_s = uncertainty_s + _PRE_RINGING_S
    for onset_s in stimuli_s:
        span = (np.array([onset_s - early_s, onset_s + config.blank_s()]) - start_s) * rate_hz
        values_uv[slice(*np.ceil(span).clip(0).astype(int))] = np.nan
    is_bad, margin = np.zeros(values_uv.size, bool), round(_MARGIN_S * rate_hz)
    for first in range(0, values_uv.size, _PIECE_SAMPLES):
        own, start = slice(first, first + _PIECE_SAMPLES), max(first - margin, 0)
        marks = _bad_samples(values_uv[start : own.stop + margin], rate_hz, config)
        is_bad[own] = marks[first - start :][:_PIECE_SAMPLES]
    values_uv[is_bad] = np.nan
    return MontageTrace(values_uv, rate_hz, start_s, guard_s=early_s + 1 / rate_hz)


def _fill_montage(
    values_uv: Floats,
    rows: range,
    recording: Recording,
    weights: Mapping[str, float],
    factor: int,
    max_jump_uv: float,
) -> None:
    """Set each of these rows to the montage's mean over `factor` samples, or NaN at a jump."""
    columns = [find_channel(name, recording.labels) for name in weights]
    at_once = max(1, VALUES_AT_ONCE // (factor * len(recording.labels)))
    for first in rows[::at_once]:
        progress.note("Reading the EEG", first / values_uv.size)
        stop = min(first + at_once, rows.stop)
        block_uv = recording.read(first * factor, stop * factor, columns)
        with np.errstate(invalid="ignore"):  # infinities become NaN
            montage_uv = block_uv @ np.array(list(weights.values()))
            # The montage can cancel a jump that all its channels share.
            jumps = ~(np.abs(np.diff(block_uv, axis=0)) <= max_jump_uv)
            montage_uv[np.flatnonzero(jumps) // len(columns) + 1] = np.nan
            values_uv[first:stop] = montage_uv.reshape(-1, factor).mean(axis=1)


def _bad_samples(values_uv: Floats, rate_hz: float, config: Config) -> Bools:
    """Mark flat and excessive signal, by the session's own limits."""
    known, is_bad = np.isfinite(values_uv), np.zeros(values_uv.size, bool)
    if not known.any():
        return is_bad
    # Joining the known samples end to end keeps the marked artefacts out of these filters.
    joined_uv = values_uv[known]
    flat_length = round(_FLAT_S * rate_hz) | 1
    span_uv = ndimage.maximum_filter1d(joined_uv, flat_length)
    span_uv -= ndimage.minimum_filter1d(joined_uv, flat_length)
    bad = ndimage.maximum_filter1d(span_uv < config.artefacts.flat_uv, flat_length)
    baseline_uv = ndimage.median_filter(joined_uv, round(_BASELINE_S * rate_hz) | 1)
    bad |= np.abs(joined_uv - baseline_uv) > config.artefacts.max_amplitude_uv
    is_bad[known] = bad
    # The median follows a settling amplifier however steep the drift is, but the engine's baseline
    # does not. So a steep drift is marked as well.
    level_uv = np.full(values_uv.size, np.nan)
    level_uv[known] = baseline_uv
    lag = round(_ENGINE_BASELINE_S * rate_hz)
    steep = np.abs(level_uv[lag:] - level_uv[:-lag]) > config.artefacts.max_amplitude_uv
    steep &= ~ndimage.maximum_filter1d(~known, lag + 1)[lag // 2 :][: steep.size]
    is_bad[:-lag][steep] = is_bad[lag:][steep] = True
    return is_bad
