"""The tables and plots of a comparison of estimators."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from eegtrigd.phase.circular import summarise
from eegtrigd.record.tables import MISSING, tsv_line
from eegtrigd.replay.compare import Comparison, Result
from eegtrigd.report.plots import style
from eegtrigd.report.statistics.contrasts import holm

Row = dict[str, str | float]

_FORMATS = {  # by column
    "bias_deg": "+.1f",
    "sd_deg": ".1f",
    "accuracy": ".3f",
    "accuracy_se": ".3f",
    "pulses_per_minute": ".1f",
    "us_per_sample": ".2f",
    "snr_db": ".1f",
    "band_share": ".3f",
    "median_difference": "+.3f",
    "p": ".2g",
    "p_holm": ".2g",
    "accuracy_per_db": "+.4f",
    "r": "+.2f",
}

_ARCS = 36  # the bins of a polar histogram
_DPI = 130


class Table(NamedTuple):
    """One table of the comparison, which is printed or saved as a TSV file."""

    name: str  # of its file
    title: str
    rows: list[Row]

    def cells(self) -> list[list[str]]:
        """Return the header, then the rows, as text."""
        body = [[_text(column, value) for column, value in row.items()] for row in self.rows]
        return [list(self.rows[0]), *body]


def _text(column: str, value: str | float) -> str:
    missing = isinstance(value, float) and math.isnan(value)
    return MISSING if missing else format(value, _FORMATS.get(column, ""))


def accuracy_of(results: Sequence[Result]) -> float:
    """Return the accuracy over all pulses of these results."""
    return summarise(np.concatenate([result.errors_rad for result in results])).accuracy


def ranked(comparison: Comparison) -> dict[str, list[Result]]:
    """Return each estimator's results, the most accurate estimator first."""
    pairs = comparison.by_estimator().items()
    return dict(sorted(pairs, key=lambda pair: -np.nan_to_num(accuracy_of(pair[1]))))


def tables(comparison: Comparison) -> list[Table]:
    """Return the tables that have rows: tests need two recordings, a regression three."""
    by_estimator = ranked(comparison)
    pooled: list[Row] = [
        {"estimator": name, **_scores(results)} for name, results in by_estimator.items()
    ]
    each: list[Row] = [
        {
            "recording": one.recording,
            "estimator": one.estimator,
            **_scores([one]),
            "snr_db": one.peak_db,
            "band_share": one.band_share,
        }
        for one in comparison.results
    ]
    candidates = [
        Table("summary", "Error at the pulses", pooled),
        Table("recordings", "Each recording", each),
        Table("wilcoxon", "Paired Wilcoxon tests of accuracy", _paired_tests(by_estimator)),
        Table("snr", "Accuracy against the peak's height over 1/f", _regressions(by_estimator)),
    ]
    return [table for table in candidates if table.rows]


def _scores(results: Sequence[Result]) -> Row:
    errors_rad = np.concatenate([result.errors_rad for result in results])
    error = summarise(errors_rad)
    relative_errors = np.abs(np.angle(np.exp(1j * errors_rad[np.isfinite(errors_rad)]))) / np.pi
    return {
        "scored": error.count,
        "bias_deg": error.bias_deg,
        "sd_deg": error.sd_deg,
        "accuracy": error.accuracy,
        "accuracy_se": float(stats.sem(relative_errors)) if error.count > 1 else math.nan,
        "pulses_per_minute": 60 * errors_rad.size / sum(result.armed_s for result in results),
        "us_per_sample": float(np.median([result.update_us for result in results])),
    }


def _paired_tests(by_estimator: dict[str, list[Result]]) -> list[Row]:
    """Test each pair of estimators over the recordings, with Holm's adjustment."""
    accuracies = {
        name: {one.recording: accuracy_of([one]) for one in results}
        for name, results in by_estimator.items()
    }
    rows: list[Row] = []
    for first, second in itertools.combinations(by_estimator, 2):
        of_first, of_second = accuracies[first], accuracies[second]
        differences = np.array(
            [of_first[name] - of_second.get(name, math.nan) for name in of_first]
        )
        differences = differences[np.isfinite(differences)]
        if differences.size > 1:
            rows.append(
                {
                    "estimator": first,
                    "against": second,
                    "recordings": differences.size,
                    "better_in": int((differences > 0).sum()),
                    "median_difference": float(np.median(differences)),
                    "p": float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0,
                }
            )
    adjusted = holm([float(row["p"]) for row in rows])
    return [row | {"p_holm": p} for row, p in zip(rows, adjusted, strict=True)]


def _regressions(by_estimator: dict[str, list[Result]]) -> list[Row]:
    """Regress each estimator's accuracy on the height of the recordings' spectral peaks."""
    rows: list[Row] = []
    for name, results in by_estimator.items():
        points = np.array([(one.peak_db, accuracy_of([one])) for one in results])
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) > 2 and np.ptp(points, axis=0).all():
            line = stats.linregress(*points.T)
            rows.append(
                {
                    "estimator": name,
                    "recordings": len(points),
                    "accuracy_per_db": float(line.slope),
                    "r": float(line.rvalue),
                    "p": float(line.pvalue),
                }
            )
    return rows


def write_comparison(comparison: Comparison, tables: Sequence[Table], out: Path) -> None:
    """Write the tables as TSV files, and the plots as PNG files, into `out`."""
    out.mkdir(parents=True, exist_ok=True)
    for table in tables:
        text = "".join(map(tsv_line, table.cells()))
        (out / f"{table.name}.tsv").write_text(text, encoding="utf-8", errors="replace")
    by_estimator = ranked(comparison)
    with style.report_style():
        _polar_histograms(by_estimator).savefig(out / "histograms.png", dpi=_DPI)
        if len({result.recording for result in comparison.results}) > 1:
            _accuracy_against_snr(by_estimator).savefig(out / "snr.png", dpi=_DPI)


def _polar_histograms(by_estimator: dict[str, list[Result]]) -> Figure:
    figure, axes = style.panels(len(by_estimator), 3.2, subplot_kw={"polar": True}, sharey=True)
    figure.suptitle("True phase minus target, as a percentage of the pulses")
    width_rad = 2 * np.pi / _ARCS
    for axis, (name, results) in zip(axes, by_estimator.items(), strict=True):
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


def _accuracy_against_snr(by_estimator: dict[str, list[Result]]) -> Figure:
    figure = style.new_figure(5.0)
    axis = figure.subplots()
    for index, (name, results) in enumerate(by_estimator.items()):
        accuracies = [accuracy_of([result]) for result in results]
        axis.plot([one.peak_db for one in results], accuracies, label=name, **style.points(index))
    axis.axhline(0.5, color=style.GREY, linestyle=":", label="chance")
    axis.set_xlabel("The peak's height over the 1/f background (dB)")
    axis.set_ylabel("Accuracy")
    figure.legend(loc="outside right upper")
    return figure
