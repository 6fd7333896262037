"""Feeds damaged packets to the NeurOne and TurboLink decoders, with bounds checks on.

python -m eegtrigd.benchmarks.fuzz_packets [--seconds 600] [--seed 0]

A kernel sees a packet as an array of exactly its size, so a read past the end raises. Every sample
that comes out must be NaN, or be what a plain decoder finds in that packet.

`ScriptedLink` hands the packets to the source without a network. The sources' tests use it too.
"""

import argparse
import collections
import contextlib
import math
import os
import random
import sys
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numba
import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.stream import Stream
from eegtrigd.engine.feed import ReadResult, Row
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.senders import udp as senders
from eegtrigd.sources.neurone import NeurOneSource
from eegtrigd.sources.turbolink import TurboLinkSource
from eegtrigd.sources.udp.datagrams import attach, big_endian, sender_code
from eegtrigd.sources.udp.discovery import Datagram, UdpListener
from eegtrigd.sources.udp.sequence import LONGEST_FILLED_S

AMPLIFIER = sender_code("127.0.0.2", 4000)  # the address that the packets seem to come from
RATE_HZ = 1000
_PACKETS_PER_LINK = 400
_EDGE_BYTES = (0, 1, 2, 3, 4, 0x7F, 0x80, 0xFF)  # the packet types, and the limits of a byte
_NEURONE_HEADER_BYTES = 28  # of a packet of samples
_TURBOLINK_HEADER_BYTES = 12
_MAX_DATAGRAM_BYTES = 65_507
_TESLA_AC, _TESLA_DC, _TRIGGER_CHANNEL = 0x08, 0x09, 0x80  # NeurOne channel types


class DecodedSample(NamedTuple):
    """Holds one sample as the source handed it to the loop."""

    values: Floats  # as sent, unscaled
    stamp_s: float
    arrived_s: float


class _ScriptedListener(UdpListener):
    """Gives the datagrams of `script` in each of a few rounds, instead of reading a socket."""

    script: Sequence[Datagram] = ()
    rounds_left = 8

    def receive_round(self) -> Iterator[Datagram]:
        self.rounds_left -= 1
        self._deadline_s = math.inf if self.rounds_left > 0 else 0
        return iter(self.script)


class ScriptedLink:
    """Hands packets to a real UDP source at made-up times, with no network."""

    def __init__(self, greeting: Sequence[Datagram], **settings: object) -> None:
        """Let the source identify its amplifier from `greeting`. `settings` are `stream` keys."""
        stream = Stream.model_validate({"listen": "127.0.0.1:1"} | settings)
        source_type = NeurOneSource if stream.kind == "neurone" else TurboLinkSource
        self.source = source = source_type(stream)
        self._queue = source.state.queue
        self._row = Row.new()
        attach(self._queue, source.socket)
        source.close()  # so that no real packet arrives, and no join packet is sent
        listener = _ScriptedListener(self._queue, stream, source.title, math.inf)
        listener.script = greeting
        source.identify(listener)
        self.is_lost = False  # the source has reported the end of its stream

    def deliver(
        self, packet: bytes, arrived_s: float, sender: int = AMPLIFIER, waited_s: float = 0
    ) -> list[DecodedSample]:
        """Return the samples that the loop gets from one datagram."""
        queue = self._queue
        queue.contents[0, : len(packet)] = np.frombuffer(packet, np.uint8)
        queue.sizes[0] = len(packet)
        queue.senders[0] = sender
        queue.arrivals_s[0] = arrived_s
        queue.slot = -1
        queue.count = 1
        queue.read_s = arrived_s + waited_s
        row = self._row
        samples = []
        values = row.values[: len(self.source.labels)]
        while (result := self.source.take(self.source.state, row, 0.0)) == ReadResult.SAMPLE:
            samples.append(DecodedSample(values.copy(), row.stamp_s, row.arrived_s))
        self.is_lost = result == ReadResult.LOST
        return samples


def damaged(packet: bytes, draw: random.Random) -> bytes:
    """Return the packet with one or more random kinds of damage."""
    data = bytearray(packet)
    for _ in range(draw.choice((1, 1, 1, 2, 5))):
        how = draw.randrange(6)
        if how == 0:  # cut anywhere
            del data[draw.randrange(len(data) + 1) :]
        elif how == 1:  # cut off a few bytes
            del data[-draw.randrange(1, 5) :]
        elif how == 2:  # append noise
            data += draw.randbytes(draw.choice((1, 2, 3, 4, 20, draw.randrange(60_000))))
        elif how == 3:  # keep only the first two bytes, and append noise
            data = data[:2] + draw.randbytes(draw.randrange(64))
        elif data:  # change one byte, most often in the header, which holds the counts
            at = draw.randrange(min(len(data), _NEURONE_HEADER_BYTES) if how == 4 else len(data))
            data[at] = draw.choice((draw.choice(_EDGE_BYTES), data[at] ^ 1 << draw.randrange(8)))
    return bytes(data[:_MAX_DATAGRAM_BYTES])


