"""The result type that all the checks share."""

from typing import NamedTuple

from eegtrigd.errors import EegtrigdError


class Finding(NamedTuple):
    """One line of the output of `eegtrigd check`.

    It is a failure if it has an error, a warning if it has a remedy, and otherwise good news.
    """

    topic: str
    text: str
    remedy: str = ""
    error: EegtrigdError | None = None  # the session cannot run; the error's message has the remedy

    @property
    def level(self) -> str:
        if self.error:
            return "FAIL"
        return "warn" if self.remedy else "ok"


def failure(topic: str, error: EegtrigdError) -> Finding:
    return Finding(topic, str(error), error=error)


def ok_or_warning(topic: str, text: str, is_good: object, remedy: str) -> Finding:
    """Return a finding that is good news if `is_good`, or else a warning with the remedy."""
    return Finding(topic, text, "" if is_good else remedy)
