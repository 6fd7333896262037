"""Arming, disarming, and all else that ends a plan."""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.compiled.native import store_release
from eegtrigd.engine.decision.guard import tighten
from eegtrigd.engine.decision.settings import BodyGateLimits, LoopSettings
from eegtrigd.engine.holds import Fault
from eegtrigd.engine.rhythm.watch import BodyGate
from eegtrigd.engine.state import Engine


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
        store_release(engine.permits_over, engine.permit.serial)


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
