"""Reads a Bittium NeurOne's Digital Out, whose packets are as its manual describes them.

All packets are big-endian, and begin with their type and the number of the main unit. Nothing is
read from a packet until its size has been checked against its own counts. A bundle is the manual's
word for one sample of every channel.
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
    accept_packet,
    emit_sample,
    has_pending,
    note_stray,
    note_trigger,
    note_trigger_bits,
)
from eegtrigd.sources.udp.source import UdpSource, driver_of

START, SAMPLES, TRIGGERS, END = 1, 2, 3, 4  # the types of packet
JOIN, JOIN_PORT = b"\x80\0\0\0", 5050  # the packet that asks for a start packet
SAMPLE_FORMAT = 0x80000018  # signed, 24 bits
TRIGGER_CHANNEL = 0x80  # the channel type
# The size of each type of packet, without its list of channels, samples or triggers.
_START_BYTES, _SAMPLES_BYTES, _TRIGGERS_BYTES, _END_BYTES = 18, 28, 8, 12
_TRIGGER_BYTES = 20  # of each trigger in a packet

TRIGGER_LABEL = "TRIGGER"
# By channel type: EXG AC and DC, Tesla AC and DC. The manual's factors are nanovolts for a count.
UV_PER_COUNT = {0x00: 0.001, 0x01: 0.1, 0x08: 0.02, 0x09: 0.1}
_PORTS = {1: "A", 2: "B", 3: "parallel", 4: "button", 5: "SyncBox"}
_PARALLEL_PORT = 3
_UNDEFINED, _STIMULUS, _OUTPUT = 0, 1, 5  # the modes of a trigger port
# For each bit of the trigger channel: its port, and whether it is that port's output.
_BITS = {1: (1, False), 2: (1, True), 3: (2, False), 4: (2, True), 5: (4, False), 6: (5, False)}
_SAME_TRIGGER_S = 0.02  # the channel shows a trigger only once its pulse has lasted long enough


class StartPacket(NamedTuple):
    """The settings of a measurement, which the amplifier announces at its start."""

    unit: int
    rate_hz: int
    sample_format: int
    trigger_modes: int  # three bits for each port
    inputs: tuple[int, ...]  # the amplifier's input number for each channel
    types: bytes  # the type of each channel


def read_start(packet: bytes) -> StartPacket | None:
    """Decode a valid start packet. Return None for any other packet."""
    if len(packet) < _START_BYTES or packet[0] != START:
        return None
    *head, channels = struct.unpack_from(">xBxxIIIH", packet)
    if len(packet) != _START_BYTES + 3 * channels:
        return None
    inputs = struct.unpack_from(f">{channels}H", packet, _START_BYTES)
    return StartPacket._make([*head, inputs, packet[_START_BYTES + 2 * channels :]])


def unit_and_channels(packet: bytes) -> tuple[int, int] | None:
    """Return the unit and the channel count of a valid packet of samples, or else None."""
    if len(packet) <= _SAMPLES_BYTES or packet[0] != SAMPLES:
        return None
    channels, bundles = struct.unpack_from(">HH", packet, 8)
    return (packet[1], channels) if len(packet) == _SAMPLES_BYTES + 3 * channels * bundles else None


class NeurOneState(Struct):
    """What the `take` kernel needs to read a NeurOne."""

    sender: int
    start_sender: int  # start packets may come from another port than the samples
    channels: int
    has_trigger_channel: bool
    start_bytes: int
    start: Annotated[Bytes, _START_BYTES + 3 * MAX_CHANNELS]  # the start packet
    sequence: PacketSequence
    queue: DatagramQueue


@kernel
def take(state: NeurOneState, row: Row, until_s: float) -> int:
    """Fill `row` with the next sample, waiting until `until_s` at most. Return a ReadResult."""
    queue, sequence = state.queue, state.sequence
    for _ in range(MAX_DATAGRAMS_A_CALL):
        if has_pending(sequence) or sequence.ending or not next_datagram(queue, until_s):
            break
        _read_packet(state, queue.contents[queue.slot, : queue.sizes[queue.slot]])
    if not has_pending(sequence):
        return ReadResult.LOST.value if sequence.ending else ReadResult.NOTHING.value
    bundle = emit_sample(sequence, row, state.channels)
    if bundle >= 0:
        _decode(state, queue.contents[queue.slot, : queue.sizes[queue.slot]], bundle, row)
    return ReadResult.SAMPLE.value


@kernel
def _read_packet(state: NeurOneState, packet: Bytes) -> None:
    """Handle one packet of any type. Packets of other senders or units are ignored."""
    queue, sequence, size = state.queue, state.sequence, len(packet)
    sender, arrived_s = queue.senders[queue.slot], queue.arrivals_s[queue.slot]
    is_ours = sender == state.sender or sender == state.start_sender
    if not is_ours or size < _TRIGGERS_BYTES or packet[1] != state.start[1]:
        return
    if packet[0] == SAMPLES and size > _SAMPLES_BYTES and sender == state.sender:
        channels, bundles = big_endian(packet, 8, 2), big_endian(packet, 10, 2)
        if size != _SAMPLES_BYTES + 3 * channels * bundles:
            return
        if channels == state.channels:
            accept_packet(sequence, big_endian(packet, 12, 8), bundles, arrived_s, queue.read_s)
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
    """Return whether a valid start packet differs from the one that began this connection.

    The same start packet comes again whenever any program joins.
    """
    size = len(packet)
    if size < _START_BYTES or size != _START_BYTES + 3 * big_endian(packet, 16, 2):
        return False
    differs = size != state.start_bytes
    for position in range(4, min(size, state.start_bytes)):
        differs = differs or packet[position] != state.start[position]
    return differs


@kernel
def _decode(state: NeurOneState, packet: Bytes, bundle: int, row: Row) -> None:
    """Put one bundle's signed 24-bit counts in `row`. The trigger channel is unsigned."""
    start, count = _SAMPLES_BYTES + 3 * state.channels * bundle, 0
    for column in range(state.channels):
        count = big_endian(packet, start + 3 * column, 3)
        row.values[column] = (count ^ 0x800000) - 0x800000
    if state.has_trigger_channel:
        row.values[state.channels - 1] = count
        note_trigger_bits(state.sequence, count)


