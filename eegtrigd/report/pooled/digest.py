"""What the pooled report keeps of one session, so that only one is in memory at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.effects import dose_of
from eegtrigd.report.pooled.sessions import NamedSession
from eegtrigd.report.statistics.accuracy import Accuracy
from eegtrigd.report.statistics.modulation import Modulation


class ConditionKey(NamedTuple):
    """Names a condition across sessions."""

    block: str
    name: str


class ConditionAim(NamedTuple):
    """What decides which conditions are compared, and which way round."""

    distance_from_trough_deg: float
    dose_on_curve: object  # None outside a block with an input-output curve


@dataclass(frozen=True)
class SessionSummary:
    """One session's figures and trials, without its signals."""

    name: str
    participant: str
    link: str  # to its own page
    verdict: str
    problems: list[str]
    stimulated: bool
    trials: int
    counted_trials: int
    basis: str
    accuracy: Accuracy | None
    band_share: float
    threshold_pct_mso: float
    aims: dict[ConditionKey, ConditionAim]  # of the conditions that are in the statistics
    modulations: dict[str, dict[str, Modulation]]  # by muscle, then by block
    mep_frame: pd.DataFrame  # a row for each trial and muscle


def summarise_session(
    session: NamedSession, findings: Findings, link: str, verdict: str, problems: list[str]
) -> SessionSummary:
    spectrum, understated = findings.eeg.spectrum, findings.spread_is_understated
    on_curves = {
        block for muscle in findings.muscles for block, one in muscle.effects.items() if one.curves
    }
    threshold_pct = findings.metadata.threshold_pct_mso or findings.config.threshold_pct_mso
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
            ConditionKey(group.block, group.name): ConditionAim(
                group.distance_from_trough_deg(),
                dose_of(group) if group.block in on_curves else None,
            )
            for stage in findings.experiments
            for group in stage.groups
        },
        modulations={
            muscle.meps.muscle: {
                block: one.modulation for block, one in muscle.effects.items() if one.modulation
            }
            for muscle in findings.muscles
        },
        mep_frame=by_trial.assign(participant=session.participant, session=session.name),
    )
