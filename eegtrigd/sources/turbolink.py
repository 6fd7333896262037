"""The TurboLink of a Brain Products actiCHamp Plus. Experimental: no vendor document was found.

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
    admit,
    give,
    is_owed,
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
_WRONG_RATE_ROUNDS = 5


class TurboLinkState(Struct):
    sender: int
    token: int
    channels: int
    sequence: PacketSequence
    inbox: DatagramQueue


@kernel
def take(state: TurboLinkState, row: Row, until_s: float) -> int:
    inbox, sequence = state.inbox, state.sequence
    for _ in range(MAX_DATAGRAMS_A_CALL):
        if is_owed(sequence) or sequence.ending or not next_datagram(inbox, until_s):
            break
        if inbox.senders[inbox.slot] == state.sender:
            _read_packet(state, inbox.contents[inbox.slot, : inbox.sizes[inbox.slot]])
    if not is_owed(sequence):
        return ReadResult.LOST.value if sequence.ending else ReadResult.NOTHING.value
    if give(sequence, row, state.channels) >= 0:
        packet = inbox.contents[inbox.slot, : inbox.sizes[inbox.slot]]
        for column in range(state.channels):
            word = np.uint32(_word(packet, _HEADER_BYTES + 4 * column))
            row.values[column] = word.view(np.float32)
        note_trigger_bits(sequence, _word(packet, 8))
    return ReadResult.SAMPLE.value


@kernel
def _read_packet(state: TurboLinkState, packet: Bytes) -> None:
    inbox, sequence = state.inbox, state.sequence
    arrived_s = inbox.arrivals_s[inbox.slot]
    if len(packet) != _HEADER_BYTES + 4 * state.channels or _word(packet, 0) != state.token:
        note_stray(sequence, arrived_s)
        return
    index = _word(packet, 4)
    if sequence.begun:  # the index nearest to the expected one, since the counter wraps
        step = (index - sequence.end_index + _COUNTER_WRAP // 2) % _COUNTER_WRAP
        index = sequence.end_index + step - _COUNTER_WRAP // 2
    admit(sequence, index, 1, arrived_s, inbox.read_s)


@kernel
def _word(packet: Bytes, start: int) -> int:
    word = 0
    for position in range(4):
        word = word << 8 | packet[start + 3 - position]
    return word


def _token_and_channels(packet: bytes) -> tuple[int, int] | None:
    channels, spare_bytes = divmod(len(packet) - _HEADER_BYTES, 4)
    is_sound = channels > AUX_CHANNELS and not spare_bytes
    return (int.from_bytes(packet[:4], "little"), channels) if is_sound else None


def _counted_rate_hz(packets: list[Datagram]) -> float:
    """Return how fast the counter runs, or 0 if it does not count. Bursts and losses may occur."""
    counters = np.array([struct.unpack_from("<I", one.content, 4)[0] for one in packets])
    if np.mean(np.diff(counters) == 1) < 0.5:
        return 0.0
    arrivals_s, half = np.array([one.arrived_s for one in packets]), len(packets) // 2
    steps = (counters[half:] - counters[:-half]) % _COUNTER_WRAP
    return float(np.median(steps / np.maximum(arrivals_s[half:] - arrivals_s[:-half], 1e-6)))


class TurboLinkSource(UdpSource):
    title = "TurboLink"
    take = staticmethod(take)
    state_type = TurboLinkState

    def identify(self, listener: UdpListener) -> None:
        rate_hz, wrong_hz = self.stream.rate_hz or USUAL_RATE_HZ, []
        for samples, _ in listener.rounds(_token_and_channels):
            counted_hz = _counted_rate_hz(samples) if samples else 0.0
            if abs(counted_hz / rate_hz - 1) < _RATE_ERROR:
                return self._begin(samples[-1], rate_hz)
            if counted_hz:  # perhaps only a hiccup, so listen on
                wrong_hz.append(counted_hz)
                listener.listen_on()
            if len(wrong_hz) == _WRONG_RATE_ROUNDS:
                raise ConfigError(
                    f"The TurboLink counts about {float(f'{np.median(wrong_hz):.2g}'):g} samples a "
                    f"second, not {rate_hz:g}. Set stream.rate_hz to the amplifier's rate."
                )
        raise listener.absent("Start the amplifier, with this address and port as its target.")

    def _begin(self, packet: Datagram, rate_hz: float) -> None:
        token, channels = _token_and_channels(packet.content) or (0, 0)
        self.adopt(packet.sender, channels, rate_hz)
        self.state.token, stream = token, self.stream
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
        risen, stimuli = int(event.value) & ~int(event.before), self.stream.stimulus_triggers
        for name in (f"bit{bit}" for bit in range(32) if risen >> bit & 1):
            is_stimulus = name in (("bit0", "bit1") if stimuli is None else stimuli)
            yield Trigger(int(event.sample), name, is_stimulus)


DRIVER = driver_of(TurboLinkSource)
