"""A Bittium NeurOne's Digital Out: its packets, as its manual describes them, and the source.

All are big-endian, and begin with their type and the number of the main unit. Nothing is read from
a packet until its size has been checked against its own counts.
"""

import collections
import contextlib
import struct
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Bytes, Struct, kernel
from eegtrigd.config.stream import MAX_CHANNELS
from eegtrigd.engine.feed import ReadResult, Row
from eegtrigd.errors import ConfigError
from eegtrigd.sources.channels import MICROVOLTS, MICROVOLTS_IN, Channels
from eegtrigd.sources.interface import StreamAbsentError, Trigger
from eegtrigd.sources.udp.datagrams import DatagramQueue, big_endian, next_datagram, sender_address
from eegtrigd.sources.udp.discovery import Datagram, UdpListener, name_channels
from eegtrigd.sources.udp.sequence import (
    MAX_DATAGRAMS_A_CALL,
    Ending,
    PacketSequence,
    SequenceEvent,
    admit,
    give,
    is_owed,
    note_stray,
    note_trigger,
    note_trigger_bits,
)
from eegtrigd.sources.udp.source import UdpSource, driver_of

START, SAMPLES, TRIGGERS, END = 1, 2, 3, 4
JOIN, JOIN_PORT = b"\x80\0\0\0", 5050
SAMPLE_FORMAT = 0x80000018  # signed, 24 bits
TRIGGER_CHANNEL = 0x80
_START_BYTES, _SAMPLES_BYTES, _TRIGGERS_BYTES, _END_BYTES = 18, 28, 8, 12  # before any list
_TRIGGER_BYTES = 20

TRIGGER_LABEL = "TRIGGER"
# By channel type: EXG AC and DC, Tesla AC and DC. The manual's factors are nanovolts for a count.
UV_PER_COUNT = {0x00: 0.001, 0x01: 0.1, 0x08: 0.02, 0x09: 0.1}
_PORTS = {1: "A", 2: "B", 3: "parallel", 4: "button", 5: "SyncBox"}
_UNDEFINED, _STIMULUS, _OUTPUT = 0, 1, 5  # modes
# bit of the trigger channel: its port, and whether it is that port's output
_BITS = {1: (1, False), 2: (1, True), 3: (2, False), 4: (2, True), 5: (4, False), 6: (5, False)}
_SAME_TRIGGER_S = 0.02  # the channel shows a trigger only once its pulse has lasted long enough


class StartPacket(NamedTuple):
    unit: int
    rate_hz: int
    sample_format: int
    trigger_modes: int  # three bits for each port
    inputs: tuple[int, ...]
    types: bytes


def read_start(packet: bytes) -> StartPacket | None:
    if len(packet) < _START_BYTES or packet[0] != START:
        return None
    *head, channels = struct.unpack_from(">xBxxIIIH", packet)
    if len(packet) != _START_BYTES + 3 * channels:
        return None
    inputs = struct.unpack_from(f">{channels}H", packet, _START_BYTES)
    return StartPacket._make([*head, inputs, packet[_START_BYTES + 2 * channels :]])


def unit_and_channels(packet: bytes) -> tuple[int, int] | None:
    """Return those of a sound packet of samples, and None for any other."""
    if len(packet) <= _SAMPLES_BYTES or packet[0] != SAMPLES:
        return None
    channels, bundles = struct.unpack_from(">HH", packet, 8)
    return (packet[1], channels) if len(packet) == _SAMPLES_BYTES + 3 * channels * bundles else None


class NeurOneState(Struct):
    sender: int
    announcer: int  # the port of the sender's start packets may be another
    channels: int
    has_trigger_channel: bool
    start_bytes: int
    start: Annotated[Bytes, _START_BYTES + 3 * MAX_CHANNELS]
    sequence: PacketSequence
    inbox: DatagramQueue


