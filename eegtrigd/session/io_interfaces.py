"""The interfaces through which a session reaches its log, its devices and its recording.

The base classes here do no I/O, which suits a replay. The daemon subclasses them.
"""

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
    """Keeps the current warnings. The daemon's subclass also writes the log and session.json."""

    def __init__(self) -> None:
        self._warnings: dict[str, str] = {}  # by topic

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    def warn(self, message: str) -> None:
        """Add a warning that stays for the rest of the session."""
        self.warn_while(message, message)

    def warn_while(self, topic: str, message: str | None) -> None:
        """Set or update a topic's warning, or withdraw it with None.

        The warning is logged and kept as an incident each time it begins, but not when its text
        changes.
        """
        if message is None:
            self._warnings.pop(topic, None)
            return
        if topic not in self._warnings:
            self.log("warning", message)
            self.incident(message)
        self._warnings[topic] = message

    def warn_anew(self, topic: str, message: str | None) -> None:
        """Replace a topic's warning, and record the new message even if the topic had one."""
        self.warn_while(topic, None)
        self.warn_while(topic, message)

    def log(self, level: str, event: str, **facts: object) -> None:
        """Write a line in the log."""

    def incident(self, message: str) -> None:
        """Keep a fault or a warning in session.json."""

    def mark(self, text: str) -> None:
        """Put a comment in the recording."""

    def cue_lapsed(self, time_s: float, condition: str, within_s: float, hold: str) -> None:
        """Record a cue that gave no pulse.

        `hold` is what kept the engine from firing at the end.
        """

    def config_changed(self, config: Config, time_s: float | None) -> int:
        """Record a new config, and return the number of the change.

        `time_s` is None if nothing has run yet under the old config.
        """
        return 0

    def save(self, progress: Progress) -> None:
        """Store what a resumed session needs."""


class Devices:
    """Gives access to the box, the stimulator and the streams. Only `tighten_box` waits."""

    sets_intensity = False  # there is a stimulator, and this is no dry run
    stimulator: Stimulator | None = None  # None if there is no stimulator, or while it is lost
    lost_stimulator_may_be_enabled = False

    def poll_box(self) -> list[Reply]:
        """Return the box's replies since the last call. Raise EegtrigdError if the box is lost."""
        return []

    def tighten_box(self, safety: Safety) -> None:
        """Give the box stricter limits. That may disarm the engine, or raise EegtrigdError."""

    def close_box(self) -> None:
        """Close the box, and clear the engine's fault."""

    def close_stimulator(self) -> None:
        """Disable the stimulator if it can still be reached, and close it."""

    def disable_lost_stimulator(self) -> None:
        """Try again to reach a lost stimulator, only in order to disable it."""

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
    def progress(self) -> float:
        """The share of the EEG that has been collected, from 0 to 1."""

    def collect(self) -> None:
        """Take in the new samples, without starting the fit."""

    def step(self) -> Model | None:
        """Collect, then fit. Return the model once there is one, or raise EegtrigdError."""


class MeasuredPulse(NamedTuple):
    """What became of one pulse that was sent."""

    serial: int  # the serial of the pulse's permit
    train_pulse: int  # the position in its train, from 1
    outcome: Outcome
    intensity_pct: int | None = None  # as in its row


class Readers:
    """Reads the engine's rings in order to record the session, measure outcomes and calibrate."""

    @property
    def has_unwritten_rows(self) -> bool:
        return False

    def problem(self) -> str | None:
        """Return why the session can no longer be recorded, if so."""
        return None

    def take_device_reports(self, replies: list[Reply], notices: dict[int, Notice]) -> None:
        """Take the box's replies, and the stimulator's notices by the number of their pulse."""

    def take_outcomes(self) -> list[MeasuredPulse]:
        """Return the pulses whose outcome has been measured since the last call."""
        return []

    def take_untriggered_artefacts(self, *, keep_looking: bool) -> list[float]:
        """Return the times of the new TMS artefacts that follow no trigger, on the loop's clock."""
        return []

    def doubt_intensity(self, since_s: float) -> None:
        """Record the intensity as unknown for pulses since then, unless a notice gives it."""

    def follow(self, config: Config, measured_delay_s: float | None) -> None:
        """Measure outcomes with this config, and expect this delay, from now on."""

    def start_calibration(self, config: Config, seconds: float) -> CalibrationJob | None:
        """Begin to collect the next `seconds` of EEG. With None, the model stays as it is."""
        return None

    def install(self, config: Config, model: Model) -> None:
        """Give the disarmed engine a model, and store it."""
