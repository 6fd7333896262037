"""Reads `--exclude`."""

import re
from collections.abc import Sequence

from eegtrigd.errors import ConfigError
from eegtrigd.report.pooled.sessions import NamedSession

_SPAN = re.compile(r"([0-9]{1,7})(?:-([0-9]{1,7}))?")
_FORM = "Give trial numbers such as 3,7,10-12, and with several sessions NAME:3,7."


def read_exclusions(texts: Sequence[str], sessions: list[NamedSession]) -> dict[str, set[int]]:
    """Return the trials to drop, by the session's name."""
    excluded: dict[str, set[int]] = {session.name: set() for session in sessions}
    for text in texts:
        name, _, numbers = text.rpartition(":")
        meant = [session for session in sessions if not name or session.answers_to(name)]
        if len(meant) != 1:
            listed = ", ".join(session.name for session in sessions)
            raise ConfigError(f"--exclude {text} must name one session of these: {listed}. {_FORM}")
        for part in re.split(r"\s*,\s*|\s+", numbers.strip()):
            span = _SPAN.fullmatch(part)
            if not span or int(span[1]) > int(span[2] or span[1]):
                raise ConfigError(f"--exclude {text} cannot be read at '{part}'. {_FORM}")
            excluded[meant[0].name].update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return excluded