@kernel
def take(state: NeurOneState, row: Row, until_s: float) -> int:
    inbox, sequence = state.inbox, state.sequence
    for _ in range(MAX_DATAGRAMS_A_CALL):
        if is_owed(sequence) or sequence.ending or not next_datagram(inbox, until_s):
            break
        _read_packet(state, inbox.contents[inbox.slot, : inbox.sizes[inbox.slot]])
    if not is_owed(sequence):
        return ReadResult.LOST.value if sequence.ending else ReadResult.NOTHING.value
    bundle = give(sequence, row, state.channels)
    if bundle >= 0:
        _decode(state, inbox.contents[inbox.slot, : inbox.sizes[inbox.slot]], bundle, row)
    return ReadResult.SAMPLE.value


@kernel
def _read_packet(state: NeurOneState, packet: Bytes) -> None:
    inbox, sequence, size = state.inbox, state.sequence, len(packet)
    sender, arrived_s = inbox.senders[inbox.slot], inbox.arrivals_s[inbox.slot]
    is_ours = sender == state.sender or sender == state.announcer
    if not is_ours or size < _TRIGGERS_BYTES or packet[1] != state.start[1]:
        return
    if packet[0] == SAMPLES and size > _SAMPLES_BYTES and sender == state.sender:
        channels, bundles = big_endian(packet, 8, 2), big_endian(packet, 10, 2)
        if size != _SAMPLES_BYTES + 3 * channels * bundles:
            return
        if channels == state.channels:
            admit(sequence, big_endian(packet, 12, 8), bundles, arrived_s, inbox.read_s)
        else:
            note_stray(sequence, arrived_s)
    elif packet[0] == TRIGGERS:
        if size == _TRIGGERS_BYTES + _TRIGGER_BYTES * big_endian(packet, 2, 2):
            for at in range(_TRIGGERS_BYTES, size, _TRIGGER_BYTES):
                kind, code = big_endian(packet, at + 16, 1), big_endian(packet, at + 17, 1)
                note_trigger(sequence, big_endian(packet, at + 8, 8), kind, code)
    elif packet[0] == END and size == _END_BYTES:
        sequence.ending = Ending.STOPPED.value
    elif packet[0] == START and _announces_a_change(state, packet):
        sequence.ending = Ending.CHANGED.value


@kernel
def _announces_a_change(state: NeurOneState, packet: Bytes) -> bool:
    """The same start packet comes again whenever anyone joins."""
    size = len(packet)
    if size < _START_BYTES or size != _START_BYTES + 3 * big_endian(packet, 16, 2):
        return False
    differs = size != state.start_bytes
    for position in range(4, min(size, state.start_bytes)):
        differs = differs or packet[position] != state.start[position]
    return differs


@kernel
def _decode(state: NeurOneState, packet: Bytes, bundle: int, row: Row) -> None:
    start, count = _SAMPLES_BYTES + 3 * state.channels * bundle, 0
    for column in range(state.channels):
        count = big_endian(packet, start + 3 * column, 3)
        row.values[column] = (count ^ 0x800000) - 0x800000
    if state.has_trigger_channel:
        row.values[state.channels - 1] = count
        note_trigger_bits(state.sequence, count)


