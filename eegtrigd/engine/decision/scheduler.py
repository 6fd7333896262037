"""Plans the next pulse, anew after every batch of samples."""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.engine.clock.model import fresh_until_s
from eegtrigd.engine.decision.aiming import aim
from eegtrigd.engine.decision.firing import count_missed_target, disarm, drop_plan
from eegtrigd.engine.decision.gates import (
    body_hold,
    data_hold,
    is_good_enough,
    permit_hold,
    power_window_uv,
    rhythms_hold,
    signal_hold,
    window_end_s,
)
from eegtrigd.engine.decision.guard import gates_are_open
from eegtrigd.engine.decision.shadow import run_shadows
from eegtrigd.engine.holds import MAX_SILENCE_S, Fault, Hold
from eegtrigd.engine.state import MAIN, Engine

_UNTRUSTED_TIMING_S = 10.0  # a clock that stays unlocked for longer is a fault
_LONGEST_STEP_S = 0.1  # a longer time between two plans means that this process stalled
_INTERVAL_MARGIN_S = 0.001  # so that jitter on the way to the box cannot undercut the limit


@kernel
def plan(engine: Engine, now_s: float) -> None:
    """Set `engine.next` and `engine.hold` from all that is known at `now_s`."""
    _check_streams(engine, now_s)
    _plan_pulse(engine, now_s)
    run_shadows(engine, now_s)


@kernel
def _plan_pulse(engine: Engine, now_s: float) -> None:
    """Go through the gates in order, and plan a write if all are open. A train keeps its plan."""
    guard, tally, permit = engine.guard, engine.tally, engine.permit
    period_s = 1 / engine.trackers[permit.rhythm].peak_hz
    guard.fresh_until_s = fresh_until_s(engine.inputs[MAIN].clock, engine.settings.max_sample_age_s)
    if engine.next.train_pulse > 0:
        engine.hold = signal_hold(engine, permit, now_s)
        if engine.hold != Hold.NONE:
            count_missed_target(tally, engine.hold, now_s, period_s)
            drop_plan(engine)
        return
    if tally.next_s <= now_s:
        reason = engine.hold if engine.hold != Hold.NONE else Hold.DEADLINE.value
        count_missed_target(tally, reason, now_s, period_s)
    engine.next.due_s = math.inf
    if not guard.armed:
        engine.first_aimed_s = math.inf
    _apply_permit(engine)
    ready_s = _ready_s(engine)
    engine.hold = _trial_hold(engine, now_s, ready_s)
    if engine.hold != Hold.NONE:
        engine.crossing_s = tally.next_s = math.inf
        return
    engine.hold = data_hold(engine, permit, now_s)
    if engine.hold == Hold.NONE:
        engine.hold = _plan_write(engine, max(now_s, ready_s), now_s - ready_s)
    elif tally.next_s == math.inf:
        # With no phase to go by, the target is taken to pass once per cycle.
        tally.next_s = max(now_s, ready_s) + period_s


@kernel
def _check_streams(engine: Engine, now_s: float) -> None:
    """Disarm with a fault if a stream has been silent, or its timing untrusted, for too long."""
    # Time for which this process itself stood still says nothing about the stream.
    elapsed_s = min(now_s - engine.planned_s, _LONGEST_STEP_S)
    stalled_s, engine.planned_s = now_s - engine.planned_s - elapsed_s, now_s
    for stream in range(len(engine.inputs)):
        stream_input = engine.inputs[stream]
        if stream_input.period_s == 0:
            continue
        stream_input.silent_s += elapsed_s
        stream_input.clock.learning_since_s = min(
            stream_input.clock.learning_since_s + stalled_s, now_s
        )
        untrusted_s = (
            0.0 if stream_input.clock.locked else now_s - stream_input.clock.learning_since_s
        )
        if stream_input.silent_s > MAX_SILENCE_S:
            disarm(engine, Fault.STREAM_SILENT.value)
        elif untrusted_s > _UNTRUSTED_TIMING_S:
            disarm(engine, Fault.STREAM_TIMING.value)


