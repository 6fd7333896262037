"""How closely a `times_from` block kept to the intervals that it was to repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegtrigd.outcome.rejection import Rejection

KEPT_WITHIN_MS = 5


@dataclass(frozen=True)
class KeptTimes:
    """How far a block's intervals were from those of the other session."""

    intervals: int  # that can be compared: a break between two folders and a repeat cannot
    kept: int  # of them, to within KEPT_WITHIN_MS
    median_off_ms: float
    most_off_ms: float


def kept_times(frame: pd.DataFrame, block: str, planned_s: Sequence[float]) -> KeptTimes | None:
    """Compare a block's intervals with the planned ones. Return None if it has none."""
    own = frame[(frame.block == block) & (frame.rejected != Rejection.REDONE)]
    follows = (own.planned_trial.diff() == 1) & (own.folder == own.folder.shift())
    if not follows.any():
        return None
    positions = own.planned_trial[follows].to_numpy(int) - 2  # the second trial ends interval 0
    off_ms = 1000 * np.abs(
        own.lsl_time_s.diff()[follows].to_numpy() - np.take(planned_s, positions)
    )
    kept = int((off_ms <= KEPT_WITHIN_MS).sum())
    return KeptTimes(off_ms.size, kept, float(np.median(off_ms)), float(off_ms.max()))
