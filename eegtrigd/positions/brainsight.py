"""Brainsight's text export: sections of tab-separated rows, each under a `#` line of names."""

import math
import re

from eegtrigd.positions.samples import (
    CoilSample,
    SampleFile,
    is_missing,
    number_in,
    refuse_other_units,
    refuse_too_many,
)

_LOCATION = ("Loc. X", "Loc. Y", "Loc. Z")
_TIME = re.compile(r"(\d{1,2}):(\d\d):(\d\d[.,]\d+)")
_DAY_S = 86_400


def is_brainsight(text: str) -> bool:
    mark = r'^"?# ?(Sample Name"?\t|Target Name"?\t|Created by: Brainsight)'
    return bool(re.search(mark, text, re.MULTILINE))


def read_brainsight(text: str) -> SampleFile:
    names: list[str] = []
    samples = []
    system = ""
    days: dict[str, int] = {}  # dates are numbered as they come, so any spelling will do
    for number, found in enumerate(re.finditer(".*\n?", text), start=1):
        location = f"line {number}"
        cells = [cell.strip().strip('"') for cell in found[0].split("\t")]
        if cells[0].startswith("#") and (heading := _heading(cells)):
            names = heading
        elif cells[0].startswith("#") and not any(cells[1:]):
            key, _, value = cells[0].lstrip("# ").partition(":")
            if key.lower() == "coordinate system":
                system = value.strip()
            elif key.lower() == "units":
                refuse_other_units(value.strip(), location)
        elif any(cells) and names and names[0] == "Sample Name":
            row = dict(zip(names, cells, strict=False))
            if absent := [name for name in (*_LOCATION, "Time") if name not in row]:
                remedy = "It is cut short" if absent[0] in names else "Export with that column"
                raise ValueError(f"{location} has no {absent[0]}. {remedy}")
            day = days.setdefault(row.get("Date", ""), len(days))
            samples.append(_sample(row, day, location))
            refuse_too_many(len(samples))
    if not samples:
        raise ValueError("this Brainsight file has no samples. Export it again with its samples")
    return SampleFile("Brainsight", samples, system)


def _heading(cells: list[str]) -> list[str]:
    """Return a section's column names, or nothing for a remark or a sample called `#3`."""
    first = cells[0].lstrip("# ")
    return [first, *cells[1:]] if first.endswith(" Name") and ":" not in first else []


def _sample(row: dict[str, str], day: int, location: str) -> CoilSample:
    def number(name: str) -> float:
        return number_in(row.get(name, ""), location)

    target = row.get("Assoc. Target", "")
    # Target Error is preferred: Dist. to Target includes the depth of a target in the cortex.
    error_mm = number("Target Error" if "Target Error" in row else "Dist. to Target")
    return CoilSample(
        location,
        tuple(map(number, _LOCATION)),
        day * _DAY_S + _time_of_day_s(row["Time"], location),
        target="" if is_missing(target) else target,
        target_error_mm=error_mm,
        tilt_deg=number("Angular Error"),
        twist_deg=number("Twist Error"),
    )


def _time_of_day_s(cell: str, location: str) -> float:
    if is_missing(cell):
        return math.nan
    if not (time := _TIME.fullmatch(cell)):
        raise ValueError(
            f"{location} has the time {cell[:40]!r}, not one like 11:48:47.502. A spreadsheet "
            "shortens times: use the file as Brainsight wrote it"
        )
    return 3600 * int(time[1]) + 60 * int(time[2]) + number_in(time[3], location)
