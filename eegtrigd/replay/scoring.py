"""How far from their targets did pulses land, by the recording's non-causal phase?"""

from collections.abc import Mapping, Sequence

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.electrodes import find_channel
from eegtrigd.phase.true_phase import reach_s, true_phase_at
from eegtrigd.record.columns import PulseRow
from eegtrigd.sources.files.recordings import Recording

_STRETCH_S = 60.0  # read at once, so that memory does not grow with the recording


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
    targets_rad = np.radians(
        [row.target_phase_deg if row.train_pulse == 1 else np.nan for row in rows]
    )
    rate_hz, margin_s = recording.rate_hz, reach_s(band_hz)
    columns = [find_channel(name, recording.labels) for name in weights]
    gaps_s = [sample / rate_hz for sample, _ in recording.gaps]
    breaks_s = np.sort([0, *gaps_s, *stimuli_s, recording.duration_s])
    errors_rad = np.full(len(rows), np.nan)
    pieces = np.searchsorted(breaks_s, onsets_s).clip(1, len(breaks_s) - 1)
    # A stimulus leaves a tail, which gets as much room as the filter does.
    clean_from_s = breaks_s[pieces - 1] + margin_s * np.isin(breaks_s[pieces - 1], stimuli_s)
    clean_until_s = breaks_s[pieces]
    clear = (onsets_s >= clean_from_s + margin_s) & (onsets_s <= clean_until_s - margin_s)
    groups = np.column_stack([pieces, onsets_s // _STRETCH_S])
    for group in np.unique(groups[clear], axis=0):
        its = np.flatnonzero(clear & (groups == group).all(axis=1))
        start = round(max(onsets_s[its[0]] - 8 * margin_s, clean_from_s[its[0]]) * rate_hz)
        stop = int(min(onsets_s[its[-1]] + 8 * margin_s, clean_until_s[its[0]]) * rate_hz)
        trace_uv = recording.read(start, stop, columns) @ np.array(list(weights.values()))
        phases_rad = true_phase_at(trace_uv, rate_hz, band_hz, onsets_s[its] - start / rate_hz)
        errors_rad[its] = phases_rad - targets_rad[its]
    return errors_rad
