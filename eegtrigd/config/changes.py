"""Applies the changes of `set` and `reload` to a config, and checks that they are allowed."""

import re
from typing import Any

from eegtrigd.config.base import CHANGEABLE
from eegtrigd.config.limits import beyond_limits
from eegtrigd.config.loading import parse_session_config
from eegtrigd.config.rhythm import PowerWindow
from eegtrigd.config.schema import Config, has_trait
from eegtrigd.errors import ConfigError

_KEY_IN_BLOCK = re.compile(r"blocks\.(\d+)\.(\w+)")
# `differences` compares these lists entry by entry, and any other list as a whole.
_LISTS_OF_SECTIONS = ("conditions", "rhythms", "blocks")
# Pairs of keys that give the same setting in different units. Setting one key removes the other.
_ALTERNATIVES = {
    "amplitude_uv": "percentile",
    "max_amplitude_uv": "max_percentile",
    "intensity_pct_mso": "intensity_pct_rmt",
}
_ALTERNATIVES |= {second: first for first, second in _ALTERNATIVES.items()}
# A change of these keys is refused if no trial would use it. The session checks doses likewise.
_MUST_TAKE_EFFECT = ("target_phase_deg", "power_threshold", "rhythms")


def with_value(config: Config, key: str, value: Any) -> Config:
    """Return a copy of the config in which one dotted key has a new value."""
    dumped = config.model_dump(mode="json")
    sections, path = _locate_key(dumped, key)
    _assign(sections, path[-1], value)
    return parse_session_config(dumped)


def by_position(config: Config, key: str) -> str:
    """Return a dotted key as `differences` spells it, with positions in place of names."""
    return ".".join(_locate_key(config.model_dump(mode="json"), key)[1])


def _locate_key(dumped: dict[str, Any], key: str) -> tuple[list[dict[str, Any]], list[str]]:
    """Follow a dotted key through a dumped config, creating subsections where needed.

    Return the mappings from the top level down to the one that holds the key, and the key's parts
    with each entry's name replaced by its position.
    """
    remaining = key.split(".")
    sections = [dumped]
    path = []
    while len(remaining) > 1:
        name = remaining.pop(0).lower()
        path.append(name)
        if isinstance(entries := sections[-1].get(name), list):
            entry = _pop_list_entry(entries, remaining, key)
            sections.append(entry)
            path += [str(at) for at, each in enumerate(entries, start=1) if each is entry]
        else:
            sections.append(_open_subsection(sections, name))
    return sections, [*path, remaining[0].lower()]


def _open_subsection(sections: list[dict[str, Any]], name: str) -> dict[str, Any]:
    """Return the mapping `name` in the innermost section, ready to be edited.

    If the section only inherits that mapping, it first gets a copy of its own.
    """
    section = sections[-1]
    if not isinstance(section.get(name), dict):
        innermost_first = (each[name] for each in reversed(sections) if each.get(name) is not None)
        in_effect = next(innermost_first, None)
        section[name] = dict(in_effect) if isinstance(in_effect, dict) else {}
        if name == "power_threshold":  # copy the limits only: the top level sets the measure
            section[name] = {key: section[name].get(key) for key in PowerWindow.model_fields}
    opened: dict[str, Any] = section[name]
    return opened


def _assign(sections: list[dict[str, Any]], name: str, value: Any) -> None:
    """Set `name` to `value` in the innermost section, and remove the alternative key, if any."""
    if isinstance(value, dict) and value:  # a mapping changes only the keys that it names
        inner = [*sections, _open_subsection(sections, name)]
        for key, item in value.items():
            _assign(inner, str(key).lower(), item)
        # If the mapping names both keys of an alternative pair, keep both for validation to see.
        inner[-1].update({key: value[key] for key in value if _ALTERNATIVES.get(key) in value})
    elif value != {} or name != "safety":  # `safety: {}` must not reset the limits
        if value is not None and name in _ALTERNATIVES:
            sections[-1].pop(_ALTERNATIVES[name], None)
        sections[-1][name] = value


