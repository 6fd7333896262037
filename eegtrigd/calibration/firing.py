"""The moments at which the scheduler would fire, and the phase errors there.

A replay would give one pulse per refractory time, too few to measure a bias. This finds every
moment that could have been a pulse, and weighs it by its chance of being the pulse.
"""

import math
from typing import NamedTuple

import numpy as np

from eegtrigd.calibration.clean_signal import CleanSignal
from eegtrigd.calibration.cross_validation import Forecasts
from eegtrigd.compiled.kernels import Bools, Floats, Ints, kernel
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Target
from eegtrigd.engine.decision.aiming import may_take_jump, phase_to_go_rad
from eegtrigd.engine.decision.best_moment import (
    LATE_COST,
    LEVELS,
    BestMoment,
    begin_solving,
    good_enough_within_s,
    note_candidate,
    pass_time,
    solve_levels,
)
from eegtrigd.phase.true_phase import phase_at

_EVERY_PHASE_DEG = tuple(range(0, 360, 45))  # stand for a target that is not one fixed phase
_BLOCK_S = 2.0  # errors further apart count as independent
_SOLVE_EVERY_SLOTS = 50  # how often `BestMoment` works its limits out again, in its slots of time


class Moments(NamedTuple):
    """The moments at which a pulse could have landed."""

    times_s: Floats
    errors_rad: Floats  # true phase minus target
    weights: Floats  # in proportion to each moment's chance of being a pulse


def targets_deg(target: Target | None) -> tuple[float, ...]:
    """Return the phases to evaluate: the fixed target, or else eight around the circle."""
    return (target,) if isinstance(target, int | float) else _EVERY_PHASE_DEG


def firing_moments(
    config: Config,
    signal: CleanSignal,
    forecasts: Forecasts,
    target_deg: float,
    bias_deg: float,
    allowed: Bools,
) -> Moments:
    """Return the moments at which the target is due before the next sample, or was just passed."""
    rows = np.flatnonzero(allowed & forecasts.usable)
    waits_s = np.empty(rows.size)
    target_rad = math.radians(target_deg - bias_deg)
    phases_rad, frequencies_hz = np.angle(forecasts.soonest_uv[rows]), forecasts.frequency_hz[rows]
    _find_waits(rows, phases_rad, frequencies_hz, target_rad, signal.rate_hz, waits_s)
    due = np.isfinite(waits_s)
    times_s = rows[due] / signal.rate_hz + config.delay_ms / 1000 + waits_s[due]
    errors_rad = phase_at(signal.truth_uv, signal.rate_hz, times_s) - math.radians(target_deg)
    # A moment is taken if the refractory time ended since the moment before it.
    weights = np.minimum(np.diff(times_s, prepend=0), np.mean(config.refractory_range_s()))
    return Moments(times_s, errors_rad, weights)


@kernel
def _find_waits(
    rows: Ints,
    phases_rad: Floats,
    frequencies_hz: Floats,
    target_rad: float,
    rate_hz: float,
    waits_s: Floats,
) -> None:
    """Fill in the wait from each row to its pulse, or NaN if the next sample would come first."""
    last_due_row, last_to_go_rad = 0, math.nan
    for at in range(len(rows)):
        frequency_hz = frequencies_hz[at]
        speed = math.tau * frequency_hz
        # The next trial is taken to begin half a cycle after a pulse that could have gone.
        waited_s = (rows[at] - last_due_row) / rate_hz - 0.5 / frequency_hz
        takes_jump = may_take_jump(frequency_hz, last_to_go_rad / speed, waited_s)
        to_go_rad = phase_to_go_rad(phases_rad[at], target_rad, takes_jump)
        is_due = to_go_rad / speed < 1 / rate_hz
        waits_s[at] = max(to_go_rad / speed, 0.0) if is_due else math.nan
        last_to_go_rad = math.nan if is_due else to_go_rad
        if is_due and to_go_rad >= 0:
            last_due_row = rows[at]


def joined(moments: list[Moments]) -> Moments:
    return Moments(*map(np.concatenate, zip(*moments, strict=True)))


def mean_bias_deg(moments: Moments) -> float:
    return math.degrees(np.angle(np.sum(moments.weights * np.exp(1j * moments.errors_rad))))


def shrunk_bias_deg(moments: Moments) -> float:
    """Return the mean error, shrunk towards 0 by the share of it that chance explains."""
    blocks, block = np.unique(moments.times_s // _BLOCK_S, return_inverse=True)
    if blocks.size < 3:
        return 0.0
    vectors = moments.weights * np.exp(1j * moments.errors_rad)
    total = vectors.sum()
    bias_rad = float(np.angle(total))
    # The bias's variance comes from each block's sum at right angles to the mean vector.
    sideways = np.bincount(block, (vectors * np.exp(-1j * bias_rad)).imag)
    variance = np.sum(sideways**2) / abs(total) ** 2 * blocks.size / (blocks.size - 1)
    return math.degrees(bias_rad - variance / bias_rad) if bias_rad**2 > variance else 0.0


def count_pulses(moments: Moments, refractory_s: float) -> int:
    """Count the pulses if each moment were taken that the refractory time allows."""
    count, free_s = 0, -math.inf
    for time_s in moments.times_s:
        if time_s >= free_s:
            count, free_s = count + 1, time_s + refractory_s
    return count


def least_waits_s(times_s: Floats, errors_deg: Floats, window_s: float) -> Floats:
    """Return how long a window must have been open for each moment to be good enough."""
    best = BestMoment.new()
    within_s = np.zeros(times_s.size)
    for _ in range(2):  # the first round gives `best` the history that it would have in a session
        _find_good_enough_within(best, np.diff(times_s, prepend=0), errors_deg, within_s)
    return np.maximum(window_s - within_s, 0)


def selection_weights_s(times_s: Floats, least_waits_s: Floats, since_s: float) -> Floats:
    """Weigh each moment by its chance of being the pulse, if a window may open at any time.

    A moment's weight is the span of opening times, from `since_s` on, for which it is the first
    moment that is good enough.
    """
    return np.diff(np.maximum.accumulate(np.r_[since_s, times_s - least_waits_s]))


@kernel
def _find_good_enough_within(
    best: BestMoment, gaps_s: Floats, errors_deg: Floats, within_s: Floats
) -> None:
    """Fill `within_s` with the most time that may be left for each moment to be worth taking."""
    for moment in range(len(gaps_s)):
        pass_time(best, gaps_s[moment])
        if best.slots_done >= best.solved_slots + _SOLVE_EVERY_SLOTS:
            begin_solving(best, 0.0, math.inf, math.inf, LATE_COST)
            solve_levels(best, LEVELS)
        within_s[moment] = good_enough_within_s(best, errors_deg[moment])
        note_candidate(best, errors_deg[moment], 0.0)
