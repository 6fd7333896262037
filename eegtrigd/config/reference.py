"""Generates the tables of keys in docs/config.md from the schema.

To regenerate them: python -m eegtrigd.config.reference docs/config.md
"""

import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import yaml
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from eegtrigd.config.base import Trait
from eegtrigd.config.reading import yaml_tree
from eegtrigd.config.reading.introspection import choices, element, sections
from eegtrigd.config.reading.yaml_tree import MAX_CONFIG_BYTES
from eegtrigd.config.rhythm import NAMED_MONTAGES
from eegtrigd.config.schema import Config
from eegtrigd.config.stream import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Stream
from eegtrigd.config.trial import BlockSettings, TrialSettings

MARKER = "<!-- The rest is generated: python -m eegtrigd.config.reference docs/config.md -->"

_PLAIN_TYPES = {float: "number", int: "whole number", str: "name", Path: "path"}
_TRAITS_TEXT = (
    "Some keys are marked. A *changeable* key can be changed by `set` and `reload`. A *wiring* key "
    "describes the lab's devices, and can be edited before a session is resumed. A *private* key "
    "is left out of an export. A mark on a section applies to all of its keys.\n"
)
_BOUND_WORDS = {"gt": "above", "ge": "from", "lt": "below", "le": "up to"}


def regenerated(page: str) -> str:
    """Return the page with everything after its marker generated afresh."""
    before_marker = page.partition(MARKER)[0]
    chapters = [_keys_chapter(), _montages_chapter(), _limits_chapter()]
    return f"{before_marker}{MARKER}\n\n" + "\n".join(chapters)


def _keys_chapter() -> str:
    parts = ["## Keys\n", _TRAITS_TEXT, _key_table(Config, BlockSettings.model_fields)]
    for shared, title in (
        (TrialSettings, "A trial's settings"),
        (BlockSettings, "A block's trials"),
    ):
        earlier = TrialSettings.model_fields if shared is BlockSettings else {}
        parts += [
            f"### {title}\n",
            _description(shared),
            _key_table(shared, earlier, defaults=Config),
        ]
    for section, title in _section_titles(Config, {}).items():
        shown_above = [
            base for base in (Stream, BlockSettings, TrialSettings) if base in section.__bases__
        ]
        skipped = [*_selector(section), *(key for base in shown_above for key in base.model_fields)]
        parts += [f"### `{title}`\n", _description(section)]
        if table := _key_table(section, skipped):
            parts.append(table)
    return "\n".join(parts)


def _description(section: type[BaseModel]) -> str:
    """Return a section's docstring as one paragraph."""
    return " ".join(inspect.cleandoc(section.__doc__ or "").split()) + "\n"


def _section_titles(section: type[BaseModel], titles: dict[type[BaseModel], str]) -> dict[Any, str]:
    """Add a title for every section below `section` to `titles`, and return them.

    A section is named after the first key that takes it, the shallowest first.
    """
    found = []
    for key, field in section.model_fields.items():
        for inner in sections(element(field.annotation, list) or field.annotation):
            if inner not in titles:
                selector = "".join(
                    f": {{{name}: {value}}}" for name, value in _selector(inner).items()
                )
                titles[inner] = (
                    key if section is Config else f"{titles[section]}.{key}"
                ) + selector
                found.append(inner)
    for inner in found:
        _section_titles(inner, titles)
    return titles


def _selector(section: type[BaseModel]) -> dict[str, str]:
    """Return the key and value that select this section among its alternatives, if any.

    An example is `name: kalman` among the estimators.
    """
    fields = section.model_fields
    options = {key: choices(fields[key].annotation) for key in ("name", "kind") if key in fields}
    return {key: values[0] for key, values in options.items() if len(values) == 1}


