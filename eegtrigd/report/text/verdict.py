"""The top of the report: what happened, what was found, and what to do next time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eegtrigd.config.blocks.block import WHOLE_SESSION
from eegtrigd.config.trial import Sweep
from eegtrigd.engine.holds import EXPLANATIONS
from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.before_and_after import ALL_CONDITIONS
from eegtrigd.report.motor.hunts import HuntTrace
from eegtrigd.report.motor.muscles import MuscleFindings
from eegtrigd.report.session.blocks import BlockData
from eegtrigd.report.session.kept_times import KEPT_WITHIN_MS, KeptTimes
from eegtrigd.report.statistics.accuracy import ENOUGH_TRUE_PHASES, Accuracy, Basis
from eegtrigd.report.statistics.contrasts import Contrast
from eegtrigd.report.text.wording import counted, duration, interval, number, p_is

MOST_SENTENCES = 6  # on the changes from baseline
_HOLD_TEXTS = {hold.name.lower(): text for hold, text in EXPLANATIONS.items()}


def explain_hold(name: str) -> str:
    """Return the meaning of a hold, given its stored name. An unknown name is returned as it is."""
    return _HOLD_TEXTS.get(name, name)


def headline(findings: Findings) -> str:
    """Return the report's first sentences: how many pulses there were, and how accurate."""
    pulses, catches = findings.count("pulse"), findings.count("catch")
    counts = counted(pulses, "pulse")
    if catches:
        counts += f" and {counted(catches, 'catch trial')}"
    opening = f"{counts} in {duration(findings.duration_s)}"
    if len(findings.folders) > 1:
        opening += f", over {len(findings.folders)} folders"
    if findings.metadata.kind == "replay":
        opening = f"Replay: {opening}"
    elif not findings.metadata.stimulated:
        opening = f"Dry run: {opening}, none sent"
    accuracy = findings.accuracy
    if accuracy is None:
        return f"{opening}. {_why_no_accuracy(findings)}".strip()
    has_controls = (findings.counted & ~findings.scored).any()
    trials = counted(accuracy.trials, "phase-locked trial" if has_controls else "trial")
    if findings.basis == "true":
        source = f"Against the true phase of {trials} with no artefact"
    else:
        source = f"As estimated from the EEG before {trials}"
    meaning = _meaning(accuracy, findings.basis)
    if findings.spread_is_understated:
        meaning = "The real spread is wider."
    scored = sum(map(bool, findings.accuracy_by_rhythm.values()))
    several = (
        f" That is over {scored} rhythms, each of which has its own figures." if scored > 1 else ""
    )
    return f"{opening}. {source}, {describe_accuracy(accuracy)}. {meaning}{several}"


def describe_accuracy(accuracy: Accuracy) -> str:
    limits = accuracy.sd_interval_deg
    if accuracy.trials == 1:
        return f"the error was {number(accuracy.bias_deg, 1, signed=True)}°"
    return (
        f"the bias was {number(accuracy.bias_deg, 1, signed=True)}°, the circular SD "
        f"{number(accuracy.sd_deg, 1)}°{f' (95 % CI {interval(limits, 1)})' if limits else ''} "
        f"and the accuracy {accuracy.accuracy:.2f}"
    )


def _meaning(accuracy: Accuracy, basis: Basis) -> str:
    """Return what an accuracy means for the single pulse."""
    if accuracy.phase_bins is None:
        return "So few trials say little."
    about = "an estimated " if basis == "estimated" else ""
    percent = 100 * accuracy.share_within_45_deg
    share = f"Of those trials, {about}{percent:.0f} % came within 45° of the target"
    if accuracy.phase_bins > 1:
        return f"{share}, and single pulses can tell {accuracy.phase_bins} phase bins apart."
    return f"{share}, where chance would give 25 %."


def _why_no_accuracy(findings: Findings) -> str:
    if not findings.trials:
        return ""
    if not findings.counted.any():
        return "No trial counts."
    if all(np.isnan(row.target_phase_deg) for row in findings.rows):
        return "No phase was aimed at, so there is no phase error."
    if not any(folder.recording for folder in findings.folders):
        return "Without the EEG, the phase error is not known."
    return "No trial has enough clean EEG around or before it to find its phase."


