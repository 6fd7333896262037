"""What the pooled report keeps of one session, so that only one is in memory at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegtrigd.report.files.tables import trial_columns
from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.effects import dose_of
from eegtrigd.report.pooled.sessions import Session
from eegtrigd.report.statistics.accuracy import Accuracy
from eegtrigd.report.statistics.contrasts import LEAST_TRIALS
from eegtrigd.report.statistics.modulation import Modulation

_OF_A_MUSCLE = ("muscle", "phase_deg", "mep_uv", "background_uv", "mep_rejected", "mep_latency_ms")


class Place(NamedTuple):
    block: str
    name: str


class Kind(NamedTuple):
    """What decides which conditions are compared, and which way round."""

    distance_from_trough_deg: float
    dose_on_curve: object  # None outside a block with an input-output curve


class LogMean(NamedTuple):
    mean: float
    trials: int


@dataclass(frozen=True)
class Digest:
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
    kinds: dict[Place, Kind]
    log_means: dict[str, dict[Place, LogMean]]  # by muscle, as is the next
    modulations: dict[str, dict[str, Modulation]]  # then by block
    trial_columns: list[str]
    trial_rows: list[list[object]]  # one for each trial and muscle


def digest(
    session: Session, findings: Findings, link: str, verdict: str, problems: list[str]
) -> Digest:
    columns, rows = _tidy_trials(session, findings)
    spectrum = findings.eeg.spectrum
    groups = [group for stage in findings.experiments for group in stage.groups]
    on_curves = {
        block for muscle in findings.muscles for block, one in muscle.effects.items() if one.curves
    }
    return Digest(
        session.name,
        session.participant,
        link,
        verdict,
        problems,
        findings.metadata.stimulated,
        len(findings.trials),
        int(findings.counted.sum()),
        findings.basis + ", understated" * findings.spread_is_understated,
        findings.accuracy,
        spectrum.band_share if spectrum else math.nan,
        findings.metadata.threshold_pct_mso or findings.config.threshold_pct_mso or math.nan,
        kinds={
            Place(group.block, group.name): Kind(
                group.distance_from_trough_deg(),
                dose_of(group) if group.block in on_curves else None,
            )
            for group in groups
        },
        log_means={
            muscle.meps.muscle: {
                Place(group.block, group.name): LogMean(float(logs.mean()), logs.size)
                for group in groups
                if (logs := muscle.log_meps[group.members & np.isfinite(muscle.log_meps)]).size
                >= LEAST_TRIALS
            }
            for muscle in findings.muscles
        },
        modulations={
            muscle.meps.muscle: {
                block: one.modulation for block, one in muscle.effects.items() if one.modulation
            }
            for muscle in findings.muscles
        },
        trial_columns=columns,
        trial_rows=rows,
    )


def _tidy_trials(session: Session, findings: Findings) -> tuple[list[str], list[list[object]]]:
    columns = trial_columns(findings)
    del columns["mep_uv"]  # each muscle's takes its place
    phases_deg = np.degrees(findings.stimuli.phases_rad) % 360
    rows = []
    for index, cells in enumerate(zip(*columns.values(), strict=True)):
        muscles = [
            [
                meps.muscle,
                phases_deg[index],
                meps.amplitudes_uv[index],
                meps.background_uv[index],
                meps.rejections[index] or "no",
                meps.latencies_ms[index],
            ]
            for meps in (muscle.meps for muscle in findings.muscles)
        ]
        for own in muscles or [
            [None, phases_deg[index], findings.meps_uv[index], None, None, None]
        ]:
            rows.append([session.participant, session.name, *cells, *own])
    return ["participant", "session", *columns, *_OF_A_MUSCLE], rows
