"""Plots the change of MEPs from their baseline over time, for a session and for a study."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from eegtrigd.report.findings import Findings
from eegtrigd.report.plots import style
from eegtrigd.report.pooled.arms import StudyChanges
from eegtrigd.report.statistics.means import Interval


class _Point(NamedTuple):
    """One later block's MEPs as a multiple of the baseline's."""

    block: str
    minutes: float
    ratio: float
    interval: Interval | None


def session_changes(findings: Findings) -> Figure | None:
    """Plot a panel for each muscle, with a line for each condition."""
    by_muscle = {muscle: changes for muscle, changes in findings.mep_changes.items() if changes}
    if not by_muscle:
        return None
    figure, axes = style.panels(len(by_muscle), 3)
    for axis, (muscle, changes) in zip(axes, by_muscle.items(), strict=True):
        lines: dict[str, list[_Point]] = {}
        for one in changes:
            start = _Point(one.baseline_block, one.baseline_minutes, 1, None)
            point = _Point(one.block, one.minutes, one.contrast.ratio, one.contrast.ratio_interval)
            name = f"{one.contrast.second}, over {one.baseline_block}"
            lines.setdefault(name, [start]).append(point)
        _draw(axis, lines, muscle, {one.minutes_after for one in changes})
    return figure


def study_changes(changes: StudyChanges) -> Figure | None:
    """Plot a panel for each muscle, with a line for each arm and condition."""
    muscles = list(dict.fromkeys(one.muscle for one in changes.within_arms))
    if not muscles:
        return None
    figure, axes = style.panels(len(muscles), 3.2)
    for axis, muscle in zip(axes, muscles, strict=True):
        own = [one for one in changes.within_arms if one.muscle == muscle]
        has_conditions = len({(one.baseline_block, one.baseline_condition) for one in own}) > 1
        lines: dict[str, list[_Point]] = {}
        for one in own:
            start = _Point(one.baseline_block, one.baseline_minutes, 1, None)
            interval = one.contrast.ratio_interval if one.contrast else None
            name = f"{one.arm}: {one.baseline_condition}" if has_conditions else one.arm
            lines.setdefault(name, [start]).append(
                _Point(one.block, one.minutes, one.ratio, interval)
            )
        _draw(axis, lines, muscle, {one.minutes_after for one in own})
    return figure


def _draw(axis: Any, lines: dict[str, list[_Point]], muscle: str, origins: set[str]) -> None:
    points = [point for line in lines.values() for point in line]
    has_times = all(math.isfinite(point.minutes) for point in points)
    blocks = list(dict.fromkeys(point.block for point in points))
    span = np.ptp([point.minutes for point in points]) if has_times else len(blocks)
    for index, (name, line) in enumerate(lines.items()):
        xs = np.array([point.minutes if has_times else blocks.index(point.block) for point in line])
        ratios = np.array([point.ratio for point in line])
        limits = np.array([point.interval or (np.nan, np.nan) for point in line]).T
        shift = 0.008 * span * (index - (len(lines) - 1) / 2)  # so that the bars do not overlap
        look = style.points(index) | style.line(index)
        axis.errorbar(
            xs + shift, ratios, np.abs(limits - ratios), capsize=3, label=name[:48], **look
        )
    axis.axhline(1, color=style.GREY, linewidth=0.8, zorder=0)
    axis.set(ylabel="MEP / baseline", yscale="log", title=style.short(muscle))
    if has_times:
        origin = f"“{style.short(min(origins))}”" if len(origins) == 1 else "the block waited for"
        axis.set_xlabel(f"Minutes after the end of {origin}")
    else:
        axis.set_xticks(range(len(blocks)), list(map(style.short, blocks)))
    style.plain_log_ticks(axis.yaxis)
    axis.legend(fontsize=8)
