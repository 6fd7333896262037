"""Reads and writes configs. Every failure is a ConfigError that names file, line and key."""

import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import yaml
from pydantic import ValidationError

from eegtrigd.config.reading.problems import KeyPath, Problem, problems_in, shorten
from eegtrigd.config.reading.spelling import RUN_TOGETHER, Respeller
from eegtrigd.config.reading.yaml_tree import Node, parse_yaml, read_text
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError

MAX_PROBLEMS_SHOWN = 10

_PACKAGE = Path(__file__).resolve().parents[1]


def _to_stderr(warning: str) -> None:
    print(f"Warning: {warning}", file=sys.stderr)


def load_config(
    path: Path | str, warn: Callable[[str], None] = _to_stderr, *, within_limits: bool = True
) -> Config:
    """Read a config file. Relative paths in it are taken from the file's folder.

    If `within_limits` is false, the config may plan more than its `safety` allows, as the config of
    a running session can.
    """
    try:
        text, is_guessed = read_text(Path(path))
        root = parse_yaml(text)
        if root is None:
            raise Problem("is empty. `eegtrigd init` writes a config.")
        if not isinstance(root.content, dict):
            raise Problem("needs lines of the form `key: value`", line=root.line)
    except Problem as problem:
        raise _config_error([problem], str(path), {}) from None
    if is_guessed and (maybe_garbled := list(dict.fromkeys(_non_ascii_texts(root.plain())))):
        warn(
            f"{path} is not Unicode, and was read as Windows-1252. That may have garbled "
            f"{shorten(', '.join(maybe_garbled))}. Save the file as UTF-8."
        )
    return _validate(root, str(path), Path(path).absolute().parent, within_limits)


def _non_ascii_texts(value: Any) -> list[str]:
    """Return the keys and values that a wrong guess of the encoding could have garbled."""
    if isinstance(value, dict | list):
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return [text for item in items for text in _non_ascii_texts(item)]
    if isinstance(value, str) and not value.isascii() and value != "\N{MICRO SIGN}V":
        return [value]
    return []


def parse_config(mapping: Mapping[str, Any], folder: Path | None = None) -> Config:
    """Validate a config given as plain dicts and lists.

    Relative paths are taken from `folder`, or else from the working directory.
    """
    return _validate(mapping, "", folder.absolute() if folder else Path.cwd(), within_limits=True)


def parse_session_config(mapping: Mapping[str, Any]) -> Config:
    """Validate a running or stored session's config, whose `safety` may have been tightened."""
    return _validate(mapping, "", Path.cwd(), within_limits=False, is_stored=True)


def parse_value(text: str) -> Any:
    """Read one value, by the same rules as in a file."""
    try:
        node = parse_yaml(text)
    except Problem as problem:
        raise ConfigError(f"The value {problem.text}") from None
    if node is None:
        raise ConfigError("The value is empty. Write null to remove a setting.")
    return node.plain()


class _Dumper(yaml.SafeDumper):
    """Writes YAML that `load_config` reads back unchanged."""

    def choose_scalar_style(self) -> Any:
        """Quote a name such as `F3 F7`, which would be refused as a list that lacks its commas."""
        if RUN_TOGETHER.fullmatch(cast(yaml.ScalarEvent, self.event).value):
            return "'"
        return super().choose_scalar_style()


def dump_config(config: Config) -> str:
    """Return YAML that loads as an equal config, with every default written out."""
    return yaml.dump(
        config.model_dump(mode="json"),
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        width=math.inf,
    )


def _validate(
    root: Node | Mapping[str, Any],
    source: str,
    folder: Path,
    within_limits: bool,
    is_stored: bool = False,
) -> Config:
    """Normalise the spelling, validate, and raise one ConfigError with all the problems found.

    `source` is the file's name for messages. `is_stored` marks the config of a running or stored
    session, for which no plug-in is loaded.
    """
    respeller = Respeller(Config, folder, loads_plugins=not is_stored)
    data = respeller.respell(root, Config)
    lines = {path: line for path, line in respeller.lines.items() if path}
    problems = respeller.problems
    try:
        config = Config.model_validate(
            data, context={"within_limits": within_limits, "is_stored": is_stored}
        )
    except ValidationError as error:
        problems = problems + problems_in(error, data, problems)
    if problems:
        raise _config_error(problems, source, lines)
    return config


def _config_error(
    problems: list[Problem], source: str, lines: Mapping[KeyPath, int]
) -> ConfigError:
    """Return an error with a line for each of the first problems, and a count of the others."""
    shown = [problem.describe(source, lines) for problem in problems[:MAX_PROBLEMS_SHOWN]]
    if len(problems) > len(shown):
        shown.append(f"... and {len(problems) - len(shown)} more")
    return ConfigError("\n".join(shown))


def shipped_folder(name: str) -> Path:
    """Return the folder `configs` or `systemd`: in a wheel's package, or beside a checkout's."""
    in_wheel = _PACKAGE / "shipped" / name
    return in_wheel if in_wheel.is_dir() else _PACKAGE.parent / name


def example_configs() -> dict[str, Path]:
    """Return the path of each shipped example, by its name."""
    return {path.stem: path for path in sorted(shipped_folder("configs").glob("*.yaml"))}
