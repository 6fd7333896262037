"""Writes the pooled report, and each session's own beside it."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from eegtrigd.errors import ConfigError
from eegtrigd.record.session_folder import METADATA
from eegtrigd.report.files.formats import PAGE, save
from eegtrigd.report.files.page import fill_template
from eegtrigd.report.findings import Findings
from eegtrigd.report.plots import pooled, style
from eegtrigd.report.pooled.digest import summarise_session
from eegtrigd.report.pooled.sessions import NamedSession
from eegtrigd.report.pooled.study import PooledStudy
from eegtrigd.report.pooled.tables import data_files, summarise
from eegtrigd.report.writing import write_findings

SESSIONS_FOLDER = "sessions"


def write_pooled_report(
    sessions: list[NamedSession],
    out: Path,
    positions: Path | None,
    excluded: Mapping[str, Collection[int]],
) -> tuple[Path, dict[str, Any]]:
    """Return the page's path and the summary. Nothing is written into the sessions' folders."""
    if (out / METADATA).exists():
        raise ConfigError(f"--out {out} is a session's folder. Name another, such as study-report.")
    summaries = []
    for position, session in enumerate(sessions, start=1):
        findings = Findings(session.folder, positions, excluded.get(session.name, ()))
        own = f"{SESSIONS_FOLDER}/{position}-{re.sub(r'[^A-Za-z0-9_-]+', '_', session.name)[-60:]}"
        _, said = write_findings(findings, out / own)
        summaries.append(
            summarise_session(session, findings, f"{own}/{PAGE}", said["verdict"], said["problems"])
        )
    study = PooledStudy(summaries)
    summary = summarise(study)
    with style.report_style():
        accuracy = style.data_uri(pooled.accuracy(study))
        meps = [style.data_uri(pooled.meps(study, muscle)) for muscle in study.muscles]
    page = fill_template(
        "pooled.html",
        name=out.resolve().name,
        study=study,
        summary=summary,
        accuracy_image=accuracy,
        mep_images=meps,
    )
    return save(out, page, data_files(study, summary)), summary