class NeurOneSource(UdpSource):
    title = "NeurOne"
    take = staticmethod(take)
    state_type = NeurOneState

    @property
    def inputs(self) -> dict[str, str]:
        return self._inputs

    def identify(self, listener: UdpListener) -> None:
        starts: dict[int, Datagram] = {}  # by sender
        host = None
        for samples, others in listener.rounds(unit_and_channels):
            starts |= {one.sender: one for one in others if read_start(one.content)}
            if not samples:
                continue
            sender, shape = samples[-1].sender, unit_and_channels(samples[-1].content)
            host, _ = sender_address(sender)
            for one in sorted(starts.values(), key=lambda one: one.sender != sender):
                start = read_start(one.content)
                is_its = sender_address(one.sender)[0] == host
                if start and is_its and (start.unit, len(start.inputs)) == shape:
                    return self._begin(sender, one)
            self._join(host)
        if host is None:
            raise listener.absent(
                "Start the measurement, with this address and port as the target of Digital Out."
            )
        raise StreamAbsentError(
            f"The NeurOne at {host} sends samples but no start packet, which has their rate and "
            'scale. In its protocol, under Real-time Out and Settings, tick "Send Packets '
            'MeasurementStart and MeasurementEnd", and start the measurement again.'
        )

    def _join(self, host: str) -> None:
        """Ask for the start packet again. The answer may fail to come in any case."""
        with contextlib.suppress(OSError):
            self.socket.sendto(JOIN, (host, JOIN_PORT))

    def _begin(self, sender: int, announcement: Datagram) -> None:
        start, state = read_start(announcement.content), self.state
        assert start
        if start.sample_format != SAMPLE_FORMAT:
            raise ConfigError(
                f"The NeurOne's samples have the unknown format {start.sample_format:#x}. Read it "
                "through LSL instead."
            )
        self.adopt(sender, len(start.inputs), start.rate_hz)
        state.announcer, state.start_bytes = announcement.sender, len(announcement.content)
        state.start[: state.start_bytes] = list(announcement.content)
        state.has_trigger_channel = start.types[-1] == TRIGGER_CHANNEL
        self.channels = self._describe_channels(start)
        self._inputs = {
            label: f"input {number} of unit {start.unit}, of type {kind:#04x}"
            for label, number, kind in zip(self.labels, start.inputs, start.types, strict=True)
        }
        self._trigger_modes = start.trigger_modes
        self._recent: collections.deque[tuple[Trigger, bool]] = collections.deque(maxlen=256)

    def _describe_channels(self, start: StartPacket) -> Channels:
        stream, inputs = self.stream, len(start.inputs) - bool(self.state.has_trigger_channel)
        extras = range(inputs, len(start.inputs))
        defaults = [f"ch{number}" for number in start.inputs[:inputs]]
        labels, warnings = name_channels(
            stream, self.title, defaults + [TRIGGER_LABEL] * len(extras), extras
        )
        for_all = stream.scale and stream.scale * MICROVOLTS_IN[stream.unit or "uV"]
        scales = np.ones(len(labels))
        for column, (label, kind) in enumerate(zip(labels[:inputs], start.types, strict=False)):
            scale = (stream.uv_per_count or {}).get(label) or for_all or UV_PER_COUNT.get(kind)
            if not scale:
                raise ConfigError(
                    f"The NeurOne's channel {label} has the unknown type {kind:#04x}. Give its "
                    "scale under stream.uv_per_count."
                )
            scales[column] = scale
        return Channels(labels, scales, warnings, [MICROVOLTS] * inputs + ["code"] * len(extras))

    def open(self) -> None:
        super().open()
        # A full socket may have dropped the start of another measurement meanwhile.
        self._join(self.description.hostname)

    def flush(self) -> None:
        super().flush()
        self._recent.clear()

    def triggers_in(self, event: SequenceEvent) -> Iterator[Trigger]:
        sample, value, in_channel = int(event.sample), int(event.value), bool(event.kind < 0)
        if in_channel:
            risen, code = value & ~int(event.before), value >> 8 & 0xFF
            found = [
                (port, _OUTPUT if is_output else self._trigger_modes >> 3 * (port - 1) & 7)
                for bit, (port, is_output) in _BITS.items()
                if risen >> bit & 1
            ]
            found += [(3, _UNDEFINED)] * (code not in (0, event.before >> 8 & 0xFF))
        else:
            found, code = [divmod(int(event.kind), 16)], value
        for port, mode in found:
            trigger = self._trigger(sample, port, mode, code)
            if not self._is_repeat(trigger, in_channel):
                self._recent.append((trigger, in_channel))
                yield trigger

    def _trigger(self, sample: int, port: int, mode: int, code: int) -> Trigger:
        name = _PORTS.get(port, f"port {port}")
        name += " out" if mode == _OUTPUT else f" {code}" if name == "parallel" else ""
        if self.stream.stimulus_triggers is not None:
            return Trigger(sample, name, name in self.stream.stimulus_triggers)
        return Trigger(sample, name, name in ("A", "B", "SyncBox") and mode <= _STIMULUS)

    def _is_repeat(self, trigger: Trigger, in_channel: bool) -> bool:
        """A packet may come twice, and a trigger may come both as a packet and in the channel."""
        reach = _SAME_TRIGGER_S * self.rate_hz
        return any(
            abs(trigger.sample - earlier.sample) <= (reach if was_in_channel != in_channel else 0)
            for earlier, was_in_channel in self._recent
            if earlier.name == trigger.name
        )


DRIVER = driver_of(NeurOneSource)
