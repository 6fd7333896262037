"""BrainVision recordings. mne refuses one for a flaw in any part, even in its comments."""

from pathlib import Path

import numpy as np

from eegtrigd.recordings.brainvision_header import VhdrHeader
from eegtrigd.recordings.reading import UnreadableError, decoded, mapped, number
from eegtrigd.recordings.recording import Recording
from eegtrigd.sources.stamps import SampleTimes

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_BINARY, _ASCII = "binary infos", "ascii infos"


class BrainVisionRecording(Recording):
    def __init__(self, path: Path) -> None:
        header = VhdrHeader(path)
        channels, rate_hz = header.channels(), 1e6 / header.number("SamplingInterval")
        if header.text("DataType", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise UnreadableError("it holds spectra, not samples")
        data_path = header.companion("DataFile", ".eeg", ".dat")
        if data_path is None:
            name = header.text("DataFile", f"{path.stem}.eeg")
            raise UnreadableError(f"its samples belong in {name}, which is not beside it")
        self._path = data_path
        self._by_channel = header.text("DataOrientation").upper() == "VECTORIZED"
        self._table: np.ndarray | None = None
        if header.text("DataFormat", "BINARY").upper() == "BINARY":
            samples, whole = self._measure(header, len(channels))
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
        """Return how many samples, of how many channels, a binary file holds whole."""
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
        """A live session marks no gaps, but keeps each sample's stamp beside it."""
        if not (self.samples and path.is_file()):
            return None
        stamps_s = np.fromfile(path, "<f8", min(self.samples, path.stat().st_size // 8))
        if not stamps_s.size:
            return None
        times = SampleTimes(stamps_s, self.rate_hz)
        self.gaps = sorted((dict(self.gaps) | dict(times.gaps)).items())
        if times.rate_hz != self.rate_hz:  # it stays, as the session's tables count in it
            self.warnings.append(
                f"The stream stated {self.rate_hz:g} Hz, but its stamps show {times.rate_hz:g} Hz. "
                "If they are right, every frequency is misread."
            )
        return times

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        table, count = self._table, len(self.labels)
        if table is None and self._by_channel:
            table = mapped(self._path, self._dtype, self._offset, (count, self.samples)).T
        elif table is None:
            table = mapped(self._path, self._dtype, self._offset, (self.samples, count))
        return np.asarray(table[start:stop, columns]) * self._resolutions[columns]
