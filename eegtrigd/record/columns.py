"""pulses.tsv: a BIDS-style events table with a row for each pulse and catch trial."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import MISSING as NO_DEFAULT
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.errors import EegtrigdError
from eegtrigd.outcome.delivery import may_have_stimulated
from eegtrigd.session.trial import Trial

MISSING = "n/a"
NOT_REJECTED = "no"
_FORMULA = re.compile(r"'*\s*(?![-+]?\d+(\.\d+)?$)[-=+@]")


@dataclass(frozen=True)
class PulseRow:
    """The columns, in order. A number that is not known is NaN here and n/a in the file."""

    onset: float  # when the stimulus lands, in the recording's seconds: sample n is at n / rate
    duration: float
    trial_type: str  # "pulse", or "catch" if it was decided and marked but not sent
    condition: str
    target_phase_deg: float  # NaN on power alone; a train's later pulses repeat the first's
    trial: int  # from 1
    train_pulse: int  # from 1
    marker_code: int
    estimated_phase_deg: float
    amplitude_uv: float  # in the measure of `power_threshold`
    expected_error_deg: float
    lateness_ms: float  # from the planned moment to the start of the write
    write_ms: float  # how long the write took
    sample_age_ms: float
    wait_s: float  # since the trial before
    long_wait: int  # 1 or 0
    confirmation: str  # the words of a `Confirmation`
    lsl_time_s: float  # the onset on the LSL clock
    aux_onset: float  # the onset in the auxiliary stream's recording
    # From format 2 on.
    measured_delay_ms: float = math.nan  # from the write to the stamp at which the artefact begins
    delivered: float = math.nan  # 1 or 0
    block: str = MISSING
    intensity_pct_mso: float = math.nan
    didt_a_per_us: float = math.nan
    mep_uv: float = math.nan
    coil_temperature_c: float = math.nan
    delay_ms: float = math.nan  # the one that it was aimed with: the write was that before `onset`
    planned_trial: float = math.nan  # its place in the block's order, from 1; a repeat has the same
    # From format 3 on.
    mep_latency_ms: float = math.nan
    mep_rejected: str = MISSING  # why that MEP does not count, or "no"

    @property
    def was_sent(self) -> bool:
        return Confirmation.of(self.confirmation) is not Confirmation.NOT_SENT

    @property
    def has_failed(self) -> bool:
        return Confirmation.of(self.confirmation).is_failure

    @property
    def may_have_stimulated(self) -> bool:
        """Is this a pulse that is not known to have been withheld, refused or undelivered?"""
        return self.trial_type == "pulse" and may_have_stimulated(self.delivered, self.confirmation)


COLUMNS = [field.name for field in fields(PulseRow)]
# The columns that tell what the pulse did, and not what the engine decided.
EVIDENCE = (
    "measured_delay_ms",
    "delivered",
    "intensity_pct_mso",
    "didt_a_per_us",
    "mep_uv",
    "coil_temperature_c",
    "mep_latency_ms",
    "mep_rejected",
)
_DECIMALS = {"onset": 6, "lsl_time_s": 6, "aux_onset": 6, "duration": 0}


def pulse_row(pulse: Any, trial: Trial, rates_hz: Sequence[float], confirmation: str) -> PulseRow:
    """Describe one of the engine's `Pulse` records. `rates_hz` holds each stream's."""
    return PulseRow(
        onset=float(pulse.position / rates_hz[0]),
        duration=0.0,
        trial_type="catch" if pulse.catch else "pulse",
        condition=trial.condition,
        target_phase_deg=float(pulse.target_deg),
        trial=int(pulse.trial) + 1,
        train_pulse=int(pulse.train_pulse) + 1,
        marker_code=int(pulse.marker_code),
        estimated_phase_deg=float(pulse.estimated_deg),
        amplitude_uv=float(pulse.amplitude_uv),
        expected_error_deg=float(pulse.expected_error_deg),
        lateness_ms=float(1000 * pulse.lateness_s),
        write_ms=float(1000 * pulse.write_s),
        sample_age_ms=float(1000 * pulse.sample_age_s),
        wait_s=float(pulse.wait_s),
        long_wait=int(pulse.long_wait),
        confirmation=confirmation,
        lsl_time_s=float(pulse.landed_s),
        aux_onset=float(pulse.aux_position / rates_hz[-1]),
        block=trial.block,
        delay_ms=float(1000 * pulse.delay_s),
        planned_trial=float(trial.planned + 1),
    )


def tsv_line(cells: Sequence[object]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells)
    return text.getvalue()


def number_cell(value: float, decimals: int = 3) -> str:
    if not math.isfinite(value):
        return MISSING
    text = f"{value:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def text_cell(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. A plain number stays bare."""
    return f"'{text}" if _FORMULA.match(text) else text


def format_row(row: PulseRow) -> str:
    cells = zip(COLUMNS, astuple(row), strict=True)
    return tsv_line(
        [
            number_cell(value, _DECIMALS.get(name, 3))
            if isinstance(value, float)
            else text_cell(str(value))
            for name, value in cells
        ]
    )


def read_table(path: Path, row_type: Any, *, escaped: bool = True) -> list[Any]:
    """Read a table of ours into dataclasses, leaving out a last line that a kill cut short."""
    try:
        whole_lines = path.read_bytes().rpartition(b"\n")[0].decode("utf-8-sig")
        return [
            row_type(
                **{
                    field.name: _cell(row[field.name], field.type, escaped)
                    for field in fields(row_type)
                    if field.name in row or field.default is NO_DEFAULT  # older formats lack some
                }
            )
            for row in csv.DictReader(io.StringIO(whole_lines), delimiter="\t")
        ]
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as problem:
        raise EegtrigdError(
            f"{path} cannot be read ({problem!r}). Use the file as eegtrigd wrote it."
        ) from problem


def _cell(text: str, kind: Any, escaped: bool) -> Any:
    if kind is str and escaped and _FORMULA.match(text):
        return text.removeprefix("'")
    return math.nan if kind is float and text == MISSING else kind(text)
