"""The statistics over participants, from a summary of each session."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegtrigd.config.blocks.block import WHOLE_SESSION
from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.muscles import dose_of
from eegtrigd.report.pooled.arms import StudyChanges, changes_of
from eegtrigd.report.pooled.designs import Designs, designs_of
from eegtrigd.report.pooled.sessions import NamedSession
from eegtrigd.report.session.blocks import BlockData
from eegtrigd.report.statistics.accuracy import Accuracy
from eegtrigd.report.statistics.contrasts import (
    LEAST_TRIALS,
    Contrast,
    as_family,
    within_participants,
)
from eegtrigd.report.statistics.means import Mean, by_participant, known_mean, mean_of
from eegtrigd.report.statistics.modulation import GroupModulation, Modulation, group_modulation

_POSSIBLE_ACCURACY = {"bias_deg": (-180, 180), "sd_deg": (0, math.inf), "accuracy": (0, 1)}


class ConditionKey(NamedTuple):
    """Identifies a condition across sessions, by its block and its name."""

    block: str
    name: str


Pair = tuple[ConditionKey, ConditionKey]  # two conditions that are compared, first over second


class ConditionAim(NamedTuple):
    """The settings that decide which conditions are compared, and which of a pair comes first."""

    distance_from_trough_deg: float
    dose_on_curve: object  # None outside a block with an input-output curve
    fit_name: str  # of the fit against phase that its trials are in


@dataclass(frozen=True)
class SessionSummary:
    """One session's figures and trials, without its signals."""

    name: str
    participant: str
    link: str  # to the session's own page, from the pooled page
    verdict: str  # the headline of the session's own page
    problems: list[str]
    stimulated: bool
    trials: int
    counted_trials: int
    basis: str
    accuracy: Accuracy | None
    band_share: float
    threshold_pct_mso: float
    aims: dict[ConditionKey, ConditionAim]  # of the conditions that are in the statistics
    modulations: dict[str, dict[str, Modulation]]  # by muscle, then by `_fit_name`
    mep_frame: pd.DataFrame  # a row for each trial and muscle
    accuracy_by_rhythm: dict[str, Accuracy]  # empty if there is only one rhythm
    thresholds_pct_mso: dict[str, float]  # by the block that found each
    changes: pd.DataFrame  # from baseline
    study_arm: str | None  # as the config names it
    designs: Designs


def summarise_session(
    session: NamedSession, findings: Findings, link: str, verdict: str, problems: list[str]
) -> SessionSummary:
    """Keep what pooling needs of a session, so that its signals can be freed."""
    spectrum = findings.rhythms[0].eeg.spectrum
    understated = findings.spread_is_understated
    on_curves = {
        block for muscle in findings.muscles for block, one in muscle.effects.items() if one.curves
    }
    threshold_pct = findings.metadata.threshold_pct_mso or findings.config.threshold_pct_mso
    positions = {rhythm.label: rhythm.position for rhythm in findings.rhythms}
    by_trial = findings.mep_frame().sort_index(kind="stable")
    return SessionSummary(
        name=session.name,
        participant=session.participant,
        link=link,
        verdict=verdict,
        problems=problems,
        stimulated=findings.metadata.stimulated,
        trials=len(findings.frame),
        counted_trials=int(findings.counted.sum()),
        basis=f"{findings.basis}, understated" if understated else findings.basis,
        accuracy=findings.accuracy,
        band_share=spectrum.band_share if spectrum else math.nan,
        threshold_pct_mso=threshold_pct or math.nan,
        aims={
            ConditionKey(condition.block, condition.name): ConditionAim(
                condition.distance_from_trough_deg(),
                dose_of(condition) if condition.block in on_curves else None,
                _fit_name(block, condition.rhythm),
            )
            for block in findings.experimental_blocks
            for condition in block.conditions
        },
        modulations={
            muscle.meps.muscle: {
                _fit_name(block, positions[label]): fit
                for block in findings.experimental_blocks
                for label, fit in muscle.effects[block.name].modulations.items()
            }
            for muscle in findings.muscles
        },
        mep_frame=by_trial.assign(participant=session.participant, session=session.name),
        accuracy_by_rhythm={
            label: accuracy
            for label, accuracy in findings.accuracy_by_rhythm.items()
            if accuracy and len(findings.rhythms) > 1
        },
        thresholds_pct_mso={
            hunt.block: pct for hunt in findings.hunts if (pct := hunt.result.threshold_pct_mso)
        },
        changes=changes_of(findings, session.participant, session.name),
        study_arm=findings.config.study_arm,
        designs=designs_of(findings),
    )


def _fit_name(block: BlockData, rhythm: int) -> str:
    """Name a fit against phase by its block, and by its conditions if the block has other rhythms.

    The rhythm's own label would not do, since each participant may have another band.
    """
    own = [condition.name for condition in block.conditions if condition.rhythm == rhythm]
    if len(own) == len(block.conditions):
        return block.name
    names = "/".join(sorted(own))
    return names if block.name == WHOLE_SESSION.name else f"{block.name}, {names}"


