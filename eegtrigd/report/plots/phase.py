"""Plots of the phases at which pulses landed, and of what the error depends on."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eegtrigd.report.findings import Findings
from eegtrigd.report.plots import style
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.statistics.accuracy import Accuracy, possible_phases_rad
from eegtrigd.report.text import verdict
from eegtrigd.report.text.wording import counted

_ARCS = 18  # the bins of a polar histogram


def polar_histograms(findings: Findings) -> Figure | None:
    """Plot a histogram of the phases at the pulses, for each condition."""
    phases_rad = possible_phases_rad(findings.phases, findings.basis)
    known = np.isfinite(phases_rad).all(axis=1)
    if not known.any():
        return None
    figure, axes = style.panels(len(findings.counted_by_condition), 3, subplot_kw={"polar": True})
    width_rad = 2 * np.pi / _ARCS
    targets_deg = column_of(findings.frame, "target_phase_deg")
    for axis, condition in zip(axes, findings.conditions, strict=True):
        index, name, members = condition.index, condition.label, condition.counted
        arcs = np.round(phases_rad[members & known] / width_rad).astype(int) % _ARCS
        counts = np.bincount(arcs.ravel(), minlength=_ARCS) / phases_rad.shape[1]
        axis.bar(
            np.arange(_ARCS) * width_rad,
            counts,
            width_rad,
            color=style.colour(index),
            alpha=0.75,
            edgecolor="white",
            linewidth=0.5,
        )
        top = max(1, 1.15 * counts.max())
        if (targets := np.unique(targets_deg[members])).size <= 2:
            for target_rad in np.radians(targets):
                axis.plot([target_rad] * 2, [0, top], "--", color=style.INK)
        axis.set_ylim(0, top)
        axis.set_thetagrids([0, 90, 180, 270], ["0°\npeak", "90°", "180°\ntrough", "270°"])
        axis.tick_params(axis="x", pad=7)
        rings = [
            ring for ring in MaxNLocator(3, integer=True).tick_values(0, top) if 0 < ring <= top
        ]
        axis.set_rgrids(rings, [f"{ring:g}" for ring in rings], angle=60, color=style.GREY)
        axis.set_title(f"{style.short(name)}\n{counted(len(arcs), 'trial')}")
    return figure


def average_eeg(findings: Findings) -> Figure | None:
    """Plot the mean EEG before the pulse, for each condition."""
    if not findings.averages:
        return None
    figure, axes = style.panels(len(findings.counted_by_condition), 2.25, sharey=True)
    for axis, condition in zip(axes, findings.conditions, strict=True):
        index, name = condition.index, condition.label
        average = findings.averages.get(name)
        if average:
            band_uv = average.mean_uv + np.outer([-1, 1], average.standard_error_uv)
            axis.fill_between(
                average.times_ms, *band_uv, color=style.colour(index), alpha=0.3, lw=0
            )
            axis.plot(average.times_ms, average.mean_uv, color=style.colour(index))
        axis.axvline(0, color=style.INK, linestyle="--")
        axis.set_title(f"{style.short(name)}\n{counted(average.trials if average else 0, 'trial')}")
        axis.set_xlabel("Time from the pulse (ms)")
        if axis.get_subplotspec().is_first_col():
            axis.set_ylabel("EEG (µV)")
    return figure


def error_dependence(findings: Findings) -> Figure | None:
    """Plot the phase error against the rhythm's amplitude, and against the predicted error."""
    if not findings.by_amplitude:
        return None
    figure = style.new_figure(3.2)
    by_amplitude, by_prediction = figure.subplots(1, 2)
    if findings.basis == "true":
        sizes_deg = np.abs(
            np.angle(np.exp(1j * findings.errors_rad("true")[findings.scored, 0]), deg=True)
        )
        amplitudes_uv = column_of(findings.frame, "amplitude_uv")[findings.scored]
        by_amplitude.plot(
            amplitudes_uv,
            sizes_deg,
            ".",
            color=style.GREY,
            alpha=0.6,
            ms=4,
            mew=0,
            rasterized=True,
            label="One trial's error",
        )
    _draw_quantiles(by_amplitude, findings.by_amplitude)
    by_amplitude.set(xlabel="Amplitude at the pulse (µV)", ylabel="Phase error (°)", ylim=0, xlim=0)
    by_amplitude.set_title("Error against amplitude")
    _legend_below(by_amplitude)
    if not findings.by_expected_error:
        by_prediction.set_axis_off()
        by_prediction.text(0.5, 0.5, verdict.for_predicted_error(findings), ha="center")
        return figure
    _draw_quantiles(by_prediction, findings.by_expected_error)
    top_deg = 1.1 * max(by_prediction.get_xlim()[1], by_prediction.get_ylim()[1])
    by_prediction.plot([0, top_deg], [0, top_deg], ":", color=style.INK, label="As predicted")
    found = "Measured" if findings.basis == "true" else "Estimated"
    by_prediction.set(xlabel="Predicted error (°)", ylabel=f"{found} circular SD (°)")
    by_prediction.set(xlim=(0, top_deg), ylim=(0, top_deg), title="Error against prediction")
    _legend_below(by_prediction)
    return figure


def _legend_below(axis: Any) -> None:
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def _draw_quantiles(axis: Any, quantiles: list[tuple[float, Accuracy]]) -> None:
    sds_deg = np.array([accuracy.sd_deg for _, accuracy in quantiles])
    limits_deg = np.array(
        [accuracy.sd_interval_deg or (np.nan, np.nan) for _, accuracy in quantiles]
    )
    margins_deg = np.abs(limits_deg.T - sds_deg)
    values = [value for value, _ in quantiles]
    trials = sum(accuracy.trials for _, accuracy in quantiles)
    axis.errorbar(
        values,
        sds_deg,
        margins_deg,
        fmt="s-",
        color=style.BLUE,
        capsize=3,
        label=f"Circular SD, 95 % CI (n = {trials})",
    )
