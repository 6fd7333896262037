"""From a config as it was written to the schema's own spelling of its keys and values."""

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
_MAX_UNKNOWN_KEYS = 10
_ENTRY = r"((fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i)(\d\d?|z)|\d+(\.\d+)?)"
# Electrodes or numbers without commas. Other names may well hold spaces, as EEG C3 does.
RUN_TOGETHER = re.compile(rf"{_ENTRY}([ ;]+{_ENTRY})+", re.IGNORECASE)


def _fold(word: str) -> str:
    folded = word.strip().casefold()
    return _SYNONYMS.get(folded, folded)


class Respeller:
    """Walks a config beside its schema. What has the wrong shape is left for pydantic to refuse."""

    def __init__(self, schema: type[BaseModel], folder: Path, *, loads_plugins: bool) -> None:
        self._loads_plugins = loads_plugins
        self.schema = schema
        self.folder = folder
        self.lines: dict[KeyPath, int] = {}
        self.problems: list[Problem] = []

    def respell(self, value: Any, annotation: Any, path: KeyPath = ()) -> Any:
        if isinstance(value, Node):
            self.lines[path] = value.line
            value = value.content
        if isinstance(value, Mapping):
            if path[-1:] == ("estimator",) and (name := _name_in(value)) not in (None, *ESTIMATORS):
                return self._plugin_section(value, name, path)
            if candidates := sections(annotation):
                return self._section(value, _variant(value, candidates), path)
            if inner := element(annotation, dict):  # its keys are the user's own names
                return {key: self.respell(item, inner, (*path, key)) for key, item in value.items()}
        elif isinstance(value, list | tuple):
            if inner := element(annotation, list, tuple):
                self._look_for_missing_commas(value, path)
                return [self.respell(item, inner, (*path, at)) for at, item in enumerate(value)]
        else:
            value = self._scalar(value, annotation)
            if path in (("box", "port"), ("stimulator", "port")) and type(value) in (
                str,
                int,
                float,
            ):
                port = str(value)  # a path, unless it is a URL
                return str(self.folder / port) if port and ":" not in port else port
        return value

    def _look_for_missing_commas(self, items: Sequence[Any], path: KeyPath) -> None:
        for item in items:
            word = item.content if isinstance(item, Node) else None
            if isinstance(word, Word) and RUN_TOGETHER.fullmatch(word.text):
                mended = shorten(re.sub("[ ;]+", ", ", word.text))
                text = f"needs commas between its entries, as in [{mended}]"
                also = " (if it is one name, put it in quotes)" * word.text[0].isalpha()
                self.problems.append(Problem(text + also, path, item.line))

    def _section(
        self, entries: Mapping[Any, Any], variants: list[type[BaseModel]], path: KeyPath
    ) -> dict[str, Any]:
        fields = {key: field for one in variants for key, field in one.model_fields.items()}
        result: dict[str, Any] = {}
        for written, value in entries.items():
            key, line = _fold(str(written)), value.line if isinstance(value, Node) else None
            if key in result:
                self.problems.append(Problem("is given twice: remove one", (*path, key), line))
            elif key in fields:
                result[key] = self.respell(value, fields[key].annotation, (*path, key))
            elif len(self.problems) < _MAX_UNKNOWN_KEYS:
                text = f"is not a known key. {self._suggest(key[:60], list(fields))}"
                self.problems.append(Problem(text, (*path, str(written)), line))
        return result

    def _plugin_section(
        self, entries: Mapping[Any, Any], name: str | None, path: KeyPath
    ) -> dict[str, Any]:
        """Without the plug-in, its options stay as they are, and only its name can be at fault."""
        if self._loads_plugins and (options := plugin_options(name)):
            return self._section(entries, [PluginEstimator, options], path)
        plain = {key: _plain(item) for key, item in entries.items() if _fold(str(key)) != "name"}
        return {"name": name} | plain

    def _suggest(self, key: str, known: list[str]) -> str:
        homes = sorted((path for path in keys_below(self.schema) if path[-1] == key), key=len)
        if homes:
            home = f"under {'.'.join(homes[0][:-1])}" if homes[0][:-1] else "at the top level"
            match = closest(key, known)
            return f"It belongs {home}" + (f", or did you mean {match}?" if match else ".")
        if match := closest(re.sub(r"[- ]", "_", key), known):
            return f"Did you mean {match}?"
        return f"The keys here are {', '.join(known)}."

    def _scalar(self, value: Any, annotation: Any) -> Any:
        kinds = members(annotation)
        if isinstance(value, Word):
            typed = value.value()
            is_name = (str in kinds or Path in kinds) and not {int, float} & set(kinds)
            is_truth = isinstance(typed, bool) and bool not in kinds
            value = value.text if typed is not None and (is_name or is_truth) else typed
        elif isinstance(value, str) and str not in kinds and Path not in kinds:
            number = Word(value.strip()).value()  # one in quotes
            value = number if type(number) in (int, float) else value
        if Path in kinds and isinstance(value, str | Path):
            return self._absolute(str(value))
        if isinstance(value, str):
            spellings = {_fold(str(choice)): choice for choice in choices(annotation)}
            return spellings.get(_fold(value), value)
        return value

    def _absolute(self, text: str) -> Path | list[str]:
        if not text or not is_text(text):
            return [text]  # no path: pydantic refuses it
        # A config from Windows has backslashes.
        return self.folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111


def _plain(value: Any) -> Any:
    return value.plain() if isinstance(value, Node) else value


def _name_in(entries: Mapping[Any, Any]) -> str | None:
    names = (_plain(value) for key, value in entries.items() if _fold(str(key)) == "name")
    return next((name.strip().lower() for name in names if isinstance(name, str)), None)


def _variant(entries: Mapping[Any, Any], variants: list[type[BaseModel]]) -> list[type[BaseModel]]:
    """Return the variant that the `name` or `kind` among the entries selects, or else all."""
    for key, value in entries.items():
        value = _plain(value)
        if _fold(str(key)) not in ("name", "kind") or not isinstance(value, str):
            continue
        for variant in variants:
            tag = variant.model_fields.get(_fold(key))
            if tag and _fold(value) in choices(tag.annotation):
                return [variant]
    return variants
