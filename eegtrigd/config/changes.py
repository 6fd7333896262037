"""Which changes a running session takes, through `set` and `reload`."""

import re
from typing import Any

from eegtrigd.config.base import CHANGEABLE
from eegtrigd.config.limits import beyond_limits
from eegtrigd.config.loading import parse_session_config
from eegtrigd.config.rhythm import PowerWindow
from eegtrigd.config.schema import Config, has_trait
from eegtrigd.errors import ConfigError

_KEY_IN_BLOCK = re.compile(r"blocks\.(\d+)\.(\w+)")
_LISTS = ("conditions", "rhythms", "blocks")
# Setting one of a pair replaces the other.
_ALTERNATIVES = {
    "amplitude_uv": "percentile",
    "max_amplitude_uv": "max_percentile",
    "intensity_pct_mso": "intensity_pct_rmt",
}
_ALTERNATIVES |= {second: first for first, second in _ALTERNATIVES.items()}
# A change of these is refused if no trial would obey it. The session does the same for doses.
_MUST_TAKE_EFFECT = ("target_phase_deg", "power_threshold")


def with_value(config: Config, key: str, value: Any) -> Config:
    """Return the config with one dotted key changed, and all else as it was in effect."""
    whole = config.model_dump(mode="json")
    sections, path = _walk(whole, key)
    _assign(sections, path[-1], value)
    return parse_session_config(whole)


def by_position(config: Config, key: str) -> str:
    """Return a dotted key as `differences` spells it, with positions in place of names."""
    return ".".join(_walk(config.model_dump(mode="json"), key)[1])


def _walk(whole: dict[str, Any], key: str) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the mappings that lead to a dotted key, and its parts with positions for names."""
    left, sections, path = key.split("."), [whole], []
    while len(left) > 1:
        name = left.pop(0).lower()
        path.append(name)
        if isinstance(entries := sections[-1].get(name), list):
            sections.append(entry := _entry(entries, left, key))
            path += [str(at) for at, each in enumerate(entries, start=1) if each is entry]
        else:
            sections.append(_opened(sections, name))
    return sections, [*path, left[0].lower()]


def _opened(sections: list[dict[str, Any]], name: str) -> dict[str, Any]:
    """Return a mapping of the innermost section. One that it inherits becomes its own first."""
    section = sections[-1]
    if not isinstance(section.get(name), dict):
        in_effect = next((each[name] for each in sections[::-1] if each.get(name) is not None), 0)
        section[name] = dict(in_effect) if isinstance(in_effect, dict) else {}
        if name == "power_threshold":  # how power is measured stays the top level's
            section[name] = {key: section[name].get(key) for key in PowerWindow.model_fields}
    opened: dict[str, Any] = section[name]
    return opened


def _assign(sections: list[dict[str, Any]], name: str, value: Any) -> None:
    if isinstance(value, dict) and value:  # a mapping changes the keys that it names
        inner = [*sections, _opened(sections, name)]
        for key, item in value.items():
            _assign(inner, str(key).lower(), item)
        inner[-1].update({key: value[key] for key in value if _ALTERNATIVES.get(key) in value})
    elif value != {} or name != "safety":
        if value is not None and name in _ALTERNATIVES:
            sections[-1].pop(_ALTERNATIVES[name], None)
        sections[-1][name] = value


def _entry(entries: list[Any], path: list[str], key: str) -> dict[str, Any]:
    """Take an entry's name, which may hold dots, or else its position, off the path."""
    if len(path) == 1 or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError(f"{key} is an entry of a list: set a key inside it, or the whole list.")
    named: dict[str, dict[str, Any]] = {entry.get("name"): entry for entry in entries}
    for parts in range(len(path) - 1, 0, -1):
        if (name := ".".join(path[:parts])) in named:
            del path[:parts]
            return named[name]
    part = path.pop(0)
    placed: dict[str, dict[str, Any]] = {str(at): one for at, one in enumerate(entries, start=1)}
    # Among names such as 0, 90 and 180, a number that is none of them is a slip.
    if part in placed and not any(str(name).isdigit() for name in named):
        return placed[part]
    raise ConfigError(
        f"{key}: there is no entry {part}. Give its name, or, unless some names are numbers, its "
        "position from 1."
    )


def check_change(old: Config, new: Config) -> list[str]:
    """Return the keys that differ. Raise ConfigError if the change is not allowed while running."""
    keys = differences(old.model_dump(mode="json"), new.model_dump(mode="json"))
    if fixed := [key for key in keys if not has_trait(key, CHANGEABLE)]:
        raise ConfigError(
            f"{', '.join(fixed)} cannot change during a session. Stop it, and start a new one."
        )
    if loosened := new.safety.looser_than(old.safety):
        raise ConfigError(
            f"safety.{loosened[0]} cannot be loosened during a session: it stays "
            f"{getattr(old.safety, loosened[0])}."
        )
    # Tighter limits may conflict with the plan. Only a plan that newly outgrows them is refused.
    excused = beyond_limits(old.model_copy(update={"safety": new.safety}))
    if conflicts := [text for part, text in beyond_limits(new).items() if part not in excused]:
        raise ConfigError("\n".join(dict.fromkeys(conflicts)))
    for key in {key.split(".")[0] for key in keys} & set(_MUST_TAKE_EFFECT):
        if not _reaches_a_condition(new, key):
            where = "blocks.NAME" if new.blocks else "conditions.NAME"
            raise ConfigError(
                f"Every condition has its own {key}, so this would change nothing. "
                f"Set {where}.{key}."
            )
    for found in filter(None, map(_KEY_IN_BLOCK.match, keys)):
        block, key = new.blocks[int(found[1]) - 1], found[2]
        listed = [] if key not in _MUST_TAKE_EFFECT else new.in_block(block).conditions
        if listed and all(getattr(condition, key) is not None for condition in listed):
            raise ConfigError(
                f"Every condition of block {block.name} has its own {key}, so this would change "
                f"nothing. Set blocks.{block.name}.conditions.NAME.{key}."
            )
    return keys


def _reaches_a_condition(config: Config, key: str) -> bool:
    """Does any condition take this key from the top level?"""
    for block in config.firing_blocks():
        if getattr(block, key) is None:
            listed = config.in_block(block).conditions
            if not listed or any(getattr(condition, key) is None for condition in listed):
                return True
    return False


def differences(old: Any, new: Any, key: str = "") -> list[str]:
    """Return the dotted keys in which two dumped configs differ. Positions count from 1."""
    if old == new:
        return []
    if key.rpartition(".")[2] in _LISTS and old and new and len(old) == len(new):
        old, new = dict(enumerate(old, start=1)), dict(enumerate(new, start=1))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [key]
    return [
        found
        for name in old | new
        for found in differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    ]


def with_edits(read_before: Any, written: Any, in_force: Any) -> Any:
    """Return the dumped config in force, with the edits that its file has had since it was read."""
    three = (read_before, written, in_force)
    if written == read_before:
        return in_force
    if all(isinstance(each, dict) for each in three):
        merged = {
            key: with_edits(read_before.get(key), value, in_force.get(key))
            for key, value in written.items()
        }
        for key in _ALTERNATIVES.keys() & written.keys():
            if written[key] not in (None, read_before.get(key)) and _ALTERNATIVES[key] in merged:
                merged[_ALTERNATIVES[key]] = written[_ALTERNATIVES[key]]
        return merged
    if all(isinstance(each, list) and len(each) == len(written) for each in three):
        return list(map(with_edits, *three))
    return written
