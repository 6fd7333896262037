"""Arming, disarming, and the moment of a pulse: the last check before it, and its record."""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.compiled.native import store_release
from eegtrigd.compiled.ring import claim, publish
from eegtrigd.engine.clock.model import position_at, sample_time_s
from eegtrigd.engine.decision.candidate import Tally
from eegtrigd.engine.decision.guard import count_pulse, objection, tighten
from eegtrigd.engine.decision.settings import BodyGateLimits, LoopSettings
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.rhythm.body_gate import BodyGate
from eegtrigd.engine.state import AUX, MAIN, PULSE_SLOTS, Engine


@kernel
def count_refusal(tally: Tally, reason: int, now_s: float) -> None:
    tally.withheld[reason] += 1
    tally.last_s = now_s


@kernel
def count_passing(tally: Tally, reason: int, now_s: float, period_s: float) -> None:
    """Count it once, even if the estimate wavers."""
    tally.next_s = math.inf
    if reason != Hold.BLANKED and now_s - tally.last_s > 0.5 * period_s:
        count_refusal(tally, reason, now_s)


@kernel
def arm(engine: Engine) -> None:
    engine.guard.armed = engine.fault == Fault.NONE and not engine.finished


@kernel
def disarm(engine: Engine, fault: int) -> None:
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
    engine.settings = settings
    tighten(engine.guard.limits, settings.limits)
    for stream in range(len(engine.inputs)):
        source = engine.inputs[stream]
        _set_gate(source.eyes, settings.eyes, source.period_s)
        _set_gate(source.muscles, settings.muscles, source.period_s)


@kernel
def _set_gate(watch: BodyGate, gate: BodyGateLimits, period_s: float) -> None:
    if watch.channels:
        if gate.limit_uv < watch.limit_uv:  # what was quiet by the old limit may not be by this
            watch.quiet_samples = 0
        watch.limit_uv, watch.hold_samples = gate.limit_uv, round(gate.hold_s / period_s)


@kernel
def may_fire(engine: Engine, now_s: float) -> bool:
    """Put the planned pulse before the last guard. If it objects, the pulse is dropped."""
    continues_train = engine.next.train_pulse > 0
    reason = objection(engine.guard, now_s, engine.next.due_s, continues_train)
    permitted = engine.holds_permit and now_s <= engine.permit.latest_s
    if reason == Hold.NONE and not (permitted or continues_train):
        reason = Hold.NO_TRIAL.value
    if reason != Hold.NONE:
        count_refusal(engine.tally, reason, now_s)
        drop_plan(engine)
    return reason == Hold.NONE


@kernel
def fired(engine: Engine, checked_s: float, written_s: float, failed: bool) -> None:
    """Book the pulse that `may_fire` let through at `checked_s`."""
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
    permit, plan = engine.permit, engine.next
    main, aux = engine.inputs[MAIN].clock, engine.inputs[AUX].clock
    pulse = engine.pulses[claim(engine.pulse_cursor, 1) % PULSE_SLOTS]
    pulse.permit, pulse.catch, pulse.target_deg = permit.serial, permit.catch, permit.target_deg
    pulse.trial, pulse.train_pulse = engine.trials_done - 1, plan.train_pulse
    pulse.marker_code, pulse.failed = permit.marker_code, failed
    pulse.number = 0 if permit.catch else engine.guard.pulses
    pulse.estimated_deg, pulse.expected_error_deg = plan.estimated_deg, plan.expected_error_deg
    pulse.amplitude_uv = plan.amplitude_uv
    pulse.delay_s = engine.settings.delay_s
    pulse.landed_s = checked_s + pulse.delay_s
    pulse.position = position_at(main, pulse.landed_s)
    pulse.aux_position = position_at(aux, pulse.landed_s) if aux.locked else math.nan
    pulse.lateness_s, pulse.write_s = checked_s - plan.due_s, written_s - checked_s
    pulse.sample_age_s = checked_s - sample_time_s(main, main.samples - 1)
    if plan.train_pulse == 0:
        engine.wait_s = checked_s - engine.trial_ended_s
    pulse.wait_s, pulse.long_wait = engine.wait_s, engine.wait_s > permit.long_wait_s
    publish(engine.pulse_cursor)


@kernel
def _plan_next_of_train(engine: Engine, written_s: float) -> None:
    plan = engine.next
    plan.train_pulse += 1
    plan.estimated_deg = plan.expected_error_deg = math.nan
    earliest_s = written_s + engine.guard.limits.min_train_interval_s
    plan.due_s = max(plan.due_s + engine.permit.train_interval_s, earliest_s)


@kernel
def _blank(engine: Engine, until_s: float) -> None:
    """Discard all from now on, since a wrong `delay_ms` would bring the artefact early."""
    for stream in range(len(engine.inputs)):
        source = engine.inputs[stream]
        if source.clock.locked:
            source.blank_until = math.ceil(position_at(source.clock, until_s))
    main = engine.inputs[MAIN]
    if engine.next.train_pulse == 0:
        main.blank_from = main.clock.samples
    main.hold_until = main.blank_until + min(
        main.blank_until - main.blank_from, engine.trackers[0].settle_samples
    )
