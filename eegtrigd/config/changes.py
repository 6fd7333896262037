"""Which changes a running session takes, through `set` and `reload`."""

import math
import re
from typing import Any

from eegtrigd.config.loading import parse_config
from eegtrigd.config.protection import Safety
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError

_POWER_LIMIT = r"power_threshold(\.(max_)?(amplitude_uv|percentile))?"
_CHANGEABLE = re.compile(
    rf"(conditions\.\d+\.)?(target_phase_deg(\..*)?|{_POWER_LIMIT})"
    rf"|rhythms\.\d+\.({_POWER_LIMIT}|phase_window_deg|relative)"
    r"|refractory_s|delay_ms|long_wait_s|max_expected_error_deg|safety\..*"
)
# Setting one of a pair replaces the other.
_TWINS = {"amplitude_uv": "percentile", "max_amplitude_uv": "max_percentile"}
_TWINS |= {second: first for first, second in _TWINS.items()}


def with_value(config: Config, key: str, value: Any) -> Config:
    """Return the config with one dotted key changed. A list's entry goes by name or position."""
    whole = config.model_dump(mode="json")
    *parents, last = key.split(".")
    section: Any = whole
    for part in parents:
        if isinstance(section, list):
            section = _entry(section, part, key)
            continue
        if not isinstance(section.get(part.lower()), dict | list):
            section[part.lower()] = {}
        section = section[part.lower()]
    if not isinstance(section, dict):
        raise ConfigError(f"{key} is an entry of a list: set a key inside it, or the whole list.")
    if last.lower() in _TWINS and value is not None:
        section.pop(_TWINS[last.lower()], None)
    # A mapping changes the keys that it names, and must not reset the others to their defaults.
    if last.lower() == "safety" and isinstance(value, dict):
        value = section["safety"] | value
    section[last.lower()] = value
    return parse_config(whole)


def _entry(entries: list[Any], part: str, key: str) -> dict[str, Any]:
    for position, entry in enumerate(entries, start=1):
        if isinstance(entry, dict) and part in (entry.get("name"), str(position)):
            return entry
    raise ConfigError(f"{key}: there is no entry {part}. Give its name, or its position from 1.")


def check_change(old: Config, new: Config) -> list[str]:
    """Return the keys that differ. Raise ConfigError if the change is not allowed while running."""
    keys = _differences(old.model_dump(mode="json"), new.model_dump(mode="json"))
    if fixed := [key for key in keys if not _CHANGEABLE.fullmatch(key)]:
        raise ConfigError(
            f"{', '.join(fixed)} cannot change during a session. Stop it, and start a new one."
        )
    if loosened := _loosened(old.safety, new.safety):
        raise ConfigError(
            f"safety.{loosened[0]} cannot be loosened during a session: it stays "
            f"{getattr(old.safety, loosened[0])}."
        )
    for key in {key.split(".")[0] for key in keys} & {"target_phase_deg", "power_threshold"}:
        if new.conditions and all(getattr(each, key) is not None for each in new.conditions):
            raise ConfigError(
                f"Every condition has its own {key}, so this would change nothing. "
                f"Set conditions.NAME.{key}."
            )
    return keys


def _loosened(old: Safety, new: Safety) -> list[str]:
    """A key that starts with min_ may only rise; the others may only fall."""
    loosened = []
    for key in Safety.model_fields:
        before, after = (getattr(limits, key) or math.inf for limits in (old, new))
        if after < before if key.startswith("min_") else after > before:
            loosened.append(key)
    return loosened


def _differences(old: Any, new: Any, key: str = "") -> list[str]:
    if old == new:
        return []
    if key in ("conditions", "rhythms") and len(old) == len(new):
        old, new = dict(enumerate(old, start=1)), dict(enumerate(new, start=1))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [key]
    return [
        found
        for name in old | new
        for found in _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    ]
