"""The shadow scheduler, which finds every candidate for a pulse, also while no trial is due.

The best moment is learned from the candidates, and the live accuracy is scored on them. The shadow
scheduler runs after the real one, and never changes the planned pulse.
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
from eegtrigd.engine.decision.candidate import CANDIDATE_SLOTS
from eegtrigd.engine.decision.gates import (
    body_hold,
    data_hold,
    is_on_cue,
    permit_hold,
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
def run_shadow(engine: Engine, now_s: float) -> None:
    """Publish a candidate whose time has come, aim at the next, and work on the limits."""
    shadow, hold = engine.shadow, data_hold(engine, now_s)
    _advance_clock(engine, hold, now_s)
    if shadow.planned and shadow.crossing_s <= now_s:
        _publish_candidate(engine)
    if hold != Hold.NONE:
        shadow.planned = False
    elif now_s >= shadow.aim_again_s:
        _plan_candidate(engine, now_s)
    if engine.permit.choose_within_s > 0 and engine.next.due_s == math.inf:
        _update_limits(engine)


@kernel
def _advance_clock(engine: Engine, hold: int, now_s: float) -> None:
    """Count the time in which a trial could have been waiting.

    That leaves out the hold after a pulse, and all but the start of a stretch of bad signal.
    """
    shadow, main = engine.shadow, engine.inputs[MAIN]
    elapsed_s = min(max(now_s - shadow.last_run_s, 0.0), _LONGEST_TROUBLE_S)
    shadow.last_run_s = now_s
    if hold == Hold.NONE:
        shadow.bad_signal_s = 0.0
    elif main.clock.samples <= main.hold_until or shadow.clock_s == 0:
        shadow.bad_signal_s = math.inf
    else:
        shadow.bad_signal_s += elapsed_s
    if shadow.bad_signal_s < _LONGEST_TROUBLE_S:
        shadow.clock_s += elapsed_s
        if engine.trackers[0].error_bar.horizons:
            pass_time(engine.best_moment, elapsed_s)


@kernel
def _plan_candidate(engine: Engine, now_s: float) -> None:
    """Aim at the next target, and note whether a pulse could go there."""
    shadow, tracker, clock = engine.shadow, engine.trackers[0], engine.inputs[MAIN].clock
    shadow.planned = False
    waited_s = shadow.clock_s - shadow.served_s
    found = aim(engine, now_s, shadow.crossing_s, waited_s, math.inf)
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
        and body_hold(engine) == Hold.NONE
        and rhythms_hold(engine, found.landing_s, found.phase_rad) == Hold.NONE
    )
    shadow.power_uv = tracker.power_uv
    candidate = shadow.next
    candidate.position = position_at(clock, shadow.crossing_s + engine.settings.delay_s)
    target_deg = engine.permit.target_deg
    candidate.aimed_deg = math.degrees(found.phase_rad) if math.isnan(target_deg) else target_deg
    candidate.expected_error_deg = found.expected_error_deg


@kernel
def _publish_candidate(engine: Engine) -> None:
    """Pass the candidate whose moment has come to the best moment, and publish it."""
    shadow, tracker, main = engine.shadow, engine.trackers[0], engine.inputs[MAIN]
    candidate, permit, error_deg = shadow.next, engine.permit, shadow.next.expected_error_deg
    shadow.planned = False
    # Skip half a cycle, so that a wavering estimate does not give the same candidate twice.
    shadow.aim_again_s = shadow.crossing_s + 0.5 / tracker.peak_hz
    note_candidate(engine.best_moment, error_deg, shadow.power_uv)

    candidate.accept_share = candidate.selection_weight_s = 0.0
    if permit_hold(engine, shadow.power_uv, error_deg) == Hold.NONE:
        longest_s = window_s(permit)
        least_wait_s = max(longest_s - good_enough_within_s(engine.best_moment, error_deg), 0.0)
        candidate.accept_share = 1 - least_wait_s / longest_s if least_wait_s else 1.0
        served_s = max(shadow.served_s, shadow.clock_s - least_wait_s)
        # However long the gates were shut, only one trial was waiting.
        candidate.selection_weight_s = min(
            served_s - shadow.served_s, max(longest_s, permit.pause_s)
        )
        shadow.served_s = served_s
    candidate.samples = main.clock.samples
    candidate.clean_from = max(main.clock.samples - max(tracker.fed_samples, 0), main.blank_until)
    shadow.candidates[claim(shadow.cursor, 1) % CANDIDATE_SLOTS] = candidate
    publish(shadow.cursor)


@kernel
def _update_limits(engine: Engine) -> None:
    """Solve a few more of the best moment's limits, or start anew if they are out of date."""
    best, permit = engine.best_moment, engine.permit
    is_old = best.level == LEVELS and best.slots_done >= best.solved_slots + _SOLVE_EVERY_SLOTS
    if is_old or best.length == 0 or permit.serial != engine.shadow.solved_permit:
        engine.shadow.solved_permit = permit.serial
        cost = LAPSE_COST if is_on_cue(permit) else LATE_COST
        begin_solving(best, engine.lower_uv, engine.upper_uv, permit.max_expected_error_deg, cost)
    else:
        solve_levels(best, _LEVELS_AT_ONCE)
