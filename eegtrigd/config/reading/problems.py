"""Describes the mistakes in a config: where each one is, what is wrong, and how to correct it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

# Advice for text that was given in place of a number, by the pattern that the text matches.
_NUMBER_HINTS = {
    r"[-+]?\d+(,\d+)+": "use a point for decimals, and no thousands separator",
    r"(?i:none|nil|n/?a)": "leave the key out for no value",
}
_NUMBER_WITH_UNIT = re.compile(
    r"([-+]?(?:\d+[.,]?\d*|\.\d+)) ?((?:[^\W\d]|[%°])+)(?: ?(?i:mso|rmt))?"
)
# A word in a key's name, such as the `ms` of `delay_ms`, gives the key's unit. Each entry has the
# unit's name, and the factors that convert what a user may have written into that unit.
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
_UNITS |= {"seconds": _UNITS["s"], "percentile": _UNITS["pct"]}

# The keys and list positions that lead from the top of a config to a value.
KeyPath = tuple[str | int, ...]

# Joiners and direction marks are invisible, but belong to words in Persian, Indic scripts and
# emoji. `is_text` removes them with this table before it looks for control characters.
_PART_OF_WORDS = dict.fromkeys(map(ord, "\u200c\u200d\u200e\u200f\u2060\u3000"))
# Our wording for each type of pydantic error about a bound or a choice.
_BOUND_MESSAGES = {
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
# What the value should have been, by the first word of the type of pydantic's error.
_EXPECTED_SHAPES = {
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


def number_hint(key: str, text: str) -> str | None:
    """Return advice on how to write `text` as a number for this key, or None.

    A number with a unit is converted, because merely dropping the unit could change the value.
    """
    for pattern, hint in _NUMBER_HINTS.items():
        if re.fullmatch(pattern, text):
            return hint
    if not (match := _NUMBER_WITH_UNIT.fullmatch(text)):
        return None
    key_unit = next((_UNITS[word] for word in reversed(key.split("_")) if word in _UNITS), None)
    if key_unit is None:
        return "write a plain number"
    name, factors = key_unit
    unit = match[2].casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    factor = factors.get(unit) or factors.get(unit.removesuffix("s"))
    if factor is None:
        return f"write a plain number, in {name}"
    if factor == 1 and "," not in match[1]:
        return "leave the unit out, as the key names it"
    return f"write {float(match[1].replace(',', '.')) * factor:.10g}, as the key is in {name}"


class Problem(Exception):
    """One mistake in a config. `line` is given if the key's `path` alone does not locate it."""

    def __init__(self, text: str, path: KeyPath = (), line: int | None = None) -> None:
        super().__init__(text)
        self.text = text
        self.path = path
        self.line = line

    def describe(self, source: str, lines: Mapping[KeyPath, int]) -> str:
        """Return `FILE, line N: KEY: what is wrong`, without whatever is unknown."""
        line = self.line or _line_of(self.path, self.text, lines)
        location = ", ".join(part for part in (source, f"line {line}" if line else "") if part)
        return ": ".join(part for part in (location, dotted(self.path), self.text) if part)


def dotted(path: KeyPath) -> str:
    """Return a path as text, such as `blocks[2].name`. Positions count from 1, as in `set`."""
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{shorten(step)}" for step in path)
    return "".join(steps).removeprefix(".")


def is_text(name: str) -> bool:
    """Return whether a name is free of control characters."""
    return name.translate(_PART_OF_WORDS).isprintable()


