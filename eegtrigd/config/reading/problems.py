"""What is wrong with a config, where, and how to say it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

_HINTS = {
    r"[-+]?\d+(,\d+)+": "use a point for decimals, and no thousands separator",
    r"(?i:none|nil|n/?a)": "leave the key out for no value",
}
_WITH_UNIT = re.compile(r"([-+]?(?:\d+[.,]?\d*|\.\d+)) ?((?:[^\W\d]|[%°])+)(?: ?(?i:mso|rmt))?")
# By a word of the key's name: its unit, and how many of that each spelling is.
_UNITS: dict[str, tuple[str, dict[str, float]]] = {
    "s": ("seconds", {"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "min": 60, "minute": 60}),
    "ms": ("milliseconds", {"ms": 1, "msec": 1, "s": 1e3, "sec": 1e3, "us": 1e-3}),
    "hz": ("Hz", {"hz": 1, "khz": 1e3}),
    "uv": ("microvolts", {"uv": 1, "microvolt": 1, "mv": 1e3, "v": 1e6}),
    "deg": ("degrees", {"deg": 1, "degree": 1, "°": 1, "º": 1}),
    "db": ("dB", {"db": 1}),
    "pct": ("percent", {"%": 1, "percent": 1}),
    "share": ("shares from 0 to 1", {"%": 0.01, "percent": 0.01}),
}

# The keys and list positions that lead from the top of a config to a value.
KeyPath = tuple[str | int, ...]

# Invisible, but part of words in Persian, Indic scripts and emoji: joiners and direction marks.
_PART_OF_WORDS = dict.fromkeys(map(ord, "\u200c\u200d\u200e\u200f\u2060\u3000"))
_BOUNDS = {
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below {lt}",
    "less_than_equal": "must be at most {le}",
    "too_long": "takes at most {max_length} entries",
    "too_short": "needs at least {min_length} entry",
    "string_too_long": "takes at most {max_length} characters",
    "literal_error": "must be {expected}",
    "union_tag_invalid": "must be one of {expected_tags}",
    "union_tag_not_found": "needs the key {discriminator}",
}
_SHAPES = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "a name",
    "path": "a file's path",
    "list": "a list, such as [C3, C4]",
    "tuple": "two numbers, such as [8, 13]",
    "dict": "keys and values, such as {key: value}",
    "model": "keys and values, such as {key: value}",
}


_UNITS |= {"seconds": _UNITS["s"], "percentile": _UNITS["pct"]}


def number_hint(key: str, text: str) -> str | None:
    """Return how to write `text` for this key. Merely dropping a unit could change the value."""
    for pattern, hint in _HINTS.items():
        if re.fullmatch(pattern, text):
            return hint
    if not (match := _WITH_UNIT.fullmatch(text)):
        return None
    own = next((_UNITS[word] for word in reversed(key.split("_")) if word in _UNITS), None)
    if own is None:
        return "write a plain number"
    name, factors = own
    unit = match[2].casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    factor = factors.get(unit) or factors.get(unit.removesuffix("s"))
    if factor is None:
        return f"write a plain number, in {name}"
    if factor == 1 and "," not in match[1]:
        return "leave the unit out, as the key names it"
    return f"write {float(match[1].replace(',', '.')) * factor:.10g}, as the key is in {name}"


class Problem(Exception):
    """One mistake. Its line is given if the key alone does not locate it."""

    def __init__(self, text: str, path: KeyPath = (), line: int | None = None) -> None:
        super().__init__(text)
        self.text, self.path, self.line = text, path, line

    def describe(self, source: str, lines: Mapping[KeyPath, int]) -> str:
        """Return `FILE, line N: KEY: what is wrong`, less the parts that are unknown."""
        line = self.line or _line_of(self.path, self.text, lines)
        place = ", ".join(part for part in (source, f"line {line}" if line else "") if part)
        return ": ".join(part for part in (place, dotted(self.path), self.text) if part)


def dotted(path: KeyPath) -> str:
    """Positions count from 1, as they do in `set`."""
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{shorten(step)}" for step in path)
    return "".join(steps).removeprefix(".")


def is_text(name: str) -> bool:
    """Is it free of control characters?"""
    return name.translate(_PART_OF_WORDS).isprintable()


def shorten(text: str, most: int = 60) -> str:
    """Make a piece of the user's file fit for a terminal."""
    shown = "".join(char if is_text(char) else ascii(char)[1:-1] for char in text[:most])
    return shown + ("..." if len(text) > most else "")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `word` is a misspelling of, or that only lacks its unit."""
    choices = list(choices)
    stem = re.sub(r"_(s|ms|hz|uv|deg)$", "", word)
    longer = [choice for choice in choices if choice.startswith(f"{stem}_")]
    return next(iter(get_close_matches(word, choices, n=1, cutoff=0.75) or longer), None)


def problems_in(error: ValidationError, data: Any, known: Sequence[Problem] = ()) -> list[Problem]:
    """Translate pydantic's findings about `data`, less those that may follow from `known` ones."""
    problems: dict[tuple[KeyPath, str], Problem] = {}
    for detail in error.errors(include_url=False):
        path = _path_in(data, detail["loc"])
        text = _explain(detail, next((step for step in path[::-1] if isinstance(step, str)), ""))
        # A misspelt key would be reported again: as a missing one, or by a rule that needs it.
        if any(all(a == b for a, b in zip(path, one.path, strict=False)) for one in known):
            continue
        if detail["type"] == "missing" and isinstance(detail["loc"][-1], str):
            path, text = (*path, detail["loc"][-1]), "is missing"
        problems |= {(path, line): Problem(line, path) for line in text.split("\n")}
    return list(problems.values())


