"""One interface to the samples that a pulse is judged by, from a live ring or from a file."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.engine.rhythm.body_gate import locate
from eegtrigd.engine.state import MAIN
from eegtrigd.recordings.recording import Recording


class TimedPulse(Protocol):
    """The fields of a `PulseRow` that place a pulse in the streams and in its trial."""

    @property
    def onset(self) -> float: ...
    @property
    def aux_onset(self) -> float: ...
    @property
    def delay_ms(self) -> float: ...
    @property
    def trial(self) -> int: ...


class Signal(Protocol):
    """The samples of one stream. In a list of signals, any auxiliary one follows the main one."""

    rate_hz: float

    @property
    def labels(self) -> Sequence[str]: ...

    def read(self, start: int, stop: int, columns: list[int]) -> Floats:
        """Return (rows, columns) in uV, as far as the rows have come. Lost ones are NaN."""

    def has_gap(self, start: int, stop: int) -> bool:
        """Return whether samples may be missing here, so that rows no longer tell the time."""


def trigger_time_s(pulse: TimedPulse, stream: int = MAIN) -> float:
    """Return when the pulse's trigger was written, in that stream's seconds."""
    return (pulse.onset if stream == MAIN else pulse.aux_onset) - pulse.delay_ms / 1000


def find_in(signals: Sequence[Signal], name: str) -> tuple[int, int]:
    """Return the stream that has this channel, and its column."""
    return locate(name, signals[MAIN].labels, signals[-1].labels if len(signals) > 1 else ())


class RecordedSignal:
    """A `Signal` that reads from a recording."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.labels, self.rate_hz = recording.labels, recording.rate_hz

    def read(self, start: int, stop: int, columns: list[int]) -> Floats:
        """Return (rows, columns) in uV, with NaN before the recording and just after each gap."""
        recorded_uv = self._recording.read(start, stop, columns).astype(float)
        rows_before = max(min(stop, 0) - start, 0)
        values_uv = np.r_[np.full((rows_before, len(columns)), np.nan), recorded_uv]
        values_uv[self._gap_rows(start, start + len(values_uv))] = np.nan
        return values_uv

    def has_gap(self, start: int, stop: int) -> bool:
        return bool(self._gap_rows(start, stop))

    def _gap_rows(self, start: int, stop: int) -> list[int]:
        return [sample - start for sample, _ in self._recording.gaps if start <= sample < stop]


def signals_of(recording: Recording) -> list[Signal]:
    """Return the recording's main signal, and then its auxiliary one if it has one."""
    return [RecordedSignal(each) for each in (recording, recording.aux) if each]
