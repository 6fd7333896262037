"""The methods' sentences on what was fired, and when."""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from eegtrigd.config.blocks.block import WHOLE_SESSION
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.rhythm import PowerWindow
from eegtrigd.config.trial import Condition, Sweep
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


def describe_target(group: ConditionData) -> str:
    target = group.plan.target_phase_deg if group.plan else None
    if isinstance(target, Sweep):
        return f"steps of {target.step_deg:g}°"
    return (
        "" if target is None else f"{target} phase" if isinstance(target, str) else f"{target:g}°"
    )


def protocol(findings: Findings) -> Iterator[str]:
    config = findings.config
    if config.stimulator:
        yield _STIMULATORS.get(config.stimulator.kind, "The software set the intensity.")
    if known_pct := config.threshold_pct_mso:
        yield f"The motor threshold was given as {known_pct:g} % of the maximum output."
    outcomes = {run.name: run.outcome for run in findings.metadata.blocks}
    for stage in findings.stages:
        kind = stage.block.kind
        if not kind.fires:
            if outcomes.get(stage.name) == "done":
                yield from kind.for_methods(stage.name)
        elif stage.members.any() or not config.blocks:
            yield from kind.for_methods(stage.name)
            if isinstance(kind, ThresholdHunt):
                yield from _hunt(findings, stage, kind)
            else:
                yield from _conditions(findings, stage)
            yield from _paces(stage)
    if any(stage.chooses_moments for stage in findings.stages if stage.members.any()):
        yield (
            "Choosing the moment (best_moment_within_s) selects strong rhythms, and makes the "
            "intervals depend on the brain."
        )
    if config.delivery.required:
        yield "A trial whose stimulus was not delivered was repeated later in its block."
    if not findings.metadata.stimulated:
        yield "No pulse was sent to a stimulator."


def changes(findings: Findings) -> Iterator[str]:
    for trial, keys in groupby(findings.changes, key=lambda change: change.from_trial):
        listed = "; ".join(f"{one.key} from {_shown(one.old)} to {_shown(one.new)}" for one in keys)
        when = f"From trial {trial} on" if trial else "After the last trial"
        yield f"{when}, settings were changed: {listed}."


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        given = (f"{key}: {_shown(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(given)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value)


def _hunt(findings: Findings, stage: BlockData, keys: ThresholdHunt) -> Iterator[str]:
    yield from (describe_hunt(hunt) for hunt in findings.hunts if hunt.block == stage.name)
    yield (
        f"It was hunted by maximum likelihood from {keys.start_pct_mso} %, with "
        f"pulses at {_aim(findings, stage.groups[0], with_power=True)}."
    )


def _conditions(findings: Findings, stage: BlockData) -> Iterator[str]:
    planned = [(group, group.plan) for group in stage.groups if group.plan]
    windows = {describe_window(plan.power_threshold) for _, plan in planned}
    shared = windows.pop() if len(windows) == 1 else ""
    aims = [
        _aim(findings, group, with_power=not shared)
        + f" (“{group.name}”, {counted(plan.trials, 'trial')} planned)"
        * bool(stage.config.conditions)
        for group, plan in planned
    ]
    opening = "Pulses" if stage.name == WHOLE_SESSION.name else f"In block “{stage.name}”, pulses"
    if aims:
        yield f"{opening} were aimed at {'; '.join(aims)}."
    if shared:
        yield f"They were fired only {shared}."
    if len(planned) > 1 and not stage.config.on_cue:
        yield f"Conditions came in shuffled rounds (seed {findings.metadata.seed})."


def _paces(stage: BlockData) -> Iterator[str]:
    """Describe the block's pace once, or else that of each set of conditions that shares one."""
    names_by_pace: dict[str, list[str]] = {}
    for condition in stage.planned_conditions or stage.config.full_conditions():
        pace = " ".join(_pace(condition, stage.config.on_cue))
        names_by_pace.setdefault(pace, []).append(f"“{condition.name}”")
    for pace, names in names_by_pace.items():
        yield f"In {' and '.join(names)}: {pace}" if len(names_by_pace) > 1 else pace


def _pace(condition: Condition, on_cue: bool) -> Iterator[str]:
    pause = " to ".join(f"{bound:g}" for bound in dict.fromkeys(condition.refractory_range_s()))
    yield f"Each trial was followed by a refractory time of {pause} s."
    if on_cue:
        yield "Each trial waited for a cue from the task."
    if within_s := condition.best_moment_within_s:
        window = "within the cue's time" if on_cue else f"until {within_s:g} s after the last"
        yield (
            f"A trial could wait {window}, and took the first target at which waiting was "
            "unlikely to bring a smaller expected phase error (optimal stopping)."
        )
    if limit_deg := condition.max_expected_error_deg:
        yield f"None was fired while the expected phase error exceeded {limit_deg:g}°."
    if share := condition.catch_share:
        yield f"Catch trials ({100 * share:g} %) were decided and marked but not sent."


def _aim(findings: Findings, group: ConditionData, with_power: bool) -> str:
    plan = group.plan
    assert plan
    parts = [describe_target(group), describe_window(plan.power_threshold) * with_power]
    if plan.train and plan.train.pulses > 1:
        parts.append(f"in trains of {plan.train.pulses} pulses {plan.train.interval_ms:g} ms apart")
    given_pct = column_of(findings.frame, "intensity_pct_mso")[group.counted]
    given = " or ".join(f"{one:g}" for one in dict.fromkeys(given_pct[np.isfinite(given_pct)]))
    if plan.intensity_pct_rmt:
        parts.append(f"with {plan.intensity_pct_rmt:g} % of the motor threshold")
        parts.append(f"({given} % of the maximum output)" * bool(given))
    elif plan.intensity_pct_mso:
        parts.append(f"with {plan.intensity_pct_mso} % of the maximum output")
    return " ".join(filter(None, parts))


def describe_window(window: PowerWindow | None) -> str:
    if window is None:
        return ""
    limits = window.in_words("µV")
    return f"with the rhythm's amplitude {limits}" if limits else ""
