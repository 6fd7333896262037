"""permits.jsonl: each trial that the engine took a permit for. The journal names them by serial."""

import json
from pathlib import Path

from eegtrigd.errors import EegtrigdError
from eegtrigd.session.trial import Trial


def permit_line(trial: Trial) -> str:
    """Numbers keep every digit. What is not finite is written as Python's json module does."""
    return json.dumps(trial._asdict()) + "\n"


def read_permits(path: Path) -> dict[int, Trial]:
    """Leave out a last line that a kill cut short."""
    try:
        lines = path.read_bytes().split(b"\n")[:-1]
        trials = [
            Trial(**fields | {"power": tuple(map(tuple, fields["power"]))})
            for fields in map(json.loads, lines)
        ]
    except (OSError, ValueError, KeyError, TypeError) as problem:
        raise EegtrigdError(
            f"{path} cannot be read ({problem!r}). Use the file as eegtrigd wrote it."
        ) from problem
    return {trial.serial: trial for trial in trials}
