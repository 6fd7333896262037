"""One rhythm's calibration data: its true phase, and which parts are free of artefacts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Complexes, Floats, Floats32
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.trace import Trace, trace
from eegtrigd.errors import EegtrigdError
from eegtrigd.phase.spectrum import Spectrum, spectrum_to_fit
from eegtrigd.phase.true_phase import analytic_signal, reach_s

MIN_CLEAN_S = 5.0  # calibration refuses less clean signal than this


@dataclass(frozen=True)
class CalibrationEeg:
    """The EEG that calibration was given."""

    data_uv: Floats32  # (samples, channels)
    labels: Sequence[str]
    rate_hz: float

    def column(self, name: str) -> Floats32:
        return self.data_uv[:, find_channel(name, self.labels)]


@dataclass(frozen=True)
class CleanSignal:
    """One rhythm's signal, true phase and artefact mask, as an estimator is fitted to them.

    The arrays have a row for each sample at the working rate.
    """

    rate_hz: float  # the working rate
    decimation: int  # the stream's samples per row
    inputs_uv: Floats  # as the estimator gets them
    truth_uv: Complexes  # the analytic signal, whose angle is the true phase
    usable: Bools  # the engine trusts the signal, and no artefact reaches the true phase
    spectrum: Spectrum

    @property
    def clean_s(self) -> float:
        return float(self.usable.sum() / self.rate_hz)


def clean_signal(
    config: Config, rhythm: Rhythm, weights: dict[str, float], eeg: CalibrationEeg
) -> CleanSignal:
    """Return the rhythm's signal, masked by the engine's checks. Raise if too little is clean."""
    first_guess = RhythmFit(weights=weights, peak_hz=sum(rhythm.band_hz) / 2)
    traced = trace(config, rhythm, first_guess, eeg.data_uv, eeg.labels, eeg.rate_hz)
    rate_hz = eeg.rate_hz / traced.decimation
    usable = traced.settled & ~widen(~traced.fed, round(reach_s(rhythm.band_hz) * rate_hz))
    if usable.sum() < MIN_CLEAN_S * rate_hz:
        raise EegtrigdError(_why_too_little(config, weights, eeg, usable.sum() / rate_hz))
    montage_uv = _montage_with_gaps(weights, eeg, traced)
    return CleanSignal(
        rate_hz,
        traced.decimation,
        traced.inputs_uv,
        analytic_signal(montage_uv, eeg.rate_hz, rhythm.band_hz)[:: traced.decimation].copy(),
        usable,
        spectrum_to_fit(montage_uv, eeg.rate_hz, rhythm.band_hz),
    )


def widen(marked: Bools, margin: int) -> Bools:
    """Mark each sample that lies within `margin` samples of a marked one, or of either end."""
    so_far = np.r_[0, np.cumsum(np.pad(marked, margin, constant_values=True))]
    near: Bools = so_far[2 * margin + 1 :] > so_far[: marked.size]
    return near


def _montage_with_gaps(weights: dict[str, float], eeg: CalibrationEeg, traced: Trace) -> Floats:
    """Return the montage at the stream's rate, with NaN wherever the engine rejected it."""
    good = np.repeat(traced.fed & np.r_[traced.fed[1:], False], traced.decimation)
    good = good[: len(eeg.data_uv)]
    montage_uv = np.where(good, 0.0, np.nan)
    for name, weight in weights.items():
        montage_uv += weight * np.where(good, eeg.column(name), np.float64(0))
    return montage_uv


def why_dead(channel_uv: Floats32, rate_hz: float, flat_uv: float) -> str | None:
    """Say what is wrong with a channel that carries no signal for most of the time."""
    length = round(rate_hz / 4)
    pieces = channel_uv[: channel_uv.size // length * length].reshape(-1, length)
    finite = np.isfinite(pieces).all(axis=1)
    if finite.mean() < 0.5:
        return "not a number"
    return "flat" if np.median(np.ptp(pieces[finite].astype(float), axis=1)) <= flat_uv else None


def _why_too_little(
    config: Config, weights: dict[str, float], eeg: CalibrationEeg, clean_s: float
) -> str:
    """Return the error message for data with too little clean signal."""
    dead = [
        f"{name} is {reason}"
        for name in weights
        if (reason := why_dead(eeg.column(name), eeg.rate_hz, config.artefacts.flat_uv))
    ]
    if dead:
        return f"Cannot calibrate: {', '.join(dead)}. Check the electrodes, and stream.unit."
    return (
        f"Cannot calibrate: only {clean_s:.1f} s of {len(eeg.data_uv) / eeg.rate_hz:.1f} s are "
        f"clean, and {MIN_CLEAN_S:g} s are needed. The rest is flat, or near an artefact. Check "
        "the electrodes, stream.unit and the limits under `artefacts`, or record for longer."
    )