def shorten(text: str, max_length: int = 60) -> str:
    """Return a user's text cut to length, with control characters escaped for a terminal."""
    shown = "".join(char if is_text(char) else ascii(char)[1:-1] for char in text[:max_length])
    return shown + ("..." if len(text) > max_length else "")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `word` misspells or names without the right unit, or None."""
    choices = list(choices)
    stem = re.sub(r"_(s|ms|hz|uv|deg)$", "", word)
    with_unit = [choice for choice in choices if choice.startswith(f"{stem}_")]
    matches = get_close_matches(word, choices, n=1, cutoff=0.75) or with_unit
    return matches[0] if matches else None


def problems_in(error: ValidationError, data: Any, known: Sequence[Problem] = ()) -> list[Problem]:
    """Translate pydantic's errors about `data`, except those that a `known` problem may cause."""
    problems: dict[tuple[KeyPath, str], Problem] = {}
    for detail in error.errors(include_url=False):
        path = _path_in(data, detail["loc"])
        last_key = next((step for step in reversed(path) if isinstance(step, str)), "")
        text = _explain(detail, last_key)
        # Skip errors above or below a known problem. Otherwise a misspelt key would be reported
        # again, as a missing key or by a rule that needs it.
        if any(all(a == b for a, b in zip(path, problem.path, strict=False)) for problem in known):
            continue
        if detail["type"] == "missing" and isinstance(detail["loc"][-1], str):
            path = (*path, detail["loc"][-1])
            text = "is missing"
        problems |= {(path, line): Problem(line, path) for line in text.split("\n")}
    return list(problems.values())


def _path_in(data: Any, location: KeyPath) -> KeyPath:
    """Return an error's location without the steps that pydantic adds for members of unions."""
    path = []
    for step in location:
        in_list = isinstance(data, list) and isinstance(step, int) and step < len(data)
        if in_list or (isinstance(data, dict) and step in data):
            path.append(step)
            data = data[step]
    return tuple(path)


def _line_of(path: KeyPath, text: str, lines: Mapping[KeyPath, int]) -> int | None:
    """Return a problem's line. A rule about several keys gets the line of the first it names."""
    for word in re.findall(r"[a-z_]+(?:\.[a-z_]+)*", text):
        if line := lines.get((*path, *word.split("."))) or lines.get((*path, word.split(".")[0])):
            return line
    while path and path not in lines:
        path = path[:-1]
    return lines.get(path)


def _explain(detail: ErrorDetails, key: str) -> str:
    """Return one of pydantic's errors in plain words, with the refused value and any hint."""
    kind = detail["type"]
    value = detail["input"]
    context = detail.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing" or (kind == "too_long" and context["field_type"] == "Tuple"):
        return f"needs {_EXPECTED_SHAPES['tuple']}"
    if kind in _BOUND_MESSAGES:
        bounds = {key: f"{v:.12g}" if isinstance(v, float) else v for key, v in context.items()}
        text = _BOUND_MESSAGES[kind].format(**bounds).replace("'", "")
    elif shape := _EXPECTED_SHAPES.get(kind.split("_")[0]):
        text = f"needs {shape}"
    else:
        text = detail["msg"]
    value = context.get("tag", value)
    if isinstance(value, dict | list | tuple):
        return text
    return f"{text}, not {_show(value)}{_hint(kind, key, value, context)}"


def _show(value: Any) -> str:
    """Return a refused value as a message shows it."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a number of that size"
    if value is None:
        return "null"
    return shorten(str(value)) or "an empty text"


def _hint(kind: str, key: str, value: Any, context: Mapping[str, Any]) -> str:
    """Return advice in parentheses to append to a message, or "" if there is none."""
    if kind == "less_than_equal" and key.endswith("_share") and value <= 100:
        return f" (for {value:g} %, write {value / 100:g})"
    if not isinstance(value, str):
        return ""
    if choices := context.get("expected") or context.get("expected_tags"):
        match = closest(value.lower()[:60], re.findall(r"'([^']+)'", choices))
        if match:
            return f" (did you mean {match}?)"
        return " (if it is a plug-in, install its package)" if key == "estimator" else ""
    if kind.startswith(("float", "int")):
        hint = number_hint(key, value[:60])
        return f" ({hint})" if hint else ""
    return ""
