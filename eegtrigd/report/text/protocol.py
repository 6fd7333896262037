"""The sentences of the methods paragraph that say what was fired, and when."""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from eegtrigd.config.blocks.block import WHOLE_SESSION
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.rhythm import PowerWindow
from eegtrigd.config.trial import Condition, Sweep, Target
from eegtrigd.report.findings import Findings
from eegtrigd.report.session.blocks import BlockData, ConditionData
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.text.verdict import describe_hunt
from eegtrigd.report.text.wording import counted

_STIMULATORS = {
    "magventure": "The software set the intensity of a MagVenture stimulator, and read it back.",
    "magstim": "The software set the intensity of a Magstim stimulator, and read it back.",
    "manual": "The operator dialled each intensity, and confirmed it.",
}


def describe_target(condition: ConditionData) -> str:
    """Return a condition's target phase in words, or each of them if it was changed."""
    planned = [condition.settings.target_phase_deg] if condition.settings else []
    return " and then ".join(map(target_in_words, condition.trials_by_target or planned))


def target_in_words(target: Target | None) -> str:
    if isinstance(target, Sweep):
        return f"steps of {target.step_deg:g}°"
    if isinstance(target, str):
        return f"{target} phase"
    return "" if target is None else f"{target:g}°"


def protocol(findings: Findings) -> Iterator[str]:
    """Yield the sentences on the stimulator, and on each block's conditions and pace."""
    config = findings.config
    if config.stimulator:
        yield _STIMULATORS.get(config.stimulator.kind, "The software set the intensity.")
    if known_pct := config.threshold_pct_mso:
        yield f"The motor threshold was given as {known_pct:g} % of the maximum output."
    outcomes = {run.name: run.outcome for run in findings.metadata.blocks}
    for block in findings.blocks:
        kind = block.settings.kind
        if kind.is_endless:
            if block.members.any():
                yield from kind.methods_sentences(block.name)
        elif not kind.fires:
            if outcomes.get(block.name) == "done":
                yield from kind.methods_sentences(block.name)
        elif block.members.any() or not config.blocks:
            yield from kind.methods_sentences(block.name)
            if isinstance(kind, ThresholdHunt):
                yield from _hunt(findings, block, kind)
            else:
                yield from _conditions(findings, block)
            if not block.settings.times_from:
                yield from _paces(block)
    for block in findings.blocks:
        if (rule := block.settings.not_before) and block.members.any():
            yield f"Block “{block.name}” began at least {rule.after_s:g} s after “{rule.block}”."
    if any(block.chooses_moments for block in findings.blocks if block.members.any()):
        yield (
            "Choosing the moment (best_moment_within_s) selects strong rhythms, and makes the "
            "intervals depend on the brain."
        )
    if config.delivery.required:
        yield "A trial whose stimulus was not delivered was repeated later in its block."
    if not findings.metadata.stimulated:
        yield "No pulse was sent to a stimulator."


def changes(findings: Findings) -> Iterator[str]:
    """Yield a sentence for each trial from which changed settings applied."""
    for trial, keys in groupby(findings.changes, key=lambda change: change.from_trial):
        listed = "; ".join(
            f"{one.key} from {_value_text(one.old)} to {_value_text(one.new)}" for one in keys
        )
        when = f"From trial {trial} on" if trial else "After the last trial"
        yield f"{when}, settings were changed: {listed}."