def _key_table(
    section: type[BaseModel], skipped: Iterable[str], defaults: type[BaseModel] | None = None
) -> str:
    """Return a table of a section's keys. Their defaults may come from another class."""
    rows = [
        (
            f"`{key}`",
            _describe_values(field.annotation, field.metadata),
            _describe_default((defaults or section).model_fields[key]),
            ", ".join(trait.name.lower() for trait in Trait if trait in field.metadata),
            field.description,
        )
        for key, field in section.model_fields.items()
        if key not in skipped
    ]
    return _table(("Key", "Values", "Default", "Traits", "Meaning"), rows) if rows else ""


def _describe_values(annotation: Any, constraints: list[Any]) -> str:
    """Return the values that a type accepts, in words."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _describe_values(arguments[0], [*arguments[1:], *constraints])
    if origin in (Union, UnionType):
        options = [
            _describe_values(option, constraints) for option in arguments if option is not NoneType
        ]
        return ", or ".join(dict.fromkeys(options))
    if origin is Literal:
        return ", ".join(f"`{choice}`" for choice in arguments)
    limits = _limits_in(constraints)
    if origin in (list, dict):
        at_most = f", at most {limits['max_length']}" if "max_length" in limits else ""
        item = _describe_values(arguments[-1], [])
        return (f"list, each: {item}" if origin is list else f"name: {item}") + at_most
    if origin is tuple:
        first, second = (_describe_values(argument, []) for argument in arguments)
        return f"pair, each: {first}" if first == second else f"pair: {first}, and {second}"
    if annotation is bool:
        return "`true`, `false`"
    if "ge" in limits:
        limits.pop("gt", None)
    bounds = [f"{word} {limits[key]}" for key, word in _BOUND_WORDS.items() if key in limits]
    return " ".join([_PLAIN_TYPES.get(annotation, "section"), *bounds])


def _limits_in(constraints: list[Any]) -> dict[str, Any]:
    """Return the bounds and the maximum length among pydantic's constraints, by name."""
    limits: dict[str, Any] = {}
    for constraint in constraints:
        if isinstance(constraint, FieldInfo):
            limits |= _limits_in(constraint.metadata)
        else:
            names = [name for name in (*_BOUND_WORDS, "max_length") if hasattr(constraint, name)]
            limits |= {name: getattr(constraint, name) for name in names}
    return limits


def _describe_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.default
    if isinstance(default, BaseModel):  # show only the name that selects it, such as `wiener`
        return "".join(f"`{value}`" for value in _selector(type(default)).values())
    if default is None or default == []:
        return ""
    return f"`{yaml.safe_dump(default, default_flow_style=True).splitlines()[0]}`"


def _montages_chapter() -> str:
    rows = [
        (f"`{name}`", center, ", ".join(surround))
        for name, (center, surround) in NAMED_MONTAGES.items()
    ]
    return (
        "## Named montages\n\n"
        "`c3-hjorth` is that of Stefanou et al., and `c4-hjorth` its mirror image. Shirinpour et "
        "al. use a centre and eight neighbours over the other three regions, but their text does "
        "not list the electrodes. Those below are our choice, so compare them with the paper's "
        "figure 1E before you call a study a replication.\n\n"
    ) + _table(("Name", "Centre", "Surround"), rows)


def _limits_chapter() -> str:
    rows = [
        ("Config file", f"{MAX_CONFIG_BYTES // 1024} KiB"),
        ("Values in it, with aliases expanded", f"{yaml_tree.MAX_VALUES}"),
        ("Nesting", f"{yaml_tree.MAX_DEPTH} levels"),
        ("Channels in a stream", f"{MAX_CHANNELS}"),
        ("Sample rate", f"{MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz"),
    ]
    return "## Limits\n\n" + _table(("What", "Limit"), rows)


def _table(header: tuple[str, ...], rows: Iterable[tuple[str | None, ...]]) -> str:
    cells = [[" ".join((cell or "").split()) for cell in row] for row in rows]
    lines = [header, ["---"] * len(header), *cells]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


if __name__ == "__main__":
    page_path = Path(sys.argv[1])
    page_path.write_text(regenerated(page_path.read_text("utf-8")), "utf-8")
