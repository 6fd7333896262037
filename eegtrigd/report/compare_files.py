"""Writes a comparison's folder: its tables as TSV, and its plots."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eegtrigd.phase.circular import summarise
from eegtrigd.record.tables import tsv_line
from eegtrigd.replay.compare import Comparison, Result
from eegtrigd.report.compare_tables import Table, accuracy_of, ranked
from eegtrigd.report.plots import style

_ARCS = 36
_DPI = 130


def write_comparison(comparison: Comparison, tables: Sequence[Table], out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for table in tables:
        text = "".join(map(tsv_line, table.cells()))
        (out / f"{table.name}.tsv").write_text(text, encoding="utf-8", errors="replace")
    groups = ranked(comparison)
    with style.report_style():
        _polar_histograms(groups).savefig(out / "histograms.png", dpi=_DPI)
        if len({result.recording for result in comparison.results}) > 1:
            _accuracy_against_snr(groups).savefig(out / "snr.png", dpi=_DPI)


def _polar_histograms(groups: dict[str, list[Result]]) -> Figure:
    figure, axes = style.panels(len(groups), 3.2, subplot_kw={"polar": True}, sharey=True)
    figure.suptitle("True phase minus target, as a percentage of the pulses")
    width_rad = 2 * np.pi / _ARCS
    for axis, (name, results) in zip(axes, groups.items(), strict=True):
        errors_rad = np.concatenate([result.errors_rad for result in results])
        error = summarise(errors_rad)
        arcs = np.round(errors_rad[np.isfinite(errors_rad)] / width_rad).astype(int) % _ARCS
        percent = 100 * np.bincount(arcs, minlength=_ARCS) / max(error.count, 1)
        axis.bar(np.arange(_ARCS) * width_rad, percent, width_rad, color=style.BLUE)
        axis.set_theta_zero_location("N")
        axis.set_theta_direction(-1)
        axis.set_thetagrids([0, 90, 180, 270], ["0°", "late", "180°", "early"])
        axis.set_rlabel_position(160)
        axis.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        scores = f"bias {error.bias_deg:+.0f}°, SD {error.sd_deg:.0f}°"
        axis.set_title(f"{name}: {scores if error.count else 'no pulses'}")
    return figure


def _accuracy_against_snr(groups: dict[str, list[Result]]) -> Figure:
    figure = style.new_figure(5.0)
    axis = figure.subplots()
    for index, (name, results) in enumerate(groups.items()):
        accuracies = [accuracy_of([result]) for result in results]
        axis.plot([one.peak_db for one in results], accuracies, label=name, **style.points(index))
    axis.axhline(0.5, color=style.GREY, linestyle=":", label="chance")
    axis.set_xlabel("The peak's height over the 1/f background (dB)")
    axis.set_ylabel("Accuracy")
    figure.legend(loc="outside right upper")
    return figure
