"""When the trials came, and on how strong a rhythm."""

from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.record.columns import PulseRow
from eegtrigd.report.session.trials import Trial, column
from eegtrigd.report.statistics.means import Quartiles, quartiles_of


@dataclass(frozen=True)
class Pacing:
    """Conditions that differ in these differ in more than what was aimed at."""

    amplitude_uv: Quartiles
    interval_s: Quartiles
    intensity_pct_mso: Quartiles
    didt_a_per_us: Quartiles


def intervals_s(trials: list[Trial]) -> Floats:
    """Return the time since the trial before; NaN where a block or a folder begins."""
    places = [
        (trial.folder, trial.first.block, trial.rejection == Rejection.REDONE) for trial in trials
    ]
    follows_on = [own == before for own, before in zip(places, [None, *places], strict=False)]
    return np.where(follows_on, np.diff(column(trials, "onset"), prepend=np.nan), np.nan)


def measure_pacing(trials: list[Trial], members: Bools) -> Pacing:
    return Pacing(
        quartiles_of(column(trials, "amplitude_uv")[members]),
        quartiles_of(intervals_s(trials)[members]),
        quartiles_of(column(trials, "intensity_pct_mso")[members]),
        quartiles_of(column(trials, "didt_a_per_us")[members]),
    )


def timing_values(trials: list[Trial], rows: list[PulseRow]) -> dict[str, Floats]:
    values = {
        "interval_s": intervals_s(trials),
        "lateness_ms": np.array([row.lateness_ms for row in rows]),
        "sample_age_ms": np.array([row.sample_age_ms for row in rows]),
        "measured_delay_ms": column(trials, "measured_delay_ms"),
    }
    return {name: numbers[np.isfinite(numbers)] for name, numbers in values.items()}
