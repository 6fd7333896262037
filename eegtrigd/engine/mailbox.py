"""All the ways from Python into the running loop."""

from typing import Annotated

from eegtrigd.compiled.kernels import Ints, Struct
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.settings import LoopSettings

PERMIT_SLOTS = 256


class Mailbox(Struct):
    # One command. The sender fills it in, raises `posted`, and waits for `done` to follow.
    kind: int
    argument: int
    settings: LoopSettings
    posted: Annotated[Ints, 1]
    done: Annotated[Ints, 1]

    # Permits that wait their turn. Number n is in slot n - 1, modulo the length.
    permits: Annotated[list[Permit], PERMIT_SLOTS]
    issued: Annotated[Ints, 1]
    taken: int

    # Flags, which wait behind nothing. The loop reads them again just before each write.
    disarms: Annotated[Ints, 1]  # how often `disarm` was asked for
    disarms_heeded: int
    cleared_until_s: float  # for the guard; written with one aligned store
    leave: Annotated[Ints, 1]
    writing: Annotated[Ints, 1]  # the loop's own: it is between its last look at them and the write
