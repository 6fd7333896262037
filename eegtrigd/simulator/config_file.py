"""Writes the config for a simulated rig, and keeps what the user has added to it since."""

import re
import textwrap
import zlib
from pathlib import Path
from typing import Any

import yaml

from eegtrigd.config.reading.yaml_tree import read_text
from eegtrigd.errors import ConfigError

_MARK = "# Written by eegtrigd simulate"
_DEVICE_KEYS = ("stream", "aux_stream", "box", "stimulator")


def write_or_rewire(path: Path, config: dict[str, Any]) -> bool:
    """Write the config, or renew only the devices of a file that was edited. Return if it was."""
    text, is_edited = _header(_dumped(config)) + _dumped(config), False
    if path.exists():
        old = read_text(path)[0].replace("\r\n", "\n")
        if not old.startswith(_MARK):
            raise ConfigError(
                f"{path} exists and is not the simulator's. Choose another name, and add your "
                "design to that file."
            )
        body = old.partition("\n")[2]
        if is_edited := old != _header(body) + body:
            text = _rewired(path, old, config)
    path.write_text(text, "utf-8")
    return is_edited


def _dumped(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None)


def _header(body: str) -> str:
    """Return the first line. Its checksum shows whether the rest has been edited."""
    return f"{_MARK} ({zlib.crc32(body.encode()):08x}). Its next run keeps your edits.\n"


def _refuse_a_real_port(path: Path, section: yaml.Node) -> None:
    """Refuse a file that has since become a real rig's. The simulator's ports are terminals."""
    for _, value in section.value if isinstance(section, yaml.MappingNode) else ():
        if re.match(r"/dev/(?!pts/)", str(value.value)):
            raise ConfigError(f"{path} names a real device, {value.value}. Choose another name.")


def _rewired(path: Path, text: str, config: dict[str, Any]) -> str:
    """Return the text with the new devices in place of the old."""
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        entries = {key.value.lower(): (key, value) for key, value in root.value} if root else {}
    except (yaml.YAMLError, AttributeError, TypeError, ValueError):
        raise ConfigError(f"{path} is not valid YAML. Mend it, or choose another name.") from None
    for name in entries.keys() & _DEVICE_KEYS:
        _refuse_a_real_port(path, entries[name][1])
    for name, (key, value) in reversed(entries.items()):
        if name in _DEVICE_KEYS and name in config:
            start, stop = key.start_mark.index, value.end_mark.index
            # A section that is not in braces ends only where the next key begins.
            stop = start + len(re.sub(r"(\s*\n\s*#.*)*\s*\Z", "", text[start:stop]))
            own = yaml.safe_load(text[start:stop])[key.value]
            is_same_kind = isinstance(own, dict) and own.get("kind") == config[name].get("kind")
            section = own | config[name] if is_same_kind else config[name]
            # The settings of another kind of device cannot stay, so they become a comment.
            old = "" if is_same_kind else textwrap.indent(text[start:stop], "# ") + "\n"
            text = text[:start] + old + _dumped({name: section}).rstrip() + text[stop:]
    new = {name: config[name] for name in _DEVICE_KEYS if name in config and name not in entries}
    return text.rstrip("\n") + "\n" + (_dumped(new) if new else "")
