"""When the trials came, and on how strong a rhythm."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.record.columns import PulseRow
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.statistics.means import Quartiles, quartiles_of


@dataclass(frozen=True)
class Pacing:
    """Conditions that differ in these differ in more than what was aimed at."""

    amplitude_uv: Quartiles
    interval_s: Quartiles
    intensity_pct_mso: Quartiles
    didt_a_per_us: Quartiles


def measure_pacing(frame: pd.DataFrame, members: Bools) -> Pacing:
    return Pacing(
        *(quartiles_of(column_of(frame, field.name)[members]) for field in fields(Pacing))
    )


def timing_values(frame: pd.DataFrame, rows: list[PulseRow]) -> dict[str, Floats]:
    """Return the known values of each trial, or of each pulse where a train's pulses differ."""
    values = {
        "interval_s": column_of(frame, "interval_s"),
        "lateness_ms": np.array([row.lateness_ms for row in rows]),
        "sample_age_ms": np.array([row.sample_age_ms for row in rows]),
        "measured_delay_ms": column_of(frame, "measured_delay_ms"),
    }
    return {name: numbers[np.isfinite(numbers)] for name, numbers in values.items()}