def results(findings: Findings) -> list[str]:
    """Return the study's answers: the changes from baseline, the main contrasts, and the rest."""
    return [
        *_changes(findings),
        *_main_effects(findings),
        *map(describe_hunt, findings.hunts),
        *(describe_kept_times(block, kept) for block, kept in findings.kept_times.items()),
    ]


def _changes(findings: Findings) -> Iterator[str]:
    """Yield the first muscle's changes from baseline. Many are summed up in one sentence."""
    muscle, changes = next(iter(findings.mep_changes.items()), ("", []))
    if len(changes) > MOST_SENTENCES:
        ratios = [change.contrast.ratio for change in changes]
        differing = sum(change.contrast.adjusted_p < 0.05 for change in changes)
        yield (
            f"{muscle}: later MEPs were {min(ratios):.2f} to {max(ratios):.2f} times the "
            f"baseline's, and {differing} of {len(changes)} comparisons have an adjusted p < 0.05."
        )
        return
    sizes = {block.name: len(block.conditions) for block in findings.blocks}
    for change in changes:
        contrast, names = change.contrast, (change.block, change.baseline_block)
        if (
            contrast.first == contrast.second != ALL_CONDITIONS
            and max(map(sizes.__getitem__, names)) > 1
        ):
            names = f"{names[0]}: {contrast.first}", f"{names[1]}: {contrast.second}"
        counts = "{} and {} trials".format(*contrast.counts)
        sentence = describe_contrast(replace(contrast, first=names[0], second=names[1]), counts)
        yield f"{muscle}{describe_minutes(change.minutes, change.minutes_after)}: {sentence}"


def describe_minutes(minutes: float, block: str) -> str:
    """Return a phrase such as ", 15 min after “burst”", or nothing if the time is not known."""
    if not minutes >= 0:
        return ""
    return f", {number(minutes, 0 if minutes >= 10 else 1)} min after “{block}”"


def describe_kept_times(block: str, kept: KeptTimes) -> str:
    return (
        f"Block “{block}” kept {kept.kept} of {counted(kept.intervals, 'interval')} of the other "
        f"session to within {KEPT_WITHIN_MS} ms. The median was off by "
        f"{kept.median_off_ms:.1f} ms, and the worst by {kept.most_off_ms:.0f} ms."
    )


def describe_hunt(hunt: HuntTrace) -> str:
    result = hunt.result
    what = f"{'active' if result.active else 'resting'} motor threshold"
    how = f"{counted(result.pulses, 'pulse')} at {result.criterion_uv:g} µV"
    if result.threshold_pct_mso is None:
        return f"Block “{hunt.block}” found no {what} ({how})."
    limits = ""
    if result.interval_pct_mso:
        limits = f"95 % interval {interval(result.interval_pct_mso, 1)}; "
    return (
        f"In block “{hunt.block}”, the {what} was {result.threshold_pct_mso:.1f} % of the maximum "
        f"output ({limits}{how})."
    )


def _muscle_and_block(muscle: str, block: str) -> str:
    return muscle if block == WHOLE_SESSION.name else f"{muscle}, block “{block}”"


def describe_contrast(contrast: Contrast, counts: str) -> str:
    adjusted = ""
    if contrast.adjusted_p != contrast.p:
        adjusted = f", adjusted {p_is(contrast.adjusted_p)}"
    return (
        f"MEPs in “{contrast.first}” were {contrast.ratio:.2f} times those in “{contrast.second}” "
        f"(95 % CI {interval(contrast.ratio_interval, 2)}; {counts}; {p_is(contrast.p)}{adjusted})."
    )


