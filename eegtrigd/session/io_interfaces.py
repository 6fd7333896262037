"""All that a session has of the world outside it. The classes here do nothing, as in a replay."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from eegtrigd.boxes.interface import Reply
from eegtrigd.calibration.model import Model
from eegtrigd.config.protection import Safety
from eegtrigd.config.schema import Config
from eegtrigd.session.stored_progress import Progress
from eegtrigd.session.trial import Outcome
from eegtrigd.stimulators.interface import Notice, Stimulator


class Logbook:
    """Keeps the warnings that stand. The daemon's subclass also stores all that it is told."""

    def __init__(self) -> None:
        self._warnings: dict[str, str] = {}  # by topic

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    def warn(self, message: str) -> None:
        self.warn_while(message, message)

    def warn_while(self, topic: str, message: str | None) -> None:
        """Keep one warning up to date, or withdraw it. It is recorded each time it begins."""
        if message is None:
            self._warnings.pop(topic, None)
            return
        if topic not in self._warnings:
            self.log("warning", message)
            self.incident(message)
        self._warnings[topic] = message

    def warn_anew(self, topic: str, message: str | None) -> None:
        """Replace a warning by one that is recorded in its own right."""
        self.warn_while(topic, None)
        self.warn_while(topic, message)

    def log(self, level: str, event: str, **facts: object) -> None:
        """Write a line in the log."""

    def incident(self, message: str) -> None:
        """Keep a fault or a warning in the record."""

    def mark(self, text: str) -> None:
        """Put a comment in the recording."""

    def cue_lapsed(self, time_s: float, condition: str, within_s: float, hold: str) -> None:
        """`hold` is what kept it from firing at the end."""

    def config_changed(self, config: Config, time_s: float | None) -> int:
        """Return the change's number. With no time, nothing has run yet under the old config."""
        return 0

    def save(self, progress: Progress) -> None:
        """Store what a resumed session needs."""


class Devices:
    """The box, the stimulator and the streams. No method waits for a device."""

    sets_intensity = False  # there is a stimulator, and this is no dry run
    stimulator: Stimulator | None = None  # None while it is lost, too
    lost_stimulator_may_be_enabled = False

    def poll_box(self) -> list[Reply]:
        """Return its replies since the last call. Raise EegtrigdError if it is lost."""
        return []

    def tighten_box(self, safety: Safety) -> None:
        """Hand it stricter limits. That may disarm the engine, or raise EegtrigdError."""

    def close_box(self) -> None:
        """Let go of it, and clear the engine's fault."""

    def close_stimulator(self) -> None:
        """Disable it if it can still be reached, and let go of it."""

    def disable_lost_stimulator(self) -> None:
        """Go on trying to reach it, for nothing else than to disable it."""

    def reopen(self, part: str) -> Iterator[None]:
        """Open the `box` or `stimulator` again, yielding while it waits. May raise."""
        yield from ()

    def why_stream_lost(self) -> str | None:
        return None

    def close_streams(self) -> None:
        """Stop the loop, and look for the streams again."""


class CalibrationJob(Protocol):
    """Collects resting EEG from now on, and fits a model to it."""

    @property
    def progress(self) -> float: ...

    def collect(self) -> None: ...

    def step(self) -> Model | None:
        """Collect, then fit. Return the model once there is one, or raise EegtrigdError."""


class MeasuredPulse(NamedTuple):
    """What became of one pulse that was sent."""

    serial: int  # of its permit
    train_pulse: int  # from 1
    outcome: Outcome


class Readers:
    """Those who read the engine's rings: they record it, measure outcomes and calibrate."""

    @property
    def has_unwritten_rows(self) -> bool:
        return False

    def problem(self) -> str | None:
        """Return why the session can no longer be recorded, if so."""
        return None

    def take_device_reports(self, replies: list[Reply], notices: dict[int, Notice]) -> None:
        """Take what the devices have said of the pulses with these numbers."""

    def take_outcomes(self) -> list[MeasuredPulse]:
        return []

    def follow(self, config: Config, measured_delay_s: float | None) -> None:
        """Measure by this config from now on."""

    def start_calibration(self, config: Config, seconds: float) -> CalibrationJob:
        raise NotImplementedError("a replay calibrates before it starts")

    def install(self, config: Config, model: Model) -> None:
        """Give the disarmed engine a model, and store it."""
        raise NotImplementedError("a replay calibrates before it starts")
