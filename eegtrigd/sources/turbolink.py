"""Reads the TurboLink of a Brain Products actiCHamp Plus.

This source is experimental: no vendor document was found.

A datagram is one sample, little-endian: a token, a counter, the trigger bits, and then float32
microvolts for 8 AUX inputs and the EEG.
"""

import struct
from collections.abc import Iterator

import numpy as np

from eegtrigd.compiled.kernels import Bytes, Struct, kernel
from eegtrigd.engine.feed import ReadResult, Row
from eegtrigd.errors import ConfigError
from eegtrigd.sources.channels import MICROVOLTS, MICROVOLTS_IN, Channels
from eegtrigd.sources.interface import Trigger
from eegtrigd.sources.udp.datagrams import DatagramQueue, next_datagram
from eegtrigd.sources.udp.discovery import Datagram, UdpListener, name_channels
from eegtrigd.sources.udp.sequence import (
    MAX_DATAGRAMS_A_CALL,
    PacketSequence,
    SequenceEvent,
    accept_packet,
    emit_sample,
    has_pending,
    note_stray,
    note_trigger_bits,
)
from eegtrigd.sources.udp.source import UdpSource, driver_of

TOKEN = 0x50
AUX_CHANNELS = 8
USUAL_RATE_HZ = 1000.0
_HEADER_BYTES = 12
_COUNTER_WRAP = 2**32
_RATE_ERROR = 0.15  # enough to tell the amplifier's rates apart; the engine's clock is stricter
_WRONG_RATE_ROUNDS = 5  # after this many rounds at another rate, the config is taken to be wrong


class TurboLinkState(Struct):
    """What the `take` kernel needs to read a TurboLink."""

    sender: int
    token: int
    channels: int
    sequence: PacketSequence
    queue: DatagramQueue


@kernel
def take(state: TurboLinkState, row: Row, until_s: float) -> int:
    """Fill `row` with the next sample, waiting until `until_s` at most. Return a ReadResult."""
    queue, sequence = state.queue, state.sequence
    for _ in range(MAX_DATAGRAMS_A_CALL):
        if has_pending(sequence) or sequence.ending or not next_datagram(queue, until_s):
            break
        if queue.senders[queue.slot] == state.sender:
            _read_packet(state, queue.contents[queue.slot, : queue.sizes[queue.slot]])
    if not has_pending(sequence):
        return ReadResult.LOST.value if sequence.ending else ReadResult.NOTHING.value
    if emit_sample(sequence, row, state.channels) >= 0:
        packet = queue.contents[queue.slot, : queue.sizes[queue.slot]]
        for column in range(state.channels):
            word = np.uint32(_word(packet, _HEADER_BYTES + 4 * column))
            row.values[column] = word.view(np.float32)
        note_trigger_bits(sequence, _word(packet, 8))
    return ReadResult.SAMPLE.value


@kernel
def _read_packet(state: TurboLinkState, packet: Bytes) -> None:
    """Pass a packet to the sequence, or count it as a stray if its size or token is wrong."""
    queue, sequence = state.queue, state.sequence
    arrived_s = queue.arrivals_s[queue.slot]
    if len(packet) != _HEADER_BYTES + 4 * state.channels or _word(packet, 0) != state.token:
        note_stray(sequence, arrived_s)
        return
    index = _word(packet, 4)
    if sequence.begun:  # the counter wraps, so take the index nearest to the expected index
        step = (index - sequence.end_index + _COUNTER_WRAP // 2) % _COUNTER_WRAP
        index = sequence.end_index + step - _COUNTER_WRAP // 2
    accept_packet(sequence, index, 1, arrived_s, queue.read_s)


@kernel
def _word(packet: Bytes, start: int) -> int:
    """Return the unsigned little-endian integer in four bytes from `start`."""
    word = 0
    for position in range(4):
        word = word << 8 | packet[start + 3 - position]
    return word


def _token_and_channels(packet: bytes) -> tuple[int, int] | None:
    """Return a packet's token and channel count, or None if its size fits no sample."""
    channels, spare_bytes = divmod(len(packet) - _HEADER_BYTES, 4)
    is_valid = channels > AUX_CHANNELS and not spare_bytes
    return (int.from_bytes(packet[:4], "little"), channels) if is_valid else None


def _counted_rate_hz(packets: list[Datagram]) -> float:
    """Return how fast the counter runs, or 0 if it does not count. Bursts and losses may occur."""
    counters = np.array([struct.unpack_from("<I", packet.content, 4)[0] for packet in packets])
    if np.mean(np.diff(counters) == 1) < 0.5:
        return 0.0
    arrivals_s = np.array([packet.arrived_s for packet in packets])
    half = len(packets) // 2
    steps = (counters[half:] - counters[:-half]) % _COUNTER_WRAP
    return float(np.median(steps / np.maximum(arrivals_s[half:] - arrivals_s[:-half], 1e-6)))


class TurboLinkSource(UdpSource):
    """A TurboLink. Its packets state no rate, so the config's is checked against the counter."""

    title = "TurboLink"
    take = staticmethod(take)
    state_type = TurboLinkState

    def identify(self, listener: UdpListener) -> None:
        rate_hz = self.stream.rate_hz or USUAL_RATE_HZ
        wrong_hz = []
        for samples, _ in listener.rounds(_token_and_channels):
            counted_hz = _counted_rate_hz(samples) if samples else 0.0
            if abs(counted_hz / rate_hz - 1) < _RATE_ERROR:
                return self._begin(samples[-1], rate_hz)
            if counted_hz:  # the wrong rate may be only a passing delay, so listen longer
                wrong_hz.append(counted_hz)
                listener.extend_deadline()
            if len(wrong_hz) == _WRONG_RATE_ROUNDS:
                raise ConfigError(
                    f"The TurboLink counts about {float(f'{np.median(wrong_hz):.2g}'):g} samples a "
                    f"second, not {rate_hz:g}. Set stream.rate_hz to the amplifier's rate."
                )
        raise listener.absent_error(
            "Start the amplifier, with this address and port as its target."
        )

    def _begin(self, packet: Datagram, rate_hz: float) -> None:
        """Set up for a stream of packets like this one."""
        token, channels = _token_and_channels(packet.content) or (0, 0)
        self.set_sender(packet.sender, channels, rate_hz)
        self.state.token = token
        stream = self.stream
        defaults = [f"AUX{number + 1}" for number in range(AUX_CHANNELS)]
        defaults += [f"ch{number + 1}" for number in range(channels - AUX_CHANNELS)]
        labels, warnings = name_channels(stream, self.title, defaults, range(AUX_CHANNELS))
        warnings.append(
            "TurboLink is experimental. Tap an electrode once, to see that its label is right: the "
            f"{AUX_CHANNELS} AUX inputs are taken to come first."
        )
        if token != TOKEN:
            warnings.append(f"The TurboLink's packets begin with {token:#x}, not {TOKEN:#x}.")
        scales = np.full(channels, (stream.scale or 1) * MICROVOLTS_IN[stream.unit or "uV"])
        self.channels = Channels(labels, scales, warnings, [MICROVOLTS] * channels)

    def triggers_in(self, event: SequenceEvent) -> Iterator[Trigger]:
        risen = int(event.value) & ~int(event.before)
        stimuli = self.stream.stimulus_triggers
        for name in (f"bit{bit}" for bit in range(32) if risen >> bit & 1):
            is_stimulus = name in (("bit0", "bit1") if stimuli is None else stimuli)
            yield Trigger(int(event.sample), name, is_stimulus)


DRIVER = driver_of(TurboLinkSource)
