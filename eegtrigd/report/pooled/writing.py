"""Writes the pooled report: its page, its JSON and TSV files, and each session's own report."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtrigd import __version__
from eegtrigd.errors import ConfigError
from eegtrigd.record.columns import POOLED_TRIALS_TABLE
from eegtrigd.record.session_folder import METADATA
from eegtrigd.report.data_files import CONTRAST_COLUMNS, contrast_cells
from eegtrigd.report.findings import Findings
from eegtrigd.report.formats import FORMAT_VERSION, PAGE, Rows, json_text, rows_of, save, tsv_text
from eegtrigd.report.plots import before_and_after, pooled, style
from eegtrigd.report.pooled import text
from eegtrigd.report.pooled.sessions import NamedSession
from eegtrigd.report.pooled.statistics import (
    MuscleEffects,
    Participant,
    PooledStudy,
    summarise_session,
)
from eegtrigd.report.statistics.means import known_mean
from eegtrigd.report.writing import fill_template, write_findings

SESSIONS_FOLDER = "sessions"  # holds each session's own report
_LONGEST_FOLDER_NAME = 60


def summarise(study: PooledStudy) -> dict[str, Any]:
    """Return the content of the pooled summary.json, which the page also uses."""
    return {
        "format_version": FORMAT_VERSION,
        "eegtrigd": __version__,
        "verdict": text.headline(study),
        "problems": list(text.problems(study)),
        "results": text.results(study),
        "participants": [_participant(study, person) for person in study.participants],
        "phase": study.accuracy,
        "muscles": {muscle: _muscle(effects) for muscle, effects in study.muscles.items()},
        "methods": text.methods(study),
        "rhythms": study.accuracy_by_rhythm,
        "thresholds": study.thresholds_pct_mso,
        "before_and_after": study.changes.within_arms,
        "between_arms": study.changes.between_arms,
    }


def data_files(study: PooledStudy, summary: dict[str, Any]) -> dict[str, str]:
    """Return the text of each file behind the pooled page, by name."""
    people = summary["participants"]
    trials = pd.concat(session.mep_frame[POOLED_TRIALS_TABLE] for session in study.sessions)
    return {
        "summary.json": json_text(summary),
        "participants.tsv": tsv_text(rows_of(pd.DataFrame(people))),
        "trials.tsv": tsv_text(rows_of(trials)),
        "means.tsv": tsv_text(_means(study)),
        "contrasts.tsv": tsv_text(_contrasts(study)),
        "before_and_after.tsv": tsv_text(rows_of(study.changes.frame)),
    }


def _participant(study: PooledStudy, person: Participant) -> dict[str, Any]:
    """Return a participant's row of participants.tsv.

    The MEP figures are the first muscle's, for the main pair of conditions and its block.
    """
    sessions = person.sessions
    pair = study.main_pair
    muscle = next(iter(study.muscles), "")
    cosine, _ = person.cosine(muscle, study.main_fit)
    return {
        "participant": person.name,
        "sessions": len(sessions),
        "trials": sum(one.trials for one in sessions),
        "counted_trials": sum(one.counted_trials for one in sessions),
        "scored_trials": sum(one.accuracy.trials for one in sessions if one.accuracy),
        "basis": "; ".join(dict.fromkeys(one.basis for one in sessions if one.accuracy)) or None,
        **{figure: person.accuracy(figure) for figure in study.accuracy},
        "band_share": known_mean(
            [one.band_share for one in sessions], [one.trials or 1 for one in sessions]
        ),
        "threshold_pct_mso": known_mean(one.threshold_pct_mso for one in sessions),
        "muscle": muscle or None,
        "first": study.label(pair[0]) if pair else None,
        "second": study.label(pair[1]) if pair else None,
        "mep_ratio": math.exp(study.log_ratios(muscle, *pair)[person.name]) if pair else math.nan,
        "depth": abs(cosine),
        "best_phase_deg": float(np.angle(cosine, deg=True) % 360),
        "problems": sum(len(one.problems) for one in sessions),
    }


def _muscle(effects: MuscleEffects) -> dict[str, Any]:
    return {
        "means": [
            {
                "block": condition.block,
                "condition": condition.name,
                "participants": mean.count,
                "geometric_mean_uv": math.exp(mean.mean),
                "interval_uv": np.exp(mean.interval).tolist() if mean.interval else None,
            }
            for condition, mean in effects.means.items()
        ],
        "contrasts": [
            asdict(contrast)
            | {"first": first.name, "second": second.name}
            | {"first_block": first.block, "second_block": second.block}
            for (first, second), contrast in effects.contrasts.items()
        ],
        "modulation": effects.modulations,
    }


def _means(study: PooledStudy) -> Rows:
    yield ["participant", "muscle", "block", "condition", "trials", "geometric_mean_uv"]
    means = {key: study.log_means(*key) for key in product(study.muscles, study.aims)}
    for person, (muscle, condition) in product(study.participants, means):
        log_mep, trials = means[muscle, condition].loc[person.name]
        if trials:
            yield [person.name, muscle, *condition, trials, math.exp(log_mep)]


def _contrasts(study: PooledStudy) -> Rows:
    yield ["muscle", "first_block", "second_block", *CONTRAST_COLUMNS, "first_arm", "second_arm"]
    for muscle, effects in study.muscles.items():
        for (first, second), contrast in effects.contrasts.items():
            # The contrast's own first two cells are labels, which may include the block.
            names = first.name, second.name
            yield [
                muscle,
                first.block,
                second.block,
                *names,
                *contrast_cells(contrast)[2:],
                None,
                None,
            ]
    for one in study.changes.within_arms:
        if one.contrast:
            cells = contrast_cells(one.contrast)
            yield [one.muscle, one.block, one.baseline_block, *cells, one.arm, one.arm]
    for two in study.changes.between_arms:
        first_arm, second_arm, *cells = contrast_cells(two.contrast)
        names = two.condition, two.condition
        yield [two.muscle, two.block, two.block, *names, *cells, first_arm, second_arm]


def write_pooled_report(
    sessions: list[NamedSession],
    out: Path,
    positions: Path | None,
    excluded: Mapping[str, Collection[int]],
) -> tuple[Path, dict[str, Any]]:
    """Write the pooled report into `out`. Return the page's path, and the summary.

    Nothing is written into the sessions' folders.
    """
    if (out / METADATA).exists():
        raise ConfigError(f"--out {out} is a session's folder. Name another, such as study-report.")
    summaries = []
    for position, session in enumerate(sessions, start=1):
        findings = Findings(session.folder, positions, excluded.get(session.name, ()))
        safe_name = re.sub(r"[^A-Za-z0-9_-]+", "_", session.name)[-_LONGEST_FOLDER_NAME:]
        subfolder = f"{SESSIONS_FOLDER}/{position}-{safe_name}"
        _, own_summary = write_findings(findings, out / subfolder)
        verdict, problems = own_summary["verdict"], own_summary["problems"]
        link = f"{subfolder}/{PAGE}"
        summaries.append(summarise_session(session, findings, link, verdict, problems))
    study = PooledStudy(summaries)
    summary = summarise(study)
    with style.report_style():
        accuracy = style.data_uri(pooled.accuracy(study))
        changes = style.data_uri(before_and_after.study_changes(study.changes))
        meps = [style.data_uri(pooled.meps(study, muscle)) for muscle in study.muscles]
    page = fill_template(
        "pooled.html",
        name=out.resolve().name,
        study=study,
        summary=summary,
        accuracy_image=accuracy,
        mep_images=meps,
        changes_image=changes,
    )
    return save(out, page, data_files(study, summary)), summary
