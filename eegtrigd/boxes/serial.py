"""Boxes that take a few bytes on a serial port. config/box.py says which bytes."""

from typing import Annotated

from eegtrigd.boxes.interface import Box, BoxDriver, Reply
from eegtrigd.boxes.serial_link import SerialLink, Writer, check_port_present, write_once
from eegtrigd.compiled.kernels import Bytes, Struct, address_of, c_address, kernel
from eegtrigd.config.box import BoxConfig
from eegtrigd.engine.output import Action, Port
from eegtrigd.errors import EegtrigdError

MAX_COMMAND_BYTES = 16
ANSWER_WITHIN_S = 0.5  # how long a box has to report its pulse width
_READ_S = 0.01  # the wait of each read within that time


class Command(Struct):
    """The bytes of one command, prepared so that the loop only has to write them."""

    length: int
    content: Annotated[Bytes, MAX_COMMAND_BYTES]


class SerialState(Struct):
    """What the `send` kernel of a serial box needs."""

    writer: Writer
    pulses: Annotated[list[Command], 256]  # by marker code
    release: Command  # lowers every line in use; empty if the box does that
    raised: bool  # a line may be high


@kernel
def send(state: SerialState, action: int, marker_code: int, number: int) -> int:
    """Write a pulse, or lower a line that may be high. Return 0, or 1 if that failed."""
    if action == Action.PULSE or action == Action.TRAIN_PULSE:
        if state.writer.failed:
            return 1
        state.raised = True
        pulse = state.pulses[marker_code & 255]
        return write_once(state.writer, pulse.content, pulse.length)
    # After a failure the last release may have been discarded with the rest of the queue.
    if action == Action.HEARTBEAT or not (state.raised or state.writer.failed):
        return 0
    if state.release.length and write_once(
        state.writer, state.release.content, state.release.length
    ):
        return 1
    state.raised = False
    return 0


class SerialBox(Box):
    """A serial box that follows one of the presets, and does not confirm its pulses."""

    def __init__(self, settings: BoxConfig) -> None:
        protocol = settings.protocol()
        self._state = state = SerialState.new()
        for code in range(256):
            lines = settings.lines_for(code)
            _store(state.pulses[code], settings.serial_command(protocol.pulse, lines))
        self.port = Port.new(send=c_address(send), state=address_of(state))
        lowering = protocol.release or protocol.clear
        release = settings.serial_command(lowering, settings.lines_for(255))
        self._link = SerialLink(settings, settings.baud_rate(), state.writer)
        try:
            # A line that another program left high would hide the first pulse's edge.
            if opening := settings.serial_command(protocol.setup) + release:
                self._link.write_setup(opening)
            # The host ends each pulse, unless the box has confirmed that it does so itself.
            if release and not (protocol.width_query and self._confirms_width(settings)):
                _store(state.release, release)
                self.port.release_after_s = settings.pulse_width_ms() / 1000
        except BaseException:
            self._link.close()
            raise

    def _confirms_width(self, settings: BoxConfig) -> bool:
        """Ask the box for its pulse width. Return True if that is right, False if no answer comes.

        Raise EegtrigdError for a wrong width. The line of a box that missed its width could stay
        high.
        """
        protocol = settings.protocol()
        width_query, expected = map(
            settings.serial_command, (protocol.width_query, protocol.answer)
        )
        self._link.write_setup(width_query)
        received = b""
        for _ in range(round(ANSWER_WITHIN_S / _READ_S)):
            received += self._link.read(timeout_s=_READ_S)
            answer = received[received.index(width_query) :] if width_query in received else b""
            if answer.startswith(expected):
                return True
            if len(answer) >= len(expected):
                width_ms = int.from_bytes(answer[len(width_query) : len(expected)], "little")
                raise EegtrigdError(
                    f"The box on {settings.port} reports a pulse width of {width_ms} ms, not the "
                    f"{settings.pulse_width_ms():g} that it was sent. Plug it in again, and check "
                    "box.preset."
                )
        return False

    def poll(self) -> list[Reply]:
        self._link.read()
        return []

    def settle(self) -> bool:
        if self._link.settle(int(self._state.pulses[255].length)):
            return True
        self.command(Action.DISARM)  # safe beside the loop, which can now only lower the line too
        return False

    def close(self) -> None:
        self._link.drain()
        self.command(Action.DISARM)
        self._link.close()


def _store(command: Command, data: bytes) -> None:
    command.length = len(data)
    command.content[: len(data)] = list(data)


DRIVER = BoxDriver(
    open=lambda settings, safety: SerialBox(settings), check_present=check_port_present
)
