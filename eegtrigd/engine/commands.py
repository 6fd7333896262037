"""The commands that the live loop and replay share."""

from eegtrigd.compiled.kernels import kernel
from eegtrigd.engine.decision.arming import arm, disarm, drop_plan, revoke_permit
from eegtrigd.engine.decision.guard import count_pulse
from eegtrigd.engine.holds import Fault
from eegtrigd.engine.intake import start_streams
from eegtrigd.engine.journal import EngineEvent
from eegtrigd.engine.state import Engine


@kernel
def apply_command(engine: Engine, kind: int, argument: int, now_s: float) -> None:
    if kind == EngineEvent.START:
        disarm(engine, Fault.NONE.value)
        start_streams(engine, now_s)
    elif kind == EngineEvent.ARM:
        arm(engine)
    elif kind == EngineEvent.DISARM:
        disarm(engine, argument)
    elif kind == EngineEvent.CLEAR_FAULT and engine.fault == Fault.BOX_WRITE:
        engine.fault = Fault.NONE
    elif kind == EngineEvent.REVOKE:
        revoke_permit(engine)
    elif kind == EngineEvent.FINISH:
        engine.finished = argument != 0
    elif kind == EngineEvent.DELAY:
        engine.settings.delay_s = argument / 1e6
    elif kind == EngineEvent.EARLIER_PULSES:
        engine.guard.pulses += argument
        engine.guard.last_pulse_s = now_s  # the last one may have been just now
    elif kind == EngineEvent.STRAY_PULSE:
        count_pulse(engine.guard, now_s, False)
        drop_plan(engine)
    elif kind == EngineEvent.EARLIER_TRIALS:
        engine.trials_done += argument
