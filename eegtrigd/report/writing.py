"""Writes one session's report. The page escapes all text, and loads nothing from outside."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import jinja2

from eegtrigd import progress
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.data_files import summarise, table_files
from eegtrigd.report.findings import Findings
from eegtrigd.report.formats import json_text, save
from eegtrigd.report.motor import maps
from eegtrigd.report.plots import before_and_after, evoked, motor, phase, signal_and_timing, style
from eegtrigd.report.plots.motor import curve_figure, hunt_figure
from eegtrigd.report.text import verdict, wording
from eegtrigd.report.text.protocol import describe_target
from eegtrigd.report.text.verdict import describe_hunt, explain_hold

# The templates know these plots and filters by the functions' names.
_PLOTS = (
    phase.polar_histograms,
    phase.average_eeg,
    phase.error_dependence,
    signal_and_timing.spectrum,
    signal_and_timing.amplitude,
    signal_and_timing.timing_histograms,
    signal_and_timing.holds,
    curve_figure,
    before_and_after.session_changes,
    evoked.tep_channels,
    evoked.tep_butterflies,
)
_FILTERS = (
    wording.number,
    wording.interval,
    wording.p_value,
    verdict.for_best_phase,
    verdict.for_true_phase,
    signal_and_timing.hold_label,
    describe_hunt,
    describe_target,
    explain_hold,
)


def render_page(findings: Findings, summary: dict[str, Any]) -> str:
    """Return the HTML of a session's page, with its plots embedded."""
    progress.note(f"Drawing the plots of {findings.name}")
    with style.report_style():
        images = {plot.__name__: style.data_uri(plot(findings)) for plot in _PLOTS}
        mep_images = {
            block.name: [style.data_uri(figure) for figure in motor.mep_figures(findings, block)]
            for block in findings.experimental_blocks
        }
        hunt_images = [style.data_uri(hunt_figure(hunt)) for hunt in findings.hunts]
        map_images = [style.data_uri(figure) for figure in motor.map_figures(findings)]
    return fill_template(
        "session.html",
        name=findings.name,
        findings=findings,
        summary=summary,
        images=images,
        mep_images=mep_images,
        hunt_images=hunt_images,
        map_images=map_images,
        map_threshold_uv=maps.THRESHOLD_UV,
    )


def fill_template(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update({function.__name__: function for function in _FILTERS})
    return environment.get_template(template).render(values)


def write_report(
    folder: Path, positions: Path | None = None, excluded: Collection[int] = ()
) -> Path:
    """Write report.html and report/ into a session's folder, and return the page's path.

    They replace an earlier report. `positions` is a file of coil positions.
    """
    return write_findings(Findings(open_folder(folder), positions, excluded), folder)[0]


def write_findings(findings: Findings, out: Path) -> tuple[Path, dict[str, Any]]:
    """Write the page and its data files into `out`. Return the page's path, and the summary."""
    summary = summarise(findings)
    data = {"summary.json": json_text(summary)} | table_files(findings)
    return save(out, render_page(findings, summary), data), summary
