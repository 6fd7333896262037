"""Finds what is allowed but was probably not meant: a wrong unit, or a name that does not fit."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

from eegtrigd.config.schema import Config
from eegtrigd.config.trial import NAMED_PHASES_DEG, Condition
from eegtrigd.rig.check.finding import Finding

# By the end of a key, the range outside which a value is most likely in another unit.
_PLAUSIBLE = {
    "criterion_uv": (5, 10_000),
    "emg.max_amplitude_uv": (3, 10_000),
    "eog.max_amplitude_uv": (5, math.inf),
    "artefacts.max_amplitude_uv": (10, math.inf),
    "max_channel_uv": (10, math.inf),
    "power_threshold.amplitude_uv": (0.05, math.inf),
    "power_threshold.max_amplitude_uv": (0.05, math.inf),
    "mep_window_ms": (1, 1000),
    "delay_ms": (0.1, math.inf),
    "refractory_s": (0, 200),
    "best_moment_within_s": (0, 200),
    "min_interval_s": (0, 200),
}
_UNITS = {"uv": "microvolts, not mV or V", "ms": "milliseconds", "s": "seconds"}
_PHASE_WORDS_DEG = NAMED_PHASES_DEG | {"negative peak": 180, "neg peak": 180, "negpeak": 180}
_NEAR_DEG = 60  # a target this near to a named phase may bear its name


def check_slips(config: Config) -> Iterator[Finding]:
    for key, value in _numbers(config.model_dump(mode="json", exclude_defaults=True), ""):
        for ending, (least, most) in _PLAUSIBLE.items():
            if f".{key}".endswith(f".{ending}") and value and not least <= abs(value) <= most:
                unit = _UNITS[ending.rpartition("_")[2]]
                yield Finding("unit", f"{key} is {value:g}, which is unusual", f"It is in {unit}.")
    for block in config.blocks:
        inherited = config.target_phase_deg
        if (
            block.threshold
            and block.target_phase_deg is None
            and isinstance(inherited, int | float)
        ):
            yield Finding(
                "hunt",
                f"block {block.name} takes the top level's target, {inherited:g} degrees",
                "Give the block its own `target_phase_deg`: `any`, or the phase that you mean.",
            )
    found = (
        finding
        for block in config.firing_blocks()
        for finding in _misnamed(config.in_block(block).full_conditions())
    )
    yield from dict.fromkeys(found)


def _numbers(value: Any, key: str) -> Iterator[tuple[str, float]]:
    """Yield each number of a dumped config with its dotted key. Of a range, it is the upper end."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _numbers(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and value and isinstance(value[-1], int | float):
        yield key, value[-1]
    elif isinstance(value, list):
        for position, item in enumerate(value, start=1):
            name = item.get("name") if isinstance(item, dict) else None
            yield from _numbers(item, f"{key}.{name or position}")
    elif isinstance(value, int | float):
        yield key, value


def _misnamed(conditions: list[Condition]) -> Iterator[Finding]:
    """Warn of a name that tells of another phase, and of two conditions that are the same."""
    for condition in conditions:
        target, meant = condition.target_phase_deg, _phase_in(condition.name)
        if isinstance(target, int | float) and isinstance(meant, int):
            is_wrong = abs((target - meant + 180) % 360 - 180) > _NEAR_DEG
        else:
            is_wrong = meant is not None and isinstance(target, int | float) != isinstance(
                meant, int
            )
        if is_wrong:
            aim = f"{target:g} degrees" if isinstance(target, int | float) else "no fixed phase"
            remedy = f"If it is meant to, rename it. Or else give it `target_phase_deg: {meant}`."
            yield Finding("name", f"condition {condition.name} aims at {aim}", remedy)
    labels = {"name", "trials", "marker_code", "catch_share"}
    for one, other in itertools.combinations(conditions, 2):
        if one.model_dump(exclude=labels) == other.model_dump(exclude=labels):
            remedy = "Unless you or a task make the difference, one of them lacks a key of its own."
            yield Finding("name", f"{one.name} and {other.name} have the same settings", remedy)
            return


def _phase_in(name: str) -> int | str | None:
    """Return the target that a condition's name tells of, if it tells of just one."""
    words = " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    pattern = "|".join([*sorted(_PHASE_WORDS_DEG, key=len, reverse=True), "random"])
    found = {_PHASE_WORDS_DEG.get(word, word) for word in re.findall(rf"\b({pattern})s?\b", words)}
    return found.pop() if len(found) == 1 else None
