"""An Arduino that runs the sketch in trigger_box/: it times pulses and keeps its own limits."""

import struct
import threading
import time
import zlib
from enum import IntEnum
from pathlib import Path
from typing import Annotated

from eegtrigd.boxes.interface import Box, BoxDriver, Confirmation, Reply
from eegtrigd.boxes.serial_link import SerialLink, Writer, check_port_present, write_once
from eegtrigd.compiled.kernels import Bytes, Struct, address_of, c_address, kernel
from eegtrigd.compiled.native import monotonic_s
from eegtrigd.config.box import BoxConfig
from eegtrigd.config.protection import Safety
from eegtrigd.engine.output import Action, Port
from eegtrigd.errors import EegtrigdError

PROTOCOL_VERSION = 1
BAUD = 500_000
SYNC = 0xA5  # the first byte of every frame
FRAME_BYTES = 10
HAS_LIMITS = 0x100  # set in a greeting once the box has all of its limits
_BODY = struct.Struct("<BBI")

SKETCH_FOLDER = Path(__file__).parent / "trigger_box"
HEARTBEAT_S = 0.1  # each heartbeat arms the box for 0.35 s
GREETING_WITHIN_S = 5.0  # opening resets the board, and its bootloader waits for up to 2 s
SILENT_FOR_S = 1.0  # a box that is silent for this long is lost; it greets four times a second
DELIVERY_WITHIN_S = 0.06  # the box reports within 50 ms whether the stimulator fired
CLOCK_ERROR = 0.01  # many boards have a ceramic resonator
USB_JITTER_S = 0.002
_READ_S = 0.01  # the wait of each read while new limits await confirmation
_LONGEST_STEP_S = 0.1  # time between two polls beyond this counts as a stall of this process


class FrameKind(IntEnum):
    """The kinds of command and reply, as trigger_box/frames.h defines them."""

    # The first four have the values of the loop's actions.
    PULSE = 1
    TRAIN_PULSE = 2
    HEARTBEAT = 4
    DISARM = 5
    SET_WIDTH_US = 16
    SET_MIN_INTERVAL_US = 17
    SET_MAX_TRAIN_PULSES = 18
    SET_MIN_TRAIN_INTERVAL_US = 19
    GREETING = 128
    LIMIT_SET = 129
    LIMIT_REFUSED = 130
    ACKNOWLEDGED = 144
    DELIVERED = 145
    NOT_DELIVERED = 146
    REFUSED_DISARMED = 160
    REFUSED_SWITCH_OPEN = 161
    REFUSED_TOO_SOON = 162
    REFUSED_TRAIN = 163
    REFUSED_REPEAT = 164


# The confirmation that each reply about a pulse stands for.
_OUTCOMES: dict[int, str] = {
    FrameKind.ACKNOWLEDGED: Confirmation.ACKNOWLEDGED.value,
    FrameKind.DELIVERED: Confirmation.DELIVERED.value,
    FrameKind.NOT_DELIVERED: Confirmation.NOT_DELIVERED.value,
    FrameKind.REFUSED_DISARMED: f"{Confirmation.REFUSED}: no heartbeat",
    FrameKind.REFUSED_SWITCH_OPEN: f"{Confirmation.REFUSED}: enable switch open",
    FrameKind.REFUSED_TOO_SOON: f"{Confirmation.REFUSED}: too soon",
    FrameKind.REFUSED_TRAIN: f"{Confirmation.REFUSED}: train has ended",
    FrameKind.REFUSED_REPEAT: f"{Confirmation.REFUSED}: repeated command",
}


def encode(kind: int, value: int = 0) -> bytes:
    """Return a frame: SYNC, the kind, a value of four bytes, and the CRC-32 of those six bytes."""
    body = _BODY.pack(SYNC, kind, value)
    return body + zlib.crc32(body).to_bytes(4, "little")


@kernel
def encode_into(frame: Bytes, kind: int, value: int) -> None:
    """Write the frame that `encode` returns into `frame`, for the loop."""
    frame[0], frame[1] = SYNC, kind
    _store_word(frame, 2, value)
    crc = 0xFFFFFFFF
    for position in range(6):
        crc ^= frame[position]
        for _ in range(8):
            crc = (crc >> 1) ^ 0xEDB88320 if crc & 1 else crc >> 1
    _store_word(frame, 6, ~crc)


