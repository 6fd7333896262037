"""When a session collects resting EEG for a model, and what follows if the fit fails."""

from eegtrigd.calibration.model import Model
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.io_interfaces import CalibrationJob, Logbook, Readers
from eegtrigd.session.states_and_faults import ArmingState, State
from eegtrigd.session.stored_progress import BlockRun


class Calibrator:
    """Calibrates on the first seconds of the stream, and on each rest block that asks for it."""

    def __init__(
        self, study: Study, arming: ArmingState, logbook: Logbook, *, needs_model: bool
    ) -> None:
        self.needs_model = needs_model  # the session has none yet
        self.running: CalibrationJob | None = None
        self._rests_s = study.config.calibration_rests_s()
        self._rest: BlockRun | None = None  # the rest that `running` fits on, if it has one
        self._study, self._arming, self._logbook = study, arming, logbook

    @property
    def is_calibration_block(self) -> bool:
        """Is the current block, whether it has begun or not, a rest that calibrates?"""
        return bool(self._study.runner and self._study.runner.run.name in self._rests_s)

    def take_block_to_redo(self) -> str | None:
        """Return a rest that has ended without giving its model, unless a fit is under way."""
        for name in () if self.running else self._rests_s:
            if (run := self._study.done_run(name)) and (run.awaits_model or self.needs_model):
                run.awaits_model = False  # the redo is stored, and `skip` may take it back
                return name
        return None

    def start(self, readers: Readers) -> None:
        """Start collecting EEG, if a rest that calibrates is under way or the stream has begun."""
        config, runner = self._study.config, self._study.runner
        if runner and self.is_calibration_block and self._arming.state == State.RESTING:
            self.running = readers.start_calibration(config, self._rests_s[runner.run.name])
            self._rest = runner.run
            self._rest.awaits_model = self.running is not None
        elif self.needs_model and config.calibration and config.calibration.seconds:
            self.running = readers.start_calibration(config, config.calibration.seconds)
            self._rest = None

    def step(self, readers: Readers) -> Model | None:
        """Go on collecting or fitting, and return the model once it is fitted."""
        is_in_its_rest = self._rest is not None and self._rest.outcome != "done"
        if is_in_its_rest and self._arming.state != State.RESTING:
            self.running = self._rest = None  # the rest was interrupted
        if not self.running:
            return None
        if is_in_its_rest:  # the fit waits until the rest has ended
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
        self.running = self._rest = None
        self.start(readers)

    def succeed(self, model: Model) -> None:
        """Note that the model has been installed, and pass on its warnings."""
        if self._rest:
            self._rest.awaits_model = False
        self.needs_model = False
        self.running = self._rest = None
        facts = model.expected.model_dump()
        self._logbook.log("info", "calibrated", peak_hz=model.fits[0].peak_hz, **facts)
        for warning in model.warnings:
            self._logbook.warn(warning)
