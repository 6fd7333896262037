"""A session's trials as they really landed, and the data frame that all tables are made from."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields, replace
from itertools import groupby

import numpy as np
import pandas as pd

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.errors import ConfigError
from eegtrigd.outcome.artefact_search import SEARCH_S
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.record.columns import NOT_REJECTED, PULSE_TYPES, PulseRow
from eegtrigd.report.session.folder_data import FolderData
from eegtrigd.report.session.landings import Landing
from eegtrigd.report.statistics.means import Quartiles, quartiles_of

# A trial is rejected this soon after a stray stimulus, or within the refractory time if shorter.
_AFTER_A_STRAY_S = 2.0


@dataclass(frozen=True)
class LandedTrial:
    """One trial as it really happened: a pulse, a train or a catch trial.

    Its phase is that of the `first` pulse, and its MEP follows the `last`.
    """

    first: PulseRow
    last: PulseRow
    pulse_number: int | None  # of `last`, among the pulses sent; None for a catch trial
    stimulated: bool  # a real stimulus came at this moment
    folder_index: int = 0  # among a resumed session's folders; `onset` starts again in each
    time_s: float = math.nan  # when it really landed, with the folders laid end to end
    lags_s: tuple[float, float] = (0, 0)  # how long after their onsets `first` and `last` landed
    rejection: str = ""  # the value of a `Rejection`, or empty if the trial counts


def trial_frame(trials: list[LandedTrial], folders: list[FolderData]) -> pd.DataFrame:
    """Return a row for each trial: the columns of its first pulse, and when and whether it landed.

    Beside those of `record/columns.py` it has `time_s`, `stimulated`, `counts`, and `unix_s`, which
    unlike `time_s` also runs on while nothing is recorded.
    """
    folder_names = [folder.files.path.resolve().name for folder in folders]
    offsets_s = [folders[trial.folder_index].metadata.unix_offset_s for trial in trials]
    frame = pd.DataFrame([vars(trial.first) for trial in trials], columns=list(PULSE_TYPES))
    frame = frame.astype(PULSE_TYPES).assign(
        folder=[folder_names[trial.folder_index] for trial in trials],
        landed_s=np.array([trial.first.onset + trial.lags_s[0] for trial in trials], float),
        time_s=np.array([trial.time_s for trial in trials], float),
        unix_s=frame.lsl_time_s.to_numpy(float) + np.array(offsets_s, float),
        mep_uv=np.array([trial.last.mep_uv for trial in trials], float),
        stimulated=np.array([trial.stimulated for trial in trials], bool),
        counts=np.array([not trial.rejection for trial in trials], bool),
        rejected=[trial.rejection or NOT_REJECTED for trial in trials],
    )
    # No interval reaches into another folder, another block, or another run of the same block.
    stretch = frame[["block"]].assign(
        folder=[trial.folder_index for trial in trials],
        is_redone=frame.rejected == Rejection.REDONE,
    )
    return frame.assign(
        interval_s=frame.onset.diff().where((stretch == stretch.shift()).all(axis=1))
    )


def column_of(frame: pd.DataFrame, name: str) -> Floats:
    """Return a column as an array."""
    return np.array(frame[name], float)


def rejected_numbers(frame: pd.DataFrame) -> dict[str, list[int]]:
    """Return the numbers of the trials that do not count, by reason."""
    by_reason = frame[~frame.counts].groupby("rejected", sort=False).trial
    return {str(reason): trials.tolist() for reason, trials in by_reason}


@dataclass(frozen=True)
class Pacing:
    """The quartiles of what, besides phase, can make one condition's MEPs differ from another's."""

    amplitude_uv: Quartiles
    interval_s: Quartiles
    intensity_pct_mso: Quartiles
    didt_a_per_us: Quartiles


def measure_pacing(frame: pd.DataFrame, members: Bools) -> Pacing:
    """Return the quartiles, over the chosen trials, of the columns that `Pacing` names."""
    return Pacing(
        *(quartiles_of(column_of(frame, field.name)[members]) for field in fields(Pacing))
    )


def timing_values(frame: pd.DataFrame, rows: list[PulseRow]) -> dict[str, Floats]:
    """Return the known values of each timing figure.

    Lateness and sample age have a value for each pulse of a train, the others for each trial.
    """
    values = {
        "interval_s": column_of(frame[frame.rejected != Rejection.HOT_SPOT], "interval_s"),
        "lateness_ms": np.array([row.lateness_ms for row in rows]),
        "sample_age_ms": np.array([row.sample_age_ms for row in rows]),
        "measured_delay_ms": column_of(frame, "measured_delay_ms"),
    }
    return {name: numbers[np.isfinite(numbers)] for name, numbers in values.items()}


def assemble_trials(folders: list[FolderData], excluded: Collection[int]) -> list[LandedTrial]:
    """Return all of a session's trials, each with the reason for which it is rejected, if any.

    `excluded` holds the trial numbers given to `--exclude`.
    """
    trials = list(_each_trial(folders))
    if unknown := sorted(set(excluded) - {trial.first.trial for trial in trials}):
        present = f"{trials[0].first.trial} to {trials[-1].first.trial}" if trials else "none"
        raise ConfigError(
            f"--exclude names trial {unknown[0]}, which {folders[-1].files.path} does not have. "
            f"Its trials are {present}."
        )
    progress = folders[-1].metadata  # only the last folder lists every block that was redone

    def planned_slot(row: PulseRow) -> tuple[object, ...]:
        return row.block, progress.run_of(row.block, row.trial), row.planned_trial

    last_attempts = {planned_slot(trial.first): trial for trial in trials}

    def rejection(trial: LandedTrial) -> str:
        row = trial.first
        if row.trial in excluded:
            return Rejection.EXCLUDED.value
        if folders[-1].files.config.block_named(row.block).hotspot:
            return Rejection.HOT_SPOT.value
        if progress.is_redone(row.block, row.trial):
            return Rejection.REDONE.value
        is_repeated = (
            math.isfinite(row.planned_trial) and last_attempts[planned_slot(row)] is not trial
        )
        if is_repeated and not trial.rejection:
            return Rejection.REPEATED.value
        return trial.rejection

    return [replace(trial, rejection=rejection(trial)) for trial in trials]


def _each_trial(folders: list[FolderData]) -> Iterator[LandedTrial]:
    """Yield the trials in order, rejecting those with no stimulus or with a stray one."""
    pulses = 0
    for folder_index, folder in enumerate(folders):
        for _, members in groupby(folder.rows, key=lambda row: row.trial):
            train = list(members)
            is_catch = train[0].trial_type == "catch"
            pulses += 0 if is_catch else len(train)
            landings = [folder.landing_of(row) for row in train]
            first, last = folder.as_landed(train[0]), folder.as_landed(train[-1])
            stimulated = all(landing and landing.stimulated for landing in landings)
            rejection = ""
            if folder.metadata.stimulated and not (is_catch or stimulated):
                rejection = Rejection.NO_STIMULUS.value
            elif first.is_stray or _is_near_a_stray(folder, first, last):
                rejection = Rejection.STRAY.value
            yield LandedTrial(
                first.row,
                last.row if len(train) > 1 else first.row,
                None if is_catch else pulses,
                stimulated,
                folder_index,
                time_s=folder.start_s + first.time_s,
                lags_s=(first.lag_s, last.lag_s),
                rejection=rejection,
            )


def _is_near_a_stray(folder: FolderData, first: Landing, last: Landing) -> bool:
    """Return whether a stray stimulus came shortly before this trial, or during it."""
    if not folder.strays_s:
        return False
    config = folder.config_at(first.time_s)
    block_config = config.in_block(config.block_named(first.row.block))
    since_s = first.time_s - min(_AFTER_A_STRAY_S, block_config.refractory_range_s()[0])
    return any(since_s < stray_s < last.time_s + SEARCH_S for stray_s in folder.strays_s)
