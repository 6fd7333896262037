"""Motor evoked potentials: each trial's size, and whether it can be used."""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.protection import Emg
from eegtrigd.outcome.mep import NO_SIGNAL_MEP, SWEEP_AFTER_MS, SWEEP_BEFORE_MS
from eegtrigd.outcome.mep_timing import Muscle, Response, Stimulus
from eegtrigd.outcome.rejection import Rejection, why_mep_rejected
from eegtrigd.outcome.signal_interface import signals_of
from eegtrigd.report.session.folder_data import FolderData
from eegtrigd.report.session.trials import LandedTrial

# A trial's EMG is timed with the help of earlier trials. The first trials of a folder have none,
# so they are measured twice.
_WARM_UP_TRIALS = 3


@dataclass(frozen=True)
class Meps:
    """The MEPs of one muscle. Arrays have a row for each trial."""

    muscle: str
    amplitudes_uv: Floats  # peak to peak
    background_uv: Floats  # the largest amplitude before the stimulus
    rejections: list[str]  # empty for a trial that is used
    times_ms: Floats  # from the stimulus, for each column of `traces_uv`
    traces_uv: Floats
    latencies_ms: Floats
    why_untimed: str | None  # a warning, if the muscle is in a second stream of unknown delay

    @property
    def used(self) -> Bools:
        """Which trials have an MEP that is not rejected."""
        return np.array([not reason for reason in self.rejections], bool)


def measure_meps(name: str, emg: Emg, trials: list[LandedTrial], folders: list[FolderData]) -> Meps:
    """Measure the MEPs in the channel `name` from the recording, by the daemon's own method."""
    muscles = {
        folder_index: Muscle(name, signals_of(folder.recording))
        for folder_index, folder in enumerate(folders)
        if folder.recording
    }
    for folder_index, muscle in muscles.items():
        own = [trial for trial in trials if trial.folder_index == folder_index and trial.stimulated]
        for trial in own[:_WARM_UP_TRIALS]:
            _measure(muscle, trial, folders[folder_index])
    rate_hz = max(muscle.rate_hz for muscle in muscles.values())
    last_s = emg.mep_window_ms[1] / 1000 + SWEEP_AFTER_MS / 1000
    first_s = SWEEP_BEFORE_MS / 1000
    times_s = np.arange(-round(first_s * rate_hz), round(last_s * rate_hz) + 1) / rate_hz
    meps, rejections = [], []
    traces_uv = np.full((len(trials), times_s.size), np.nan)
    for index, trial in enumerate(trials):
        folder = folders[trial.folder_index]
        row = trial.first
        mep = NO_SIGNAL_MEP
        is_timed = row.mep_rejected != Rejection.UNTIMED
        if trial.stimulated and is_timed and trial.folder_index in muscles:
            muscle = muscles[trial.folder_index]
            mep, clean_uv, at = _measure(muscle, trial, folder)
            shown = round(at) + np.round(times_s * muscle.rate_hz).astype(int)
            is_there = (shown >= 0) & (shown < clean_uv.size)
            traces_uv[index, is_there] = clean_uv[shown[is_there]]
        meps.append(mep)
        config = folder.config_at(row.onset)
        evoked = mep if trial.stimulated else None
        why = why_mep_rejected(evoked, config, row.block, long_wait=bool(row.long_wait))
        rejections.append(trial.rejection or why)
    sizes_uv, background_uv, latencies_ms = np.array(
        [(mep.size_uv, mep.background_uv, mep.latency_ms) for mep in meps]
    ).T
    untimed = (each.why_untimed(folders[at].config_at(math.inf)) for at, each in muscles.items())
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
    meps: Meps, trials: list[LandedTrial], folders: list[FolderData]
) -> Floats:
    """Return each trial's MEP size: from `meps`, or from pulses.tsv if the recording is gone."""
    is_recorded = [bool(folders[trial.folder_index].recording) for trial in trials]
    return np.where(is_recorded, meps.amplitudes_uv, [trial.last.mep_uv for trial in trials])


def _measure(muscle: Muscle, trial: LandedTrial, folder: FolderData) -> Response:
    # In a replay the measured delay is the original session's, so the lag is used instead.
    first, last = (
        Stimulus(row, row.measured_delay_ms / 1000)
        if math.isfinite(row.measured_delay_ms) and folder.metadata.stimulated
        else Stimulus(row, row.delay_ms / 1000 + lag_s)
        for row, lag_s in zip((trial.first, trial.last), trial.lags_s, strict=True)
    )
    config = folder.config_at(trial.first.onset)
    return muscle.measure(config, first, last, folder.pulse_after(trial.last)) or Response(
        NO_SIGNAL_MEP
    )
