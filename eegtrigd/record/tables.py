"""How tables are written as TSV, and read back."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import MISSING as NO_DEFAULT
from dataclasses import fields
from pathlib import Path
from typing import Any, get_type_hints

from eegtrigd.errors import EegtrigdError

MISSING = "n/a"


_FORMULA = re.compile(r"'*\s*(?![-+]?\d+(\.\d+)?$)[-=+@]")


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


def read_table(path: Path, row_type: Any, *, escaped: bool = True) -> list[Any]:
    """Read a table of ours into dataclasses, leaving out a last line that a kill cut short."""
    types = get_type_hints(row_type)
    try:
        whole_lines = path.read_bytes().rpartition(b"\n")[0].decode("utf-8-sig")
        return [
            row_type(
                **{
                    field.name: _cell(row[field.name], types[field.name], escaped)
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
