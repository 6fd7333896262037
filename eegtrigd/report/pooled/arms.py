"""The changes from baseline over participants: within each arm of a study, and between arms."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeVar

import pandas as pd

from eegtrigd.report.findings import Findings
from eegtrigd.report.statistics.contrasts import (
    Contrast,
    between_trials,
    holm,
    within_participants,
)
from eegtrigd.report.statistics.means import by_participant
from eegtrigd.report.text.protocol import describe_target

ONLY_ARM = "all"  # the arm of a session in which nothing fired between baseline and later blocks
# Changes with the same values in these columns are the same measurement.
_MEASUREMENT = ["muscle", "block", "condition", "baseline_block", "baseline_condition"]
CHANGE_COLUMNS = ["participant", "session", "arm", *_MEASUREMENT, "minutes", "minutes_after"]
CHANGE_COLUMNS += ["baseline_minutes", "ratio", "trials", "baseline_trials"]


def arm_of(findings: Findings) -> str:
    """Return the session's `study_arm`, or else describe what was given after its baseline."""
    if findings.config.study_arm:
        return findings.config.study_arm
    blocks = findings.experimental_blocks
    baselines = {block.settings.compare_to for block in blocks}
    first = next((at for at, block in enumerate(blocks) if block.name in baselines), len(blocks))
    given = [
        f"{condition.name} at {describe_target(condition)}"
        for block in blocks[first:]
        if block.name not in baselines and not block.settings.compare_to and block.counted.any()
        for condition in block.conditions
    ]
    return ", ".join(dict.fromkeys(given)) or ONLY_ARM


def changes_of(findings: Findings, participant: str, session: str) -> pd.DataFrame:
    """Return a row for each of a session's changes from baseline."""
    arm = arm_of(findings)
    rows = [
        (
            *(participant, session, arm, muscle),
            *(one.block, one.contrast.first, one.baseline_block, one.contrast.second),
            *(one.minutes, one.minutes_after, one.baseline_minutes, one.contrast.ratio),
            *one.contrast.counts,
        )
        for muscle, changes in findings.mep_changes.items()
        for one in changes
    ]
    return pd.DataFrame(rows, columns=CHANGE_COLUMNS)


@dataclass(frozen=True)
class ArmChange:
    """One change from baseline, over the participants of one arm."""

    muscle: str
    block: str
    condition: str
    baseline_block: str
    baseline_condition: str
    arm: str
    participants: int
    minutes: float
    minutes_after: str
    baseline_minutes: float
    ratio: float  # the geometric mean
    contrast: Contrast | None  # None for a single participant


@dataclass(frozen=True)
class ArmDifference:
    """One change from baseline in one arm, over the same change in another."""

    muscle: str
    block: str
    condition: str
    baseline_block: str
    baseline_condition: str
    is_paired: bool  # the same people were in both arms
    contrast: Contrast  # it has the arms' names


_Tested = TypeVar("_Tested", ArmChange, ArmDifference)


class StudyChanges:
    """The changes from baseline of all sessions. A person's sessions of one arm are averaged."""

    def __init__(self, by_session: list[pd.DataFrame]) -> None:
        known = [each for each in by_session if len(each)] or by_session[:1]
        self.frame = pd.concat(known, ignore_index=True)
        self.arms = list(dict.fromkeys(self.frame.arm))
        within, between = [], []
        for key, rows in self.frame.groupby(_MEASUREMENT, sort=False):
            muscle, block, condition, baseline_block, baseline_condition = tuple(map(str, key))
            logs = {}
            for arm, own in rows.groupby("arm", sort=False):
                own = own.set_index("participant")
                weights = 1 / (1 / own.trials + 1 / own.baseline_trials)
                logs[str(arm)] = by_person = by_participant(own.ratio.map(math.log), weights)
                within.append(
                    ArmChange(
                        muscle,
                        block,
                        condition,
                        baseline_block,
                        baseline_condition,
                        str(arm),
                        by_person.size,
                        own.minutes.mean(),
                        own.minutes_after.iloc[0],
                        own.baseline_minutes.mean(),
                        math.exp(by_person.mean()),
                        within_participants(condition, baseline_condition, by_person.to_numpy()),
                    )
                )
            for one, other in combinations([arm for arm in self.arms if arm in logs], 2):
                is_paired, contrast = _between_arms(one, other, logs[one], logs[other])
                if contrast:
                    between.append(
                        ArmDifference(
                            muscle,
                            block,
                            condition,
                            baseline_block,
                            baseline_condition,
                            is_paired,
                            contrast,
                        )
                    )
        self.within_arms, self.between_arms = _adjusted(within), _adjusted(between)


def _between_arms(
    one: str, other: str, logs: pd.Series, other_logs: pd.Series
) -> tuple[bool, Contrast | None]:
    """Compare two arms within people if most were in both, and else between the other people."""
    differences = (logs - other_logs).dropna()
    if 2 * differences.size > min(logs.size, other_logs.size):
        return True, within_participants(one, other, differences.to_numpy())
    separate = (each.drop(differences.index).to_numpy() for each in (logs, other_logs))
    return False, between_trials(one, other, *separate)


def _adjusted(tests: list[_Tested]) -> list[_Tested]:
    """Adjust each p-value for the number of tests in its muscle."""
    adjusted = list(tests)
    for muscle in {test.muscle for test in tests}:
        family = {
            at: one.contrast
            for at, one in enumerate(tests)
            if one.muscle == muscle and one.contrast
        }
        for (at, contrast), p in zip(
            family.items(), holm([one.p for one in family.values()]), strict=True
        ):
            adjusted[at] = replace(tests[at], contrast=replace(contrast, adjusted_p=p))
    return adjusted
