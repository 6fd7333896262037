"""When a session collects resting EEG for its model, and what follows if the fit fails."""

from eegtrigd.calibration.model import Model
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.arming import ArmingState, State
from eegtrigd.session.block_sequence import Study
from eegtrigd.session.io_interfaces import CalibrationJob, Logbook, Readers


class Calibrator:
    """Calibrates on the first seconds of the stream, or on the rest block that the config names."""

    def __init__(
        self, study: Study, arming: ArmingState, logbook: Logbook, *, needs_model: bool
    ) -> None:
        keys = study.config.calibration
        self.needs_model = needs_model
        self.block = keys.block if keys else None
        self.running: CalibrationJob | None = None
        self._study, self._arming, self._logbook = study, arming, logbook

    @property
    def is_next_block(self) -> bool:
        return bool(self._study.runner and self._study.runner.run.name == self.block)

    @property
    def must_redo_block(self) -> bool:
        """Has its block ended with no model to come?"""
        has_ended = bool(self.block and self._study.has_done(self.block))
        return self.needs_model and has_ended and not self.running

    def start(self, readers: Readers) -> None:
        """Collect from now on, if that is due: its block is resting, or it has no block."""
        config = self._study.config
        is_resting = self.is_next_block and self._arming.state == State.RESTING
        if (
            self.needs_model
            and (is_resting or not self.block)
            and (seconds := config.calibration_s())
        ):
            self.running = readers.start_calibration(config, seconds)

    def step(self, readers: Readers) -> Model | None:
        """Return the model once it is fitted."""
        if self.is_next_block and self._arming.state != State.RESTING:  # its rest was interrupted
            self.running = None
        if not self.running:
            return None
        if self.is_next_block:
            self.running.collect()
            return None
        try:
            return self.running.step()
        except EegtrigdError as problem:
            self.fail(problem, readers)
            return None

    def fail(self, problem: EegtrigdError, readers: Readers) -> None:
        self._arming.disarms.disarm()  # cancels `--arm`
        self._logbook.warn(f"Calibration failed, and is to be done again: {problem}")
        self.running = None
        self.start(readers)

    def succeed(self, model: Model) -> None:
        self.needs_model, self.running = False, None
        facts = model.expected.model_dump()
        self._logbook.log("info", "calibrated", peak_hz=model.fits[0].peak_hz, **facts)
        for warning in model.warnings:
            self._logbook.warn(warning)