@kernel
def _apply_permit(engine: Engine) -> None:
    """Update the permit's power window, and finish if its trial would exceed the pulse budget."""
    permit, guard = engine.permit, engine.guard
    engine.lower_uv, engine.upper_uv = power_window_uv(permit.power, engine.trackers[permit.rhythm])
    needed = 1 if permit.catch else permit.train_pulses
    if engine.holds_permit and guard.pulses + needed > guard.limits.max_pulses:
        engine.finished, guard.armed = True, False


@kernel
def _ready_s(engine: Engine) -> float:
    """Return the earliest time at which the permit's trial may fire."""
    permit = engine.permit
    if math.isnan(engine.trial_ended_s):
        return permit.earliest_s
    least_s = engine.guard.limits.min_interval_s + _INTERVAL_MARGIN_S
    return max(engine.trial_ended_s + max(permit.pause_s, least_s), permit.earliest_s)


@kernel
def _trial_hold(engine: Engine, now_s: float, ready_s: float) -> int:
    """Return the Hold that keeps any trial from being due, whatever the signal, or Hold.NONE."""
    if engine.finished or not engine.guard.armed:
        return Hold.FINISHED.value if engine.finished else Hold.DISARMED.value
    if not engine.holds_permit:
        return Hold.NO_TRIAL.value
    if ready_s > max(now_s, engine.guard.fresh_until_s):
        return Hold.REFRACTORY.value
    return (
        Hold.NONE.value
        if now_s <= engine.guard.intensity_confirmed_until_s
        else Hold.STIMULATOR.value
    )


@kernel
def _plan_write(engine: Engine, earliest_s: float, waited_s: float) -> int:
    """Plan a write at or after `earliest_s`, or return the Hold that prevents it."""
    permit, planned = engine.permit, engine.next
    tracker = engine.trackers[permit.rhythm]
    first_aimed_s = min(engine.first_aimed_s, earliest_s)
    choose_until_s = window_end_s(engine, first_aimed_s)
    # While the best moment is sought, a trial without a target also gets one chance per cycle.
    found = aim(
        engine, permit, earliest_s, engine.crossing_s, waited_s, choose_until_s - earliest_s
    )
    if math.isnan(found.wait_s):
        engine.tally.next_s = min(engine.tally.next_s, earliest_s + 1 / tracker.peak_hz)
        return Hold.STALE.value

    engine.first_aimed_s = first_aimed_s
    engine.crossing_s = engine.tally.next_s = earliest_s + found.wait_s
    # Round to a tenth of a degree, from 0 to 359.9.
    planned.estimated_deg = round(10 * math.degrees(found.phase_rad)) % 3600 / 10
    planned.amplitude_uv = tracker.power_uv
    planned.expected_error_deg = found.expected_error_deg

    is_allowed = gates_are_open(engine.guard, permit.external_gates, engine.planned_s)
    hold = body_hold(engine, permit) if is_allowed else Hold.EXTERNAL_GATE.value
    if hold == Hold.NONE:
        window_uv = engine.lower_uv, engine.upper_uv
        hold = permit_hold(permit, window_uv, tracker.power_uv, found.expected_error_deg)
    left_s = choose_until_s - engine.crossing_s
    if hold == Hold.NONE and not is_good_enough(engine, found.expected_error_deg, left_s):
        hold = Hold.BEST_MOMENT.value
    latest_s = min(engine.guard.fresh_until_s, permit.latest_s)
    if hold != Hold.NONE or not found.is_in_reach or engine.crossing_s > latest_s:
        return hold

    hold = rhythms_hold(engine, permit, found.landing_s, found.phase_rad)
    if hold == Hold.NONE and found.is_on_target:
        planned.due_s = engine.crossing_s
    return hold
