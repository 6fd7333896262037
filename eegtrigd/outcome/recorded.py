"""A recording as a signal that pulses can be judged by."""

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.pulse import Signal
from eegtrigd.recordings.recording import Recording


class RecordedSignal:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.labels, self.rate_hz = recording.labels, recording.rate_hz

    def read(self, start: int, stop: int, columns: list[int]) -> Floats:
        """Rows before the recording are NaN, and so is the first after each gap."""
        there_uv = self._recording.read(start, stop, columns).astype(float)
        values_uv = np.r_[np.full((max(min(stop, 0) - start, 0), len(columns)), np.nan), there_uv]
        values_uv[self._gap_rows(start, start + len(values_uv))] = np.nan
        return values_uv

    def has_gap(self, start: int, stop: int) -> bool:
        return bool(self._gap_rows(start, stop))

    def _gap_rows(self, start: int, stop: int) -> list[int]:
        return [sample - start for sample, _ in self._recording.gaps if start <= sample < stop]


def signals_of(recording: Recording) -> list[Signal]:
    return [RecordedSignal(each) for each in (recording, recording.aux) if each]
