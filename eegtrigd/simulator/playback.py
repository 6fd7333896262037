"""A recording in the generator's place. It cannot answer pulses, and has no known phase."""

import math

import numpy as np

from eegtrigd.recordings.recording import Recording
from eegtrigd.simulator.responses import SimulatedStimulus


class RecordedPerson:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.labels, self.rate_hz = recording.labels, recording.rate_hz
        self.body_labels: list[str] = []
        self._ready_uv = np.empty((0, len(self.labels)))
        self._loaded = 0

    def prepare(self, samples: int) -> None:
        if len(self._ready_uv) < samples:
            stop = self._loaded + max(samples, round(self.rate_hz / 4))
            block_uv = self._recording.read(self._loaded, stop)
            self._ready_uv, self._loaded = np.concatenate([self._ready_uv, block_uv]), stop

    def read(self, samples: int) -> np.ndarray:
        """Return the next samples; fewer, and then none, at the end."""
        self.prepare(samples)
        data_uv, self._ready_uv = self._ready_uv[:samples], self._ready_uv[samples:]
        return data_uv

    def stimulate(self, onset_s: float, intensity_pct: int, raises_line: bool) -> SimulatedStimulus:
        return SimulatedStimulus(onset_s, math.nan, math.nan)

    def raise_line(self, time_s: float) -> None:
        """A recording has no TTL channel to raise."""

    def lower_line(self, time_s: float) -> None:
        """A recording has no TTL channel to lower."""
