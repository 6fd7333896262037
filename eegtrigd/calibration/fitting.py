"""Fits a model to resting EEG: the steps of calibration, in order.

For each rhythm, `calibrate` fits the spatial filter, masks artefacts, and fits the estimator with
cross-validation. The forecasts then give the power percentiles, the bias and the error bar. Last,
it predicts the error and the pulse rate under the config's gates.
"""

from collections.abc import Sequence
from datetime import date

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.calibration.clean_signal import CalibrationEeg, clean_signal
from eegtrigd.calibration.cross_validation import fit_estimator
from eegtrigd.calibration.error_fit import fit_error_bar
from eegtrigd.calibration.expectation import (
    Calibrated,
    all_conditions,
    conditions_aiming_at,
    expectation,
    firing_blocks,
    firing_policies,
)
from eegtrigd.calibration.firing import (
    firing_moments,
    joined,
    mean_bias_deg,
    shrunk_bias_deg,
    targets_deg,
)
from eegtrigd.calibration.model import Expectation, Model, RhythmNotes, estimator_settings
from eegtrigd.calibration.spatial import candidate_channels, fit_spatial_filter
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.rhythm import PowerWindow, Rhythm, labels_of
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition, Target
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.errors import EegtrigdError
from eegtrigd.estimators.registry import method_named
from eegtrigd.phase.spectrum import MIN_PEAK_DB
from eegtrigd.recordings.recording import Annotation

MIN_SECONDS = 10.0  # a shorter recording is refused
_ENOUGH_CLEAN_S = 25.0  # less clean signal gives a warning
_FEW_PULSES_PER_MINUTE = 2.0  # a lower rate gives a warning, unless the config is meant to be slow


def calibration_columns(config: Config, labels: Sequence[str]) -> list[int]:
    """Return the columns that `calibrate` reads, so that a caller need keep no others."""
    names = [
        name
        for rhythm in config.all_rhythms()
        for name in candidate_channels(rhythm.montage, labels)
    ]
    return sorted({find_channel(name, labels) for name in names})


def calibrate(
    config: Config,
    data_uv: ArrayLike,
    labels: Sequence[str],
    rate_hz: float,
    events: Sequence[Annotation] = (),
) -> Model:
    """Fit every rhythm of the config to `data_uv` (samples, channels). NaN marks a gap."""
    eeg = CalibrationEeg(np.require(data_uv, np.float32, ["C", "W"]), labels, rate_hz)
    seconds = len(eeg.data_uv) / rate_hz
    if round(seconds, 1) < MIN_SECONDS:
        raise EegtrigdError(
            f"Cannot calibrate: {seconds:.1f} s of EEG is too short. It needs {MIN_SECONDS:g} s, "
            "and 60 s or more is best."
        )
    tracked, blocks = config.all_rhythms(), firing_blocks(config)
    aiming = [conditions_aiming_at(blocks, tracked, position) for position in range(len(tracked))]
    # With several rhythms, each message says which one it is about.
    prefixes = [f"{label}: " if len(tracked) > 1 else "" for label in labels_of(tracked)]
    rhythms, patterns, warnings = [], [], []
    for rhythm, its_conditions, prefix in zip(tracked, aiming, prefixes, strict=True):
        conditions = [condition for _, condition in its_conditions]
        try:
            spatial = fit_spatial_filter(rhythm, config.artefacts, eeg, events)
            rhythms.append(_calibrate_rhythm(config, rhythm, conditions, spatial.weights, eeg))
        except EegtrigdError as problem:
            raise type(problem)(f"{prefix}{problem}") from problem
        patterns.append(spatial.pattern)
        warnings += [prefix + text for text in spatial.warnings + _warnings(rhythms[-1], seconds)]
    each_expected = [expectation(its, rhythms) if its else None for its in aiming]
    for its_conditions, its_expected, prefix in zip(aiming, each_expected, prefixes, strict=True):
        warnings += [prefix + text for text in _rate_warnings(its_conditions, its_expected)]
    aimed_at = list(filter(None, each_expected))
    return Model(
        participant=config.participant,
        fitted_on=date.today(),
        rate_hz=rate_hz,
        mains_hz=config.mains_hz,
        warnings=warnings,
        expected=aimed_at[0]
        if len(aimed_at) == 1
        else expectation(all_conditions(blocks), rhythms),
        ways=firing_policies(config, rhythms),
        notes=list(map(_notes, rhythms, patterns, each_expected)),
        fits=[calibrated.fit for calibrated in rhythms],
    )


