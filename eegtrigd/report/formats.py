"""How the report's figures are written as JSON and TSV, and how they reach the disk."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtrigd.errors import EegtrigdError
from eegtrigd.record.tables import MISSING, number_cell, text_cell, tsv_line

FORMAT_VERSION = 3
PAGE = "report.html"
DATA_FOLDER = "report"

Rows = Iterator[Sequence[object]]  # the first row holds the columns' names


def json_text(value: Any) -> str:
    return json.dumps(_plain(value), indent=1, ensure_ascii=False) + "\n"


def tsv_text(rows: Iterable[Sequence[object]]) -> str:
    return "".join(tsv_line([_cell(value) for value in row]) for row in rows)


def rows_of(frame: pd.DataFrame) -> Rows:
    yield list(frame.columns)
    yield from frame.itertuples(index=False, name=None)


def save(folder: Path, page: str, data: dict[str, str]) -> Path:
    """Write a page and the files behind it over any earlier ones, and return the page's path."""
    try:
        (folder / DATA_FOLDER).mkdir(parents=True, exist_ok=True)
        for name, text in data.items():
            _replace(folder / DATA_FOLDER / name, text)
        _replace(folder / PAGE, page)
    except OSError as error:
        raise EegtrigdError(
            f"The report cannot be written to {folder}: {error.strerror}. Make room there or "
            "get permission, or name another folder with --out."
        ) from error
    return folder / PAGE


def _replace(path: Path, text: str) -> None:
    """Write a file under a temporary name and then rename it, so that it is never half written."""
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.write_text(text, "utf-8", errors="replace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    """Return what strict JSON can hold: null in place of NaN."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        is_tiny = 0 < abs(float(value)) < 1e-4  # a p-value must not become 0
        return f"{value:.3g}" if is_tiny else number_cell(float(value), 6)
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str):
        return text_cell(value)
    return MISSING if value is None else value
