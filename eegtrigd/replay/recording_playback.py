"""Runs the engine over a recording, as if each sample had arrived the moment it was taken."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.calibration.model import Model, check_model, load_model
from eegtrigd.config.schema import Config
from eegtrigd.engine.control import BuiltEngine, Layout
from eegtrigd.engine.state import AUX
from eegtrigd.engine.virtual import BLOCK_SAMPLES
from eegtrigd.errors import ConfigError
from eegtrigd.record.columns import PulseRow, pulse_row
from eegtrigd.recordings.recording import Recording
from eegtrigd.replay.player import Player, unattended


class ReplayedStretch(NamedTuple):
    """The pulses and readings that one stretch of a replay gave."""

    rows: list[PulseRow]
    readings: Any  # an array of the engine's `Reading` records


class Playback:
    """An engine on virtual time, with readers for its output. Subclasses feed it in `run`."""

    def __init__(
        self, config: Config, layouts: Sequence[Layout], model: Model | None, seed: int
    ) -> None:
        self.player = Player(config, layouts, model.fits if model else None, seed)
        self.model = model
        self.warnings: list[str] = []
        self._pulses, self._readings = self.player.pulse_reader(), self.player.reading_reader()
        self._trials = self.player.session.trials

    def progress(self) -> ReplayedStretch:
        """Return the pulses and readings since the last call."""
        rates_hz = [layout.rate_hz for layout in self.player.layouts]
        pulses = self._pulses.read().rows
        rows = [
            pulse_row(each, self._trials[each.permit], rates_hz, Confirmation.NOT_SENT.value)
            for each in pulses
        ]
        for serial in {*pulses["permit"].tolist()} - {self.player.last_permit}:
            del self._trials[serial]  # so that memory does not grow with the recording
        return ReplayedStretch(rows, self._readings.read().rows)

    def run(self) -> Iterator[ReplayedStretch]:
        """Play everything, and yield the output stretch by stretch."""
        raise NotImplementedError


class RecordingPlayback(Playback):
    """Plays a recording through the engine, after calibrating on its start if the config asks."""

    def __init__(self, config: Config, recording: Recording, seed: int) -> None:
        self._recording = recording
        streams = filter(None, (recording, recording.aux))
        layouts = [Layout(stream.labels, stream.rate_hz) for stream in streams]
        config, notes = unattended(config)
        if config.calibration_s():
            BuiltEngine(config, layouts)  # raises for a missing channel, before the long fit
        self._calibrated_from = math.ceil((config.calibration_s() or 0) * recording.rate_hz)
        # A rest block that is the calibration is played like any other.
        self._armed_from = (
            0 if config.calibration and config.calibration.block else self._calibrated_from
        )
        super().__init__(config, layouts, self._model_for(config), seed)
        self.warnings = notes

    def run(self) -> Iterator[ReplayedStretch]:
        recording, player = self._recording, self.player
        restarts = {0, *(sample for sample, _ in recording.gaps)}
        edges = {*range(0, recording.samples, BLOCK_SAMPLES), self._armed_from, *restarts}
        for start, stop in itertools.pairwise(sorted({*edges, recording.samples})):
            if start in restarts:
                player.run_until(start / recording.rate_hz)
                player.start(start / recording.rate_hz)
            if start >= self._armed_from:
                player.arm()
            self._feed_aux(start, stop)
            player.play(recording.read(start, stop), np.arange(start, stop) / recording.rate_hz)
            yield self.progress()

    def _feed_aux(self, start: int, stop: int) -> None:
        """Feed the auxiliary samples that fall in the time of these main samples."""
        recording, aux = self._recording, self._recording.aux
        if aux is None:
            return
        span_s = np.array([start, stop]) / recording.rate_hz - recording.aux_start_s
        first, last = np.clip(np.ceil(span_s * aux.rate_hz), 0, aux.samples).astype(int)
        if start == 0:
            first = 0  # so that `aux_onset` counts from the stream's own start
        times_s = recording.aux_start_s + np.arange(first, last) / aux.rate_hz
        self.player.feed(aux.read(first, last), times_s, times_s, AUX)

    def _model_for(self, config: Config) -> Model | None:
        """Return the saved model, or one fitted on the recording's start, or None for neither."""
        recording = self._recording
        if config.calibration is None:
            return None
        if config.calibration.model:
            model = load_model(config.calibration.model)
            check_model(model, config, recording.rate_hz)
            return model
        if self._calibrated_from >= recording.samples:
            raise ConfigError(
                f"The recording is too short: it lasts {recording.duration_s:.1f} s, and "
                f"the calibration takes {config.calibration_s():g}. Lower or remove that."
            )
        # Imported here, because it is slow to import.
        from eegtrigd.calibration.fitting import calibrate, calibration_columns

        columns = calibration_columns(config, recording.labels)
        data_uv = recording.read(0, self._calibrated_from, columns)
        for sample, _ in recording.gaps:
            data_uv[sample : sample + 1] = np.nan  # calibration leaves out the samples around NaN
        labels = [recording.labels[column] for column in columns]
        return calibrate(config, data_uv, labels, recording.rate_hz)
