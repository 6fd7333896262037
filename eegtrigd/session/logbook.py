"""What a session tells its operator and its record."""

from eegtrigd.config.schema import Config
from eegtrigd.session.progress import Progress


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
