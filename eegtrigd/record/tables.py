"""How tables are written as TSV and read back, and the rows of timeline.tsv and markers.tsv."""

import csv
import io
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import MISSING as NO_DEFAULT
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.prefilter import decimation_for
from eegtrigd.errors import EegtrigdError

MISSING = "n/a"  # the cell of an unknown value

# Text that a spreadsheet would run: it begins with -, +, = or @, and is not a plain number. Leading
# apostrophes match too, so that escaping can be undone exactly.
_FORMULA = re.compile(r"'*\s*(?![-+]?\d+(\.\d+)?$)[-=+@]")

_TIMELINE_STEP_S = 0.1  # between the rows of timeline.tsv


def tsv_line(cells: Sequence[object]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells)
    return text.getvalue()


def number_cell(value: float, decimals: int = 3) -> str:
    """Return the number without trailing zeros, or n/a if it is not finite."""
    if not math.isfinite(value):
        return MISSING
    text = f"{value:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def text_cell(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. A plain number stays bare."""
    return f"'{text}" if _FORMULA.match(text) else text


def read_table(path: Path, row_type: Any, *, escaped: bool = True) -> list[Any]:
    """Read a session's table into dataclasses, leaving out a last line that a kill cut short.

    `escaped` says that its text was written with `text_cell`, as it is from format 2 on.
    """
    types = get_type_hints(row_type)
    try:
        with path.open(encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
            # Encoding a whole line raises if it is not UTF-8.
            whole_lines = (line for line in file if line.endswith("\n") and line.encode())
            return [
                row_type(
                    **{
                        field.name: _parse_cell(row[field.name], types[field.name], escaped)
                        for field in fields(row_type)
                        if field.name in row
                        or field.default is NO_DEFAULT  # older formats lack some
                    }
                )
                for row in csv.DictReader(whole_lines, delimiter="\t")
            ]
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as problem:
        raise EegtrigdError(
            f"{path} cannot be read ({problem!r}). Use the file as eegtrigd wrote it."
        ) from problem


def _parse_cell(text: str, kind: Any, escaped: bool) -> Any:
    if kind is str and escaped and _FORMULA.match(text):
        return text.removeprefix("'")
    if kind is str:
        return sys.intern(text)  # most cells repeat a few words
    return math.nan if kind is float and text == MISSING else kind(text)


@dataclass(frozen=True, slots=True)
class TimelineRow:
    """A row of timeline.tsv: the rhythm's power, its limits, and what held the pulses."""

    time_s: float  # as `onset` in pulses.tsv
    power_uv: float  # in the measure of `power_threshold`; NaN while the signal is bad
    lower_uv: float
    upper_uv: float  # NaN if there is no limit
    hold: str  # a name of engine.holds.Hold in lower case; "none" when free to fire
    gaps: int  # how often the stream's timing has broken so far
    rhythm: int = 1  # whose power this is, counted from 1; from format 3 on


TIMELINE_COLUMNS = [field.name for field in fields(TimelineRow)]


def timeline_lines(readings: Any, rate_hz: float) -> str:
    """Format those of the engine's `Reading` records that fall on the timeline's steps."""
    decimation = decimation_for(rate_hz)
    step = decimation * round(_TIMELINE_STEP_S * rate_hz / decimation)
    return "".join(
        tsv_line(
            [
                number_cell(reading["index"] / rate_hz),
                *(number_cell(reading[name]) for name in ("power_uv", "lower_uv", "upper_uv")),
                Hold(reading["hold"]).name.lower(),
                reading["gaps"],
                reading["rhythm"] + 1,
            ]
        )
        for reading in readings[np.flatnonzero(readings["index"] % step == 0)]
    )


@dataclass(frozen=True)
class MarkerRow:
    """A row of markers.tsv: one marker from another program's stream."""

    onset: float  # as in pulses.tsv
    stream: str
    text: str
    lsl_time_s: float


MARKER_COLUMNS = [field.name for field in fields(MarkerRow)]


def marker_line(row: MarkerRow) -> str:
    onset, lsl_time_s = number_cell(row.onset, 6), number_cell(row.lsl_time_s, 6)
    return tsv_line([onset, text_cell(row.stream), text_cell(row.text), lsl_time_s])