def _pop_list_entry(entries: list[Any], path: list[str], key: str) -> dict[str, Any]:
    """Return the list entry that `path` begins with, and remove those parts from `path`.

    The entry is looked up by its name, which may contain dots, or else by its position.
    """
    if len(path) == 1 or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError(f"{key} is an entry of a list: set a key inside it, or the whole list.")
    by_name: dict[str, dict[str, Any]] = {entry.get("name"): entry for entry in entries}
    for parts in range(len(path) - 1, 0, -1):
        if (name := ".".join(path[:parts])) in by_name:
            del path[:parts]
            return by_name[name]
    part = path.pop(0)
    by_number: dict[str, dict[str, Any]] = {
        str(position): entry for position, entry in enumerate(entries, start=1)
    }
    # If entries have names such as 0, 90 and 180, any other number is a typo, not a position.
    if part in by_number and not any(str(name).isdigit() for name in by_name):
        return by_number[part]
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
    # Limits may always be tightened, even below the existing plan. So only the conflicts that come
    # from a change of the plan are refused.
    existing_conflicts = beyond_limits(old.model_copy(update={"safety": new.safety}))
    conflicts = [
        text for name, text in beyond_limits(new).items() if name not in existing_conflicts
    ]
    if conflicts:
        raise ConfigError("\n".join(dict.fromkeys(conflicts)))
    for key in {key.split(".")[0] for key in keys} & set(_MUST_TAKE_EFFECT):
        if not _is_inherited_by_a_condition(new, key):
            where = "blocks.NAME" if new.blocks else "conditions.NAME"
            raise ConfigError(
                f"Every condition has its own {key}, so this would change nothing. "
                f"Set {where}.{key}."
            )
    for found in filter(None, map(_KEY_IN_BLOCK.match, keys)):
        block, key = new.blocks[int(found[1]) - 1], found[2]
        if key not in _MUST_TAKE_EFFECT:
            continue
        listed = new.in_block(block).conditions
        if listed and all(getattr(condition, key) is not None for condition in listed):
            raise ConfigError(
                f"Every condition of block {block.name} has its own {key}, so this would change "
                f"nothing. Set blocks.{block.name}.conditions.NAME.{key}."
            )
    return keys


def _is_inherited_by_a_condition(config: Config, key: str) -> bool:
    """Return whether any condition takes this key from the top level."""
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
    if key.rpartition(".")[2] in _LISTS_OF_SECTIONS and old and new and len(old) == len(new):
        old, new = dict(enumerate(old, start=1)), dict(enumerate(new, start=1))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [key]
    return [
        found
        for name in old | new
        for found in differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    ]


def with_edits(read_before: Any, written: Any, in_force: Any) -> Any:
    """Return the dumped config in force, with the edits made to its file since the last read.

    This is a three-way merge of dumped configs. `read_before` is the file as it was last read,
    `written` is the file as it is now, and `in_force` includes what `set` has changed.
    """
    versions = (read_before, written, in_force)
    if written == read_before:
        return in_force
    if all(isinstance(each, dict) for each in versions):
        merged = {
            key: with_edits(read_before.get(key), value, in_force.get(key))
            for key, value in written.items()
        }
        # A key that was edited in the file displaces its alternative, even if `set` gave that.
        for key in _ALTERNATIVES.keys() & written.keys():
            if written[key] not in (None, read_before.get(key)) and _ALTERNATIVES[key] in merged:
                merged[_ALTERNATIVES[key]] = written[_ALTERNATIVES[key]]
        return merged
    # Lists of blocks or conditions are merged entry by entry. A range is one value.
    are_alike = all(isinstance(each, list) and len(each) == len(written) for each in versions)
    if are_alike and all(isinstance(entry, dict) for entry in written):
        return list(map(with_edits, *versions))
    return written
