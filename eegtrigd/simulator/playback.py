"""Plays a recording through the simulated amplifier."""

import math

import numpy as np

from eegtrigd.recordings.recording import Recording
from eegtrigd.simulator.responses import SimulatedStimulus


class RecordedPerson:
    """Offers a recording through the methods of `Generator`.

    A recording does not respond to pulses, and its true phase is not known.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.labels, self.rate_hz = recording.labels, recording.rate_hz
        self.body_labels: list[str] = []
        self._ready_uv = np.empty((0, len(self.labels)))
        self._loaded = 0  # samples read from the file

    def prepare(self, samples: int) -> None:
        """Load the samples of the next `read` early, at least a quarter of a second at a time."""
        if len(self._ready_uv) < samples:
            stop = self._loaded + max(samples, round(self.rate_hz / 4))
            block_uv = self._recording.read(self._loaded, stop)
            self._ready_uv = np.concatenate([self._ready_uv, block_uv])
            self._loaded = stop

    def read(self, samples: int) -> np.ndarray:
        """Return the next samples. At the end of the recording there are fewer, and then none."""
        self.prepare(samples)
        data_uv, self._ready_uv = self._ready_uv[:samples], self._ready_uv[samples:]
        return data_uv

    def stimulate(self, onset_s: float, intensity_pct: int, raises_line: bool) -> SimulatedStimulus:
        """Return a stimulus of unknown phase and amplitude. The signal does not change."""
        return SimulatedStimulus(onset_s, math.nan, math.nan)

    def raise_line(self, time_s: float) -> None:
        """Do nothing, as a recording has no TTL channel to raise."""

    def lower_line(self, time_s: float) -> None:
        """Do nothing, as a recording has no TTL channel to lower."""
