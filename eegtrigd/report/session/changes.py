"""The settings that changed once the trials had begun."""

from dataclasses import dataclass
from typing import Any

from eegtrigd.config.base import CHANGEABLE, WIRING
from eegtrigd.config.changes import differences
from eegtrigd.config.schema import has_trait
from eegtrigd.report.session.groups import config_of
from eegtrigd.report.session.part import FolderData
from eegtrigd.report.session.trials import LandedTrial


@dataclass(frozen=True)
class ChangedKey:
    from_trial: int | None  # None if no trial followed
    key: str  # as `set` takes it
    old: Any
    new: Any


def changed_keys(trials: list[LandedTrial], parts: list[FolderData]) -> list[ChangedKey]:
    """A value that was replaced before any trial had it is left out."""
    counted = [trial for trial in trials if not trial.rejection] or trials
    if not counted:
        return []
    changes, begun, before = [], set(), config_of(counted[0], parts)
    for trial in [*counted, None]:
        config = config_of(trial, parts) if trial else parts[-1].folder.last_config()
        if config is not before:
            old, new = (one.model_dump(mode="json") for one in (before, config))
            for key in differences(old, new):
                (_, was), (path, value) = _look_up(old, key), _look_up(new, key)
                # A block that is yet to begin is described as it was then.
                is_ahead = path[0] == "blocks" and len(path) > 1 and path[1] not in begun
                if not is_ahead and has_trait(key, CHANGEABLE) and not has_trait(key, WIRING):
                    number = trial.first.trial if trial else None
                    changes.append(ChangedKey(number, ".".join(path), was, value))
        before = config
        begun.add(trial and trial.first.block)
    return changes


def _look_up(value: Any, key: str) -> tuple[list[str], Any]:
    """Return the key's path, with names in place of positions, and its value."""
    path = []
    for step in key.split("."):
        if isinstance(value, list):
            value = value[int(step) - 1]
            path.append(value.get("name", step))
        else:
            value = value.get(step)
            path.append(step)
    return path, value