@dataclass(frozen=True)
class Participant:
    """The sessions of one person, which are averaged before any test over participants."""

    name: str
    sessions: list[SessionSummary]

    def threshold_pct(self, block: str) -> float:
        return known_mean(one.thresholds_pct_mso.get(block, math.nan) for one in self.sessions)

    def accuracy(self, figure: str, rhythm: str | None = None) -> float:
        """Return the mean of one field of `Accuracy` over the sessions; circular for the bias."""
        scored = self.accuracies(rhythm)
        values, trials = [getattr(one, figure) for one in scored], [one.trials for one in scored]
        if figure == "bias_deg" and values:
            return float(np.angle(np.exp(1j * np.radians(values)) @ trials, deg=True))
        return known_mean(values, trials)

    def accuracies(self, rhythm: str | None) -> list[Accuracy]:
        own = (
            one.accuracy_by_rhythm.get(rhythm) if rhythm else one.accuracy for one in self.sessions
        )
        return list(filter(None, own))

    def cosine(self, muscle: str, block: str) -> tuple[complex, float]:
        """Return the mean depth x exp(i best phase), and the factor that corrects the depth.

        Both are NaN if no session has a fit whose phases cover the cycle.
        """
        by_block = [session.modulations.get(muscle, {}) for session in self.sessions]
        fits = [own[block] for own in by_block if block in own and own[block].covers_cycle]
        cosines = [fit.depth * np.exp(1j * np.radians(fit.best_phase_deg)) for fit in fits]
        trials = [fit.trials for fit in fits]
        factors = (fit.corrected_depth / fit.depth if fit.depth else math.nan for fit in fits)
        mean = np.average(cosines, weights=trials) if fits else math.nan
        return complex(mean), known_mean(factors, trials)


def gather_participants(sessions: list[SessionSummary]) -> list[Participant]:
    names = dict.fromkeys(session.participant for session in sessions)
    return [
        Participant(name, [one for one in sessions if one.participant == name]) for name in names
    ]


@dataclass(frozen=True)
class MuscleEffects:
    """One muscle's means, contrasts and effects of phase, over participants."""

    means: dict[ConditionKey, Mean]  # of the participants' mean log MEP
    contrasts: dict[Pair, Contrast]
    modulations: dict[str, GroupModulation]  # by block


