"""Predicts the error and the pulse rate, from the config's gates on cross-validated forecasts."""

import math
from typing import NamedTuple

import numpy as np

from eegtrigd.calibration.clean_signal import CleanSignal
from eegtrigd.calibration.cross_validation import Forecasts
from eegtrigd.calibration.error_fit import error_bars_deg
from eegtrigd.calibration.firing import (
    Moments,
    count_pulses,
    firing_moments,
    joined,
    least_waits_s,
    selection_weights_s,
    targets_deg,
)
from eegtrigd.calibration.model import Expectation, FiringPolicy
from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.rhythm import PowerWindow, Rhythm, positions_in
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition
from eegtrigd.engine.decision.power_limits import calibrated_limits_uv
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.phase.circular import circular_sd_deg, summarise

# The firing policies are shown with these values, unless the config has its own.
USUAL_GATE_DEG = 17.0
USUAL_WINDOW_S = 3.0
_ERROR_BAR_WEIGHT_PULSES = 30  # the error bars count as much as the errors of this many pulses
_NO_PULSES = Expectation(sd_deg=None, accuracy=None, pulses_per_minute=0)


class Calibrated(NamedTuple):
    """One rhythm's settings and fit, with the signal and forecasts that calibration saw."""

    rhythm: Rhythm
    fit: RhythmFit
    signal: CleanSignal
    forecasts: Forecasts

    def power_within(self, window: PowerWindow | None) -> Bools:
        """Mark the rows whose power lies within `window`. With None, all do."""
        measured = self.rhythm.power_threshold
        low_uv, high_uv = calibrated_limits_uv(window or PowerWindow(), measured, self.fit)
        power_uv = self.forecasts.power_uv[measured.measure]
        return (power_uv >= low_uv) & (power_uv <= high_uv)

    def soonest_phase_deg(self) -> Floats:
        """Return the forecast phase, corrected for bias, of the soonest pulse after each row."""
        return np.angle(self.forecasts.soonest_uv, deg=True) + self.fit.bias_deg


class _TargetOutlook(NamedTuple):
    """What to expect of one condition's pulses at one target phase."""

    moments: Moments  # whose weights sum to 1
    interval_s: float  # the mean time between pulses; infinite if none would fire
    resultant: complex  # the mean of exp(1j * error) to expect


def firing_blocks(config: Config) -> list[Config]:
    """Return the config that is in force in each block whose pulses wait for a rhythm."""
    blocks = (block for block in config.firing_blocks() if block.kind.waits_for_the_rhythm)
    return list(map(config.in_block, blocks))


def conditions_aiming_at(
    blocks: list[Config], tracked: list[Rhythm], position: int
) -> list[tuple[Config, Condition]]:
    """Return the filled-in conditions that aim at one tracked rhythm, each with its block."""
    return [
        (block, condition)
        for block, condition in all_conditions(blocks)
        if positions_in(tracked, block.rhythms_of(condition))[0] == position
    ]


def all_conditions(blocks: list[Config]) -> list[tuple[Config, Condition]]:
    return [(block, condition) for block in blocks for condition in block.full_conditions()]


def expectation(
    conditions: list[tuple[Config, Condition]], rhythms: list[Calibrated]
) -> Expectation:
    """Return what to expect of these conditions, with each weighted by its trials."""
    all_moments, intervals_s, trials = [], [], []
    resultant = 0j
    for block, condition in conditions:
        positions = positions_in([each.rhythm for each in rhythms], block.rhythms_of(condition))
        aimed, *further = (rhythms[position] for position in positions)
        bars_deg = error_bars_deg(aimed.fit.error_bar, aimed.forecasts, block.delay_ms / 1000)
        gate = _further_rhythms_agree(condition, aimed, further)
        gate &= aimed.power_within(condition.power_threshold)
        gate &= bars_deg <= (condition.max_expected_error_deg or math.inf)
        targets = targets_deg(condition.target_phase_deg)
        outlooks = [
            _target_outlook(block, condition, aimed, target_deg, gate, bars_deg)
            for target_deg in targets
        ]
        if not (rate_hz := np.mean([1 / each.interval_s for each in outlooks])):
            return _NO_PULSES  # the session would wait for this condition for ever
        share = condition.trials / len(targets)
        all_moments += [
            moments._replace(weights=share * moments.weights) for moments, *_ in outlooks
        ]
        resultant += share * sum(each.resultant for each in outlooks)
        intervals_s.append(max(1 / rate_hz, np.mean(condition.refractory_range_s())))
        trials.append(condition.trials)
    if not all_moments:
        return _NO_PULSES
    pooled = joined(all_moments)
    return Expectation(
        sd_deg=circular_sd_deg(abs(resultant) / pooled.weights.sum()),
        accuracy=summarise(pooled.errors_rad, pooled.weights).accuracy,
        pulses_per_minute=60 / np.average(intervals_s, weights=trials),
    )


