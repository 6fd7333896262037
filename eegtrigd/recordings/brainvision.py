"""Reads BrainVision recordings.

mne is not used, because it refuses a recording for a flaw in any part, even in its comments.
"""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from eegtrigd.recordings.recording import (
    Annotation,
    Recording,
    UnreadableError,
    beside,
    decoded,
    mapped,
    number,
)
from eegtrigd.small_files import read_small
from eegtrigd.sources.stamps import SampleTimes, StampFile

# The groups are a marker's type, description, position and length.
_MARKER = re.compile(r"mk\d+\s*=([^,]*),([^,]*),\s*(\d+)\s*(?:,\s*(\d*)\s*(?:,.*)?)?", re.I)

_MAX_HEADER_MB, _MAX_MARKERS_MB = 2, 50
_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_BINARY, _ASCII = "binary infos", "ascii infos"  # sections of the header


class VhdrChannel(NamedTuple):
    """One channel as the header describes it."""

    label: str
    resolution: float  # the size of one count, in the unit
    unit: str


class VhdrHeader:
    """The entries of a .vhdr or .ahdr file, and the files that it names. Keys match in any case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._sections: dict[str, dict[str, str]] = {}
        entries: dict[str, str] = {}
        for line in map(str.strip, decoded(read_small(path, _MAX_HEADER_MB)).splitlines()):
            if line.lower() == "[comment]":  # free text from here on
                break
            if line.startswith("["):
                entries = self._sections.setdefault(line.strip("[]").lower(), {})
            elif "=" in line and not line.startswith(";"):
                key, _, value = line.partition("=")
                entries[key.strip().lower()] = value.strip()
        if "common infos" not in self._sections:
            raise UnreadableError("it is not a BrainVision header")

    def text(self, key: str, default: str = "", section: str = "common infos") -> str:
        return self._sections.get(section, {}).get(key.lower()) or default

    def number(self, key: str, default: str = "", section: str = "common infos") -> float:
        """Return an entry as a number, or raise UnreadableError.

        The number must be positive. It may also be zero if the entry has a default.
        """
        value = number(self.text(key, default, section))
        if not (value >= 0 if default else value > 0):
            raise UnreadableError(f"its header gives no usable {key}")
        return value

    def channels(self) -> list[VhdrChannel]:
        return [self._channel(at + 1) for at in range(int(self.number("NumberOfChannels")))]

    def _channel(self, position: int) -> VhdrChannel:
        entry = self.text(f"Ch{position}", section="channel infos")
        if not entry:
            raise UnreadableError(f"its header does not describe channel {position}")
        label, _, resolution, unit, further, *_ = map(str.strip, f"{entry},,,,".split(","))
        if re.fullmatch(r"-?\d+", resolution) and re.fullmatch(r"\d+([eE][-+]?\d+)?", unit):
            resolution, unit = f"{resolution}.{unit}", further  # a decimal comma
        if not abs(step := number(resolution or "1")) > 0:
            raise UnreadableError(f"its header gives no usable resolution for channel {position}")
        return VhdrChannel(label.replace(r"\1", ","), step, unit or "uV")

    def companion(self, key: str, *endings: str) -> Path | None:
        """Return the file that `key` names, or else one with the header's own stem, or None.

        Files are often renamed together without the header being edited.
        """
        named = self.text(key).replace("$b", self.path.stem)
        name = PureWindowsPath(named).name
        if name and (found := beside(self.path, named) or beside(self.path, name)):
            return found
        for ending in endings:
            if found := beside(self.path, self.path.stem + ending):
                if name:
                    self.warnings.append(f"{name} is not there, so {found.name} was read instead.")
                return found
        return None

    def events(self, rate_hz: float) -> list[Annotation]:
        """Return the markers of the .vmrk file, and warn of any that cannot be read."""
        path = self.companion("MarkerFile", ".vmrk", ".amrk")
        if path is None:
            if named := self.text("MarkerFile"):
                self.warnings.append(
                    f"{named} is not there, so the recording's markers and pauses are unknown. "
                    "Put it beside the header."
                )
            return []
        *lines, last = decoded(read_small(path, _MAX_MARKERS_MB)).replace("\r", "\n").split("\n")
        # A writer that was killed can leave half a marker, whose position may lack digits.
        # Such a line is cut to "Mk", so that it counts as unreadable.
        lines.append(last if last.count(",") >= 3 else last[:2])
        found = [_MARKER.fullmatch(line.strip()) for line in lines if line[:2].lower() == "mk"]
        if damaged := found.count(None):
            self.warnings.append(f"{damaged} of the markers in {path.name} cannot be read.")
        return [
            Annotation(
                max(0, int(match[3]) - 1) / rate_hz,
                int(match[4] or 0) / rate_hz,
                f"{match[1]}/{match[2]}".replace(r"\1", ","),
            )
            for match in filter(None, found)
        ]


class BrainVisionRecording(Recording):
    """A BrainVision recording, binary or text, stored sample by sample or channel by channel."""

    def __init__(self, path: Path) -> None:
        header = VhdrHeader(path)
        channels = header.channels()
        rate_hz = 1e6 / header.number("SamplingInterval")
        if header.text("DataType", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise UnreadableError("it holds spectra, not samples")
        data_path = header.companion("DataFile", ".eeg", ".dat")
        if data_path is None:
            name = header.text("DataFile", f"{path.stem}.eeg")
            raise UnreadableError(f"its samples belong in {name}, which is not beside it")
        self._path = data_path
        self._by_channel = header.text("DataOrientation").upper() == "VECTORIZED"
        # A V-Amp's data file has one more channel than its .ahdr header lists.
        self._stored_channels = len(channels) + (path.suffix.lower() == ".ahdr")
        self._table: np.ndarray | None = None
        if header.text("DataFormat", "BINARY").upper() == "BINARY":
            samples, whole = self._measure(header, self._stored_channels)
        else:
            self._table = self._read_table(header, len(channels))
            samples, whole = self._table.shape
        channels = channels[:whole]
        super().__init__([channel.label for channel in channels], rate_hz, samples)
        self._resolutions = np.array([channel.resolution for channel in channels])
        self.state_units([channel.unit for channel in channels])
        self.events = [
            event
            for event in sorted(header.events(rate_hz), key=lambda event: event.onset_s)
            if event.onset_s < self.duration_s and (event.onset_s or event.name != "New Segment/")
        ]
        self.warnings += header.warnings
        self.add_marked_breaks()
        self.times = self._session_times(path.with_suffix(".stamps"))

    def _measure(self, header: VhdrHeader, channels: int) -> tuple[int, int]:
        """Read a binary file's layout. Return how many samples and channels it holds whole."""
        kind = header.text("BinaryFormat", "INT_16", _BINARY).upper()
        if kind not in _TYPES:
            raise UnreadableError(f"its BinaryFormat is not one of {', '.join(_TYPES)}")
        if any(header.number(key, "0", _BINARY) for key in ("SegmentHeaderSize", "ChannelOffset")):
            raise UnreadableError("it has headers among its samples")
        is_big = header.text("UseBigEndianOrder", section=_BINARY).upper() == "YES"
        self._dtype = np.dtype((">" if is_big and "INT" in kind else "<") + _TYPES[kind])
        self._offset = int(header.number("DataOffset", "0", _BINARY))
        trailer = int(header.number("TrailerSize", "0", _BINARY))
        size = max(0, self._path.stat().st_size - self._offset - trailer)
        samples, rest = divmod(size, channels * self._dtype.itemsize)
        stated = int(header.number("DataPoints", "0"))
        if not rest and stated <= samples:
            return (stated if self._by_channel and stated else samples), channels
        if not self._by_channel:
            header.warnings.append(f"{self._path.name} was cut short. What is whole was read.")
            return samples, channels
        whole = min(channels, size // (stated * self._dtype.itemsize)) if stated else 0
        if not whole:
            raise UnreadableError(
                f"{self._path.name} holds channel after channel, and is cut short"
            )
        if whole < channels:
            header.warnings.append(f"{self._path.name} was cut short after channel {whole}.")
        return stated, whole

    def _read_table(self, header: VhdrHeader, channels: int) -> np.ndarray:
        """Read a text file whole, as (samples, channels)."""
        lines = decoded(self._path.read_bytes()).splitlines()
        lines = lines[int(header.number("SkipLines", "0", _ASCII)) :]
        skipped = int(header.number("SkipColumns", "0", _ASCII))
        separator = "," if header.text("DecimalSymbol", ".", _ASCII) == "." else ";"
        rows = [
            np.array([number(cell) for cell in line.replace(separator, " ").split()[skipped:]])
            for line in filter(str.strip, lines)
        ]
        if len(rows) > 1 and len(rows[-1]) < len(rows[0]) and not self._by_channel:
            header.warnings.append(f"{self._path.name} was cut short. What is whole was read.")
            rows.pop()
        widths = set(map(len, rows))
        if len(widths) != 1 or (len(rows) if self._by_channel else widths.pop()) != channels:
            raise UnreadableError(f"{self._path.name} is not a table of {channels} channels")
        return np.array(rows).T if self._by_channel else np.array(rows)

    def _session_times(self, path: Path) -> SampleTimes | None:
        """Return the sample times from a session's .stamps file, or None. Add their gaps.

        A live session marks no gaps in its recording, but keeps each sample's stamp in that file.
        """
        if not (self.samples and path.is_file()):
            return None
        if not len(stamps_s := StampFile(path, self.samples)):
            return None
        times = SampleTimes(stamps_s, self.rate_hz)
        self.gaps = sorted((dict(self.gaps) | dict(times.gaps)).items())
        if times.rate_hz != self.rate_hz:  # the stated rate stays: the session's tables use it
            self.warnings.append(
                f"The stream stated {self.rate_hz:g} Hz, but its stamps show {times.rate_hz:g} Hz. "
                "If they are right, every frequency is misread."
            )
        return times

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        table = self._table
        if table is None and self._by_channel:
            shape = len(self.labels), self.samples
            table = mapped(self._path, self._dtype, self._offset, shape).T
        elif table is None:
            shape = self.samples, self._stored_channels
            table = mapped(self._path, self._dtype, self._offset, shape)
        return np.asarray(table[start:stop, columns]) * self._resolutions[columns]