def _calibrate_rhythm(
    config: Config,
    rhythm: Rhythm,
    conditions: list[Condition],
    weights: dict[str, float],
    eeg: CalibrationEeg,
) -> Calibrated:
    """Fit one rhythm's estimator, percentiles, bias and error bar, given its spatial filter.

    `conditions` are those that aim at it.
    """
    signal = clean_signal(config, rhythm, weights, eeg)
    # The highest bump on a spectrum without a rhythm is noise.
    peak_hz = signal.spectrum.peak_hz if signal.spectrum.has_rhythm else sum(rhythm.band_hz) / 2
    base = RhythmFit(weights=weights, peak_hz=peak_hz)
    fit, forecasts = fit_estimator(config, rhythm, base, eeg, signal)
    percentiles_uv = {
        measure: np.percentile(power_uv[forecasts.usable], range(101)).tolist()
        for measure, power_uv in forecasts.power_uv.items()
    }
    fit = fit.model_copy(update={"percentiles_uv": percentiles_uv})
    bias_deg = _bias_deg(config, conditions, Calibrated(rhythm, fit, signal, forecasts))
    error_bar = fit_error_bar(signal, forecasts, rhythm.band_hz, peak_hz, bias_deg)
    fit = fit.model_copy(update={"bias_deg": bias_deg, "error_bar": error_bar})
    return Calibrated(rhythm, fit, signal, forecasts)


def _bias_deg(config: Config, conditions: list[Condition], calibrated: Calibrated) -> float:
    """Measure the bias at all crossings of the targets, then at those in the power windows.

    A narrow window leaves few crossings. Those few correct the first figure only as far as they
    can show it to be wrong.
    """
    rhythm, _, signal, forecasts = calibrated
    aims: list[tuple[Target | None, PowerWindow | None]] = [
        (condition.target_phase_deg, condition.power_threshold) for condition in conditions
    ] or [(None, rhythm.power_threshold)]
    gated = [
        (target_deg, calibrated.power_within(window))
        for target, window in aims
        for target_deg in targets_deg(target)
    ]
    # A filter that was fitted to the true phase should have no bias, so its measured bias is
    # shrunk. Other estimators have a bias of their own, which is taken in full.
    was_fitted = method_named(rhythm.estimator.name).undoes_prefilter
    ungated = [(target_deg, forecasts.usable) for target_deg, _ in gated]
    passes = ((ungated, shrunk_bias_deg if was_fitted else mean_bias_deg), (gated, shrunk_bias_deg))
    bias_deg = 0.0
    for gates, correction_deg in passes:
        moments = [
            firing_moments(config, signal, forecasts, target_deg, bias_deg, gate)
            for target_deg, gate in gates
        ]
        bias_deg += correction_deg(joined(moments))
    return bias_deg


def _notes(
    calibrated: Calibrated, pattern: dict[str, float], expected: Expectation | None
) -> RhythmNotes:
    rhythm, _, signal, _ = calibrated
    return RhythmNotes(
        montage=rhythm.montage,
        band_hz=rhythm.band_hz,
        estimator=estimator_settings(rhythm),
        power_window_ms=rhythm.power_threshold.window_ms,
        has_rhythm=signal.spectrum.has_rhythm,
        peak_db=signal.spectrum.peak_db,
        band_share=signal.spectrum.band_share,
        clean_s=signal.clean_s,
        pattern=pattern,
        expected=expected,
    )


def _warnings(calibrated: Calibrated, seconds: float) -> list[str]:
    rhythm, _, signal, _ = calibrated
    warnings = []
    if not signal.spectrum.has_rhythm:
        warnings.append(
            "There is no rhythm in {:g}-{:g} Hz: ".format(*rhythm.band_hz)
            + f"no peak rises {MIN_PEAK_DB:g} dB above the 1/f background. Pulses would follow "
            "the phase of noise. Check the montage and the band, and that the person is at rest."
        )
    if signal.clean_s < max(_ENOUGH_CLEAN_S, seconds / 2):
        warnings.append(
            f"Only {signal.clean_s:.0f} s of {seconds:.0f} s could be used, so the thresholds and "
            "the error bar are rough. A minute of quiet rest is best."
        )
    return warnings


def _rate_warnings(
    conditions: list[tuple[Config, Condition]], expected: Expectation | None
) -> list[str]:
    if expected is None:
        return []
    longest_s = max(
        max(one.refractory_range_s()[1], one.best_moment_within_s or 0) for _, one in conditions
    )
    if expected.pulses_per_minute >= min(_FEW_PULSES_PER_MINUTE, 60 / longest_s / 2):
        return []
    return [
        f"Expect only {expected.pulses_per_minute:.1f} pulses a minute. Loosen power_threshold, "
        "max_expected_error_deg or the windows of further rhythms."
    ]
