"""What every file of positions is read into, and the text handling that their readers share.

Readers raise ValueError with the cause and the remedy.
"""

import codecs
import math
import re
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from eegtrigd.record.columns import PulseRow

MAX_SAMPLES = 50_000
_START_BYTES = 1_000_000  # they tell what kind of file it is
_EMPTY = ("", "n/a", "na", "nan", "#n/a", "null", "(null)", "none")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
# Without a byte order mark, UTF-16 shows by the zero in every other byte.
_ZEROS_OF_UTF_16 = {rb"([^\0]\0){4}": "utf-16-le", rb"(\0[^\0]){4}": "utf-16-be"}


@dataclass(frozen=True)
class CoilSample:
    """One pose of the coil. What the file does not say is NaN."""

    location: str  # where the sample is in the file, such as "line 12"
    position_mm: tuple[float, ...]
    time_s: float = math.nan  # on the navigator's clock
    number: float = math.nan  # of its pulse or trial
    target: str = ""  # the name of the navigator's target
    target_error_mm: float = math.nan
    tilt_deg: float = math.nan
    twist_deg: float = math.nan


@dataclass(frozen=True)
class SampleFile:
    """The samples of one file of coil positions, whatever its format."""

    kind: str  # "Brainsight", "Localite" or "table"
    samples: list[CoilSample]
    coordinate_system: str = ""
    numbered_by: str | None = None  # "pulse" or "trial"


class PulsedTrial(Protocol):
    """The attributes of a trial that are needed to find its sample."""

    @property
    def first(self) -> PulseRow: ...
    @property
    def last(self) -> PulseRow: ...
    @property
    def pulse_number(self) -> int | None: ...
    @property
    def folder_index(self) -> int: ...


def read_text(path: Path, limit_mb: Callable[[str], int]) -> str:
    """Return the file's text with plain line ends, whichever program saved it.

    `limit_mb` gives the largest size for a file that begins with some text.
    """
    if stat.S_ISCHR(path.stat().st_mode):  # opening a serial port can fire a pulse
        raise ValueError("it is a device. Give the navigator's export or a table")
    with path.open("rb") as file:
        data = file.read(_START_BYTES)
        most_mb = limit_mb(_plain(_decode(data, "ignore")))
        if path.stat().st_size <= most_mb * 10**6:
            data += file.read(most_mb * 10**6)  # a pipe states no size
    if max(len(data), path.stat().st_size) > most_mb * 10**6:
        raise ValueError(
            f"the file is over {most_mb} MB. Give one row for each pulse, without EMG traces"
        )
    return _plain(_decode(data, "strict"))


def _plain(text: str) -> str:
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return re.sub(r"\r+\n?", _line_ends, text)


def _line_ends(found: re.Match[str]) -> str:
    return "\n" if found[0].endswith("\n") else "\n" * len(found[0])


def refuse_too_many(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"it has over {MAX_SAMPLES} samples. Give one for each pulse, not a log")


def _decode(data: bytes, errors: str) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors)
    for zeros, encoding in _ZEROS_OF_UTF_16.items():
        if re.match(zeros, data):
            return data.decode(encoding, errors)
    if data.startswith(b"PK\x03\x04") or b"\0" in data:
        raise ValueError("it is a workbook or another binary file. Save it as CSV")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _EMPTY


def number_in(cell: str, location: str) -> float:
    """Return a cell's number, with either decimal mark, or NaN if the cell says it has none."""
    if is_missing(cell):
        return math.nan
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError(f"{location} has {cell[:40]!r} where a plain number belongs")
    return value


def refuse_other_units(remark: str, location: str) -> None:
    """Raise if a title, comment or unit cell says that lengths are not in millimetres."""
    other = r"(cm|m|centimet(?:re|er)s?|met(?:re|er)s?|inch(?:es)?)"
    if stated := re.search(rf"(?:^|\bunits?\W+|\bin |[(\[]){other}\b(?![./])", remark, re.I):
        raise ValueError(f"{location} gives the unit as {stated[1]}. Convert them to millimetres")
