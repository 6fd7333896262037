"""Sends the simulated samples over LSL."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.playback import RecordedPerson
from eegtrigd.simulator.settings import StreamDelivery
from eegtrigd.sources.liblsl import load_pylsl


class LslSender:
    """Sends the samples as one LSL stream, or with EOG and EMG in a second stream."""

    def __init__(self, source: Generator | RecordedPerson, delivery: StreamDelivery) -> None:
        self._stamps_on_arrival = delivery.stamp_on_arrival
        self.stream: dict[str, Any] = {"name": delivery.name}
        aux_labels = source.body_labels if delivery.aux_stream else []
        is_aux = np.isin(source.labels, aux_labels)
        streams = [(delivery.name, "EEG", ~is_aux), (f"{delivery.name}-aux", "EMG", is_aux)]
        self._outlets = [
            (_outlet(name, kind, np.array(source.labels)[mask].tolist(), source.rate_hz), mask)
            for name, kind, mask in streams
            if mask.any()
        ]

    def send(self, data_uv: np.ndarray, stamp_s: float) -> None:
        """Send a chunk, whose last sample has this stamp."""
        for outlet, mask in self._outlets:
            values = np.ascontiguousarray(data_uv[:, mask], np.float32)
            # Given a stamp of 0, LSL takes the present time.
            outlet.push_chunk(values, 0.0 if self._stamps_on_arrival else stamp_s)

    def trigger(self, index: int) -> None:
        """Do nothing, as an LSL stream has no trigger input."""

    def close(self) -> None:
        self._outlets.clear()


def _outlet(name: str, kind: str, labels: Sequence[str], rate_hz: float) -> Any:
    pylsl = load_pylsl()
    info = pylsl.StreamInfo(name, kind, len(labels), rate_hz, "float32", name)
    info.set_channel_labels(labels)
    info.set_channel_units("microvolts")
    return pylsl.StreamOutlet(info, max_buffered=10)
