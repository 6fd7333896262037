"""Collects resting EEG from the live stream, and fits a model to it while the stream goes on."""

from concurrent.futures import Future

import numpy as np

from eegtrigd.calibration.model import Model
from eegtrigd.config.schema import Config
from eegtrigd.daemon.threads import in_background
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.errors import EegtrigdError


class LiveCalibration:
    """Collects `seconds` of EEG from now on, and then fits a model in a background thread."""

    def __init__(self, config: Config, seconds: float, loop: LoopControl) -> None:
        from eegtrigd.calibration.fitting import calibration_columns  # slow, and often not needed

        self._config = config
        labels, self._rate_hz = loop.layouts[MAIN]
        self._columns = calibration_columns(config, labels)
        self._labels = [labels[column] for column in self._columns]
        self._reader, _ = loop.sample_readers(MAIN, from_now=True)
        self._clock = loop.state.inputs[MAIN].clock
        self._data_uv = np.empty((round(seconds * self._rate_hz), len(self._columns)), np.float32)
        self._filled = 0
        self._fitting: Future[Model] | None = None

    @property
    def progress(self) -> float:
        return self._filled / len(self._data_uv)

    def step(self) -> Model | None:
        """Collect, then fit. Return the model once it is fitted, or raise if the data are unfit."""
        if self._fitting:
            return self._fitting.result() if self._fitting.done() else None
        self.collect()
        if self._filled == len(self._data_uv):
            self._fitting = in_background(self._fit, "calibration")
        return None

    def collect(self) -> None:
        batch = self._reader.read()
        rows_uv = batch.rows[: len(self._data_uv) - self._filled, self._columns]
        self._data_uv[self._filled : self._filled + len(rows_uv)] = rows_uv
        # The clock detects a gap only some time after it, so blank the second before these rows.
        # Calibration leaves NaN out.
        if batch.missed or (self._clock.ever_locked and not self._clock.locked):
            self._data_uv[max(self._filled - round(self._rate_hz), 0) : self._filled] = np.nan
        self._filled += len(rows_uv)

    def _fit(self) -> Model:
        from eegtrigd.calibration.fitting import calibrate

        try:
            return calibrate(self._config, self._data_uv, self._labels, self._rate_hz)
        except (ArithmeticError, ValueError, RuntimeError) as problem:  # a solver has failed
            raise EegtrigdError(f"The fit failed on these data ({problem!r}).") from problem
