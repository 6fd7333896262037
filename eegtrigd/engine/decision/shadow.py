"""The shadow schedulers, which find every candidate for a pulse, also while no trial is due.

There is one for each rhythm that is aimed at. The best moment is learned from its candidates, and
the live accuracy is scored on them. They run after the real scheduler, and never change its plan.
"""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.compiled.ring import claim, publish
from eegtrigd.engine.clock.model import position_at
from eegtrigd.engine.decision.aiming import aim
from eegtrigd.engine.decision.best_moment import (
    LAPSE_COST,
    LATE_COST,
    LEVELS,
    begin_solving,
    good_enough_within_s,
    note_candidate,
    pass_time,
    solve_levels,
)
from eegtrigd.engine.decision.candidate import CANDIDATE_SLOTS, ShadowScheduler
from eegtrigd.engine.decision.gates import (
    body_hold,
    data_hold,
    is_on_cue,
    is_recovering,
    permit_hold,
    power_window_uv,
    rhythms_hold,
    window_s,
)
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.state import MAIN, Engine
from eegtrigd.estimators.interface import MAX_AHEAD_S

_LONGEST_TROUBLE_S = 1.0  # counting more bad signal would only push the useful slots out
_SOLVE_EVERY_SLOTS = 10
_LEVELS_AT_ONCE = 4


@kernel
def run_shadows(engine: Engine, now_s: float) -> None:
    for rhythm in range(engine.rhythms):
        if engine.shadows[rhythm].is_in_use:
            _run_shadow(engine, engine.shadows[rhythm], now_s)


@kernel
def _run_shadow(engine: Engine, shadow: ShadowScheduler, now_s: float) -> None:
    """Publish a candidate whose time has come, aim at the next, and work on the limits."""
    hold = data_hold(engine, shadow.permit, now_s)
    _advance_clock(engine, shadow, hold, now_s)
    if shadow.planned and shadow.crossing_s <= now_s:
        _publish_candidate(engine, shadow)
    if hold != Hold.NONE:
        shadow.planned = False
    elif now_s >= shadow.aim_again_s:
        _plan_candidate(engine, shadow, now_s)
    if shadow.permit.choose_within_s > 0 and engine.next.due_s == math.inf:
        _update_limits(engine, shadow)


@kernel
def _advance_clock(engine: Engine, shadow: ShadowScheduler, hold: int, now_s: float) -> None:
    """Count the time in which a trial could have been waiting.

    That leaves out the hold after a pulse, and all but the start of a stretch of bad signal.
    """
    elapsed_s = min(max(now_s - shadow.last_run_s, 0.0), _LONGEST_TROUBLE_S)
    shadow.last_run_s = now_s
    if hold == Hold.NONE:
        shadow.bad_signal_s = 0.0
    elif is_recovering(engine, shadow.permit) or shadow.clock_s == 0:
        shadow.bad_signal_s = math.inf
    else:
        shadow.bad_signal_s += elapsed_s
    if shadow.bad_signal_s < _LONGEST_TROUBLE_S:
        shadow.clock_s += elapsed_s
        if engine.trackers[shadow.permit.rhythm].error_bar.horizons:
            pass_time(shadow.best_moment, elapsed_s)


@kernel
def _plan_candidate(engine: Engine, shadow: ShadowScheduler, now_s: float) -> None:
    """Aim at the next target, and note whether a pulse could go there."""
    permit, clock = shadow.permit, engine.inputs[MAIN].clock
    tracker = engine.trackers[permit.rhythm]
    shadow.planned = False
    waited_s = shadow.clock_s - shadow.served_s
    found = aim(engine, permit, now_s, shadow.crossing_s, waited_s, math.inf)
    if math.isnan(found.wait_s):
        return
    to_go_s = min(found.wait_s, MAX_AHEAD_S)
    shadow.crossing_s = now_s + to_go_s
    # Only the last aim before the crossing counts, so most samples can be skipped.
    shadow.aim_again_s = now_s + min(to_go_s / 2, to_go_s - 0.25 / tracker.peak_hz)
    if not found.is_in_reach or shadow.crossing_s > engine.guard.fresh_until_s:
        return

    shadow.planned = (
        found.is_on_target
        and body_hold(engine, permit) == Hold.NONE
        and rhythms_hold(engine, permit, found.landing_s, found.phase_rad) == Hold.NONE
    )
    shadow.power_uv = tracker.power_uv
    candidate = shadow.next
    candidate.rhythm = permit.rhythm
    candidate.position = position_at(clock, shadow.crossing_s + engine.settings.delay_s)
    target_deg = permit.target_deg
    candidate.aimed_deg = math.degrees(found.phase_rad) if math.isnan(target_deg) else target_deg
    candidate.expected_error_deg = found.expected_error_deg


@kernel
def _publish_candidate(engine: Engine, shadow: ShadowScheduler) -> None:
    """Pass the candidate whose moment has come to the best moment, and publish it."""
    candidate, permit, error_deg = shadow.next, shadow.permit, shadow.next.expected_error_deg
    tracker, main = engine.trackers[permit.rhythm], engine.inputs[MAIN]
    shadow.planned = False
    # Skip half a cycle, so that a wavering estimate does not give the same candidate twice.
    shadow.aim_again_s = shadow.crossing_s + 0.5 / tracker.peak_hz
    note_candidate(shadow.best_moment, error_deg, shadow.power_uv)

    candidate.accept_share = candidate.selection_weight_s = 0.0
    window_uv = power_window_uv(permit.power, tracker)
    if permit_hold(permit, window_uv, shadow.power_uv, error_deg) == Hold.NONE:
        longest_s = window_s(permit)
        least_wait_s = max(longest_s - good_enough_within_s(shadow.best_moment, error_deg), 0.0)
        candidate.accept_share = 1 - least_wait_s / longest_s if least_wait_s else 1.0
        served_s = max(shadow.served_s, shadow.clock_s - least_wait_s)
        # However long the gates were shut, only one trial was waiting.
        candidate.selection_weight_s = min(
            served_s - shadow.served_s, max(longest_s, permit.pause_s)
        )
        shadow.served_s = served_s
    candidate.samples = main.clock.samples
    candidate.clean_from = max(main.clock.samples - max(tracker.fed_samples, 0), main.blank_until)
    engine.candidates[claim(engine.candidate_cursor, 1) % CANDIDATE_SLOTS] = candidate
    publish(engine.candidate_cursor)


@kernel
def _update_limits(engine: Engine, shadow: ShadowScheduler) -> None:
    """Solve a few more of the best moment's limits, or start anew if they are out of date."""
    best, permit = shadow.best_moment, shadow.permit
    is_old = best.level == LEVELS and best.slots_done >= best.solved_slots + _SOLVE_EVERY_SLOTS
    if is_old or best.length == 0 or permit.serial != shadow.solved_permit:
        shadow.solved_permit = permit.serial
        cost = LAPSE_COST if is_on_cue(permit) else LATE_COST
        lower_uv, upper_uv = power_window_uv(permit.power, engine.trackers[permit.rhythm])
        begin_solving(best, lower_uv, upper_uv, permit.max_expected_error_deg, cost)
    else:
        solve_levels(best, _LEVELS_AT_ONCE)
