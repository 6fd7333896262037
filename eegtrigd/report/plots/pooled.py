"""The plots of the pooled report, which show participants side by side."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eegtrigd.report.plots import style
from eegtrigd.report.pooled.statistics import PooledStudy
from eegtrigd.report.text.wording import counted


def accuracy(study: PooledStudy) -> Figure | None:
    """Plot each session's bias and circular SD, with their intervals."""
    scored = [(session.name, session.accuracy) for session in study.sessions if session.accuracy]
    if not scored:
        return None
    figure = style.new_figure(1.1 + 0.22 * len(scored))
    axes = figure.subplots(1, 2, sharey=True)
    for axis, key, label in zip(axes, ("bias", "sd"), ("Bias (°)", "Circular SD (°)"), strict=True):
        for row, (_, own) in enumerate(scored):
            axis.plot(
                getattr(own, f"{key}_interval_deg") or [np.nan] * 2, [row, row], color=style.BLUE
            )
            axis.plot(getattr(own, f"{key}_deg"), row, "o", color=style.BLUE, markersize=4)
        mean = study.accuracy[f"{key}_deg"]
        axis.axvline(mean.mean, color=style.INK, linestyle="--")
        axis.set(xlabel=label, title=f"Mean of {counted(mean.count, 'participant')}, dashed")
    axes[0].axvline(0, color=style.PALE, zorder=0)
    axes[0].set_yticks(range(len(scored)), [style.with_n(name, own.trials) for name, own in scored])
    axes[0].set_ylim(len(scored) - 0.4, -0.6)
    axes[1].set_xlim(0)
    return figure


def meps(study: PooledStudy, muscle: str) -> Figure | None:
    """Plot each participant's mean MEPs by condition, and best phase, for each block."""
    effects = study.muscles[muscle]
    blocks = list(dict.fromkeys(key.block for key in effects.means))
    if not blocks:
        return None
    figure, axes = style.panels(len(blocks) + len(effects.modulations), 3.3)
    figure.suptitle(style.short(muscle), fontweight="bold")
    for axis, block in zip(axes, blocks, strict=False):
        _conditions(axis, study, muscle, block)
    for axis, block in zip(axes[len(blocks) :], effects.modulations, strict=True):
        position = axis.get_subplotspec()
        axis.remove()
        _cosines(figure.add_subplot(position, polar=True), study, muscle, block)
    return figure


def _conditions(axis: Any, study: PooledStudy, muscle: str, block: str) -> None:
    means = {key: mean for key, mean in study.muscles[muscle].means.items() if key.block == block}
    by_condition = np.exp([study.log_means(muscle, key).log_mep for key in means])
    for sizes_uv in by_condition.T:  # one line for each participant
        axis.plot(sizes_uv, ".-", color=style.GREY, alpha=0.5, linewidth=0.8)
    axis.plot(np.exp([mean.mean for mean in means.values()]), "s-", color=style.BLUE, linewidth=2)
    style.name_ticks(axis, [(key.name, mean.count) for key, mean in means.items()])
    axis.set(ylabel="Geometric mean MEP (µV)", yscale="log", title=style.block_title(block))
    style.plain_log_ticks(axis.yaxis)


def _cosines(axis: Any, study: PooledStudy, muscle: str, block: str) -> None:
    cosines = np.array([person.cosine(muscle, block)[0] for person in study.participants])
    mean = study.muscles[muscle].modulations[block]
    axis.plot(np.angle(cosines), np.abs(cosines), "o", color=style.GREY, markersize=4)
    axis.plot([np.radians(mean.best_phase_deg)] * 2, [0, mean.depth], color=style.BLUE, linewidth=2)
    axis.set_ylim(0, 1.15 * np.nanmax(np.abs(cosines)))
    axis.set_thetagrids([0, 90, 180, 270], ["0°\npeak", "90°", "180°\ntrough", "270°"])
    axis.tick_params(axis="x", pad=7)
    axis.yaxis.set_major_locator(MaxNLocator(3))
    axis.set_rlabel_position(60)
    title = f"Best phase and depth, n = {mean.participants}"
    axis.set_title(f"{style.block_title(block)}\n{title}".strip())
