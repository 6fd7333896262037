"""How numbers, counts and names are written in the report."""

import math
from collections.abc import Sequence
from itertools import groupby

UNKNOWN = "\N{EN DASH}"


def number(value: float | None, decimals: int = 0, signed: bool = False) -> str:
    """Write a number with a true minus sign, or a dash if it is not known."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    sign = "+" if signed else ""
    return f"{value:{sign}z.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def interval(limits: tuple[float, float] | None, decimals: int = 0) -> str:
    return " to ".join(number(limit, decimals) for limit in limits) if limits else UNKNOWN


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 pulse" or "2 pulses"."""
    return f"{count} {_plural(noun, count)}"


def _plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} min"


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def numbered(noun: str, numbers: Sequence[int]) -> str:
    """Return "trials 3, 7-9", with the numbers as `--exclude` takes them."""
    runs = [
        [value for _, value in run]
        for _, run in groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    ]
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"{_plural(noun, len(numbers))} {listed}"


def p_is(p: float) -> str:
    """Return "p = 0.012" or "p < 0.001"."""
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"


def printable(text: str) -> str:
    """Escape unprintable characters, so that a name or a message cannot control the terminal."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)
