"""When a session collects resting EEG for its model, and what follows if the fit fails."""

from eegtrigd.calibration.model import Model
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.io_interfaces import CalibrationJob, Logbook, Readers
from eegtrigd.session.states_and_faults import ArmingState, State


class Calibrator:
    """Calibrates on the first seconds of the stream, or on the rest block that the config names."""

    def __init__(
        self, study: Study, arming: ArmingState, logbook: Logbook, *, needs_model: bool
    ) -> None:
        keys = study.config.calibration
        self.needs_model = needs_model
        self.block = keys.block if keys else None  # the name of the rest block to calibrate on
        self.running: CalibrationJob | None = None
        self._study, self._arming, self._logbook = study, arming, logbook

    @property
    def is_calibration_block(self) -> bool:
        """Is the current block, whether it has begun or not, the calibration block?"""
        return bool(self._study.runner and self._study.runner.run.name == self.block)

    @property
    def must_redo_block(self) -> bool:
        """Has the calibration block ended with no model, and no fit under way?"""
        has_ended = bool(self.block and self._study.has_done(self.block))
        return self.needs_model and has_ended and not self.running

    def start(self, readers: Readers) -> None:
        """Start collecting EEG if a model is needed.

        If there is a calibration block, collecting starts only while that block is resting.
        """
        config = self._study.config
        is_resting = self.is_calibration_block and self._arming.state == State.RESTING
        if (
            self.needs_model
            and (is_resting or not self.block)
            and (seconds := config.calibration_s())
        ):
            self.running = readers.start_calibration(config, seconds)

    def step(self, readers: Readers) -> Model | None:
        """Go on collecting or fitting, and return the model once it is fitted."""
        if self.is_calibration_block and self._arming.state != State.RESTING:
            self.running = None  # the rest was interrupted
        if not self.running:
            return None
        if self.is_calibration_block:  # the fit waits until the rest has ended
            self.running.collect()
            return None
        try:
            return self.running.step()
        except EegtrigdError as problem:
            self.fail(problem, readers)
            return None

    def fail(self, problem: EegtrigdError, readers: Readers) -> None:
        """Warn that the calibration failed, and start it again if that is possible now."""
        self._arming.disarms.disarm()  # cancels `--arm`
        self._logbook.warn(f"Calibration failed, and is to be done again: {problem}")
        self.running = None
        self.start(readers)

    def succeed(self, model: Model) -> None:
        """Note that the model has been installed, and pass on its warnings."""
        self.needs_model = False
        self.running = None
        facts = model.expected.model_dump()
        self._logbook.log("info", "calibrated", peak_hz=model.fits[0].peak_hz, **facts)
        for warning in model.warnings:
            self._logbook.warn(warning)
