"""Arming, disarming, and the moment of a pulse: the last check before it, and its record."""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.compiled.native import store_release
from eegtrigd.compiled.ring import claim, publish
from eegtrigd.engine.clock.model import position_at, sample_time_s
from eegtrigd.engine.decision.candidate import Tally
from eegtrigd.engine.decision.guard import count_pulse, gates_are_open, objection, tighten
from eegtrigd.engine.decision.settings import BodyGateLimits, LoopSettings
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.rhythm.body_gate import BodyGate
from eegtrigd.engine.state import AUX, MAIN, PULSE_SLOTS, Engine


@kernel
def count_refusal(tally: Tally, reason: int, now_s: float) -> None:
    """Count one withheld pulse under the Hold `reason`."""
    tally.withheld[reason] += 1
    tally.last_s = now_s


@kernel
def count_missed_target(tally: Tally, reason: int, now_s: float, period_s: float) -> None:
    """Count a target that passed without a pulse, unless that was due to blanking.

    A wavering estimate can pass the target twice, so at most one is counted per half cycle.
    """
    tally.next_s = math.inf
    if reason != Hold.BLANKED and now_s - tally.last_s > 0.5 * period_s:
        count_refusal(tally, reason, now_s)


@kernel
def arm(engine: Engine) -> None:
    """Arm the guard, unless the engine has a fault or has finished."""
    engine.guard.armed = engine.fault == Fault.NONE and not engine.finished


@kernel
def disarm(engine: Engine, fault: int) -> None:
    """Disarm the guard and drop the planned pulse. An earlier fault is kept over `fault`."""
    engine.guard.armed = False
    if engine.fault == Fault.NONE:
        engine.fault = fault
    drop_plan(engine)


@kernel
def drop_plan(engine: Engine) -> None:
    """Forget the planned pulse. That ends a train."""
    engine.next.due_s = engine.crossing_s = engine.tally.next_s = math.inf
    engine.next.train_pulse = 0
    if not engine.holds_permit:
        store_release(engine.last_finished_permit, engine.permit.serial)


@kernel
def revoke_permit(engine: Engine) -> None:
    engine.holds_permit = False
    drop_plan(engine)


@kernel
def take_settings(engine: Engine, settings: LoopSettings) -> None:
    """Apply changed settings. The guard's limits can only become stricter."""
    engine.settings = settings
    tighten(engine.guard.limits, settings.limits)
    for stream in range(len(engine.inputs)):
        stream_input = engine.inputs[stream]
        _set_gate(stream_input.eyes, settings.eyes, stream_input.period_s)
        _set_gate(stream_input.muscles, settings.muscles, stream_input.period_s)


@kernel
def _set_gate(gate: BodyGate, limits: BodyGateLimits, period_s: float) -> None:
    if gate.channels:
        if limits.limit_uv < gate.limit_uv:  # earlier samples may exceed the new, lower limit
            gate.quiet_samples = 0
        gate.limit_uv, gate.hold_samples = limits.limit_uv, round(limits.hold_s / period_s)


@kernel
def may_fire(engine: Engine, now_s: float) -> bool:
    """Return whether the guard and the permit allow the planned pulse. If not, drop it."""
    continues_train = engine.next.train_pulse > 0
    reason = objection(engine.guard, now_s, engine.next.due_s, continues_train)
    permitted = engine.holds_permit and now_s <= engine.permit.latest_s
    if reason == Hold.NONE and not (permitted or continues_train):
        reason = Hold.NO_TRIAL.value
    if reason == Hold.NONE and not gates_are_open(
        engine.guard, engine.permit.external_gates, now_s
    ):
        reason = Hold.EXTERNAL_GATE.value
    if reason != Hold.NONE:
        count_refusal(engine.tally, reason, now_s)
        drop_plan(engine)
    return reason == Hold.NONE


@kernel
def record_pulse(engine: Engine, checked_s: float, written_s: float, failed: bool) -> None:
    """Record the pulse or catch trial that `may_fire` allowed at `checked_s`.

    This also blanks the artefact, plans a train's next pulse, and disarms if the write failed.
    """
    permit, train_pulse = engine.permit, engine.next.train_pulse
    goes_on = not permit.catch and train_pulse + 1 < permit.train_pulses
    if not permit.catch:
        count_pulse(engine.guard, written_s, train_pulse > 0)
        blank_s = max(permit.blank_s, permit.train_interval_s if goes_on else 0.0)
        _blank(engine, written_s + engine.settings.delay_s + blank_s)
    if train_pulse == 0:
        engine.trials_done += 1
        engine.holds_permit = False
    _publish_pulse(engine, checked_s, written_s, failed)
    engine.trial_ended_s = written_s
    if goes_on:
        _plan_next_of_train(engine, written_s)
    else:
        drop_plan(engine)
    if failed:
        disarm(engine, Fault.BOX_WRITE.value)


