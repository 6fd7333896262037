"""Plots of the spectrum, the rhythm's amplitude, the pulses' timing and the holds."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eegtrigd.phase.spectrum import Spectrum
from eegtrigd.report.findings import Findings
from eegtrigd.report.plots import style
from eegtrigd.report.session.trials import column_of, timing_values
from eegtrigd.report.text.wording import counted

_TIME_BINS = 600  # at most, in the plot of holds
_TIMING_LABELS = {
    "interval_s": ("Interval between trials (s)", "Trials"),
    "lateness_ms": ("Lateness of the trigger (ms)", "Pulses"),
    "sample_age_ms": ("Newest sample's age (ms)", "Pulses"),
    "measured_delay_ms": ("Measured delay (ms)", "Trials"),
}


def spectrum(findings: Findings) -> Figure | None:
    """Plot each rhythm's spectrum, with the band, the 1/f fit and the peak."""
    measured = [(one, one.eeg.spectrum) for one in findings.rhythms if one.eeg.spectrum]
    if not measured:
        return None
    figure, axes = style.panels(len(measured), 2.6 if len(measured) == 1 else 2.3)
    for axis, (rhythm, its_spectrum) in zip(axes, measured, strict=True):
        _draw_spectrum(axis, its_spectrum, rhythm.settings.band_hz)
        if len(findings.rhythms) > 1:
            axis.set_title(f"{rhythm.label}\n{_peak_text(its_spectrum)}", fontsize=8)
            axis.xaxis.set_ticks([1, 3, 10, 30])
    if len(findings.rhythms) == 1:
        figure.legend(loc="outside right upper")
    return figure


def _peak_text(measured: Spectrum) -> str:
    return f"{measured.peak_hz:.1f} Hz, {measured.peak_db:.1f} dB over the fit"


def _draw_spectrum(axis: Any, measured: Spectrum, band_hz: tuple[float, float]) -> None:
    frequencies_hz = measured.frequencies_hz
    shown = (frequencies_hz >= 1) & (frequencies_hz <= max(45, 1.3 * band_hz[1]))
    axis.axvspan(*band_hz, color=style.PALE, label="Band")
    label = f"Montage, {counted(measured.windows, 'window')}"
    axis.loglog(frequencies_hz[shown], measured.power[shown], color=style.BLUE, label=label)
    fit_label = f"1/f fit, slope {measured.slope:.2f}"
    axis.plot(
        frequencies_hz[shown], measured.background[shown], "--", color=style.INK, label=fit_label
    )
    peak = np.interp(measured.peak_hz, frequencies_hz, measured.power)
    axis.plot(measured.peak_hz, peak, "v", color=style.VERMILION, label=_peak_text(measured))
    axis.set(xlabel="Frequency (Hz)", ylabel="Power (µV²/Hz)")
    style.plain_log_ticks(axis.xaxis)
    style.plain_log_ticks(axis.yaxis)


def amplitude(findings: Findings) -> Figure | None:
    """Plot the rhythm's amplitude over time, with the power gate's limits and the trials."""
    times_s, power_uv, lower_uv, upper_uv = (
        np.array([getattr(row, name) for row in findings.timeline])
        for name in ("time_s", "power_uv", "lower_uv", "upper_uv")
    )
    if not np.isfinite(power_uv).any():
        return None
    figure = style.new_figure(2.6)
    axis = figure.subplots()
    axis.plot(times_s, power_uv, color="#9ec9e2", lw=0.8, rasterized=True, label="Amplitude")
    for limit_uv, dashes, label in (
        (lower_uv, "--", "Lower limit"),
        (upper_uv, ":", "Upper limit"),
    ):
        if (limit_uv > 0).any():
            axis.plot(
                times_s,
                limit_uv,
                dashes,
                color=style.INK,
                drawstyle="steps-post",
                lw=1,
                rasterized=True,
                label=label,
            )
    if findings.trials:
        at_trials = findings.times_s, column_of(findings.frame, "amplitude_uv")
        axis.plot(
            *at_trials,
            ".",
            color=style.INK,
            ms=3.5,
            rasterized=True,
            label=style.with_n("Trial", len(findings.trials)),
        )
    axis.set(xlabel="Time (s)", ylabel="Amplitude (µV)", ylim=0, xlim=(0, times_s.max() + 0.1))
    figure.legend(loc="outside right upper")
    return figure


def timing_histograms(findings: Findings) -> Figure | None:
    measured = {
        name: values
        for name, values in timing_values(findings.frame, findings.rows).items()
        if values.size
    }
    if not measured:
        return None
    figure, axes = style.panels(len(measured), 2.1)
    for axis, (name, values) in zip(axes, measured.items(), strict=True):
        span = (values.min(), max(values.max(), values.min() + 0.01))
        axis.hist(values, bins=30, range=span, color=style.BLUE)
        axis.locator_params(axis="y", integer=True)
        axis.locator_params(axis="x", nbins=4)
        quantity, unit = _TIMING_LABELS[name]
        axis.set(xlabel=quantity, ylabel=unit, title=f"n = {values.size}")
    return figure


def holds(findings: Findings) -> Figure | None:
    """Plot the share of time that each hold took, over the session."""
    timeline = findings.timeline
    if not timeline:
        return None
    names = [name for name, _ in Counter(row.hold for row in timeline).most_common()]
    times_s = np.array([row.time_s for row in timeline])
    row_of = np.array([names.index(row.hold) for row in timeline])
    bins = min(_TIME_BINS, len(timeline))
    counts = np.zeros((len(names), bins))
    np.add.at(counts, (row_of, np.arange(len(timeline)) * bins // len(timeline)), 1)
    figure = style.new_figure(0.9 + 0.24 * max(len(names), 3))
    axis = figure.subplots()
    # Only empty bins are left blank, so that a single row of the timeline shows in a long session.
    shares = np.ma.masked_equal(100 * counts / counts.sum(axis=0), 0)
    firsts = -(-np.arange(bins) * len(timeline) // bins)  # each bin's first row; rounds up
    edges_s = np.r_[times_s[firsts], times_s[-1] + 0.1]
    mesh = axis.pcolormesh(
        edges_s,
        np.arange(len(names) + 1) - 0.5,
        shares,
        cmap=style.SHADES,
        vmin=0,
        vmax=100,
        rasterized=True,
    )
    axis.hlines(np.arange(len(names) + 1) - 0.5, edges_s[0], edges_s[-1], color="white", lw=3)
    axis.set_yticks(range(len(names)), [hold_label(name) for name in names])
    axis.set(xlabel="Time (s)", ylim=(len(names) - 0.5, -1))
    gaps_s = times_s[np.diff([row.gaps for row in timeline], prepend=0) > 0]
    if gaps_s.size:
        axis.plot(gaps_s, np.full(gaps_s.size, -0.75), "v", color=style.VERMILION, clip_on=False)
    figure.colorbar(mesh, label="Time (%)", aspect=10, pad=0.02)
    return figure


def hold_label(name: str) -> str:
    return "free to fire" if name == "none" else name.replace("_", " ")
