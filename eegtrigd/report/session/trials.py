"""A trial as the report sees it."""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.record.columns import PulseRow


@dataclass(frozen=True)
class Trial:
    """A pulse, a train or a catch trial. Its phase is the first pulse's, its MEP the last's."""

    first: PulseRow
    last: PulseRow
    pulse_number: int | None  # of `last`, among the pulses sent
    stimulated: bool  # a real stimulus came at this moment
    folder: int = 0  # of a resumed session's; `onset` starts again in each
    time_s: float = math.nan  # when it really landed, with the folders laid end to end
    lags_s: tuple[float, float] = (0, 0)  # how long after their onsets `first` and `last` landed
    rejection: str = ""  # why it counts for nothing: the words of a `Rejection`


def column(trials: list[Trial], name: str) -> Floats:
    """Return a numeric column of pulses.tsv, for each trial's first pulse."""
    return np.array([getattr(trial.first, name) for trial in trials], float)
