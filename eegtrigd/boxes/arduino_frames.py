"""The frames that host and Arduino exchange. trigger_box/frames.h describes them."""

import struct
import zlib
from enum import IntEnum

from eegtrigd.compiled.kernels import Bytes, kernel

PROTOCOL_VERSION = 1
BAUD = 500_000
SYNC = 0xA5
FRAME_BYTES = 10
HAS_LIMITS = 0x100
_BODY = struct.Struct("<BBI")


class FrameKind(IntEnum):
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


def encode(kind: int, value: int = 0) -> bytes:
    body = _BODY.pack(SYNC, kind, value)
    return body + zlib.crc32(body).to_bytes(4, "little")


@kernel
def encode_into(frame: Bytes, kind: int, value: int) -> None:
    """Do the same as `encode`, for the loop."""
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
