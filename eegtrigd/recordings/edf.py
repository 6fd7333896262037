"""Reads EDF, EDF+ and BDF files.

mne is not used, because it would resample mixed rates piece by piece, and splice pauses.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegtrigd.config.stream import Stream
from eegtrigd.recordings.corrections import rename_if_needed
from eegtrigd.recordings.recording import (
    Annotation,
    Recording,
    UnreadableError,
    decoded,
    mapped,
    number,
)
from eegtrigd.sources.channels import MICROVOLTS, microvolts_in
from eegtrigd.sources.suitability import columns_of

_BLOCK = 256  # the size in bytes of the file's header, and of each signal's
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)  # the width of each field, in bytes
# An annotation's onset and, optionally, its duration.
_TIMING = re.compile(r"([-+][\d.,]+)(?:\x15([\d.,]*))?")

_ROUNDED_START_S = 0.0011  # some writers give a record's start in whole milliseconds


class EdfSignal(NamedTuple):
    """One signal as the header describes it, and where it lies in each record."""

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
    """The signals and the layout of a file. A record holds `record_s` of every signal."""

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
    if not record_s or all(signal.is_annotations or not signal.samples for signal in signals):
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
    """Yield the signals from the header's table, which lists each field for all signals in turn."""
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
        # Either range may be empty, which gives no usable gain.
        gain = (high - low) / (high_count - low_count) if high_count != low_count else math.nan
        if gain == 0:
            gain = math.nan
        yield EdfSignal(label, unit, gain, low - gain * low_count, int(samples), first_byte)
        first_byte += sample_bytes * int(samples)


def _text(field: bytes) -> str:
    return decoded(field.partition(b"\0")[0]).strip()


def annotations_in(data: bytes) -> Iterator[Annotation]:
    """Yield the annotations of one record, in the file's own time.

    The annotation that gives the record's start has an empty name.
    """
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


class EdfRecording(Recording):
    """Some signals of an EDF or BDF file, read at the rate of the fastest among them."""

    def __init__(self, path: Path, header: EdfHeader, signals: Sequence[EdfSignal]) -> None:
        self._path, self._header, self._signals = path, header, signals
        self.record_samples = max(signal.samples for signal in signals)
        super().__init__(
            [signal.label for signal in signals],
            self.record_samples / header.record_s,
            self.record_samples * header.records,
        )
        self.state_units([signal.unit for signal in signals])

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        records = _records(self._path, self._header)
        values = np.empty((stop - start, len(columns)))
        for index, column in enumerate(columns):
            signal = self._signals[column]
            positions = np.arange(start, stop) * signal.samples / self.record_samples
            first = int(positions[0]) // signal.samples
            last = math.ceil(positions[-1]) // signal.samples
            counts = _counts(records[first : last + 1], signal, self._header.sample_bytes)
            positions -= first * signal.samples
            if signal.samples < self.record_samples and self.units[column] == MICROVOLTS:
                counts = np.interp(positions, np.arange(len(counts)), counts)
            else:  # at the full rate, or no voltage: a code must not be interpolated
                counts = counts[positions.astype(int)]
            values[:, index] = signal.gain * counts + signal.offset
        return values


def _records(path: Path, header: EdfHeader) -> np.ndarray:
    return mapped(path, np.uint8, header.header_bytes, (header.records, header.record_bytes))


def _bytes_of(records: np.ndarray, signal: EdfSignal, sample_bytes: int) -> np.ndarray:
    return records[:, signal.first_byte : signal.first_byte + sample_bytes * signal.samples]


def _counts(records: np.ndarray, signal: EdfSignal, sample_bytes: int) -> np.ndarray:
    """Return a signal's signed counts in these records, from 2 bytes each or, in BDF, 3."""
    words = np.zeros((len(records) * signal.samples, 4), np.uint8)
    words[:, -sample_bytes:] = _bytes_of(records, signal, sample_bytes).reshape(-1, sample_bytes)
    return words.view("<i4")[:, 0] >> 8 * (4 - sample_bytes)


