"""The sending end of a NeurOne's Digital Out and of a TurboLink.

This module shares no code with the sources that read these packets, so each side checks the other.
"""

import contextlib
import random
import socket
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegtrigd.config.stream import split_address
from eegtrigd.errors import ConfigError

# A host sends the join packet to this port to ask a NeurOne for its start packet again.
_JOIN = b"\x80\0\0\0"
_JOIN_PORT = 5050
_SAMPLE_FORMAT = 0x80000018  # signed, 24 bits
_TRIGGER_CHANNEL = 0x80  # a channel type
_TESLA_DC = 0x09  # a channel type
_UV_PER_COUNT = 0.1  # of a Tesla DC channel
_MOST_VALUES = (65_507 - 28) // 3  # in the largest datagram, after the header, at 3 bytes each
_STIMULUS_ON_A = 0x11  # a trigger's port (high half) and mode (low half)

_TURBOLINK_TOKEN = 0x50  # begins each packet
_TURBOLINK_AUX_INPUTS = 8
_SAMPLES_UNTIL_WRAP = 60_000  # a TurboLink's counter starts this far below its wrap


def start_packet(rate_hz: int, types: Sequence[int], modes: int = 0o11, unit: int = 0) -> bytes:
    """Return a NeurOne's start packet. `modes` has three bits for each trigger port."""
    inputs = [
        65535 if kind == _TRIGGER_CHANNEL else number for number, kind in enumerate(types, start=1)
    ]
    layout = f">BBxxIIIH{len(types)}H{len(types)}B"
    return struct.pack(layout, 1, unit, rate_hz, _SAMPLE_FORMAT, modes, len(types), *inputs, *types)


def samples_packet(index: int, counts: np.ndarray, rate_hz: int, unit: int = 0) -> bytes:
    """Return a NeurOne's packet of (samples, channels), whose first sample has this index."""
    bundles, channels = counts.shape  # NeurOne calls one sample of all channels a bundle
    number = index // bundles % 2**32
    time_us = index * 10**6 // rate_hz % 2**64
    head = struct.pack(">BBxxIHHQQ", 2, unit, number, channels, bundles, index, time_us)
    # Each count is sent as the lower three bytes of a big-endian integer.
    return head + counts.astype(">i4", order="C").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()


def trigger_packet(index: int, rate_hz: int, kind: int = _STIMULUS_ON_A, code: int = 0) -> bytes:
    """Return a NeurOne's packet with one trigger, at the sample with this index."""
    time_us = index * 10**6 // rate_hz % 2**64
    return struct.pack(">BBH4xQQBBxx", 3, 0, 1, time_us, index, kind, code)


def end_packet(samples: int) -> bytes:
    """Return the packet with which a NeurOne ends a measurement of so many samples."""
    return struct.pack(">BBxxQ", 4, 0, samples)


def turbolink_packet(index: int, values_uv: np.ndarray, trigger_bits: int = 0) -> bytes:
    """Return a TurboLink's packet of one sample. `values_uv` begins with the eight AUX inputs."""
    head = struct.pack("<III", _TURBOLINK_TOKEN, index % 2**32, trigger_bits)
    return head + values_uv.astype("<f4").tobytes()


def loopback_target() -> str:
    """Return an ADDRESS:PORT on loopback, chosen at random, for a daemon to listen on."""
    return f"{_loopback_host()}:50000"


def _loopback_host() -> str:
    """Return one of loopback's many addresses, so that fixed ports on it are free."""
    return "127." + ".".join(str(random.SystemRandom().randrange(1, 255)) for _ in range(3))


