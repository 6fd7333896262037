"""Runs the engine over a recording, as if each sample had arrived the moment it was taken."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegtrigd.boxes.interface import Confirmation
from eegtrigd.calibration.model import Model, UsedModel, check_model, load_model
from eegtrigd.config.schema import Config
from eegtrigd.engine.control import BuiltEngine, Layout
from eegtrigd.engine.state import AUX, MAIN
from eegtrigd.engine.virtual import BLOCK_SAMPLES
from eegtrigd.errors import ConfigError
from eegtrigd.record.columns import PulseRow, pulse_row
from eegtrigd.record.pulse_times import intervals_to_repeat
from eegtrigd.recordings.recording import Recording
from eegtrigd.replay.player import Player, unattended
from eegtrigd.session.io_interfaces import Readers


class ReplayedStretch(NamedTuple):
    """The pulses and readings that one stretch of a replay gave."""

    rows: list[PulseRow]
    readings: Any  # an array of the engine's `Reading` records


class Playback:
    """An engine on virtual time, with readers for its output. Subclasses feed it in `run`."""

    def __init__(
        self,
        config: Config,
        layouts: Sequence[Layout],
        model: Model | None,
        seed: int,
        intervals_s: Mapping[str, list[float]] | None = None,
    ) -> None:
        # A saved model may have further fits, for a search or a hunt that is not replayed.
        fits = model.fits[: len(config.all_rhythms())] if model else None
        self.player = Player(config, layouts, fits, seed, intervals_s)
        self.models = [UsedModel(0.0, model)] if model else []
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
        as_written, (config, notes) = config, unattended(config)
        if config.calibration_s():
            BuiltEngine(config, layouts)  # raises for a missing channel, before the long fit
        # The model that `calibration` asks for is fitted before the replay begins.
        first_fit_s = config.calibration_s() if config.calibration else None
        self._calibrated_from = math.ceil((first_fit_s or 0) * recording.rate_hz)
        # A rest block that is the calibration is played like any other.
        self._armed_from = (
            0 if config.calibration and config.calibration.block else self._calibrated_from
        )
        intervals_s = intervals_to_repeat(config, notes.append)
        super().__init__(config, layouts, self._model_for(as_written, config), seed, intervals_s)
        self.warnings = notes
        self.player.session.readers = _RestCalibration(self.player, recording, self.models)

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
        if any(block.calibrate for block in player.study.config.blocks):
            self.warnings += player.session.logbook.warnings  # such as of a fit that failed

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

    def _model_for(self, as_written: Config, config: Config) -> Model | None:
        """Return the saved model, or one fitted on the recording's start, or None for neither."""
        recording = self._recording
        if config.calibration is None:
            return None
        if config.calibration.model:
            model = load_model(config.calibration.model)
            check_model(model, as_written, recording.rate_hz)
            return model
        if self._calibrated_from >= recording.samples:
            raise ConfigError(
                f"The recording is too short: it lasts {recording.duration_s:.1f} s, and "
                f"the calibration takes {config.calibration_s():g}. Lower or remove that."
            )
        return _calibrated(config, recording, 0, self._calibrated_from)


class _RestCalibration(Readers):
    """Fits a model on each stretch of the recording that is played as a rest with `calibrate`.

    It serves the session both as its readers and as the job that they start.
    """

    progress = 1.0

    def __init__(self, player: Player, recording: Recording, models: list[UsedModel]) -> None:
        self._player, self._recording, self._models = player, recording, models
        self._samples = 0, 0  # where the latest rest starts and stops

    def start_calibration(self, config: Config, seconds: float) -> "_RestCalibration | None":
        runner = self._player.study.runner
        if not (runner and runner.plan.block.calibrate):
            return None
        start = self._player.samples(MAIN)
        self._samples = start, start + math.ceil(seconds * self._recording.rate_hz)
        return self

    def collect(self) -> None:
        """Do nothing, since the recording already has the samples."""

    def step(self) -> Model:
        return _calibrated(self._player.study.config, self._recording, *self._samples)

    def install(self, config: Config, model: Model) -> None:
        self._player.install(config, model.fits)
        self._models.append(UsedModel(self._player.time_s, model))


def _calibrated(config: Config, recording: Recording, start: int, stop: int) -> Model:
    """Fit a model on these samples of the recording."""
    # Imported here, because it is slow to import.
    from eegtrigd.calibration.fitting import calibrate, calibration_columns

    columns = calibration_columns(config, recording.labels)
    data_uv = recording.read(start, stop, columns)
    for sample, _ in recording.gaps:
        if start <= sample < start + len(data_uv):
            data_uv[sample - start] = np.nan  # calibration leaves out the samples around NaN
    labels = [recording.labels[column] for column in columns]
    return calibrate(config, data_uv, labels, recording.rate_hz)
