"""Collects the session's first seconds, and fits a model on them while the stream flows on."""

from concurrent.futures import Future

import numpy as np

from eegtrigd.calibration.model import Model
from eegtrigd.config.schema import Config
from eegtrigd.daemon.threads import in_background
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.errors import EegtrigdError


class LiveCalibration:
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
        """Return the model once it is fitted. Raises if the data would not do."""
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
        # Calibration leaves NaN out. The clock tells of a gap only some time after it.
        if batch.missed or (self._clock.ever_locked and not self._clock.locked):
            self._data_uv[max(self._filled - round(self._rate_hz), 0) : self._filled] = np.nan
        self._filled += len(rows_uv)

    def _fit(self) -> Model:
        from eegtrigd.calibration.fitting import calibrate

        try:
            return calibrate(self._config, self._data_uv, self._labels, self._rate_hz)
        except (ArithmeticError, ValueError, RuntimeError) as problem:  # data that defeat a solver
            raise EegtrigdError(f"The fit failed on these data ({problem!r}).") from problem