class UdpSender:
    """Sends samples to `target` as UDP packets. Each subclass builds one amplifier's packets.

    It sends from a loopback address of its own, unless `target` is on another network.
    """

    kind: str  # as `stream.kind` in the config

    def __init__(self, target: str, labels: Sequence[str], rate_hz: float) -> None:
        self._target = split_address(target)
        self._channels = len(labels)
        self._rate_hz = rate_hz
        self.stream: dict[str, Any] = {"kind": self.kind, "listen": target, "labels": list(labels)}
        self.sent = 0  # samples
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        try:
            self.socket.bind((_loopback_host() if target.startswith("127.") else "", _JOIN_PORT))
        except OSError:
            self.socket.close()
            raise

    def send_packet(self, packet: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # a full network would drop the packet too
            self.socket.sendto(packet, self._target)

    def packets(self, data_uv: np.ndarray) -> list[bytes]:
        """Return the packets for the next samples (rows), which then count as sent."""
        raise NotImplementedError

    def send(self, data_uv: np.ndarray, stamp_s: float = 0) -> None:
        for packet in self.packets(data_uv):
            self.send_packet(packet)

    def trigger(self, index: int) -> None:
        """Show a pulse from the stimulator's trigger output, at a sample not yet sent."""
        raise NotImplementedError

    def close(self) -> None:
        self.socket.close()


class NeurOneSender(UdpSender):
    """Sends the packets of a NeurOne's Digital Out: start, samples, triggers and end."""

    kind = "neurone"

    def __init__(self, target: str, labels: Sequence[str], rate_hz: float) -> None:
        if rate_hz % 1:
            raise ConfigError(f"A NeurOne's rate is a whole number, not {rate_hz:g} Hz.")
        super().__init__(target, labels, rate_hz)
        self._start = start_packet(round(rate_hz), [_TESLA_DC] * len(labels))
        self.send_packet(self._start)

    def packets(self, data_uv: np.ndarray) -> list[bytes]:
        counts = np.clip(np.rint(data_uv / _UV_PER_COUNT), -(2**23), 2**23 - 1)
        step = _MOST_VALUES // self._channels
        packets = []
        for first in range(0, len(counts), step):
            packet_counts = counts[first : first + step]
            if not np.isnan(packet_counts).any():  # a hole in a recording becomes a lost packet
                packets.append(
                    samples_packet(self.sent + first, packet_counts, round(self._rate_hz))
                )
        self.sent += len(counts)
        return packets

    def send(self, data_uv: np.ndarray, stamp_s: float = 0) -> None:
        super().send(data_uv)
        self.answer_join()

    def answer_join(self) -> None:
        """Send the start packet again if a host has asked for it."""
        with contextlib.suppress(BlockingIOError):
            if self.socket.recv(16) == _JOIN:
                self.send_packet(self._start)

    def trigger(self, index: int) -> None:
        self.send_packet(trigger_packet(index, round(self._rate_hz)))

    def close(self) -> None:
        self.send_packet(end_packet(self.sent))
        super().close()


class TurboLinkSender(UdpSender):
    """Sends a TurboLink's packets, one for each sample.

    The AUX inputs are silent, and the counter wraps after a minute or so.
    """

    kind = "turbolink"

    def __init__(self, target: str, labels: Sequence[str], rate_hz: float) -> None:
        super().__init__(target, labels, rate_hz)
        self.stream["rate_hz"] = rate_hz
        self._triggers: set[int] = set()

    def packets(self, data_uv: np.ndarray) -> list[bytes]:
        rows_uv = np.zeros((len(data_uv), _TURBOLINK_AUX_INPUTS + self._channels))
        rows_uv[:, _TURBOLINK_AUX_INPUTS:] = data_uv
        first = self.sent
        self.sent += len(data_uv)
        return [
            turbolink_packet(index - _SAMPLES_UNTIL_WRAP, row_uv, index in self._triggers)
            for index, row_uv in enumerate(rows_uv, start=first)
        ]

    def trigger(self, index: int) -> None:
        self._triggers.add(index)


SENDERS: dict[str, type[UdpSender]] = {
    sender.kind: sender for sender in (NeurOneSender, TurboLinkSender)
}
