"""Reads a plain table of coil positions, as a script or a spreadsheet saves it."""

import csv
import re
from collections.abc import Iterator

from eegtrigd.positions.samples import (
    CoilSample,
    SampleFile,
    number_in,
    refuse_other_units,
    refuse_too_many,
)

_MAX_PREAMBLE_LINES = 200
_COMMENT = re.compile(r'\s*"?(#(?!N/A)|//|%)')
_AXIS = re.compile(r"([xyz])[ _]*[(\[]?(?:mm)?[)\]]?")
_UNIT = re.compile(r"[(\[]?(mm|cm|m|(milli|centi)?met(re|er)s?|inch(es)?|-{3,})[)\]]?", re.I)
_KEYS = ("trial", "pulse")  # columns that can number the rows
_COLUMNS = (*"xyz", *_KEYS, "time_s", "target_error_mm")


def read_table(text: str) -> SampleFile:
    lines = text.split("\n")
    start, delimiter, header = _find_header(lines)
    if repeated := [name for name in _COLUMNS if header.count(name) > 1]:
        raise ValueError(f"it has two columns for {repeated[0]}. Remove one")
    for number, line in enumerate(lines, start=1):
        if number <= start or _COMMENT.match(line):
            refuse_other_units(line, f"line {number}")
    axes = [axis for axis in "xyz" if axis in header]
    key = next((name for name in _KEYS if name in header), None)
    samples: list[CoilSample] = []
    for location, cells in _rows(lines, start + 1, delimiter):
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise ValueError(
                f"{location} has {len(cells)} cells under {len(header)} column names. If the "
                "numbers have decimal commas, separate the columns with semicolons or tabs. If "
                "it is a remark, start it with #"
            )
        row = dict(zip(header, cells, strict=False))
        if all(_UNIT.fullmatch(row[axis]) for axis in axes):
            for axis in axes:
                refuse_other_units(row[axis], location)
            continue
        refuse_too_many(len(samples) + 1)
        samples.append(
            CoilSample(
                location,
                tuple(number_in(row[axis], location) for axis in axes),
                time_s=number_in("" if key else row.get("time_s", ""), location),
                number=number_in(row[key] if key else "", location),
                target_error_mm=number_in(row.get("target_error_mm", ""), location),
            )
        )
    if not samples:
        raise ValueError("it needs a line of column names, and then a row for each pulse")
    return SampleFile("table", samples, numbered_by=key)


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the index of the line that names x and y, its delimiter and its names."""
    top = list(enumerate(lines[:_MAX_PREAMBLE_LINES]))
    # numpy writes its header as a comment, so comments are tried too, the last one first.
    comments = [(index, line.lstrip("#/% ")) for index, line in top if _COMMENT.match(line)]
    plain = [(index, line) for index, line in top if line.strip() and not _COMMENT.match(line)]
    for delimiters in ("\t;,|", " "):  # spaces last: a title can have the words x and y in it
        for index, line in (*plain, *reversed(comments)):
            for delimiter in delimiters:
                names = [_name(cell) for cell in _cells(line, delimiter)]
                if "x" in names and "y" in names and not _is_title(lines[index + 1 :]):
                    return index, delimiter, _trimmed(names)
    if not plain:
        raise ValueError("it needs a line of column names, and then a row for each pulse")
    raise ValueError(
        f"it needs the columns x_mm and y_mm, but begins with {plain[0][1][:200]!r}. Of "
        "navigators' own files, Brainsight's text export and Localite's trigger markers are read"
    )


def _is_title(below: list[str]) -> bool:
    """Return whether a header follows, so that the line above is a title such as `Coil, x, y`."""
    following = next((line for line in below if line.strip() and not _COMMENT.match(line)), "")
    return any({"x", "y"} <= set(map(_name, _cells(following, one))) for one in "\t;,|")


def _name(cell: str) -> str:
    """Return a column's name in lower case, with `X (mm)` and the like reduced to `x`."""
    name = cell.lower()
    return axis[1] if (axis := _AXIS.fullmatch(name)) else name


def _trimmed(names: list[str]) -> list[str]:
    """Return the names without the empty ones at the end."""
    return names if names[-1] else _trimmed(names[:-1])


def _cells(line: str, delimiter: str) -> list[str]:
    text = line.strip() if delimiter == " " else line
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the location and the cells of each row that is neither empty nor a comment."""
    body = ("" if _COMMENT.match(line) else line for line in lines[start:])
    reader = csv.reader(
        ((line.strip() if delimiter == " " else line) + "\n" for line in body),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield f"line {start + reader.line_num}", cells