class PooledStudy:
    """The statistics of several sessions, with the participant as the unit.

    A participant's sessions are averaged first, each weighted by its trials.
    """

    def __init__(self, sessions: list[SessionSummary]) -> None:
        self.sessions = sessions
        self.participants = gather_participants(sessions)
        self.accuracy = self._accuracy(None)
        rhythms = dict.fromkeys(label for one in sessions for label in one.accuracy_by_rhythm)
        self.accuracy_by_rhythm = {label: self._accuracy(label) for label in rhythms}
        self.thresholds_pct_mso = {  # by the block of the hunt
            block: mean_of(np.array([person.threshold_pct(block) for person in self.participants]))
            for block in dict.fromkeys(
                block for one in sessions for block in one.thresholds_pct_mso
            )
        }
        self.changes = StudyChanges([session.changes for session in sessions])
        self.aims: dict[ConditionKey, ConditionAim] = {}
        for session in sessions:
            for key, aim in session.aims.items():
                self.aims.setdefault(key, aim)
        self.blocks = list(dict.fromkeys(condition.block for condition in self.aims))
        self.pairs = self._pairs()
        self.session_means = pd.concat(map(_mean_log_meps, sessions))
        muscles = dict.fromkeys(muscle for session in sessions for muscle in session.modulations)
        self.muscles = {muscle: self._effects(muscle) for muscle in muscles}

    @cached_property
    def by_arm(self) -> dict[str, "PooledStudy"]:
        """The statistics of each `study_arm` alone. It is empty unless there are several."""
        sessions: dict[str, list[SessionSummary]] = {}
        for session in self.sessions:
            sessions.setdefault(session.study_arm or "unnamed", []).append(session)
        return {arm: PooledStudy(own) for arm, own in sessions.items() if len(sessions) > 1}

    @property
    def main_pair(self) -> Pair | None:
        """The pair that differs most in distance from the trough, such as trough and peak."""
        away_deg = {condition: aim.distance_from_trough_deg for condition, aim in self.aims.items()}
        return max(self.pairs, key=lambda pair: away_deg[pair[1]] - away_deg[pair[0]], default=None)

    @property
    def main_fit(self) -> str:
        """The name of the fit against phase that has the main pair, or else of the first."""
        conditions = self.main_pair or list(self.aims)
        return self.aims[conditions[0]].fit_name if conditions else ""

    def label(self, condition: ConditionKey) -> str:
        """Return a condition's name, with its block in front if another block has that name too."""
        is_shared = sum(other.name == condition.name for other in self.aims) > 1
        return f"{condition.block}: {condition.name}" if is_shared else condition.name

    def log_means(self, muscle: str, condition: ConditionKey) -> pd.DataFrame:
        """Return each participant's mean `log_mep` in a condition, and its number of `trials`."""
        sessions = self._session_means(muscle, condition)
        trials = sessions.trials.groupby("participant").sum()
        means = pd.DataFrame(
            {"log_mep": by_participant(sessions.log_mep, sessions.trials), "trials": trials}
        )
        return means.reindex([person.name for person in self.participants]).fillna({"trials": 0})

    def log_ratios(self, muscle: str, first: ConditionKey, second: ConditionKey) -> pd.Series:
        """Return each participant's log ratio of MEPs, `first` over `second`.

        As MEPs differ from day to day, the ratio is taken within sessions if any of the
        participant's sessions has both conditions.
        """
        over, under = (self._session_means(muscle, key) for key in (first, second))
        weights = 1 / (1 / over.trials + 1 / under.trials)  # the inverse of the ratio's variance
        within = by_participant(over.log_mep - under.log_mep, weights)
        across = self.log_means(muscle, first).log_mep - self.log_means(muscle, second).log_mep
        return within.reindex(across.index).fillna(across)

    def _accuracy(self, rhythm: str | None) -> dict[str, Mean]:
        """Return the means over the participants, without those who had only a false start."""
        people = [
            person
            for person in self.participants
            if sum(one.trials for one in person.accuracies(rhythm)) >= LEAST_TRIALS
        ]
        return {
            figure: mean_of(np.array([one.accuracy(figure, rhythm) for one in people]), possible)
            for figure, possible in _POSSIBLE_ACCURACY.items()
        }

    def _session_means(self, muscle: str, condition: ConditionKey) -> pd.DataFrame:
        means = self.session_means
        is_own = (means.block == condition.block) & (means.condition == condition.name)
        return means[is_own & (means.muscle == muscle)].set_index(["participant", "session"])

    def _pairs(self) -> list[Pair]:
        """Return the pairs of conditions that are compared.

        Within a block these are all pairs, or on an input-output curve the pairs of equal
        intensity. Across blocks, two conditions must have the same name, or each be alone in its
        block. A study with `compare_to` has its own comparisons across blocks, which keep its arms
        apart.
        """
        sizes = Counter(condition.block for condition in self.aims)

        def are_compared(one: ConditionKey, other: ConditionKey) -> bool:
            if one.block != other.block:
                are_alike = one.name == other.name or sizes[one.block] == sizes[other.block] == 1
                return are_alike and not self.changes.arms
            return self.aims[one].dose_on_curve == self.aims[other].dose_on_curve

        ordered = sorted(  # trough over peak, and a later block over an earlier
            self.aims,
            key=lambda one: (
                self.aims[one].distance_from_trough_deg,
                -self.blocks.index(one.block),
            ),
        )
        return [pair for pair in combinations(ordered, 2) if are_compared(*pair)]

    def _effects(self, muscle: str) -> MuscleEffects:
        people = self.participants
        means = {
            condition: mean_of(self.log_means(muscle, condition).log_mep.to_numpy(float))
            for condition in self.aims
        }
        made = {}
        for first, second in self.pairs:
            log_ratios = self.log_ratios(muscle, first, second).dropna().to_numpy(float)
            names = self.label(first), self.label(second)
            if contrast := within_participants(*names, log_ratios):
                made[first, second] = contrast
        modulations = {}
        fitted = (name for one in self.sessions for name in one.modulations.get(muscle, {}))
        for block in dict.fromkeys([*self.blocks, *fitted]):
            cosines, corrections = zip(*(one.cosine(muscle, block) for one in people), strict=True)
            known = np.array(cosines)[np.isfinite(cosines)]
            if modulation := group_modulation(known, known_mean(corrections)):
                modulations[block] = modulation
        return MuscleEffects(
            {condition: mean for condition, mean in means.items() if mean.count},
            dict(zip(made, as_family(list(made.values())), strict=True)),
            modulations,
        )


def _mean_log_meps(session: SessionSummary) -> pd.DataFrame:
    """Return a row for each muscle and condition that has enough MEPs."""
    keys = ["participant", "session", "muscle", "block", "condition"]
    used = session.mep_frame[np.isfinite(session.mep_frame.log_mep)]
    means = used.groupby(keys).log_mep.agg(log_mep="mean", trials="size").reset_index()
    is_compared = [key in session.aims for key in zip(means.block, means.condition, strict=True)]
    return means[np.array(is_compared, bool) & (means.trials >= LEAST_TRIALS)]
