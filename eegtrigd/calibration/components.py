"""Splits the scalp's EEG into components with mne, by SSD or ICA, and chooses one."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np
from mne.decoding import SSD
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from eegtrigd.calibration.clean_signal import MIN_CLEAN_S, CalibrationEeg, widen
from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.phase.true_phase import bridge_gaps
from eegtrigd.recordings.recording import Annotation

_MIN_RATE_HZ = 250.0  # the EEG is not averaged down below this rate
_OUTLIER_SD = 10.0  # a sample beyond this many robust SDs is an artefact
_ARTEFACT_MARGIN_S = 0.3  # left out on either side of an artefact
_FLANK_HZ = 2.0  # SSD compares the band with flanks of this width
_SSD_SHRINKAGE = 0.001  # regularises the covariances
_ICA_COMPONENTS = 64  # a focal rhythm has little variance: cutting down further can lose it
_ICA_LOWPASS_HZ = 40.0
_REACTION_S = 0.5  # from a cue to the rhythm's fall, and from a movement's end to its return
_MARKER_S = 2.0  # how long a movement lasts whose event has no duration
_MIN_DESYNCHRONISATION = 0.2  # a smaller fall in power during movement gives a warning


@dataclass(frozen=True)
class Scalp:
    """Filtered EEG, shape (channels, samples). The first channel is the montage's centre."""

    rate_hz: float
    band_hz: tuple[float, float]
    broad_uv: Floats  # broadband
    band_uv: Floats  # in the rhythm's band
    clean: Bools  # (samples,); no channel has an artefact nearby

    def info(self) -> mne.Info:
        return mne.create_info(len(self.broad_uv), self.rate_hz, "eeg", verbose="error")


class Component(NamedTuple):
    """One source: the weights that extract it, and the pattern in which it shows on the scalp."""

    weights: Floats
    pattern: Floats  # weights @ pattern is 1
    warnings: list[str]


def prepare(
    eeg: CalibrationEeg, names: list[str], band_hz: tuple[float, float], limit_uv: float
) -> Scalp:
    """Bring the channels down to a rate that is quick to work at, and mark their artefacts."""
    block = max(1, int(eeg.rate_hz / max(_MIN_RATE_HZ, 5 * band_hz[1])))
    rate_hz = eeg.rate_hz / block
    stop = len(eeg.data_uv) // block * block
    with np.errstate(invalid="ignore"):
        slow_uv = np.array(
            [eeg.column(name)[:stop].reshape(-1, block).mean(axis=1, dtype=float) for name in names]
        )
    missing = ~np.isfinite(slow_uv).all(axis=0)
    slow_uv = np.array([bridge_gaps(channel_uv) for channel_uv in slow_uv])
    top_hz = min(max(_ICA_LOWPASS_HZ, band_hz[1] + 3 * _FLANK_HZ), 0.49 * rate_hz)
    broad_uv = _band_pass(slow_uv, (min(2.0, band_hz[0] / 2), top_hz), rate_hz)
    usual_uv = 1.48 * np.median(np.abs(broad_uv), axis=1, keepdims=True)  # a robust SD
    loud = (np.abs(broad_uv) > np.minimum(_OUTLIER_SD * usual_uv, limit_uv)).any(axis=0)
    clean = ~widen(missing | loud, round(_ARTEFACT_MARGIN_S * rate_hz))
    if clean.sum() < MIN_CLEAN_S * rate_hz:
        raise EegtrigdError(
            f"Cannot fit the spatial filter: only {clean.sum() / rate_hz:.1f} s are clean on all "
            "channels. List the good ones under montage.channels, or record for longer."
        )
    return Scalp(rate_hz, band_hz, broad_uv, _band_pass(broad_uv, band_hz, rate_hz), clean)


def _band_pass(data_uv: Floats, band_hz: tuple[float, float], rate_hz: float) -> Floats:
    sections = signal.butter(4, band_hz, "bandpass", fs=rate_hz, output="sos")
    filtered: Floats = signal.sosfiltfilt(sections, data_uv)
    return filtered


