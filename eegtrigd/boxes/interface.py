"""What every trigger box offers the daemon."""

import ctypes
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple, Self

from eegtrigd.config.box import BoxConfig
from eegtrigd.config.protection import Safety
from eegtrigd.engine.output import Action, Port

# The C type of a box's `send` kernel, which engine/output.py describes.
_Send = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 3)


def function_address(library: ctypes.CDLL, name: str) -> int:
    """Return the address of a C function, by which a kernel can call it."""
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


class Confirmation(StrEnum):
    """What became of a trigger, as in pulses.tsv. A refusal is followed by ": " and its reason."""

    NOT_SENT = "not sent"  # a catch trial or a dry run
    WRITE_FAILED = "write failed"
    WRITTEN = "written"  # to a box that never replies
    NO_REPLY = "no reply"
    ACKNOWLEDGED = "acknowledged"
    DELIVERED = "delivered"
    NOT_DELIVERED = "not delivered"
    REFUSED = "refused"
    BY_HAND = "by hand"  # there was no trigger: the operator fired the stimulator

    @classmethod
    def of(cls, text: str) -> "Confirmation":
        """Parse the text of a confirmation. Text that no release writes counts as NO_REPLY."""
        return next((each for each in cls if text.partition(":")[0] == each), cls.NO_REPLY)

    @property
    def is_failure(self) -> bool:
        """Whether the trigger is known to have failed, at the write, the box or the stimulator."""
        return self in (Confirmation.WRITE_FAILED, Confirmation.NOT_DELIVERED, Confirmation.REFUSED)


class Reply(NamedTuple):
    """A box's report of what became of a pulse."""

    number: int  # of the pulse, counted from 1
    outcome: str  # the text of a `Confirmation`
    final: bool = True  # no later reply will name this pulse

    @property
    def is_refusal(self) -> bool:
        return Confirmation.of(self.outcome) is Confirmation.REFUSED


class Box:
    """An open box. The loop writes to it through `port`, which lives as long as this object."""

    port: Port
    confirms = False  # whether each pulse gets a reply
    keeps_limits = False  # whether it enforces limits of its own, so that it needs `tighten`

    def command(self, action: Action, marker_code: int = 1, number: int = 0) -> bool:
        """Send an action from Python, as the loop would. Return whether the write succeeded.

        Call it only while no loop has the port. It checks no safety limit: a pulse must have passed
        the last guard.
        """
        send = self.port.send
        if not send:  # a dry run
            return True
        return _Send(int(send))(int(self.port.state), action, marker_code, number) == 0

    def poll(self) -> list[Reply]:
        """Return the replies since the last call. Raise EegtrigdError if the box is lost."""
        return []

    def settle(self) -> bool:
        """Wait, for about 20 ms at most, until no pulse is queued on this side of the wire.

        Any thread may call it beside the loop, once the loop can send no further pulse. If output
        had to be discarded it lowers the line and returns False, and `poll` reports the box lost.
        """
        return True

    def tighten(self, safety: Safety) -> None:
        """Send these stricter limits to the box, and wait for it to confirm them.

        Call it only while no loop has the port. If the box does not confirm them, raise
        EegtrigdError: the box is then lost. The numbering of the pulses continues afterwards.
        """

    def close(self) -> None:
        """Leave the line at rest and release the device, once the loop has stopped using it.

        It never raises, and may be called again.
        """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class BoxDriver(NamedTuple):
    """A kind of box. Both functions raise EegtrigdError with the cause and the remedy."""

    open: Callable[[BoxConfig, Safety], Box]
    check_present: Callable[[BoxConfig], None]  # never opens the device
