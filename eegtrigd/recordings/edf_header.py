"""The header and the annotations of EDF, EDF+ and BDF files (edfplus.info/specs)."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from eegtrigd.recordings.reading import UnreadableError, decoded, number
from eegtrigd.recordings.recording import Annotation

_BLOCK = 256  # bytes: the file's header, and then each signal's
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)  # widths in bytes
_TIMING = re.compile(r"([-+][\d.,]+)(?:\x15([\d.,]*))?")


class EdfSignal(NamedTuple):
    label: str
    unit: str
    gain: float  # from a count to the unit; NaN if the header's ranges give none
    offset: float
    samples: int  # in each record
    first_byte: int  # within a record

    @property
    def is_annotations(self) -> bool:
        return self.label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS")


class EdfHeader(NamedTuple):
    signals: list[EdfSignal]
    sample_bytes: int
    header_bytes: int
    record_bytes: int
    record_s: float
    records: int  # the whole ones that the file holds
    is_discontinuous: bool
    warnings: list[str]


def read_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        head = file.read(_BLOCK)
        count, record_s = number(_text(head[252:256])), number(_text(head[244:252]))
        if not (count >= 1 and record_s >= 0):
            raise UnreadableError("it does not begin with an EDF or BDF header")
        table = file.read(_BLOCK * int(count))
    if len(table) < _BLOCK * int(count):
        raise UnreadableError("it ends within its header")
    sample_bytes = 3 if head.startswith(b"\xff") else 2
    signals = list(_signals(table, int(count), sample_bytes))
    if not record_s or all(one.is_annotations or not one.samples for one in signals):
        raise UnreadableError("it holds annotations only")
    record_bytes = sample_bytes * sum(signal.samples for signal in signals)
    header_bytes = _BLOCK + len(table)
    records, rest = divmod(path.stat().st_size - header_bytes, record_bytes)
    warnings = []
    if rest or records != number(_text(head[236:244])):
        warnings.append(
            "The file's length is not what its header states: it was not closed, or was cut "
            f"short. The {records * record_s:g} s that are whole were read."
        )
    is_discontinuous = head[193:197] == b"DF+D"
    return EdfHeader(
        signals,
        sample_bytes,
        header_bytes,
        record_bytes,
        record_s,
        records,
        is_discontinuous,
        warnings,
    )


def _signals(table: bytes, count: int, sample_bytes: int) -> Iterator[EdfSignal]:
    columns, start = [], 0
    for width in _SIGNAL_FIELDS:
        columns.append([_text(table[start + width * at :][:width]) for at in range(count)])
        start += width * count
    first_byte = 0
    for label, _, unit, *ranges, _, stated_samples, _ in zip(*columns, strict=True):
        low, high, low_count, high_count = map(number, ranges)
        samples = number(stated_samples)
        if not (samples >= 0 and samples.is_integer()):
            raise UnreadableError(f"its header gives no number of samples for channel {label!r}")
        gain = (high - low) / (high_count - low_count or math.nan) or math.nan
        yield EdfSignal(label, unit, gain, low - gain * low_count, int(samples), first_byte)
        first_byte += sample_bytes * int(samples)


def _text(field: bytes) -> str:
    return decoded(field.partition(b"\0")[0]).strip()


def annotations_in(data: bytes) -> Iterator[Annotation]:
    """Yield those of one record, in the file's own time. The record's start has no name."""
    for entry in filter(None, data.split(b"\0")):
        first, *texts = decoded(entry).split("\x14")
        timing, previous = _TIMING.fullmatch(first), first
        for text in texts[:-1]:
            if not previous and _TIMING.fullmatch(text):  # Nihon Kohden leaves out the zero byte
                timing = _TIMING.fullmatch(text)
            elif timing and math.isfinite(onset_s := number(timing[1])):
                duration_s = number(timing[2] or "0")
                yield Annotation(onset_s, duration_s if duration_s > 0 else 0.0, text)
            previous = text
