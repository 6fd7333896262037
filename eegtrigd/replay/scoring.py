"""Measures how far from their targets pulses landed, by the recording's true phase."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from eegtrigd.calibration.model import UsedModel, weights_over_time
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.rhythm import labels_of
from eegtrigd.config.schema import Config
from eegtrigd.phase.true_phase import TruePhase, reach_s
from eegtrigd.record.columns import PulseRow
from eegtrigd.recordings.recording import Recording

_STRETCH_S = 60.0  # read at once, so that memory does not grow with the recording


def errors_by_rhythm_rad(
    recording: Recording,
    config: Config,
    models: Sequence[UsedModel],
    rows: Sequence[PulseRow],
    stimuli_s: Sequence[float] = (),
) -> dict[str, Floats]:
    """Score each row on the rhythm that it aimed at. Return the errors by that rhythm's label."""
    rhythms, aimed = config.all_rhythms(), config.aimed_rhythms()
    errors_rad = {}
    for position in dict.fromkeys(aimed.values()):
        own = [row for row in rows if aimed.get((row.block, row.condition)) == position]
        rhythm, parts = rhythms[position], []
        spans = weights_over_time(rhythm, position, models)
        for (from_s, weights), (until_s, _) in itertools.pairwise([*spans, (math.inf, {})]):
            within = [row for row in own if from_s <= row.onset < until_s]
            parts.append(phase_errors_rad(recording, weights, rhythm.band_hz, within, stimuli_s))
        errors_rad[labels_of(rhythms)[position]] = np.concatenate(parts)
    return errors_rad


def phase_errors_rad(
    recording: Recording,
    weights: Mapping[str, float],
    band_hz: tuple[float, float],
    rows: Sequence[PulseRow],
    stimuli_s: Sequence[float] = (),
) -> Floats:
    """Return true minus target phase for each row.

    It is NaN where there is no truth: near an end, a gap or one of the real stimuli.
    """
    onsets_s = np.array([row.onset for row in rows])
    targets_deg = np.array(
        [row.target_phase_deg if row.train_pulse == 1 else np.nan for row in rows]
    )
    rate_hz = recording.rate_hz
    margin_s = reach_s(band_hz)
    truth = TruePhase(rate_hz, band_hz)
    columns = [find_channel(name, recording.labels) for name in weights]
    # A stimulus leaves a tail, which is taken to last as long as the filter's reach.
    excluded_s = [(at_s, at_s + margin_s) for at_s in stimuli_s]
    excluded_s += [(sample / rate_hz, sample / rate_hz) for sample, _ in recording.gaps]

    errors_rad = np.full(len(rows), np.nan)
    for stretch in np.unique(onsets_s // _STRETCH_S):
        in_stretch = onsets_s // _STRETCH_S == stretch
        start = max(math.floor(onsets_s[in_stretch].min() * rate_hz) - truth.reach, 0)
        stop = math.ceil(onsets_s[in_stretch].max() * rate_hz) + truth.reach + 1
        with np.errstate(invalid="ignore"):  # infinities become NaN
            trace_uv = recording.read(start, stop, columns) @ np.array(list(weights.values()))
        for span_s in excluded_s:
            first, last = (round(time_s * rate_hz) - start for time_s in span_s)
            trace_uv[max(first, 0) : max(last + 1, 0)] = np.nan
        positions = onsets_s[in_stretch] * rate_hz - start
        errors_rad[in_stretch] = truth.errors_rad(trace_uv, positions, targets_deg[in_stretch])
    return errors_rad