@kernel
def _store_word(frame: Bytes, start: int, word: int) -> None:
    for position in range(4):
        frame[start + position] = (word >> 8 * position) & 0xFF


class FrameReader:
    """Finds the intact frames in bytes that come in any pieces, among any noise."""

    def __init__(self) -> None:
        self._pending = bytearray()

    def take(self, data: bytes) -> list[tuple[int, int]]:
        """Return the kind and value of each frame that `data` completes."""
        self._pending += data
        frames = []
        while len(self._pending) >= FRAME_BYTES:
            _, kind, value = _BODY.unpack_from(self._pending)
            if self._pending.startswith(encode(kind, value)):
                frames.append((kind, value))
                del self._pending[:FRAME_BYTES]
            else:
                del self._pending[0]
        return frames


class ArduinoState(Struct):
    """What the `send` kernel of an Arduino box needs."""

    writer: Writer
    frame: Annotated[Bytes, FRAME_BYTES]
    pulsed_s: float  # when the last pulse was written
    armed: bool  # whether the box is armed, as far as the loop knows


@kernel
def send(state: ArduinoState, action: int, marker_code: int, number: int) -> int:
    """Write the frame of an action. Return 0, or 1 if that failed.

    The box ends each pulse itself, so RELEASE writes nothing. After a failure only DISARM is sent.
    """
    if action == Action.RELEASE:
        return 0
    if state.writer.failed and action != Action.DISARM:
        return 1
    encode_into(state.frame, action, number)
    failed = write_once(state.writer, state.frame, FRAME_BYTES)
    if action == Action.PULSE or action == Action.TRAIN_PULSE:
        state.pulsed_s = monotonic_s()
    else:
        state.armed = action == Action.HEARTBEAT
    return failed


def firmware_limits(settings: BoxConfig, safety: Safety) -> dict[int, int]:
    """Return the value of each SET command.

    The intervals are shortened by a margin, since a legal pulse can look early to the box.
    """

    def with_margin_us(interval_s: float) -> int:
        seen_s = interval_s * (1 - CLOCK_ERROR) - USB_JITTER_S - safety.max_lateness_ms / 1000
        return round(1e6 * max(seen_s, interval_s / 2))

    train_interval_ms = safety.min_train_interval_ms
    return {
        FrameKind.SET_WIDTH_US: round(1000 * settings.pulse_width_ms()),
        FrameKind.SET_MIN_INTERVAL_US: with_margin_us(safety.min_interval_s),
        FrameKind.SET_MAX_TRAIN_PULSES: safety.max_train_pulses if train_interval_ms else 1,
        FrameKind.SET_MIN_TRAIN_INTERVAL_US: with_margin_us((train_interval_ms or 1000) / 1000),
    }