@kernel
def _publish_pulse(engine: Engine, checked_s: float, written_s: float, failed: bool) -> None:
    permit, planned = engine.permit, engine.next
    main, aux = engine.inputs[MAIN].clock, engine.inputs[AUX].clock
    pulse = engine.pulses[claim(engine.pulse_cursor, 1) % PULSE_SLOTS]
    pulse.permit, pulse.catch, pulse.target_deg = permit.serial, permit.catch, permit.target_deg
    pulse.trial, pulse.train_pulse = engine.trials_done - 1, planned.train_pulse
    pulse.marker_code, pulse.failed = permit.marker_code, failed
    pulse.number = 0 if permit.catch else engine.guard.pulses
    pulse.estimated_deg, pulse.expected_error_deg = (
        planned.estimated_deg,
        planned.expected_error_deg,
    )
    pulse.amplitude_uv = planned.amplitude_uv
    pulse.delay_s = engine.settings.delay_s
    pulse.landed_s = checked_s + pulse.delay_s
    pulse.position = position_at(main, pulse.landed_s)
    pulse.aux_position = position_at(aux, pulse.landed_s) if aux.locked else math.nan
    pulse.lateness_s, pulse.write_s = checked_s - planned.due_s, written_s - checked_s
    pulse.sample_age_s = checked_s - sample_time_s(main, main.samples - 1)
    if planned.train_pulse == 0:
        engine.wait_s = checked_s - engine.trial_ended_s
    pulse.wait_s, pulse.long_wait = engine.wait_s, engine.wait_s > permit.long_wait_s
    publish(engine.pulse_cursor)


@kernel
def record_by_hand(engine: Engine, number: int, landed_s: float) -> None:
    """Record a pulse that the operator fired as a trial, from which the next pause counts.

    The guard has already counted the pulse. Its record has minus `number` in place of a permit.
    """
    main, aux = engine.inputs[MAIN].clock, engine.inputs[AUX].clock
    pulse = engine.pulses[claim(engine.pulse_cursor, 1) % PULSE_SLOTS]
    pulse.permit, pulse.trial, pulse.marker_code = -number, engine.trials_done, 0
    pulse.train_pulse = pulse.number = 0
    pulse.catch = pulse.failed = pulse.long_wait = False
    pulse.target_deg = pulse.estimated_deg = pulse.expected_error_deg = math.nan
    pulse.amplitude_uv = pulse.lateness_s = pulse.write_s = pulse.sample_age_s = math.nan
    pulse.delay_s, pulse.landed_s = engine.settings.delay_s, landed_s
    pulse.position = position_at(main, landed_s)
    pulse.aux_position = position_at(aux, landed_s) if aux.locked else math.nan
    fired_s = landed_s - pulse.delay_s
    pulse.wait_s = fired_s - engine.trial_ended_s
    publish(engine.pulse_cursor)
    engine.trials_done += 1
    if not fired_s < engine.trial_ended_s:  # true also before the first trial, when that is NaN
        engine.trial_ended_s = fired_s
    drop_plan(engine)


@kernel
def _plan_next_of_train(engine: Engine, written_s: float) -> None:
    planned = engine.next
    planned.train_pulse += 1
    planned.estimated_deg = planned.expected_error_deg = math.nan
    earliest_s = written_s + engine.guard.limits.min_train_interval_s
    planned.due_s = max(planned.due_s + engine.permit.train_interval_s, earliest_s)


@kernel
def _blank(engine: Engine, until_s: float) -> None:
    """Blank all samples from now until `until_s`.

    Blanking starts at once, since a wrong `delay_ms` would bring the artefact early.
    """
    for stream in range(len(engine.inputs)):
        stream_input = engine.inputs[stream]
        if stream_input.clock.locked:
            stream_input.blank_until = math.ceil(position_at(stream_input.clock, until_s))
    main = engine.inputs[MAIN]
    if engine.next.train_pulse == 0:
        main.blank_from = main.clock.samples
