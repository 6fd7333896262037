"""Plots of the TMS-evoked potentials."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegtrigd.compiled.kernels import Floats
from eegtrigd.report.findings import Findings
from eegtrigd.report.plots import style

_SCALED_FROM_MS = 20  # after the cut, so that what is left of the artefact does not set the scale


def tep_channels(findings: Findings) -> Figure | None:
    """Plot the named channels and the field power, with the conditions over one another."""
    if not (teps := findings.teps):
        return None
    titles = [*(teps.channels[row] for row in teps.named), "Global field power"]
    figure, axes = style.panels(len(titles), 2.9)
    for panel, (axis, title) in enumerate(zip(axes, titles, strict=True)):
        is_power = panel == len(teps.named)
        curves_uv = [
            one.field_power_uv if is_power else one.values_uv[teps.named[panel]]
            for one in teps.conditions
        ]
        for index, curve_uv in enumerate(curves_uv):
            axis.plot(teps.times_ms, curve_uv, **style.line(index))
        top_uv = _finish(axis, findings, np.array(curves_uv), style.short(title))
        axis.set_ylim(0 if is_power else -top_uv, top_uv)
    names = [style.with_n(one.condition.label, one.trials) for one in teps.conditions]
    figure.legend(axes[0].lines[: len(names)], names, loc="outside lower center", ncols=4)
    return figure


def tep_butterflies(findings: Findings) -> Figure | None:
    """Plot all channels of each condition, on one scale."""
    if not (teps := findings.teps):
        return None
    figure, axes = style.panels(len(teps.conditions), 2.6, sharey=True)
    all_uv = np.concatenate([one.values_uv for one in teps.conditions])
    for axis, one in zip(axes, teps.conditions, strict=True):
        axis.plot(teps.times_ms, one.values_uv.T, color=style.GREY, lw=0.5, rasterized=True)
        if teps.named:
            axis.plot(teps.times_ms, one.values_uv[teps.named].T, color=style.BLUE, lw=1)
        less = f"less {one.catch_trials} catch trials" if one.catch_trials else "nothing subtracted"
        title = f"{style.with_n(one.condition.label, one.trials)}\n{less}"
        top_uv = _finish(axis, findings, all_uv, title)
        axis.set_ylim(-top_uv, top_uv)
    return figure


def _finish(axis: Any, findings: Findings, curves_uv: Floats, title: str) -> float:
    """Shade the cut and label the axes. Return the size that the scale must reach."""
    assert findings.teps and findings.config.tep
    cut_ms, times_ms = findings.config.tep.cut_ms, findings.teps.times_ms
    axis.axvspan(*cut_ms, color=style.PALE, zorder=3)
    axis.set(xlabel="Time from the pulse (ms)", ylabel="µV", title=title, xlim=times_ms[[0, -1]])
    return 1.1 * float(np.abs(curves_uv[:, times_ms > cut_ms[1] + _SCALED_FROM_MS]).max(initial=1))
