"""Converts the keys and values of a config, as they were written, to the schema's spelling."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from eegtrigd.config.estimator_plugins import PluginEstimator
from eegtrigd.config.estimators import ESTIMATORS, plugin_options
from eegtrigd.config.reading.introspection import choices, element, keys_below, members, sections
from eegtrigd.config.reading.problems import KeyPath, Problem, closest, is_text, shorten
from eegtrigd.config.reading.yaml_tree import Node, Word

_SYNONYMS = {
    "centre": "center",
    "artifacts": "artefacts",
    "volts": "v",
    "millivolts": "mv",
    "microvolts": "uv",
    "\N{GREEK SMALL LETTER MU}v": "uv",
    "nanovolts": "nv",
}
_MAX_UNKNOWN_KEYS = 10  # unknown keys are not reported once there are this many problems
_SMALL_SECTION_KEYS = 5
_PORT_KEYS = (("box", "port"), ("stimulator", "port"))
_ELECTRODE_OR_NUMBER = r"((fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i)(\d\d?|z)|\d+(\.\d+)?)"
# Matches a list of electrodes or numbers that lacks its commas, such as `FC1 FC5`. Other names may
# contain spaces, as `EEG C3` does.
RUN_TOGETHER = re.compile(rf"{_ELECTRODE_OR_NUMBER}([ ;]+{_ELECTRODE_OR_NUMBER})+", re.IGNORECASE)


def _canonical(word: str) -> str:
    """Return a key or a fixed word in lower case, with a synonym replaced by the usual word."""
    folded = word.strip().casefold()
    return _SYNONYMS.get(folded, folded)


class Respeller:
    """Walks a config alongside its schema, and normalises each key and value.

    It collects unknown and repeated keys in `problems`. A value of the wrong shape is passed on for
    pydantic to refuse.
    """

    def __init__(self, schema: type[BaseModel], folder: Path, *, loads_plugins: bool) -> None:
        self._loads_plugins = loads_plugins
        self.schema = schema
        self.folder = folder  # relative paths start here
        self.lines: dict[KeyPath, int] = {}  # the line of each key in the file
        self.problems: list[Problem] = []

    def respell(self, value: Any, annotation: Any, path: KeyPath = ()) -> Any:
        """Return `value` as plain data, spelled as the type `annotation` expects it."""
        if isinstance(value, Node):
            self.lines[path] = value.line
            value = value.content
        if isinstance(value, Mapping):
            if path[-1:] == ("estimator",) and (name := _name_in(value)) not in (None, *ESTIMATORS):
                return self._plugin_section(value, name, path)
            if candidates := sections(annotation):
                return self._section(value, _selected_variants(value, candidates), path)
            if inner := element(annotation, dict):  # the keys are the user's names, so they stay
                return {key: self.respell(item, inner, (*path, key)) for key, item in value.items()}
        elif isinstance(value, list | tuple):
            if inner := element(annotation, list, tuple):
                self._look_for_missing_commas(value, path)
                return [self.respell(item, inner, (*path, at)) for at, item in enumerate(value)]
        else:
            value = self._scalar(value, annotation)
            if path in _PORT_KEYS and type(value) in (str, int, float):
                port = str(value)  # a port is a path, unless it is a URL
                return str(self.folder / port) if port and ":" not in port else port
        return value

    def _look_for_missing_commas(self, items: Sequence[Any], path: KeyPath) -> None:
        for item in items:
            word = item.content if isinstance(item, Node) else None
            if isinstance(word, Word) and RUN_TOGETHER.fullmatch(word.text):
                with_commas = shorten(re.sub("[ ;]+", ", ", word.text))
                text = f"needs commas between its entries, as in [{with_commas}]"
                if word.text[0].isalpha():
                    text += " (if it is one name, put it in quotes)"
                self.problems.append(Problem(text, path, item.line))

    def _section(
        self, entries: Mapping[Any, Any], variants: list[type[BaseModel]], path: KeyPath
    ) -> dict[str, Any]:
        """Respell a section whose keys may be those of any of `variants`."""
        fields = {key: field for variant in variants for key, field in variant.model_fields.items()}
        result: dict[str, Any] = {}
        for written, value in entries.items():
            key = _canonical(str(written))
            line = value.line if isinstance(value, Node) else None
            if key in result:
                self.problems.append(Problem("is given twice: remove one", (*path, key), line))
            elif key in fields:
                result[key] = self.respell(value, fields[key].annotation, (*path, key))
            elif len(self.problems) < _MAX_UNKNOWN_KEYS:
                text = f"is not a known key. {self._suggest(key[:60], list(fields), path)}"
                self.problems.append(Problem(text, (*path, str(written)), line))
        return result

    def _plugin_section(
        self, entries: Mapping[Any, Any], name: str | None, path: KeyPath
    ) -> dict[str, Any]:
        """Respell the section of an estimator that is not built in.

        If the plug-in is not loaded, its options stay as written, and only its name can be refused.
        """
        if self._loads_plugins and (options := plugin_options(name)):
            return self._section(entries, [PluginEstimator, options], path)
        plain = {
            key: _plain(item) for key, item in entries.items() if _canonical(str(key)) != "name"
        }
        return {"name": name} | plain

    def _suggest(self, key: str, known: list[str], path: KeyPath) -> str:
        """Return advice for an unknown key: where it belongs, or which key may have been meant."""
        known_paths = sorted((path for path in keys_below(self.schema) if path[-1] == key), key=len)
        if known_paths:
            parent = known_paths[0][:-1]
            where = f"under {'.'.join(parent)}" if parent else "at the top level"
            if match := closest(key, known):
                return f"It belongs {where}, or did you mean {match}?"
            # In a small section, a key of the same name far away is more likely a coincidence.
            is_far = parent and len(known) <= _SMALL_SECTION_KEYS and parent[0] not in path
            if not is_far:
                return f"It belongs {where}."
        if match := closest(re.sub(r"[- ]", "_", key), known):
            return f"Did you mean {match}?"
        return f"The keys here are {', '.join(known)}."

    def _scalar(self, value: Any, annotation: Any) -> Any:
        """Return a single value as the type that its key expects, so that 007 can be a name."""
        kinds = members(annotation)
        if isinstance(value, Word):
            typed = value.value()
            is_name = (str in kinds or Path in kinds) and not {int, float} & set(kinds)
            is_unwanted_bool = isinstance(typed, bool) and bool not in kinds
            value = value.text if typed is not None and (is_name or is_unwanted_bool) else typed
        elif isinstance(value, str) and str not in kinds and Path not in kinds:
            number = Word(value.strip()).value()  # the text may be a number in quotes
            value = number if type(number) in (int, float) else value
        if Path in kinds and isinstance(value, str | Path):
            return self._absolute(str(value))
        if isinstance(value, str):
            spellings = {_canonical(str(choice)): choice for choice in choices(annotation)}
            return spellings.get(_canonical(value), value)
        return value

    def _absolute(self, text: str) -> Path | list[str]:
        """Return a path from the config as an absolute path."""
        if not text or not is_text(text):
            return [text]  # the text is not a valid path, and a list makes pydantic refuse it
        # A config from Windows has backslashes.
        return self.folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111


def _plain(value: Any) -> Any:
    return value.plain() if isinstance(value, Node) else value


def _name_in(entries: Mapping[Any, Any]) -> str | None:
    """Return the value of the `name` key in lower case, or None."""
    names = (_plain(value) for key, value in entries.items() if _canonical(str(key)) == "name")
    return next((name.strip().lower() for name in names if isinstance(name, str)), None)


def _selected_variants(
    entries: Mapping[Any, Any], variants: list[type[BaseModel]]
) -> list[type[BaseModel]]:
    """Return the variant that the entries' `name` or `kind` selects, or else all variants."""
    for key, value in entries.items():
        value = _plain(value)
        if _canonical(str(key)) not in ("name", "kind") or not isinstance(value, str):
            continue
        for variant in variants:
            tag = variant.model_fields.get(_canonical(key))
            if tag and _canonical(value) in choices(tag.annotation):
                return [variant]
    return variants
