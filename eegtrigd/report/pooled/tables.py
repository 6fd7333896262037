"""The pooled report's JSON and TSV files. New fields and columns go at the end."""

import math
from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from eegtrigd import __version__
from eegtrigd.record.columns import POOLED_TRIALS_TABLE
from eegtrigd.report.files.formats import FORMAT_VERSION, Rows, json_text, rows_of, tsv_text
from eegtrigd.report.files.tables import CONTRAST_COLUMNS, contrast_cells
from eegtrigd.report.pooled import text
from eegtrigd.report.pooled.participants import Participant, known_mean
from eegtrigd.report.pooled.study import MuscleEffects, PooledStudy


def summarise(study: PooledStudy) -> dict[str, Any]:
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
    }


def data_files(study: PooledStudy, summary: dict[str, Any]) -> dict[str, str]:
    people = summary["participants"]
    trials = pd.concat(session.mep_frame[POOLED_TRIALS_TABLE] for session in study.sessions)
    return {
        "summary.json": json_text(summary),
        "participants.tsv": tsv_text(rows_of(pd.DataFrame(people))),
        "trials.tsv": tsv_text(rows_of(trials)),
        "means.tsv": tsv_text(_means(study)),
        "contrasts.tsv": tsv_text(_contrasts(study)),
    }


def _participant(study: PooledStudy, person: Participant) -> dict[str, Any]:
    """The MEP figures are the first muscle's, for the main pair of conditions and its block."""
    sessions, pair, muscle = person.sessions, study.main_pair, next(iter(study.muscles), "")
    block = pair[0].block if pair else next(iter(study.blocks), "")
    cosine, _ = person.cosine(muscle, block)
    return {
        "participant": person.name,
        "sessions": len(sessions),
        "trials": sum(one.trials for one in sessions),
        "counted_trials": sum(one.counted_trials for one in sessions),
        "scored_trials": sum(one.accuracy.trials for one in sessions if one.accuracy),
        "basis": "; ".join(dict.fromkeys(one.basis for one in sessions if one.accuracy)) or None,
        **{figure: person.accuracy(figure) for figure in study.accuracy},
        "band_share": known_mean(one.band_share for one in sessions),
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
                "interval_uv": mean.interval and np.exp(mean.interval).tolist(),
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
    yield ["muscle", "first_block", "second_block", *CONTRAST_COLUMNS]
    for muscle, effects in study.muscles.items():
        for (first, second), contrast in effects.contrasts.items():
            names = first.name, second.name
            yield [muscle, first.block, second.block, *names, *contrast_cells(contrast)[2:]]