def _value_text(value: Any) -> str:
    if isinstance(value, dict):
        given = (f"{key}: {_value_text(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(given)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value_text, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str):
        return value
    return "none" if value is None else json.dumps(value)


def _hunt(findings: Findings, block: BlockData, settings: ThresholdHunt) -> Iterator[str]:
    yield from (describe_hunt(hunt) for hunt in findings.hunts if hunt.block == block.name)
    starts_pct = {run.name: run.start_pct_mso for run in findings.metadata.blocks}
    start_pct = settings.start_pct_mso or starts_pct.get(block.name)
    yield (
        f"It was hunted by maximum likelihood from {start_pct} %, with "
        f"pulses at {_aim(findings, block.conditions[0], with_power=True)}."
    )


def _conditions(findings: Findings, block: BlockData) -> Iterator[str]:
    planned = [
        (condition, condition.settings) for condition in block.conditions if condition.settings
    ]
    windows = {describe_window(settings.power_threshold) for _, settings in planned}
    shared = windows.pop() if len(windows) == 1 else ""
    aims = []
    for condition, settings in planned:
        aim = _aim(findings, condition, with_power=not shared)
        if block.config.conditions:
            aim += f" (“{condition.name}”, {counted(settings.trials, 'trial')} planned)"
        aims.append(aim)
    opening = "Pulses" if block.name == WHOLE_SESSION.name else f"In block “{block.name}”, pulses"
    if aims:
        yield f"{opening} were aimed at {'; '.join(aims)}."
    if shared:
        yield f"They were fired only {shared}."
    if len(planned) > 1 and not block.config.on_cue:
        yield f"Conditions came in shuffled rounds (seed {findings.metadata.seed})."


def _paces(block: BlockData) -> Iterator[str]:
    """Describe the block's pace once, or for each set of conditions if their paces differ."""
    names_by_pace: dict[str, list[str]] = {}
    for settings in block.planned_conditions or block.config.full_conditions():
        pace = " ".join(_pace(settings, block.config.on_cue))
        names_by_pace.setdefault(pace, []).append(f"“{settings.name}”")
    for pace, names in names_by_pace.items():
        yield f"In {' and '.join(names)}: {pace}" if len(names_by_pace) > 1 else pace


def _pace(settings: Condition, on_cue: bool) -> Iterator[str]:
    """Yield the sentences on when a condition's trials could come, and on its catch trials."""
    pause = " to ".join(f"{bound:g}" for bound in dict.fromkeys(settings.refractory_range_s()))
    yield f"Each trial was followed by a refractory time of {pause} s."
    if on_cue:
        yield "Each trial waited for a cue from the task."
    if within_s := settings.best_moment_within_s:
        window = "within the cue's time" if on_cue else f"until {within_s:g} s after the last"
        yield (
            f"A trial could wait {window}, and took the first target at which waiting was "
            "unlikely to bring a smaller expected phase error (optimal stopping)."
        )
    if limit_deg := settings.max_expected_error_deg:
        yield f"None was fired while the expected phase error exceeded {limit_deg:g}°."
    if share := settings.catch_share:
        yield f"Catch trials ({100 * share:g} %) were decided and marked but not sent."


def _aim(findings: Findings, condition: ConditionData, with_power: bool) -> str:
    """Describe a condition's target, its train and its intensity, and optionally its power gate."""
    settings = condition.settings
    assert settings
    phrases = [describe_target(condition)]
    if with_power:
        phrases.append(describe_window(settings.power_threshold))
    if settings.train and settings.train.pulses > 1:
        phrases.append(
            f"in trains of {settings.train.pulses} pulses {settings.train.interval_ms:g} ms apart"
        )
    given_pct = column_of(findings.frame, "intensity_pct_mso")[condition.counted]
    given = " or ".join(f"{one:g}" for one in dict.fromkeys(given_pct[np.isfinite(given_pct)]))
    if settings.intensity_pct_rmt:
        phrases.append(f"with {settings.intensity_pct_rmt:g} % of the motor threshold")
        if given:
            phrases.append(f"({given} % of the maximum output)")
    elif settings.intensity_pct_mso:
        phrases.append(f"with {settings.intensity_pct_mso} % of the maximum output")
    return " ".join(filter(None, phrases))


def describe_window(window: PowerWindow | None) -> str:
    """Return a power gate's limits in words, or nothing if it has none."""
    if window is None:
        return ""
    limits = window.in_words("µV")
    return f"with the rhythm's amplitude {limits}" if limits else ""
