"""Appends to a BrainVision recording. The header states no length, so it is valid at any time."""

import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats, Floats32
from eegtrigd.record.append_file import AppendFile
from eegtrigd.record.columns import BY_HAND, PulseRow
from eegtrigd.record.session_folder import StreamFacts
from eegtrigd.sources.channels import MICROVOLTS
from eegtrigd.sources.stamps import find_gaps

_SEARCH_EVERY_S = 15.0  # how often the stamps are searched for gaps
_SETTLE_S = 32.0  # `find_gaps` needs this much after a gap, to tell a loss from a backlog
_CONTEXT_S = _SETTLE_S + 13.0  # the stamps that are kept from one search for the next
_SAME_GAP_S = 0.25  # two searches can place one gap a little differently

_MAX_DATED_S = 1e8  # a stamp beyond this is a fault of the sender's clock


class Segment(NamedTuple):
    """Where the recording begins, or goes on after a gap."""

    sample: int
    elapsed_s: float  # from the recording's first stamp to that sample's


class GapFinder:
    """Finds the gaps in a stream's time stamps while they come in.

    It keeps only the newest stamps, so its cost does not grow with the recording.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._chunks: list[Floats] = []
        self._first_stamp_s = 0.0
        self._start = self._end = 0  # the range of samples whose stamps are kept
        self._searched_at = 0  # the number of samples at the last search
        self._reported_until = 0  # gaps before this sample have been dealt with

    def add(self, stamps_s: Floats) -> list[Segment]:
        """Take new stamps, and return the gaps that have become certain, each only once."""
        if not self._end and len(stamps_s):
            self._first_stamp_s = float(stamps_s[0])
        self._chunks.append(np.array(stamps_s, float))
        self._end += len(stamps_s)
        if self._end - self._searched_at < _SEARCH_EVERY_S * self._rate_hz:
            return []
        return self._search(until=self._end - round(_SETTLE_S * self._rate_hz))

    def finish(self) -> list[Segment]:
        """Return the remaining gaps, at the end of the recording."""
        return self._search(until=self._end) if self._end else []

    def _search(self, until: int) -> list[Segment]:
        stamps_s = np.concatenate(self._chunks)
        leeway = round(_SAME_GAP_S * self._rate_hz)
        gaps = [
            Segment(self._start + index, float(stamps_s[index]) - self._first_stamp_s)
            for index, _ in find_gaps(stamps_s, self._rate_hz)
            if self._reported_until <= self._start + index < until
        ]
        self._reported_until = max([until - leeway, *(gap.sample + leeway for gap in gaps)])
        self._chunks = [stamps_s[-round(_CONTEXT_S * self._rate_hz) :]]
        self._start = self._end - len(self._chunks[0])
        self._searched_at = self._end
        return gaps


class BrainVisionWriter:
    """Writes one stream as .vhdr, .vmrk and .eeg, with its time stamps in a .stamps file.

    One thread may add samples while others add markers.
    """

    def __init__(self, stem: Path, facts: StreamFacts, started: datetime | None = None) -> None:
        self._rate_hz, self._started = facts.rate_hz, started
        self._stamps = AppendFile(stem.with_suffix(".stamps"))
        self._data = AppendFile(stem.with_suffix(".eeg"))
        self._markers = AppendFile(
            stem.with_suffix(".vmrk"),
            "Brain Vision Data Exchange Marker File, Version 1.0\n\n"
            f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem.name}.eeg\n\n[Marker Infos]\n",
        )
        self._marker_count = 0
        self._marker_lock = threading.Lock()
        self._gap_finder = GapFinder(facts.rate_hz)
        self.add_segment(Segment(sample=0, elapsed_s=0.0))  # readers take the date from it
        units = facts.units or [MICROVOLTS] * len(facts.labels)
        channels = "".join(
            # An empty unit would be read as microvolts.
            f"Ch{number}={_escaped(label)},,1,{_escaped(unit) or 'n/a'}\n"
            for number, (label, unit) in enumerate(
                zip(_distinct_labels(facts), units, strict=True), 1
            )
        )
        AppendFile(
            stem.with_suffix(".vhdr"),
            "Brain Vision Data Exchange Header File Version 1.0\n\n"
            f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem.name}.eeg\n"
            f"MarkerFile={stem.name}.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
            f"NumberOfChannels={len(facts.labels)}\nSamplingInterval={1e6 / facts.rate_hz!r}\n\n"
            f"[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\n[Channel Infos]\n{channels}",
        ).close()

    def add_samples(self, rows_uv: Floats32, stamps_s: Floats) -> None:
        """Append samples. A gap is marked within a minute, once it is sure not to be a delay."""
        self._stamps.write(stamps_s.astype("<f8").tobytes())
        self._data.write(np.ascontiguousarray(rows_uv, "<f4").ravel().view(np.uint8).data)
        for gap in self._gap_finder.add(stamps_s):
            self.add_segment(gap)

    def add_trial(self, row: PulseRow, onset_s: float) -> None:
        """Add a row's marker: a stimulus, or a comment if it is known not to have stimulated."""
        if row.trial_type == BY_HAND:  # it has no marker code
            self.add_comment("pulse by hand", onset_s)
        elif row.may_have_stimulated:
            self._add_marker("Stimulus", f"S{row.marker_code:3d}", onset_s)
        elif row.trial_type == "catch":
            self.add_comment(f"catch/{row.condition}", onset_s)
        else:
            self.add_comment("not delivered", onset_s)

    def add_comment(self, text: str, onset_s: float) -> None:
        self._add_marker("Comment", _escaped(text), onset_s)

    def add_segment(self, segment: Segment) -> None:
        """Add a New Segment marker, with its date if that is known."""
        date = ""
        if self._started and 0 <= segment.elapsed_s < _MAX_DATED_S:
            # The format has no time zone, and mne takes it for UTC.
            moment = self._started.astimezone(UTC) + timedelta(seconds=segment.elapsed_s)
            date = f",{moment:%Y%m%d%H%M%S%f}"
        self._add_marker("New Segment", "", segment.sample / self._rate_hz, date)

    def _add_marker(self, kind: str, description: str, onset_s: float, date: str = "") -> None:
        if not onset_s >= 0:  # NaN if the auxiliary stream's timing is unknown
            return
        marker = f"{kind},{description},{round(onset_s * self._rate_hz) + 1},1,0{date}"
        with self._marker_lock:
            self._marker_count += 1
            self._markers.write(f"Mk{self._marker_count}={marker}\n")

    def close(self) -> None:
        try:
            for gap in self._gap_finder.finish():
                self.add_segment(gap)
        finally:
            self._data.close()
            self._markers.close()
            self._stamps.close()


def _distinct_labels(facts: StreamFacts) -> list[str]:
    """Return the labels, with the channel's number added to any that occur more than once."""
    labels = list(facts.labels)
    return [
        f"{label} ({column + 1})" if labels.count(label) > 1 else label
        for column, label in enumerate(labels)
    ]


def _escaped(label: str) -> str:
    """Return the text on one line, with commas written as the format requires."""
    return " ".join(label.split()).replace(",", r"\1")