class ArduinoBox(Box):
    """The host's side of the Arduino box, which replies to each pulse and needs heartbeats."""

    confirms = True
    keeps_limits = True

    def __init__(self, settings: BoxConfig, safety: Safety) -> None:
        self._state = ArduinoState.new()
        self.port = Port.new(
            send=c_address(send), state=address_of(self._state), heartbeat_s=HEARTBEAT_S
        )
        self._settings = settings
        self._limits = firmware_limits(settings, safety)
        self._awaits_delivery = settings.confirm_delivery
        self._reader = FrameReader()
        self._reading = threading.Lock()  # `poll` and `tighten` both read from the port
        self._unreported: list[tuple[int, int]] = []  # frames that came during `tighten`
        self._link = SerialLink(settings, BAUD, self._state.writer)
        try:
            self._set_limits(self._limits)
        except BaseException:
            self._link.close()
            raise
        self._polled_at_s, self._silent_s = time.monotonic(), 0.0

    def _set_limits(self, limits: dict[int, int]) -> None:
        """Answer the box's greeting with its limits, and wait until it has confirmed them all.

        No byte is written to a device that does not greet.
        """
        missing = set(limits)
        deadline_s = time.monotonic() + GREETING_WITHIN_S
        while missing:
            if time.monotonic() > deadline_s:
                raise self._wrong_firmware("does not answer as eegtrigd's Arduino box")
            for kind, value in self._reader.take(self._link.read(timeout_s=0.05)):
                # A greeting may date from before the reset, so every greeting is answered.
                if kind == FrameKind.GREETING and missing:
                    if (version := value & 0xFF) != PROTOCOL_VERSION:
                        raise self._wrong_firmware(
                            f"has firmware version {version}, not {PROTOCOL_VERSION}"
                        )
                    self._link.write_setup(b"".join(encode(*limit) for limit in limits.items()))
                    missing = set(limits)
                elif kind == FrameKind.LIMIT_SET:
                    missing.discard(value)
                elif kind == FrameKind.LIMIT_REFUSED:
                    raise EegtrigdError(
                        f"The box on {self._link.name} keeps stricter limits from an earlier "
                        "session. Disarm the stimulator, press the box's reset button, and try "
                        "again."
                    )

    def _wrong_firmware(self, cause: str) -> EegtrigdError:
        return EegtrigdError(
            f"The device on {self._link.name} {cause}. Check box.port, or flash the sketch in "
            f"{SKETCH_FOLDER}."
        )

    def tighten(self, safety: Safety) -> None:
        limits = firmware_limits(self._settings, safety)
        changed = {kind: value for kind, value in limits.items() if value != self._limits[kind]}
        if not changed:
            return
        with self._reading:
            # A new limit makes the box forget the pulse whose delivery it still waits for.
            time.sleep(max(self._state.pulsed_s + DELIVERY_WITHIN_S - time.monotonic(), 0))
            self._unreported += self._read_frames()
            self._link.write_setup(b"".join(encode(*limit) for limit in changed.items()))
            self._await_confirmation(set(changed))
        self._limits = limits
        if self._state.armed:  # a new limit also disarms the box, which the loop cannot know
            self.command(Action.HEARTBEAT)

    def _await_confirmation(self, missing: set[int]) -> None:
        """Wait until the box has confirmed these kinds of limit, or else raise that it is lost."""
        for _ in range(round(SILENT_FOR_S / _READ_S)):
            frames = self._read_frames(timeout_s=_READ_S)
            self._unreported += frames
            missing -= {value for kind, value in frames if kind == FrameKind.LIMIT_SET}
            if any(kind == FrameKind.LIMIT_REFUSED for kind, _ in frames):
                raise self._link.lost("it refused the new limits")
            if not missing:
                return
        raise self._link.lost("it did not confirm the new limits")

    def _read_frames(self, timeout_s: float = 0) -> list[tuple[int, int]]:
        """Return the frames that have arrived. Raise if a greeting shows that the box restarted."""
        frames = self._reader.take(self._link.read(timeout_s))
        if any(kind == FrameKind.GREETING and not value & HAS_LIMITS for kind, value in frames):
            raise self._link.lost("it has restarted")
        return frames

    def settle(self) -> bool:
        return self._link.settle(FRAME_BYTES)  # the box ends its pulse by itself

    def poll(self) -> list[Reply]:
        with self._reading:
            frames = self._unreported + self._read_frames()
            self._unreported = []
        # Time in which this process did not run is not the box's silence.
        now_s = time.monotonic()
        if frames:
            self._silent_s = 0
        else:
            self._silent_s += min(now_s - self._polled_at_s, _LONGEST_STEP_S)
        self._polled_at_s = now_s
        if self._silent_s > SILENT_FOR_S:
            raise self._link.lost("it has gone silent")
        replies = []
        for kind, number in frames:
            is_about_delivery = kind in (FrameKind.DELIVERED, FrameKind.NOT_DELIVERED)
            # Without the wire from the stimulator, the box's reports of delivery mean nothing.
            if kind not in _OUTCOMES or (is_about_delivery and not self._awaits_delivery):
                continue
            is_final = kind != FrameKind.ACKNOWLEDGED or not self._awaits_delivery
            replies.append(Reply(number, _OUTCOMES[kind], is_final))
        return replies

    def close(self) -> None:
        self.command(Action.DISARM)
        self._link.close()


DRIVER = BoxDriver(open=ArduinoBox, check_present=check_port_present)