class PacketScript:
    """Makes the valid packets of one made-up measurement, with a random layout."""

    def __init__(self, kind: str, draw: random.Random) -> None:
        self.kind, self._draw = kind, draw
        self.channels = draw.choice((9, 10, 72, 512) if kind == "turbolink" else (1, 2, 65, 512))
        self.bundles = 1 if kind == "turbolink" else draw.choice((1, 2, 5))  # samples a packet
        self.index = draw.choice((0, 2**32 - 200, draw.randrange(2**40)))
        self.now_s = 100.0
        self.types = [_TESLA_DC] * (self.channels - 1) + [
            draw.choice((_TESLA_AC, _TRIGGER_CHANNEL))
        ]

    def next_samples(self) -> bytes:
        """Return the next packet of samples, and advance the time."""
        first = self.index
        self.index += self.bundles
        self.now_s += self.bundles / RATE_HZ
        counts = np.frombuffer(self._draw.randbytes(4 * self.bundles * self.channels), "<i4") >> 8
        if self.kind == "turbolink":
            return senders.turbolink_packet(first, counts, self._draw.choice(_EDGE_BYTES))
        return senders.samples_packet(first, counts.reshape(self.bundles, -1), RATE_HZ)

    def any_packet(self) -> bytes:
        """Return samples most often, and for a NeurOne sometimes a trigger, a start or an end."""
        share = self._draw.random()
        if self.kind == "turbolink" or share < 0.85:
            return self.next_samples()
        if share < 0.997:
            return senders.trigger_packet(self.index, RATE_HZ, *self._draw.randbytes(2))
        return self._draw.choice((self.start(), senders.end_packet(self.index)))

    def start(self) -> bytes:
        return senders.start_packet(RATE_HZ, self.types)

    def reference_decode(self, packet: bytes) -> np.ndarray:
        """Return the (samples, channels) in a packet, decoded without the source's code."""
        if self.kind == "turbolink":
            return np.frombuffer(packet, "<f4", offset=_TURBOLINK_HEADER_BYTES).reshape(
                1, self.channels
            )
        body = np.frombuffer(packet, np.uint8, offset=_NEURONE_HEADER_BYTES)
        counts = body.reshape(-1, self.channels, 3).astype(int) @ [65536, 256, 1]
        is_signed = np.array(self.types) != _TRIGGER_CHANNEL
        return np.where(is_signed & (counts >= 2**23), counts - 2**24, counts)


def fuzz_one_link(kind: str, draw: random.Random, tally: collections.Counter[str]) -> None:
    """Feed one measurement with damaged packets to a source, and check every sample it gives."""
    script = PacketScript(kind, draw)
    damaged_share = draw.choice((0.02, 0.3, 0.9))
    greeting = [Datagram(AMPLIFIER, script.start(), script.now_s)]
    greeting += [Datagram(AMPLIFIER, script.next_samples(), script.now_s) for _ in range(8)]
    with contextlib.suppress(EegtrigdError):  # a refusal is fine, and any other error is not
        damaged_greeting = [
            datagram._replace(content=damaged(datagram.content, draw)) for datagram in greeting
        ]
        ScriptedLink([*damaged_greeting[:1], *greeting[1:5], *damaged_greeting[5:]], kind=kind)
    link = ScriptedLink(greeting, kind=kind)
    packet = b""
    for number in range(_PACKETS_PER_LINK):
        if draw.random() > 0.05:  # otherwise the last packet is sent again
            packet = script.any_packet()
            if number > 10 and draw.random() < damaged_share:
                packet = damaged(packet, draw)
        is_foreign = draw.random() < 0.02
        sender = AMPLIFIER + 1 if is_foreign else AMPLIFIER
        samples = link.deliver(packet, script.now_s, sender)
        tally.update(packets=1, samples=len(samples), triggers=len(link.source.poll_triggers()))
        if samples:
            wanted = script.reference_decode(packet)
            found = np.array([sample.values for sample in samples])
            filled = len(found) - len(wanted)  # rows of NaN for lost samples
            assert not is_foreign and 0 <= filled <= LONGEST_FILLED_S * RATE_HZ, packet.hex()
            assert np.isnan(found[:filled]).all(), packet.hex()
            assert np.array_equal(found[filled:], wanted, equal_nan=True), packet.hex()
            assert np.isfinite([sample.stamp_s for sample in samples]).all(), packet.hex()
        if link.is_lost:
            assert link.source.why_lost()
            tally.update(endings=1)
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--links", type=int, help="stop after so many measurements of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not numba.config.BOUNDSCHECK:  # this must be set before any kernel is defined, so restart
        os.execve(sys.executable, sys.orig_argv, os.environ | {"NUMBA_BOUNDSCHECK": "1"})
    with contextlib.suppress(IndexError):
        big_endian(np.zeros(8, np.uint8)[:2], 0, 3)
        sys.exit("A read past a packet went unnoticed, so this would prove nothing.")
    draw = random.Random(options.seed)
    until_s = time.monotonic() + options.seconds
    tallies = {kind: collections.Counter[str]() for kind in senders.SENDERS}
    with np.errstate(invalid="ignore"):  # damaged floats may be signalling NaNs
        while time.monotonic() < until_s and tallies["neurone"]["links"] != options.links:
            for kind, tally in tallies.items():
                fuzz_one_link(kind, draw, tally)
                tally.update(links=1)
    for kind, tally in tallies.items():
        print(f"{kind}: {', '.join(f'{count} {what}' for what, count in tally.items())}; no fault")


if __name__ == "__main__":
    main()