def _main_effects(findings: Findings) -> Iterator[str]:
    """Yield the first muscle's main contrast in each block that has no input-output curve.

    The main contrast is of the two conditions that differ most in their distance from the trough.
    Its p-value plays no role in the choice. Each rhythm with several conditions has its own.
    """
    if not findings.muscles:
        return
    muscle = findings.muscles[0]
    for block in findings.experimental_blocks:
        effects = muscle.effects[block.name]
        away_deg = {
            condition.name: condition.distance_from_trough_deg() for condition in block.conditions
        }
        rhythms = {condition.name: condition.rhythm for condition in block.conditions}
        by_rhythm: dict[int, list[Contrast]] = {}
        for contrast in effects.contrasts:
            if rhythms[contrast.first] == rhythms[contrast.second]:
                by_rhythm.setdefault(rhythms[contrast.first], []).append(contrast)
        if effects.curves or not effects.contrasts:
            continue
        if (
            not by_rhythm and len(rhythms) > 2
        ):  # no pair of rhythms is more of interest than another
            yield _range_of_means(muscle, block)
            continue
        for contrasts in by_rhythm.values() or [effects.contrasts]:
            main = max(contrasts, key=lambda c: away_deg[c.second] - away_deg[c.first])
            where = _muscle_and_block(muscle.meps.muscle, block.name)
            yield f"{where}: {describe_contrast(main, '{} and {} trials'.format(*main.counts))}"


def _range_of_means(muscle: MuscleFindings, block: BlockData) -> str:
    means_uv = {one.name: muscle.means[one.label] for one in block.conditions}
    known = sorted((mean.geometric_mean_uv, name) for name, mean in means_uv.items() if mean.trials)
    contrasts = muscle.effects[block.name].contrasts
    differing = sum(contrast.adjusted_p < 0.05 for contrast in contrasts)
    return (
        f"{_muscle_and_block(muscle.meps.muscle, block.name)}: mean MEPs ranged from "
        f"{known[0][0]:.0f} µV in “{known[0][1]}” to {known[-1][0]:.0f} µV in “{known[-1][1]}”, "
        f"and {differing} of {len(contrasts)} pairs have an adjusted p < 0.05."
    )


def for_true_phase(findings: Findings) -> str:
    """Return advice on how to get enough trials with a true phase."""
    if findings.metadata.kind == "replay" and not findings.metadata.stimulated:
        return "The true phase needs a recording with longer clean stretches."
    if not findings.metadata.stimulated:
        return "The true phase needs longer clean stretches: check the electrodes."
    catches = findings.count("catch")
    planned = [one for block in findings.blocks for one in block.planned_conditions]
    if not catches and not any(one.catch_share for one in planned):
        return "For the true phase, set catch_share or make a dry run."
    true = int(np.isfinite(findings.phases.true_rad[findings.counted]).sum())
    remedy = "lengthen refractory_s, or check the electrodes"
    if 2 * true >= catches:
        remedy = "raise catch_share, or run more trials"
    return (
        f"Of {counted(catches, 'catch trial')}, {true} had a true phase, and the verdict needs "
        f"{ENOUGH_TRUE_PHASES}: {remedy}."
    )


def for_best_phase(block: BlockData) -> str:
    """Return advice on how to cover the cycle, so that the best phase can be found."""
    targets = [
        condition.settings.target_phase_deg for condition in block.conditions if condition.settings
    ]
    if any(isinstance(target, str | Sweep) for target in targets):
        return "more trials away from the fixed targets would settle it"
    return "a random condition would settle it"


def for_predicted_error(findings: Findings) -> str:
    """Return the reason why the plot of predicted errors is empty."""
    if findings.config.calibration or findings.session.model_paths():
        return "No scored trial has a predicted error."
    return "No error was predicted: that needs calibration."


def for_delay(findings: Findings, measured_ms: float, tolerance_ms: float) -> str:
    """Return advice on `delay_ms`, given the delay that the last pulses had."""
    if findings.config.delivery.follow_delay:
        return f"Start from delay_ms: {max(measured_ms, 0):.1f}, so that it is right at once."
    if abs(findings.folders[-1].files.last_config().delay_ms - measured_ms) <= tolerance_ms:
        return "By the end of the session, delay_ms was right."
    return f"Set delay_ms to {max(measured_ms, 0):.1f}, or switch on delivery.follow_delay."
