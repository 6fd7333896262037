"""Plots of MEPs, motor maps, threshold hunts and input-output curves."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from eegtrigd.report.findings import Findings
from eegtrigd.report.motor.hunts import HuntTrace
from eegtrigd.report.motor.maps import THRESHOLD_UV, MapGrid, MotorMap
from eegtrigd.report.motor.muscles import MuscleFindings
from eegtrigd.report.plots import style
from eegtrigd.report.session.blocks import BlockData
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.statistics.modulation import centred, strata_of

_MUSCLES_ACROSS = 4  # at most, in one figure
_MEANS_ACROSS = 20  # with many conditions, a figure has fewer muscles, to stay within this
_DOT = {"markersize": 3.5, "markeredgewidth": 0.6, "alpha": 0.85, "rasterized": True}

_INTENSITY = "Intensity (% of maximum)"


def mep_figures(findings: Findings, block: BlockData) -> list[Figure]:
    """Plot one block's MEPs, with the muscles side by side in as many figures as they need."""
    muscles = [muscle for muscle in findings.muscles if (muscle.meps.used & block.members).any()]
    across = np.clip(_MEANS_ACROSS // len(block.conditions), 1, _MUSCLES_ACROSS)
    return [
        _mep_figure(findings, block, muscles[first : first + across])
        for first in range(0, len(muscles), across)
    ]


def _mep_figure(findings: Findings, block: BlockData, muscles: list[MuscleFindings]) -> Figure:
    views = (_each_trial, _mean_traces, _means, _against_phase)
    legend_in = 0.25 * (len(block.conditions) // 4 + 1)
    if len(muscles) == 1:
        figure = style.new_figure(5 + legend_in)
        grid = figure.subplots(2, 2).reshape(4, 1)
        figure.suptitle(style.short(muscles[0].meps.muscle), fontweight="bold")
    else:
        figure = style.new_figure(9 + legend_in)
        grid = figure.subplots(len(views), len(muscles))
    for axes, view in zip(grid, views, strict=True):
        for axis, muscle in zip(axes, muscles, strict=True):
            view(axis, findings, block, muscle)
    if len(muscles) > 1:
        for axis, muscle in zip(grid[0], muscles, strict=False):
            axis.set_title(style.short(muscle.meps.muscle), fontweight="bold")
    legend_lines = [
        Line2D([], [], **style.points(one.index) | style.line(one.index))
        for one in block.conditions
    ]
    figure.legend(
        [*legend_lines, Line2D([], [], **style.REJECTED)],
        [*(style.short(condition.name) for condition in block.conditions), "rejected"],
        loc="outside lower center",
        ncols=4,
        handlelength=3.5,
    )
    return figure


def _each_trial(axis: Any, findings: Findings, block: BlockData, muscle: MuscleFindings) -> None:
    numbers, sizes_uv = column_of(findings.frame, "trial"), muscle.meps.amplitudes_uv
    used, rejected = block.members & muscle.meps.used, block.members & ~muscle.meps.used
    for condition in block.conditions:
        own = condition.members & used
        axis.plot(numbers[own], sizes_uv[own], **style.points(condition.index), **_DOT)
    axis.plot(numbers[rejected], sizes_uv[rejected], **style.REJECTED, rasterized=True)
    counts = f"n = {used.sum()}, and {np.isfinite(sizes_uv[rejected]).sum()} rejected"
    axis.set(xlabel=f"Trial ({counts})", ylabel="MEP (µV)", yscale="log")
    axis.locator_params(axis="x", integer=True, nbins=5)
    style.plain_log_ticks(axis.yaxis)


def _mean_traces(axis: Any, findings: Findings, block: BlockData, muscle: MuscleFindings) -> None:
    assert findings.config.emg
    times_ms, window_ms = muscle.meps.times_ms, findings.config.emg.mep_window_ms
    axis.axvspan(*window_ms, color=style.PALE)
    top_uv = 1.0
    for condition in block.conditions:
        if (trace_uv := muscle.mean_traces_uv.get(condition.label)) is not None:
            axis.plot(times_ms, trace_uv, **style.line(condition.index))
            # Scale to the response, not to the stimulus artefact.
            top_uv = np.nanmax(1.15 * np.abs(trace_uv[times_ms >= window_ms[0]]), initial=top_uv)
    axis.set(xlabel="Time from the pulse (ms)", ylabel="Mean EMG (µV)", ylim=(-top_uv, top_uv))


def _means(axis: Any, findings: Findings, block: BlockData, muscle: MuscleFindings) -> None:
    means = [muscle.means[condition.label] for condition in block.conditions]
    for position, (condition, mean) in enumerate(zip(block.conditions, means, strict=True)):
        limits_uv = np.array(mean.interval_uv or (np.nan, np.nan))[:, None]
        margins_uv = np.abs(limits_uv - mean.geometric_mean_uv)
        look = style.points(condition.index)
        axis.errorbar(position, mean.geometric_mean_uv, margins_uv, capsize=3, **look)
    style.name_ticks(axis, [(one.name, muscle.means[one.label].trials) for one in block.conditions])
    axis.set(ylabel="Geometric mean (µV)", ylim=0)


def _against_phase(axis: Any, findings: Findings, block: BlockData, muscle: MuscleFindings) -> None:
    stimuli = findings.stimuli
    label = "MEP less position (µV)" if findings.map_grid else "MEP (µV)"
    shown = block.members & np.isfinite(muscle.log_meps + stimuli.phases_rad)
    phases_deg, logs = np.degrees(stimuli.phases_rad[shown]) % 360, muscle.log_meps[shown]
    strata = strata_of(stimuli.intensities_pct_mso[shown])
    if strata.any():
        logs = centred(logs, strata) + logs.mean()
        label = "MEP less intensity (µV)"
    for condition in block.conditions:
        own = condition.members[shown]
        axis.plot(phases_deg[own], np.exp(logs[own]), **style.points(condition.index), **_DOT)
    fits, cycle_deg = muscle.effects[block.name].modulations, np.arange(361)
    for rhythm in findings.rhythms:
        if (fit := fits.get(rhythm.label)) and fit.covers_cycle:
            curve = fit.level + fit.depth * np.cos(np.radians(cycle_deg - fit.best_phase_deg))
            # Among several rhythms, a fit has the colour of its rhythm's first condition.
            index = next(one.index for one in block.conditions if one.rhythm == rhythm.position)
            is_alone = len({one.rhythm for one in block.conditions}) == 1
            axis.plot(
                cycle_deg, np.exp(curve), color=style.INK if is_alone else style.colour(index)
            )
    axis.set(xlabel=f"Estimated phase (°), n = {logs.size}", ylabel=label)
    axis.set(xlim=(0, 360), xticks=range(0, 361, 90))
    if logs.size:
        axis.set(yscale="log", ylim=(np.exp(logs.min()) / 1.2, np.exp(logs.max()) * 1.2))
        style.plain_log_ticks(axis.yaxis)


def map_figures(findings: Findings) -> list[Figure]:
    """Plot a figure for each muscle, with a motor map for each condition."""
    map_grid = findings.map_grid
    return [
        _map_figure(map_grid, muscle) for muscle in findings.muscles if map_grid and muscle.maps
    ]


def _map_figure(map_grid: MapGrid, muscle: MuscleFindings) -> Figure:
    figure, axes = style.panels(len(muscle.maps), 2.9)
    top_uv = max(np.nanmax(motor_map.values_uv) for motor_map in muscle.maps.values())
    for axis, (name, motor_map) in zip(axes, muscle.maps.items(), strict=True):
        image = _draw_map(axis, map_grid, motor_map, max(top_uv, THRESHOLD_UV))
        axis.set_title(
            f"{style.short(muscle.meps.muscle)}\n{style.with_n(name, motor_map.size.trials)}"
        )
    figure.colorbar(image, ax=axes, label="MEP (µV)", shrink=0.85, panchor=False)
    return figure


def _draw_map(axis: Any, map_grid: MapGrid, motor_map: MotorMap, top_uv: float) -> Any:
    x_mm, y_mm = (map_grid.corner_mm[side] + np.arange(map_grid.shape[side]) for side in (0, 1))
    values_uv = motor_map.values_uv.T
    image = axis.pcolormesh(
        x_mm, y_mm, values_uv, cmap="cividis", vmin=0, vmax=top_uv, rasterized=True
    )
    if np.nanmin(values_uv) < THRESHOLD_UV < np.nanmax(values_uv):
        axis.contour(x_mm, y_mm, values_uv, [THRESHOLD_UV], colors="white", linewidths=1)
    axis.plot(*map_grid.sites_mm[motor_map.trials].T, ".", color="#bbbbbb", ms=2, rasterized=True)
    if motor_map.size.centre_mm:
        centre_mm = map_grid.axes @ (motor_map.size.centre_mm - map_grid.origin_mm)
        axis.plot(*centre_mm, "P", color="black", markeredgecolor="white", markersize=9)
    in_plane = " in the plane" if map_grid.origin_mm.size == 3 else ""
    axis.set(xlabel=f"x{in_plane} (mm)", ylabel=f"y{in_plane} (mm)", aspect="equal")
    return image


def hunt_figure(hunt: HuntTrace) -> Figure:
    """Plot a hunt's intensities by trial, and its MEPs by intensity."""
    figure = style.new_figure(3.0)
    by_trial, by_intensity = figure.subplots(1, 2, width_ratios=[3, 2])
    result, given_pct = hunt.result, hunt.intensities_pct_mso
    hits = hunt.meps_uv >= result.criterion_uv
    by_trial.plot(hunt.trial_numbers, given_pct, color=style.GREY, linewidth=0.6)
    for label, shown, look in (
        (f"{result.criterion_uv:g} µV or more", hunt.counted & hits, style.points(0)),
        ("Less", hunt.counted & ~hits, style.points(1)),
        ("Not counted", ~hunt.counted, style.REJECTED),
    ):
        label = style.with_n(label, int(shown.sum()))
        by_trial.plot(hunt.trial_numbers[shown], given_pct[shown], label=label, **look)
        by_intensity.plot(given_pct[shown], hunt.meps_uv[shown].clip(1), **look)
    if result.threshold_pct_mso:
        label = f"Threshold, {result.threshold_pct_mso:.1f} %"
        by_trial.axhline(result.threshold_pct_mso, color=style.INK, linestyle="--", label=label)
        by_intensity.axvline(result.threshold_pct_mso, color=style.INK, linestyle="--")
    if result.interval_pct_mso:
        by_trial.axhspan(*result.interval_pct_mso, color=style.PALE, zorder=0)
    by_trial.set(xlabel="Trial", ylabel=_INTENSITY)
    by_trial.locator_params(axis="x", integer=True)
    by_intensity.axhline(result.criterion_uv, color=style.GREY, linestyle=":")
    by_intensity.set(xlabel=_INTENSITY, ylabel="MEP (µV)", yscale="log")
    style.plain_log_ticks(by_intensity.yaxis)
    figure.suptitle(style.block_title(hunt.block), fontweight="bold")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def curve_figure(findings: Findings) -> Figure | None:
    """Plot the input-output curves, with a panel for each muscle and block that has any."""
    shown = [
        (muscle, block)
        for muscle in findings.muscles
        for block in findings.experimental_blocks
        if muscle.effects[block.name].curves
    ]
    if not shown:
        return None
    figure, axes = style.panels(len(shown), 3.4)
    for axis, (muscle, block) in zip(axes, shown, strict=True):
        _curves(axis, findings, muscle, block)
    return figure


def _curves(axis: Any, findings: Findings, muscle: MuscleFindings, block: BlockData) -> None:
    for index, curve in enumerate(muscle.effects[block.name].curves):
        own = np.any(
            [one.members for one in block.conditions if one.name in curve.conditions], axis=0
        )
        trials = findings.stimuli.intensities_pct_mso[own], np.exp(muscle.log_meps[own])
        axis.plot(*trials, ".", color=style.colour(index), alpha=0.35, mew=0, rasterized=True)
        means_uv = [mean.geometric_mean_uv for mean in curve.means.values()]
        label = style.with_n(f"{curve.conditions[0]} to {curve.conditions[-1]}", curve.trials)
        axis.plot(list(curve.means), means_uv, label=label, **style.points(index))
        if curve.fit:
            along_pct = np.linspace(min(curve.means), max(curve.means), 200)
            axis.plot(along_pct, curve.fit.mep_uv(along_pct), **style.line(index))
    title = f"{style.short(muscle.meps.muscle)}\n{style.block_title(block.name)}".strip()
    axis.set(xlabel=_INTENSITY, ylabel="MEP (µV)", yscale="log", title=title)
    style.plain_log_ticks(axis.yaxis)
    handles = [line for line in axis.lines if line.get_marker() not in (".", "None")]
    axis.legend(handles, [line.get_label() for line in handles], loc="lower right")
