"""The loop's side of the trigger box: pulses, their ends, and heartbeats.

Each kind of box provides one C function:

    send(state, action, marker_code, number) -> 0, or anything else if the write failed

`number` counts the pulses sent in this session from 1, so that a box's reply can name its pulse.
`send` writes once, without waiting and without the GIL, and never retries.
"""

import math
from enum import IntEnum

from eegtrigd.compiled.kernels import Struct, kernel
from eegtrigd.compiled.native import call_int64

_HEARTBEAT_MARGIN_S = 0.003  # a heartbeat this soon before a pulse could delay it on the wire


class Action(IntEnum):
    """What the loop asks a trigger box to do."""

    PULSE = 1  # a single pulse, or the first of a train
    TRAIN_PULSE = 2  # a later pulse of a train
    RELEASE = 3  # lower the trigger line, if the computer times the pulse's width
    HEARTBEAT = 4  # the loop is alive and armed
    DISARM = 5  # sent only to a box that gets heartbeats


class Port(Struct):
    """Tells the loop how to write to one trigger box."""

    send: int  # the function's address; 0 for a dry run
    state: int  # the address of its first argument
    release_after_s: float  # the pulse's width if the computer times it; 0 if the box does
    heartbeat_s: float  # while armed, the time between heartbeats; 0 if the box needs none


class Output(Struct):
    """A port, and what the loop still has to write to it."""

    port: Port
    line_is_high: bool
    release_s: float  # when to lower the line
    box_is_armed: bool  # the box has had a heartbeat, and no DISARM since
    next_heartbeat_s: float


@kernel
def _send(output: Output, action: int, marker_code: int, number: int) -> bool:
    port = output.port
    return port.send == 0 or call_int64(port.send, (port.state, action, marker_code, number)) == 0


@kernel
def send_pulse(output: Output, continues_train: bool, marker_code: int, number: int) -> bool:
    """Write a pulse, and return whether that succeeded. The guard must have allowed it."""
    action = Action.TRAIN_PULSE.value if continues_train else Action.PULSE.value
    return _send(output, action, marker_code, number)


@kernel
def schedule_release(output: Output, written_s: float) -> None:
    """Schedule the end of a pulse that was just written, unless the box ends it."""
    output.line_is_high = output.port.release_after_s > 0
    output.release_s = written_s + output.port.release_after_s


@kernel
def next_service_s(output: Output) -> float:
    """Return when the trigger line must be lowered, or infinity if it is low."""
    return output.release_s if output.line_is_high else math.inf


@kernel
def service_box(output: Output, armed: bool, now_s: float, next_pulse_s: float) -> bool:
    """Make the writes that are due between pulses. Return whether they succeeded."""
    succeeded = True
    if output.line_is_high and now_s >= output.release_s:
        output.line_is_high = False
        succeeded = _send(output, Action.RELEASE.value, 0, 0)
    if output.port.heartbeat_s == 0:
        return succeeded
    if output.box_is_armed and not armed:
        output.box_is_armed = False
        return _send(output, Action.DISARM.value, 0, 0) and succeeded
    overdue_s = now_s - output.next_heartbeat_s if output.box_is_armed else math.inf
    # A heartbeat gives way to a pulse that is near, until it is a whole interval overdue.
    in_the_way = next_pulse_s - now_s < _HEARTBEAT_MARGIN_S and overdue_s < output.port.heartbeat_s
    if armed and overdue_s >= 0 and not in_the_way:
        output.box_is_armed = True
        output.next_heartbeat_s = now_s + output.port.heartbeat_s
        return _send(output, Action.HEARTBEAT.value, 0, 0) and succeeded
    return succeeded
