"""Optional LSL outlets for LabRecorder: pulse markers, and the rhythm."""

import json

import numpy as np

from eegtrigd.config.schema import Outlets
from eegtrigd.engine.control import BuiltEngine
from eegtrigd.engine.rhythm.prefilter import decimation_for
from eegtrigd.record.columns import PulseRow
from eegtrigd.sources.liblsl import load_pylsl

_CHANNELS = {"signal_uv": "microvolts", "phase_deg": "degrees", "amplitude_uv": "microvolts"}
_BUFFER_S = 30


class OutletSender:
    """Sends each new row as a marker, and the rhythm's readings as a signal, over LSL."""

    def __init__(self, settings: Outlets, built: BuiltEngine, rows: list[PulseRow]) -> None:
        pylsl = load_pylsl()
        self._rows, self._rows_sent = rows, 0
        self._readings = built.reading_reader()
        self._markers = self._signal = None
        if settings.markers:
            name = f"{settings.name}-markers"
            info = pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, "string", name)
            self._markers = pylsl.StreamOutlet(info)
        if settings.signal:
            name = f"{settings.name}-signal"
            rate_hz = built.layouts[0].rate_hz
            working_hz = rate_hz / decimation_for(rate_hz)
            # The outlet's type is not EEG, or a config with `type: EEG` would find it too.
            info = pylsl.StreamInfo(name, "Rhythm", len(_CHANNELS), working_hz, "float32", name)
            info.set_channel_labels(list(_CHANNELS))
            info.set_channel_units(list(_CHANNELS.values()))
            self._signal = pylsl.StreamOutlet(info, max_buffered=_BUFFER_S)

    def step(self) -> None:
        if self._markers is not None:
            for row in self._rows[self._rows_sent :]:
                self._rows_sent += 1
                names = ("trial_type", "condition", "marker_code", "trial", "train_pulse")
                marker = {name: getattr(row, name) for name in names}
                if row.trial_type == "pulse" and not row.may_have_stimulated:
                    marker |= {"trial_type": "not delivered", "marker_code": 0}
                self._markers.push_sample([json.dumps(marker)], row.lsl_time_s)
        if self._signal is not None:
            readings = self._readings.read().rows
            readings = readings[np.isfinite(readings["time_s"])]
            if len(readings):
                values = np.column_stack([readings[name] for name in _CHANNELS])
                self._signal.push_chunk(values.astype(np.float32), readings["time_s"].tolist())
