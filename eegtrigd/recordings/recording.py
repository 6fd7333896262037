"""What every recording offers, and what the readers of all formats share."""

import codecs
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.channels import MICROVOLTS, is_unstated, read_unit

# The annotations with which BrainVision, EEGLAB and mne mark a break in the recording.
_BREAKS = {"new segment", "boundary", "edge boundary", "bad boundary", "bad_acq_skip"}
# mne's filters skip what has this annotation, and its epochs leave it out.
NOT_ACQUIRED = "BAD_ACQ_SKIP"
VALUES_AT_ONCE = 1_000_000  # to read in one piece, counting all channels


class Annotation(NamedTuple):
    """An annotation or marker. Its onset is its sample's index over the rate."""

    onset_s: float
    duration_s: float
    name: str


class Recording(ABC):
    """Channels at one rate, read piece by piece."""

    def __init__(self, labels: Sequence[str], rate_hz: float, samples: int) -> None:
        self.labels = list(labels)
        self.rate_hz = float(rate_hz)
        self.samples = int(samples)
        # (first sample after it, seconds lost). The seconds are 0 where the file does not say.
        self.gaps: list[tuple[int, float]] = []
        self.events: list[Annotation] = []
        # A second stream, which keeps in step across gaps, and the onset of its first sample.
        self.aux: Recording | None = None
        self.aux_start_s = 0.0
        # What was assumed or corrected, for the user to read.
        self.warnings: list[str] = []
        self.scales_to_uv = np.ones(len(self.labels))
        # The units that `read` returns: microvolts, or the stated unit if that is no voltage.
        self.units = [MICROVOLTS] * len(self.labels)
        self.unstated: list[int] = []  # the columns that are only assumed to be microvolts

    def state_units(self, stated: Sequence[str]) -> None:
        """Set each channel's unit and scale from the unit as the file spells it."""
        self.units, factors = map(list, zip(*map(read_unit, stated), strict=True))
        self.scales_to_uv = np.array(factors)
        self.unstated = [column for column, unit in enumerate(stated) if is_unstated(unit)]

    def add_marked_breaks(self) -> None:
        """Add a gap for each event that marks a break in the recording."""
        breaks = {
            math.ceil(event.onset_s * self.rate_hz - 0.25): 0.0  # EEGLAB marks the half sample
            for event in self.events
            if _BREAKS.intersection(event.name.lower().split("/"))
        }
        # BrainVision also opens a file with such a mark, on its first or second sample.
        inner = {sample: lost_s for sample, lost_s in breaks.items() if 1 < sample < self.samples}
        self.gaps = sorted((inner | dict(self.gaps)).items())

    @property
    def duration_s(self) -> float:
        return self.samples / self.rate_hz

    def read(self, start: int, stop: int, columns: Sequence[int] | None = None) -> np.ndarray:
        """Return float64 microvolts, (samples, columns). The range is cut to what exists."""
        picked = np.arange(len(self.labels)) if columns is None else np.asarray(columns, int)
        start, stop = max(int(start), 0), min(int(stop), self.samples)
        if stop <= start or not picked.size:
            return np.empty((max(stop - start, 0), picked.size))
        values = self._read_values(start, stop, picked)
        return np.multiply(values, self.scales_to_uv[picked], order="C")

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the whole recording in small pieces, each with the index of its first sample."""
        step = max(VALUES_AT_ONCE // len(self.labels), 1)
        for start in range(0, self.samples, step):
            yield start, self.read(start, start + step)

    @abstractmethod
    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        """Return (samples, columns) in the unit that `scales_to_uv` converts from."""


class ArrayRecording(Recording):
    """A recording in memory. `data_uv` is (samples, channels)."""

    def __init__(self, data_uv: np.ndarray, labels: Sequence[str], rate_hz: float) -> None:
        if data_uv.ndim != 2 or data_uv.shape[1] != len(labels):
            raise ValueError(f"data_uv must be (samples, {len(labels)}), not {data_uv.shape}")
        super().__init__(labels, rate_hz, len(data_uv))
        self._data_uv = data_uv

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self._data_uv[start:stop, columns]


def add_missing_spans(spans: list[range], start: int, values_uv: np.ndarray) -> None:
    """Extend `spans` by a piece's samples that have no value in any channel, as lost packets do."""
    edges = np.flatnonzero(np.diff(np.isnan(values_uv).all(axis=1), prepend=False, append=False))
    for first, stop in (start + edges).reshape(-1, 2).tolist():
        spans.append(range(spans.pop().start if spans and spans[-1].stop == first else first, stop))


class UnreadableError(Exception):
    """A file is not what its name says. The text is the cause, to follow `it cannot be read:`."""


def decoded(data: bytes) -> str:
    """Decode text as UTF-16 or UTF-8, or else in the code page of Western Windows."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def number(text: str) -> float:
    """Parse a number that may have a decimal comma. Return NaN if it is no finite number."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def beside(path: Path, name: str) -> Path | None:
    """Return the file of that name in the folder of `path`, or None.

    The case of the name may differ, since it did not matter on Windows.
    """
    if (path.parent / name).is_file():
        return path.parent / name
    alike = (entry for entry in sorted(path.parent.iterdir()) if entry.name.lower() == name.lower())
    return next(filter(Path.is_file, alike), None)


def mapped(path: Path, dtype: DTypeLike, offset: int, shape: tuple[int, int]) -> np.ndarray:
    """Map a file's values into memory without reading them.

    Map the file anew for each piece that is read, so that no piece stays in memory.
    """
    try:
        return np.memmap(path, dtype, "r", offset, shape)
    except (OSError, ValueError) as error:
        raise EegtrigdError(
            f"{path} was moved or cut short while it was being read. Put it back, and start again."
        ) from error
