"""The one rule for when a pulse would land on its target.

The scheduler and the shadow scheduler both aim through `aim`. Calibration has forecasts and no
engine, so it uses the steps that `aim` is made of.
"""

import math
from typing import NamedTuple

from eegtrigd.compiled.kernels import kernel
from eegtrigd.engine.clock.model import sample_time_s
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.rhythm.error_bar import expected_error_deg
from eegtrigd.engine.rhythm.tracker import Tracker, forecast, has_phase
from eegtrigd.engine.state import MAIN, Engine
from eegtrigd.estimators.interface import MAX_AHEAD_S

# New samples can push the estimate just past the target, and on a steady rhythm they may do so in
# every cycle. Such a jump also marks a poor estimate, so it counts as reaching the target only once
# the trial has waited for some cycles.
_ON_TARGET_RAD = math.radians(8)
_CYCLES_BEFORE_JUMPS = 3
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2  # of a cycle; its multiples spread evenly over the cycle


class Aim(NamedTuple):
    """The next moment at which a pulse would land on the target, and the forecast for it."""

    wait_s: float  # from the earliest possible write to the right one; NaN if samples are too old
    landing_s: float  # on the monotonic clock
    is_in_reach: bool  # within MAX_AHEAD_S; if not, the fields below are for the longest forecast
    is_on_target: bool
    phase_rad: float
    expected_error_deg: float


@kernel
def aim(
    engine: Engine,
    permit: Permit,
    earliest_s: float,
    last_crossing_s: float,
    waited_s: float,
    most_wait_s: float,
) -> Aim:
    """Aim by a permit, for a write at or after `earliest_s`.

    `last_crossing_s` is what the previous call found, and `waited_s` how long the trial has been
    due. A trial without a target waits for a tick that comes once a cycle, but for `most_wait_s`
    at most.
    """
    tracker, target_rad = engine.trackers[permit.rhythm], math.radians(permit.target_deg)
    # The clock's line can run slightly ahead of the arrivals, but no sample is from the future.
    newest_s = min(sample_time_s(engine.inputs[MAIN].clock, tracker.newest_index), earliest_s)
    ahead_s = soonest_s = earliest_s + engine.settings.delay_s - newest_s
    if soonest_s > MAX_AHEAD_S:
        return Aim(math.nan, math.nan, False, False, math.nan, math.nan)

    if not math.isnan(target_rad):
        takes_jump = may_take_jump(tracker.peak_hz, last_crossing_s - earliest_s, waited_s)
        ahead_s = _next_crossing_s(tracker, target_rad, soonest_s, takes_jump)
    elif most_wait_s > 0:
        ahead_s += min(_until_tick_s(tracker, earliest_s, engine.trials_done), most_wait_s)

    analytic_uv = forecast(tracker, min(ahead_s, MAX_AHEAD_S))
    phase_rad = math.atan2(analytic_uv.imag, analytic_uv.real)
    is_near = abs(_wrapped(phase_rad - target_rad)) <= _ON_TARGET_RAD
    return Aim(
        ahead_s - soonest_s,
        newest_s + ahead_s,
        not ahead_s > MAX_AHEAD_S,
        math.isnan(target_rad) or (has_phase(analytic_uv) and is_near),
        phase_rad,
        expected_error_deg(tracker.error_bar, abs(analytic_uv), ahead_s),
    )


@kernel
def may_take_jump(frequency_hz: float, was_due_in_s: float, waited_s: float) -> bool:
    """Return whether an estimate that has just jumped past the target counts as reaching it."""
    was_imminent = 0 <= was_due_in_s < 0.25 / frequency_hz
    return was_imminent and waited_s > _CYCLES_BEFORE_JUMPS / frequency_hz


@kernel
def phase_to_go_rad(phase_rad: float, target_rad: float, takes_jump: bool) -> float:
    """Return how far the phase must still advance. It is negative for a jump that is taken."""
    short_rad = target_rad - phase_rad
    is_just_past = takes_jump and -_ON_TARGET_RAD < _wrapped(short_rad) < 0
    return _wrapped(short_rad) if is_just_past else short_rad % math.tau


@kernel
def _next_crossing_s(
    tracker: Tracker, target_rad: float, soonest_s: float, takes_jump: bool
) -> float:
    """Return the first forecast length, from `soonest_s` on, at which the phase is the target."""
    ahead_s = soonest_s
    for refinement in range(3):
        analytic_uv = forecast(tracker, ahead_s)
        phase_rad = math.atan2(analytic_uv.imag, analytic_uv.real)
        if refinement:
            short_rad = _wrapped(target_rad - phase_rad)
        else:
            short_rad = phase_to_go_rad(phase_rad, target_rad, takes_jump)
        step_s = short_rad / (math.tau * tracker.estimate.frequency_hz)
        if not math.isfinite(step_s):
            return math.inf
        ahead_s = max(ahead_s + step_s, soonest_s)
        if ahead_s > MAX_AHEAD_S:
            break
    return ahead_s


@kernel
def _until_tick_s(tracker: Tracker, earliest_s: float, trial: int) -> float:
    """Return the wait for a tick that comes once a cycle, which takes the place of a target.

    The ticks shift from trial to trial, so that they cannot lock on to a steady rhythm.
    """
    return (trial * _GOLDEN_SHARE - earliest_s * tracker.peak_hz) % 1.0 / tracker.peak_hz


@kernel
def _wrapped(angle_rad: float) -> float:
    """Return the same angle between -pi and pi."""
    return (angle_rad + math.pi) % math.tau - math.pi
