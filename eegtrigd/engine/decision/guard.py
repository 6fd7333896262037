"""The last check before each write. It depends on nothing else in the engine."""

import math
from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Struct, kernel
from eegtrigd.config.protection import Safety
from eegtrigd.config.trial import MAX_EXTERNAL_GATES
from eegtrigd.engine.holds import Hold


class Limits(Struct):
    """The limits from the config's `safety` section that the guard enforces."""

    min_interval_s: float
    max_pulses: int
    max_lateness_s: float
    max_train_pulses: int
    min_train_interval_s: float


class Guard(Struct):
    """The limits, and all else that is needed to allow or refuse a pulse."""

    limits: Limits
    armed: bool
    fresh_until_s: float  # when the newest sample gets too old
    # Until when the stimulator is known to be at the trial's intensity.
    intensity_confirmed_until_s: float
    gates_open_until_s: Annotated[Floats, MAX_EXTERNAL_GATES]  # 0 until `allow` first opens one
    pulses: int  # sent in this session, including failed writes
    last_pulse_s: float
    train_pulses: int  # sent in the latest train


@kernel
def objection(guard: Guard, now_s: float, due_s: float, continues_train: bool) -> int:
    """Return why a pulse must not go out now, or Hold.NONE. A NaN anywhere is an objection."""
    limits = guard.limits
    if not guard.armed:
        return Hold.DISARMED.value
    if guard.pulses >= limits.max_pulses:
        return Hold.BUDGET.value
    if not 0 <= now_s - due_s <= limits.max_lateness_s:
        return Hold.DEADLINE.value
    if not now_s <= guard.fresh_until_s:
        return Hold.STALE.value
    if not now_s <= guard.intensity_confirmed_until_s:
        return Hold.STIMULATOR.value
    in_train = continues_train and guard.train_pulses < limits.max_train_pulses
    least_s = limits.min_train_interval_s if in_train else limits.min_interval_s
    if guard.pulses > 0 and not now_s >= guard.last_pulse_s + least_s:
        return Hold.MIN_INTERVAL.value
    return Hold.NONE.value


@kernel
def gates_are_open(guard: Guard, needed: int, now_s: float) -> bool:
    """Return whether each external gate whose bit is set in `needed` is open."""
    for gate in range(MAX_EXTERNAL_GATES):
        if (needed >> gate) & 1 and not now_s < guard.gates_open_until_s[gate]:
            return False
    return True


@kernel
def count_pulse(guard: Guard, written_s: float, continues_train: bool) -> None:
    """Count a write, failed or not. `written_s` is its end, in case the write was held up."""
    guard.pulses += 1
    guard.last_pulse_s = written_s
    guard.train_pulses = guard.train_pulses + 1 if continues_train else 1


@kernel
def tighten(limits: Limits, wanted: Limits) -> None:
    """Replace each limit by the wanted one, where that is stricter."""
    limits.min_interval_s = max(limits.min_interval_s, wanted.min_interval_s)
    limits.max_pulses = min(limits.max_pulses, wanted.max_pulses)
    limits.max_lateness_s = min(limits.max_lateness_s, wanted.max_lateness_s)
    limits.max_train_pulses = min(limits.max_train_pulses, wanted.max_train_pulses)
    limits.min_train_interval_s = max(limits.min_train_interval_s, wanted.min_train_interval_s)


def set_up_limits(limits: Limits, safety: Safety) -> None:
    limits.min_interval_s = safety.min_interval_s
    limits.max_pulses = safety.max_pulses
    limits.max_lateness_s = safety.max_lateness_ms / 1000
    limits.max_train_pulses = safety.max_train_pulses
    limits.min_train_interval_s = (safety.min_train_interval_ms or math.inf) / 1000