def strongest_rhythm(scalp: Scalp) -> Component:
    """Return the SSD component whose rhythm stands out most, of those seen at the centre."""
    low_hz, high_hz = scalp.band_hz
    flanks_hz = (max(low_hz - _FLANK_HZ, low_hz / 2), high_hz + _FLANK_HZ)
    if flanks_hz[1] >= scalp.rate_hz / 2:
        raise ConfigError(f"SSD needs {_FLANK_HZ:g} Hz between band_hz and the Nyquist frequency.")
    inner, outer = (
        {"l_freq": low, "h_freq": high, "method": "iir"} for low, high in (scalp.band_hz, flanks_hz)
    )
    ssd = SSD(scalp.info(), inner, outer, reg=_SSD_SHRINKAGE, sort_by_spectral_ratio=False)
    with mne.use_log_level("error"):
        filters = ssd.fit(1e-6 * scalp.broad_uv[:, scalp.clean]).filters_
    wide_uv = _band_pass(scalp.broad_uv, flanks_hz, scalp.rate_hz)
    inside, around = (
        np.var(filters @ data_uv[:, scalp.clean], axis=1)
        for data_uv in (scalp.band_uv, wide_uv - scalp.band_uv)
    )
    patterns = _patterns(filters, scalp.band_uv[:, scalp.clean])
    # The signal-to-noise ratio alone would pick occipital alpha, wherever the centre is.
    prominence = np.log(inside / around / np.median(inside / around))
    best = np.argmax(prominence * _share_at_center(patterns))
    return Component(filters[best], patterns[best], [])


def most_desynchronised(scalp: Scalp, events: Sequence[Annotation], names: list[str]) -> Component:
    """Return the ICA component, of those seen at the centre, whose rhythm movement weakens most."""
    moving, resting = _movement_and_rest(scalp, events, names)
    raw = mne.io.RawArray(1e-6 * scalp.broad_uv[:, scalp.clean], scalp.info(), verbose="error")
    variances = np.linalg.eigvalsh(np.cov(raw.get_data()))
    count = min(_ICA_COMPONENTS, max(2, int(np.sum(variances > 1e-6 * variances[-1]))))
    with mne.use_log_level("error"), warnings.catch_warnings():
        # Components of Gaussian noise never settle; the others are not harmed by that.
        warnings.simplefilter("ignore", ConvergenceWarning)
        ica = mne.preprocessing.ICA(count, rng=0, max_iter=200).fit(raw)
    filters = ica.unmixing_matrix_ @ ica.pca_components_[:count] / ica.pre_whitener_.T
    sources = filters @ scalp.band_uv
    fall = 1 - np.var(sources[:, moving], axis=1) / np.var(sources[:, resting], axis=1)
    patterns = _patterns(filters, scalp.broad_uv[:, scalp.clean])
    best = np.argmax(fall * _share_at_center(patterns))
    warning = (
        f"The chosen ICA component's power falls by only {100 * fall[best]:.0f} % during movement, "
        "so it may not be a motor rhythm. Check montage.movement_events and the pattern's picture."
    )
    return Component(
        filters[best], patterns[best], [warning] if fall[best] < _MIN_DESYNCHRONISATION else []
    )


def _movement_and_rest(
    scalp: Scalp, events: Sequence[Annotation], names: list[str]
) -> tuple[Bools, Bools]:
    """Mark the clean samples during the named movements, and those at rest."""
    found = sorted({event.name for event in events})
    if missing := [name for name in names if name.lower() not in map(str.lower, found)]:
        raise ConfigError(
            f"fit: ica needs a recording with the events {', '.join(missing)}. Those found: "
            f"{', '.join(found[:30]) or 'none'}. Change montage.movement_events, or the recording."
        )
    times_s = np.arange(scalp.clean.size) / scalp.rate_hz
    moving, resting = np.zeros_like(scalp.clean), scalp.clean.copy()
    for onset_s, duration_s, name in events:
        if name.lower() in map(str.lower, names):
            end_s = onset_s + (duration_s if duration_s > _REACTION_S else _MARKER_S)
            moving |= scalp.clean & (times_s >= onset_s + _REACTION_S) & (times_s < end_s)
            resting &= (times_s < onset_s) | (times_s >= end_s + _REACTION_S)
    if min(moving.sum(), resting.sum()) < MIN_CLEAN_S * scalp.rate_hz:
        raise EegtrigdError(
            f"fit: ica needs {MIN_CLEAN_S:g} s each of clean movement and rest, not "
            f"{moving.sum() / scalp.rate_hz:.1f} and {resting.sum() / scalp.rate_hz:.1f} s. "
            "Check montage.movement_events, or record for longer."
        )
    return moving, resting


def _patterns(filters: Floats, data_uv: Floats) -> Floats:
    """Return (components, channels): the regression of the channels on each component."""
    with_channels = filters @ np.cov(data_uv)
    patterns: Floats = with_channels / np.sum(with_channels * filters, axis=1, keepdims=True)
    return patterns


def _share_at_center(patterns: Floats) -> Floats:
    """Return each component's power at the centre, over that at its strongest electrode."""
    share: Floats = patterns[:, 0] ** 2 / np.max(patterns**2, axis=1)
    return share
