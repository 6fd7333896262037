"""What the readers of all formats share: text and numbers as programs write them, and files."""

import codecs
import math
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from eegtrigd.errors import EegtrigdError


class UnreadableError(Exception):
    """A file is not what its name says. The text is the cause, to follow `it cannot be read:`."""


def decoded(data: bytes) -> str:
    """Return text that is Unicode, or else in the code page of Western Windows."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def number(text: str) -> float:
    """Return a number that may have a decimal comma, or NaN."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def beside(path: Path, name: str) -> Path | None:
    """Return the file of that name in the same folder. On Windows, its case did not matter."""
    if (path.parent / name).is_file():
        return path.parent / name
    alike = (one for one in sorted(path.parent.iterdir()) if one.name.lower() == name.lower())
    return next(filter(Path.is_file, alike), None)


def mapped(path: Path, dtype: DTypeLike, offset: int, shape: tuple[int, int]) -> np.ndarray:
    """Return a file's values without reading them. Map anew for each piece, to keep none."""
    try:
        return np.memmap(path, dtype, "r", offset, shape)
    except (OSError, ValueError) as error:
        raise EegtrigdError(
            f"{path} was moved or cut short while it was being read. Put it back, and start again."
        ) from error
