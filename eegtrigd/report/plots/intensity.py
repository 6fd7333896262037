"""The course of a threshold hunt, and input-output curves."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.hunts import HuntTrace
from eegtrigd.report.motor.muscles import MuscleFindings
from eegtrigd.report.plots import style
from eegtrigd.report.session.groups import BlockData

_INTENSITY = "Intensity (% of maximum)"


def hunt_figure(hunt: HuntTrace) -> Figure:
    figure = style.new_figure(3.0)
    course, sizes = figure.subplots(1, 2, width_ratios=[3, 2])
    result, given_pct = hunt.result, hunt.intensities_pct_mso
    hits = hunt.meps_uv >= result.criterion_uv
    course.plot(hunt.trial_numbers, given_pct, color=style.GREY, linewidth=0.6)
    for label, shown, look in (
        (f"{result.criterion_uv:g} µV or more", hunt.counted & hits, style.points(0)),
        ("Less", hunt.counted & ~hits, style.points(1)),
        ("Not counted", ~hunt.counted, style.REJECTED),
    ):
        label = style.with_n(label, int(shown.sum()))
        course.plot(hunt.trial_numbers[shown], given_pct[shown], label=label, **look)
        sizes.plot(given_pct[shown], hunt.meps_uv[shown].clip(1), **look)
    if result.threshold_pct_mso:
        label = f"Threshold, {result.threshold_pct_mso:.1f} %"
        course.axhline(result.threshold_pct_mso, color=style.INK, linestyle="--", label=label)
        sizes.axvline(result.threshold_pct_mso, color=style.INK, linestyle="--")
    if result.interval_pct_mso:
        course.axhspan(*result.interval_pct_mso, color=style.PALE, zorder=0)
    course.set(xlabel="Trial", ylabel=_INTENSITY)
    course.locator_params(axis="x", integer=True)
    sizes.axhline(result.criterion_uv, color=style.GREY, linestyle=":")
    sizes.set(xlabel=_INTENSITY, ylabel="MEP (µV)", yscale="log")
    style.plain_log_ticks(sizes.yaxis)
    figure.suptitle(style.block_title(hunt.block), fontweight="bold")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def curve_figure(findings: Findings) -> Figure | None:
    shown = [
        (muscle, stage)
        for muscle in findings.muscles
        for stage in findings.experiments
        if muscle.effects[stage.name].curves
    ]
    if not shown:
        return None
    figure, axes = style.panels(len(shown), 3.4)
    for axis, (muscle, stage) in zip(axes, shown, strict=True):
        _curves(axis, findings, muscle, stage)
    return figure


def _curves(axis: Any, findings: Findings, muscle: MuscleFindings, stage: BlockData) -> None:
    for index, curve in enumerate(muscle.effects[stage.name].curves):
        own = np.any([one.members for one in stage.groups if one.name in curve.conditions], axis=0)
        trials = findings.stimuli.intensities_pct_mso[own], np.exp(muscle.log_meps[own])
        axis.plot(*trials, ".", color=style.colour(index), alpha=0.35, mew=0, rasterized=True)
        means_uv = [mean.geometric_mean_uv for mean in curve.means.values()]
        label = style.with_n(f"{curve.conditions[0]} to {curve.conditions[-1]}", curve.trials)
        axis.plot(list(curve.means), means_uv, label=label, **style.points(index))
        if curve.fit:
            along_pct = np.linspace(min(curve.means), max(curve.means), 200)
            axis.plot(along_pct, curve.fit.mep_uv(along_pct), **style.line(index))
    title = f"{style.short(muscle.meps.muscle)}\n{style.block_title(stage.name)}".strip()
    axis.set(xlabel=_INTENSITY, ylabel="MEP (µV)", yscale="log", title=title)
    style.plain_log_ticks(axis.yaxis)
    handles = [line for line in axis.lines if line.get_marker() not in (".", "None")]
    axis.legend(handles, [line.get_label() for line in handles], loc="lower right")
