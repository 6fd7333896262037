"""The statistics over participants."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from eegtrigd.report.pooled.digest import ConditionAim, ConditionKey, SessionSummary
from eegtrigd.report.pooled.participants import gather_participants, known_mean
from eegtrigd.report.statistics.contrasts import (
    LEAST_TRIALS,
    Contrast,
    as_family,
    within_participants,
)
from eegtrigd.report.statistics.cosine import GroupModulation, group_modulation
from eegtrigd.report.statistics.means import Mean, mean_of

Pair = tuple[ConditionKey, ConditionKey]


@dataclass(frozen=True)
class MuscleEffects:
    means: dict[ConditionKey, Mean]  # of the participants' mean log MEP
    contrasts: dict[Pair, Contrast]
    modulations: dict[str, GroupModulation]  # by block


class PooledStudy:
    """The statistics of several sessions. A participant's are averaged first, with equal weight."""

    def __init__(self, sessions: list[SessionSummary]) -> None:
        self.sessions, self.participants = sessions, gather_participants(sessions)
        self.accuracy = {
            figure: mean_of(np.array([one.accuracy(figure) for one in self.participants]))
            for figure in ("bias_deg", "sd_deg", "accuracy")
        }
        self.aims: dict[ConditionKey, ConditionAim] = {}
        for session in sessions:
            self.aims |= {key: kind for key, kind in session.aims.items() if key not in self.aims}
        self.blocks = list(dict.fromkeys(condition.block for condition in self.aims))
        self.pairs = self._pairs()
        self.session_means = pd.concat(map(_mean_log_meps, sessions))
        muscles = dict.fromkeys(muscle for session in sessions for muscle in session.modulations)
        self.muscles = {muscle: self._effects(muscle) for muscle in muscles}

    @property
    def main_pair(self) -> Pair | None:
        """The one that the targets single out, such as trough and peak."""
        away_deg = {
            condition: kind.distance_from_trough_deg for condition, kind in self.aims.items()
        }
        return max(self.pairs, key=lambda pair: away_deg[pair[1]] - away_deg[pair[0]], default=None)

    def label(self, condition: ConditionKey) -> str:
        is_shared = sum(other.name == condition.name for other in self.aims) > 1
        return f"{condition.block}: {condition.name}" if is_shared else condition.name

    def log_means(self, muscle: str, condition: ConditionKey) -> pd.DataFrame:
        """Return each participant's mean `log_mep` in a condition, and its number of `trials`."""
        by_person = self._session_means(muscle, condition).groupby("participant")
        means = by_person.agg({"log_mep": "mean", "trials": "sum"})
        return means.reindex([person.name for person in self.participants]).fillna({"trials": 0})

    def log_ratios(self, muscle: str, first: ConditionKey, second: ConditionKey) -> pd.Series:
        """Return each participant's. It is taken within sessions, if any has both conditions, as
        MEPs differ from day to day."""
        over, under = (self._session_means(muscle, key).log_mep for key in (first, second))
        within = (over - under).groupby("participant").mean()
        across = self.log_means(muscle, first).log_mep - self.log_means(muscle, second).log_mep
        return within.reindex(across.index).fillna(across)

    def _session_means(self, muscle: str, condition: ConditionKey) -> pd.DataFrame:
        means = self.session_means
        is_own = (means.block == condition.block) & (means.condition == condition.name)
        return means[is_own & (means.muscle == muscle)].set_index(["participant", "session"])

    def _pairs(self) -> list[Pair]:
        """Those in one block; across blocks, those of one name and those alone in theirs."""
        sizes = Counter(condition.block for condition in self.aims)

        def are_compared(one: ConditionKey, other: ConditionKey) -> bool:
            if one.block != other.block:
                return one.name == other.name or sizes[one.block] == sizes[other.block] == 1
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
        for block in self.blocks:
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
