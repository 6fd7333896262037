"""Reading and writing configs. Every failure is a ConfigError that names file, line and key."""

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

    Without `within_limits` it may plan more than its `safety` allows, as a running session's can.
    """
    try:
        text, is_guessed = read_text(Path(path))
        root = parse_yaml(text)
        if root is None:
            raise Problem("is empty. `eegtrigd init` writes a config.")
        if not isinstance(root.content, dict):
            raise Problem("needs lines of the form `key: value`", line=root.line)
    except Problem as problem:
        raise _refusal([problem], str(path), {}) from None
    if is_guessed and (doubtful := list(dict.fromkeys(_beyond_ascii(root.plain())))):
        warn(
            f"{path} is not Unicode, and was read as Windows-1252. That may have garbled "
            f"{shorten(', '.join(doubtful))}. Save the file as UTF-8."
        )
    return _validate(root, str(path), Path(path).absolute().parent, within_limits)


def _beyond_ascii(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return [text for item in items for text in _beyond_ascii(item)]
    is_plain = not isinstance(value, str) or value.isascii() or value == "\N{MICRO SIGN}V"
    return [] if is_plain else [value]


def parse_config(mapping: Mapping[str, Any], folder: Path | None = None) -> Config:
    """Validate plain dicts and lists. Relative paths are taken from `folder`, or else from here."""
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
    def choose_scalar_style(self) -> Any:
        """Quote a name that would look like a list without its commas."""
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
        raise _refusal(problems, source, lines)
    return config


def _refusal(problems: list[Problem], source: str, lines: Mapping[KeyPath, int]) -> ConfigError:
    shown = [problem.describe(source, lines) for problem in problems[:MAX_PROBLEMS_SHOWN]]
    if len(problems) > len(shown):
        shown.append(f"... and {len(problems) - len(shown)} more")
    return ConfigError("\n".join(shown))


def shipped_folder(name: str) -> Path:
    """Return `configs` or `systemd`: inside a wheel's package, or beside it in a checkout."""
    in_wheel = _PACKAGE / "shipped" / name
    return in_wheel if in_wheel.is_dir() else _PACKAGE.parent / name


def example_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder("configs").glob("*.yaml"))}
