"""Motor evoked potentials: each trial's size, and whether it can be used."""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.protection import Emg
from eegtrigd.outcome.emg_channel import Muscle, Response, Stimulus
from eegtrigd.outcome.mep import UNSOUND
from eegtrigd.outcome.rejection import why_mep_rejected
from eegtrigd.outcome.signals import signals_of
from eegtrigd.report.session.folder_data import FolderData
from eegtrigd.report.session.trials import LandedTrial

_HINDSIGHT_TRIALS = 3  # measured twice, since the first has no earlier one to time its EMG by
_SHOWN_BEFORE_S = 0.02
_SHOWN_AFTER_S = 0.03


@dataclass(frozen=True)
class Meps:
    """One muscle. Arrays have a row for each trial."""

    muscle: str
    amplitudes_uv: Floats  # peak to peak
    background_uv: Floats  # the largest amplitude before the stimulus
    rejections: list[str]  # empty for a trial that is used
    times_ms: Floats
    traces_uv: Floats
    latencies_ms: Floats
    why_untimed: str | None  # if it is in a second stream whose delay is not known

    @property
    def used(self) -> Bools:
        return np.array([not reason for reason in self.rejections], bool)


def measure_meps(name: str, emg: Emg, trials: list[LandedTrial], parts: list[FolderData]) -> Meps:
    muscles = {
        folder: Muscle(name, signals_of(part.recording))
        for folder, part in enumerate(parts)
        if part.recording
    }
    for folder, muscle in muscles.items():
        own = [trial for trial in trials if trial.folder == folder and trial.stimulated]
        for trial in own[:_HINDSIGHT_TRIALS]:
            _measure(muscle, trial, parts[folder])
    rate_hz = max(muscle.rate_hz for muscle in muscles.values())
    last_s = emg.mep_window_ms[1] / 1000 + _SHOWN_AFTER_S
    times_s = np.arange(-round(_SHOWN_BEFORE_S * rate_hz), round(last_s * rate_hz) + 1) / rate_hz
    meps, rejections, traces_uv = [], [], np.full((len(trials), times_s.size), np.nan)
    for index, trial in enumerate(trials):
        part, mep, row = parts[trial.folder], UNSOUND, trial.first
        if trial.stimulated and trial.folder in muscles:
            muscle = muscles[trial.folder]
            mep, clean_uv, at = _measure(muscle, trial, part)
            shown = round(at) + np.round(times_s * muscle.rate_hz).astype(int)
            is_there = (shown >= 0) & (shown < clean_uv.size)
            traces_uv[index, is_there] = clean_uv[shown[is_there]]
        meps.append(mep)
        config, seen = part.config_at(row.onset), mep if trial.stimulated else None
        why = why_mep_rejected(seen, config, row.block, long_wait=bool(row.long_wait))
        rejections.append(trial.rejection or why)
    sizes_uv, background_uv, latencies_ms = np.array(
        [(mep.size_uv, mep.background_uv, mep.latency_ms) for mep in meps]
    ).T
    untimed = (each.why_untimed(parts[at].config_at(math.inf)) for at, each in muscles.items())
    return Meps(
        name,
        sizes_uv,
        background_uv,
        rejections,
        1000 * times_s,
        traces_uv,
        latencies_ms,
        next(filter(None, untimed), None),
    )


def first_muscles_sizes_uv(
    meps: Meps, trials: list[LandedTrial], parts: list[FolderData]
) -> Floats:
    """Where the recording is gone, the daemon's own measure stands."""
    is_recorded = [bool(parts[trial.folder].recording) for trial in trials]
    return np.where(is_recorded, meps.amplitudes_uv, [trial.last.mep_uv for trial in trials])


def _measure(muscle: Muscle, trial: LandedTrial, part: FolderData) -> Response:
    first, last = (
        Stimulus(row, row.measured_delay_ms / 1000)
        if math.isfinite(row.measured_delay_ms) and part.metadata.stimulated  # not a replay's
        else Stimulus(row, row.delay_ms / 1000 + lag_s)
        for row, lag_s in zip((trial.first, trial.last), trial.lags_s, strict=True)
    )
    config = part.config_at(trial.first.onset)
    return muscle.measure(config, first, last, part.pulse_after(trial.last)) or Response(UNSOUND)