def open_edf(path: Path, stream: Stream, wanted: Sequence[str]) -> Recording:
    """Open a file at the rate of the `wanted` channels, or else at the commonest rate.

    Faster channels become the auxiliary stream.
    """
    header = read_header(path)
    signals = [signal for signal in header.signals if signal.samples and not signal.is_annotations]
    labels, warnings = rename_if_needed([signal.label for signal in signals], stream, wanted)
    signals = [signal._replace(label=label) for signal, label in zip(signals, labels, strict=True)]
    voltages = [signal for signal in signals if microvolts_in(signal.unit)] or signals
    usual, _ = Counter(signal.samples for signal in voltages).most_common(1)[0]
    samples = max((signals[at].samples for at in columns_of(wanted, labels)), default=usual)
    recording = EdfRecording(
        path, header, [signal for signal in signals if signal.samples <= samples]
    )
    recording.warnings += header.warnings + warnings
    if unscaled := [signal.label for signal in signals if math.isnan(signal.gain)]:
        recording.warnings.append(
            f"The header gives no usable range for {', '.join(unscaled)}, whose values therefore "
            "count as missing."
        )
    if header.records:
        _annotate(recording, _records(path, header), header)
    if faster := [signal for signal in signals if signal.samples > samples]:
        recording.aux = aux = EdfRecording(path, header, faster)
        aux.gaps = [(at * aux.record_samples // samples, lost_s) for at, lost_s in recording.gaps]
    return recording


def _annotate(recording: EdfRecording, records: np.ndarray, header: EdfHeader) -> None:
    """Add the file's events, and the pauses between its records, to the recording."""
    annotation_signals = [
        _bytes_of(records, signal, header.sample_bytes)
        for signal in header.signals
        if signal.is_annotations
    ]
    # A continuous file may carry a wall clock's jitter, so only a large jump counts there.
    least_s = max(0.5 / recording.rate_hz, _ROUNDED_START_S)
    if not header.is_discontinuous:
        least_s = max(least_s, header.record_s / 2)
    starts_s = np.zeros(header.records)
    events = []
    untimed = 0  # records that do not give their start
    for record in range(header.records):
        found = [
            event
            for signal_bytes in annotation_signals
            for event in annotations_in(signal_bytes[record].tobytes())
        ]
        events += [event for event in found if event.name]
        due_s = starts_s[record - 1] + header.record_s if record else 0.0
        is_timed = bool(found) and not found[0].name
        if not is_timed:
            untimed += 1
        starts_s[record] = found[0].onset_s if is_timed else due_s
        lost_s = float(starts_s[record] - due_s)
        if record and (abs(lost_s) if header.is_discontinuous else lost_s) > least_s:
            recording.gaps.append((record * recording.record_samples, max(lost_s, 0.0)))
        elif record and lost_s < -least_s:
            starts_s[record] = due_s
    if header.is_discontinuous and untimed:
        recording.warnings.append(
            f"The file is discontinuous (EDF+D), but {untimed} of its records do not say when "
            "they begin, so a pause before those cannot be seen."
        )
    starts_s = np.maximum.accumulate(starts_s)

    def without_pauses_s(time_s: float) -> float:
        """Convert the file's own time to the recording's, in which pauses take no time."""
        record = max(0, int(np.searchsorted(starts_s, time_s, "right")) - 1)
        within_s = min(max(0.0, float(time_s - starts_s[record])), header.record_s)
        return record * header.record_s + within_s

    for onset_s, duration_s, name in sorted(events):
        first_s, last_s = without_pauses_s(onset_s), without_pauses_s(onset_s + duration_s)
        if first_s < recording.duration_s:
            recording.events.append(Annotation(first_s, round(last_s - first_s, 9), name))
    recording.add_marked_breaks()