def _path_in(data: Any, location: KeyPath) -> KeyPath:
    """Drop the steps that pydantic adds for the members of unions."""
    path = []
    for step in location:
        in_list = isinstance(data, list) and isinstance(step, int) and step < len(data)
        if in_list or (isinstance(data, dict) and step in data):
            path.append(step)
            data = data[step]
    return tuple(path)


def _line_of(path: KeyPath, text: str, lines: Mapping[KeyPath, int]) -> int | None:
    """Return the key's line. A rule that spans keys gets that of the first key it mentions."""
    for word in re.findall(r"[a-z_]+(?:\.[a-z_]+)*", text):
        if line := lines.get((*path, *word.split("."))) or lines.get((*path, word.split(".")[0])):
            return line
    while path and path not in lines:
        path = path[:-1]
    return lines.get(path)


def _explain(detail: ErrorDetails, key: str) -> str:
    kind, value, context = detail["type"], detail["input"], detail.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing" or (kind == "too_long" and context["field_type"] == "Tuple"):
        return f"needs {_SHAPES['tuple']}"
    if kind in _BOUNDS:
        tidy = {key: f"{v:.12g}" if isinstance(v, float) else v for key, v in context.items()}
        text = _BOUNDS[kind].format(**tidy).replace("'", "")
    elif shape := _SHAPES.get(kind.split("_")[0]):
        text = f"needs {shape}"
    else:
        text = detail["msg"]
    value = context.get("tag", value)
    if isinstance(value, dict | list | tuple):
        return text
    return f"{text}, not {_show(value)}{_hint(kind, key, value, context)}"


def _show(value: Any) -> str:
    if isinstance(value, int) and abs(value) > 10**60:
        return "a number of that size"
    return "null" if value is None else shorten(str(value)) or "an empty text"


def _hint(kind: str, key: str, value: Any, context: Mapping[str, Any]) -> str:
    if kind == "less_than_equal" and key.endswith("_share") and value <= 100:
        return f" (for {value:g} %, write {value / 100:g})"
    if not isinstance(value, str):
        return ""
    if choices := context.get("expected") or context.get("expected_tags"):
        match = closest(value.lower()[:60], re.findall(r"'([^']+)'", choices))
        return f" (did you mean {match}?)" if match else ""
    if kind.startswith(("float", "int")):
        hint = number_hint(key, value[:60])
        return f" ({hint})" if hint else ""
    return ""
