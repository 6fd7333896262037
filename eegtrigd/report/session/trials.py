"""A session's trials as they really landed, and the one frame that all tables are cut from."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.record.columns import NOT_REJECTED, PULSE_TYPES, PulseRow


@dataclass(frozen=True)
class LandedTrial:
    """A pulse, a train or a catch trial. Its phase is the first pulse's, its MEP the last's."""

    first: PulseRow
    last: PulseRow
    pulse_number: int | None  # of `last`, among the pulses sent
    stimulated: bool  # a real stimulus came at this moment
    folder: int = 0  # of a resumed session's; `onset` starts again in each
    time_s: float = math.nan  # when it really landed, with the folders laid end to end
    lags_s: tuple[float, float] = (0, 0)  # how long after their onsets `first` and `last` landed
    rejection: str = ""  # why it counts for nothing: the words of a `Rejection`


def trial_frame(trials: list[LandedTrial], folder_names: list[str]) -> pd.DataFrame:
    """Return a row for each trial: the columns of its first pulse, and when and whether it landed.

    Beside those of `record/columns.py` it has `time_s`, `stimulated` and `counts`.
    """
    frame = pd.DataFrame([vars(trial.first) for trial in trials], columns=list(PULSE_TYPES))
    frame = frame.astype(PULSE_TYPES).assign(
        folder=[folder_names[trial.folder] for trial in trials],
        landed_s=np.array([trial.first.onset + trial.lags_s[0] for trial in trials], float),
        time_s=np.array([trial.time_s for trial in trials], float),
        mep_uv=np.array([trial.last.mep_uv for trial in trials], float),
        stimulated=np.array([trial.stimulated for trial in trials], bool),
        counts=np.array([not trial.rejection for trial in trials], bool),
        rejected=[trial.rejection or NOT_REJECTED for trial in trials],
    )
    # No interval reaches into another folder, another block, or another go at the same block.
    stretch = frame[["block"]].assign(
        folder=[trial.folder for trial in trials], is_redone=frame.rejected == Rejection.REDONE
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