def firing_policies(config: Config, rhythms: list[Calibrated]) -> list[FiringPolicy]:
    """Return what each policy gives in the block with the most trials, under its other gates."""
    if not (blocks := firing_blocks(config)):
        return []
    block = max(blocks, key=lambda each: sum(one.trials for one in each.full_conditions()))
    block = block.model_copy(update={"on_cue": False})
    longest_s = block.refractory_range_s()[1]
    within_s = block.best_moment_within_s or 0.0
    choices: list[dict[str, float]] = [
        {},
        {"max_expected_error_deg": block.max_expected_error_deg or USUAL_GATE_DEG},
        {"best_moment_within_s": within_s if within_s > longest_s else longest_s + USUAL_WINDOW_S},
    ]
    plain_block = block.for_every_trial({key: None for keys in choices for key in keys})
    return [
        FiringPolicy(
            keys=keys,
            expected=expectation(all_conditions([plain_block.model_copy(update=keys)]), rhythms),
        )
        for keys in choices
    ]


def _target_outlook(
    block: Config,
    condition: Condition,
    aimed: Calibrated,
    target_deg: float,
    gate: Bools,
    bars_deg: Floats,
) -> _TargetOutlook:
    """Return the pulses to expect at one target, where `gate` marks the rows that may fire."""
    signal, forecasts = aimed.signal, aimed.forecasts
    block = block.for_every_trial({"refractory_s": condition.refractory_s})
    moments = firing_moments(block, signal, forecasts, target_deg, aimed.fit.bias_deg, gate)
    refractory_s = float(np.mean(block.refractory_range_s()))
    if not (pulses := count_pulses(moments, refractory_s)):
        return _TargetOutlook(moments, math.inf, 0j)
    # The rows at which the moments were decided.
    rows = ((moments.times_s - block.delay_ms / 1000) * signal.rate_hz + 1e-6).astype(int)
    interval_s = signal.clean_s / pulses
    weights = moments.weights
    if condition.best_moment_within_s and not block.on_cue:
        clean_times_s = np.cumsum(forecasts.usable)[rows] / signal.rate_hz
        window_s = condition.best_moment_within_s - refractory_s
        waits_s = least_waits_s(clean_times_s, bars_deg[rows], window_s)
        weights = selection_weights_s(clean_times_s, waits_s, 0.0)
        if not weights.any():  # the window is longer than the data
            weights = np.where(bars_deg[rows] == bars_deg[rows].min(), 1.0, 0.0)
        mean_wait_s = float(np.average(waits_s + weights / 2, weights=weights))
        interval_s = max(interval_s, refractory_s + mean_wait_s)
    weights = weights / weights.sum()
    resultant = complex(weights @ np.exp(1j * moments.errors_rad))
    if condition.best_moment_within_s or condition.max_expected_error_deg:
        # Few moments are chosen, and their errors may be small by luck. So the estimate is
        # drawn towards what their error bars predict, the more so the fewer pulses there are.
        from_bars = weights @ np.exp(-(np.radians(bars_deg[rows]) ** 2) / 2)
        bars_share = _ERROR_BAR_WEIGHT_PULSES / (
            _ERROR_BAR_WEIGHT_PULSES + signal.clean_s / interval_s
        )
        resultant += bars_share * (from_bars - resultant)
    return _TargetOutlook(moments._replace(weights=weights), interval_s, resultant)


def _further_rhythms_agree(
    condition: Condition, aimed: Calibrated, others: list[Calibrated]
) -> Bools:
    """Mark the rows at which each of a condition's further rhythms is within its windows."""
    agree = np.ones_like(aimed.forecasts.usable)
    for settings, further in zip(condition.rhythms or [], others, strict=True):
        agree &= further.forecasts.usable & further.power_within(settings.power_threshold)
        if settings.phase_window_deg:
            first_deg, last_deg = settings.phase_window_deg
            phase_deg = further.soonest_phase_deg()
            if settings.relative:
                phase_deg = phase_deg - aimed.soonest_phase_deg()
            agree &= (phase_deg - first_deg) % 360 <= (last_deg - first_deg) % 360
    return agree