class NeurOneSource(UdpSource):
    """A NeurOne, which is recognised by its samples and its start packet."""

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
            starts |= {
                datagram.sender: datagram for datagram in others if read_start(datagram.content)
            }
            if not samples:
                continue
            sender, shape = samples[-1].sender, unit_and_channels(samples[-1].content)
            host, _ = sender_address(sender)
            # Prefer a start packet from the port that sends the samples.
            for datagram in sorted(starts.values(), key=lambda datagram: datagram.sender != sender):
                start = read_start(datagram.content)
                is_same_host = sender_address(datagram.sender)[0] == host
                if start and is_same_host and (start.unit, len(start.inputs)) == shape:
                    return self._begin(sender, datagram)
            self._join(host)
        if host is None:
            raise listener.absent_error(
                "Start the measurement, with this address and port as the target of Digital Out."
            )
        raise StreamAbsentError(
            f"The NeurOne at {host} sends samples but no start packet, which has their rate and "
            'scale. In its protocol, under Real-time Out and Settings, tick "Send Packets '
            'MeasurementStart and MeasurementEnd", and start the measurement again.'
        )

    def _join(self, host: str) -> None:
        """Ask for the start packet again. Errors are ignored, as no answer is guaranteed anyway."""
        with contextlib.suppress(OSError):
            self.socket.sendto(JOIN, (host, JOIN_PORT))

    def _begin(self, sender: int, announcement: Datagram) -> None:
        """Set up for the measurement that this start packet announces."""
        start, state = read_start(announcement.content), self.state
        assert start
        if start.sample_format != SAMPLE_FORMAT:
            raise ConfigError(
                f"The NeurOne's samples have the unknown format {start.sample_format:#x}. Read it "
                "through LSL instead."
            )
        self.set_sender(sender, len(start.inputs), start.rate_hz)
        state.start_sender, state.start_bytes = announcement.sender, len(announcement.content)
        state.start[: state.start_bytes] = list(announcement.content)
        state.has_trigger_channel = start.types[-1] == TRIGGER_CHANNEL
        self.channels = self._describe_channels(start)
        self._inputs = {
            label: f"input {number} of unit {start.unit}, of type {kind:#04x}"
            for label, number, kind in zip(self.labels, start.inputs, start.types, strict=True)
        }
        self._trigger_modes = start.trigger_modes
        # The latest triggers, each with whether it came in the trigger channel.
        self._recent: collections.deque[tuple[Trigger, bool]] = collections.deque(maxlen=256)

    def _describe_channels(self, start: StartPacket) -> Channels:
        """Return the labels and scales. A scale in the config overrides the channel type's."""
        stream = self.stream
        inputs = len(start.inputs) - 1 if self.state.has_trigger_channel else len(start.inputs)
        extras = range(inputs, len(start.inputs))
        defaults = [f"ch{number}" for number in start.inputs[:inputs]]
        labels, warnings = name_channels(
            stream, self.title, defaults + [TRIGGER_LABEL] * len(extras), extras
        )
        common_scale = stream.scale * MICROVOLTS_IN[stream.unit or "uV"] if stream.scale else None
        scales = np.ones(len(labels))
        for column, (label, kind) in enumerate(zip(labels[:inputs], start.types, strict=False)):
            scale = (stream.uv_per_count or {}).get(label) or common_scale or UV_PER_COUNT.get(kind)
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
        sample, value = int(event.sample), int(event.value)
        in_channel = bool(event.kind < 0)
        if in_channel:
            risen = value & ~int(event.before)
            code = value >> 8 & 0xFF  # the second byte holds the parallel port's code
            found = [
                (port, _OUTPUT if is_output else self._trigger_modes >> 3 * (port - 1) & 7)
                for bit, (port, is_output) in _BITS.items()
                if risen >> bit & 1
            ]
            if code not in (0, event.before >> 8 & 0xFF):
                found.append((_PARALLEL_PORT, _UNDEFINED))
        else:
            found = [divmod(int(event.kind), 16)]  # four bits each for the port and the mode
            code = value
        for port, mode in found:
            trigger = self._trigger(sample, port, mode, code)
            if not self._is_repeat(trigger, in_channel):
                self._recent.append((trigger, in_channel))
                yield trigger

    def _trigger(self, sample: int, port: int, mode: int, code: int) -> Trigger:
        """Name a trigger, and decide whether it comes from a stimulator."""
        name = _PORTS.get(port, f"port {port}")
        if mode == _OUTPUT:
            name += " out"
        elif name == "parallel":
            name += f" {code}"
        if self.stream.stimulus_triggers is not None:
            return Trigger(sample, name, name in self.stream.stimulus_triggers)
        return Trigger(sample, name, name in ("A", "B", "SyncBox") and mode <= _STIMULUS)

    def _is_repeat(self, trigger: Trigger, in_channel: bool) -> bool:
        """Return whether this trigger has already been reported.

        A packet may come twice, and a trigger may come both as a packet and in the trigger channel.
        """
        reach = _SAME_TRIGGER_S * self.rate_hz
        return any(
            abs(trigger.sample - earlier.sample) <= (reach if was_in_channel != in_channel else 0)
            for earlier, was_in_channel in self._recent
            if earlier.name == trigger.name
        )


DRIVER = driver_of(NeurOneSource)
