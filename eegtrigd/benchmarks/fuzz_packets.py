"""Feeds damaged packets to the NeurOne and TurboLink decoders, with bounds checks on.

python -m eegtrigd.benchmarks.fuzz_packets [--seconds 600] [--seed 0]

A kernel sees a packet as an array of exactly its size, so a read past the end raises. Every sample
that comes out must be NaN, or be what a plain decoder finds in that packet.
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

AMPLIFIER = sender_code("127.0.0.2", 4000)

RATE_HZ = 1000
_PACKETS_A_LINK = 400
_EDGES = (0, 1, 2, 3, 4, 0x7F, 0x80, 0xFF)


class DecodedSample(NamedTuple):
    values: Floats  # as sent, unscaled
    stamp_s: float
    arrived_s: float


class _ScriptedListener(UdpListener):
    """Hears the same in each of a few rounds."""

    script: Sequence[Datagram] = ()
    rounds_left = 8

    def take_device_reports(self) -> Iterator[Datagram]:
        self.rounds_left -= 1
        self._deadline_s = math.inf if self.rounds_left > 0 else 0
        return iter(self.script)


class ScriptedLink:
    def __init__(self, greeting: Sequence[Datagram], **settings: object) -> None:
        """The source finds its amplifier in `greeting`. `settings` are keys of `stream`."""
        stream = Stream.model_validate({"listen": "127.0.0.1:1"} | settings)
        self.source = source = (NeurOneSource if stream.kind == "neurone" else TurboLinkSource)(
            stream
        )
        self._inbox, self._row = source.state.inbox, Row.new()
        attach(self._inbox, source.socket)
        source.close()  # so nothing comes, and no join leaves
        listener = _ScriptedListener(self._inbox, stream, source.title, math.inf)
        listener.script = greeting
        source.identify(listener)
        self.is_lost = False

    def deliver(
        self, packet: bytes, arrived_s: float, sender: int = AMPLIFIER, waited_s: float = 0
    ) -> list[DecodedSample]:
        """Return the samples that the loop gets from one datagram."""
        inbox, row, samples = self._inbox, self._row, []
        inbox.contents[0, : len(packet)] = np.frombuffer(packet, np.uint8)
        inbox.sizes[0], inbox.senders[0], inbox.arrivals_s[0] = len(packet), sender, arrived_s
        inbox.slot, inbox.count, inbox.read_s = -1, 1, arrived_s + waited_s
        values = row.values[: len(self.source.labels)]
        while (taken := self.source.take(self.source.state, row, 0.0)) == ReadResult.SAMPLE:
            samples.append(DecodedSample(values.copy(), row.stamp_s, row.arrived_s))
        self.is_lost = taken == ReadResult.LOST
        return samples


def damaged(packet: bytes, draw: random.Random) -> bytes:
    data = bytearray(packet)
    for _ in range(draw.choice((1, 1, 1, 2, 5))):
        how = draw.randrange(6)
        if how == 0:
            del data[draw.randrange(len(data) + 1) :]
        elif how == 1:
            del data[-draw.randrange(1, 5) :]
        elif how == 2:
            data += draw.randbytes(draw.choice((1, 2, 3, 4, 20, draw.randrange(60_000))))
        elif how == 3:
            data = data[:2] + draw.randbytes(draw.randrange(64))
        elif data:  # most often in the header, which holds the counts
            at = draw.randrange(min(len(data), 28) if how == 4 else len(data))
            data[at] = draw.choice((draw.choice(_EDGES), data[at] ^ 1 << draw.randrange(8)))
    return bytes(data[:65_507])


class PacketScript:
    """One made-up measurement."""

    def __init__(self, kind: str, draw: random.Random) -> None:
        self.kind, self._draw = kind, draw
        self.channels = draw.choice((9, 10, 72, 512) if kind == "turbolink" else (1, 2, 65, 512))
        self.bundles = 1 if kind == "turbolink" else draw.choice((1, 2, 5))
        self.index = draw.choice((0, 2**32 - 200, draw.randrange(2**40)))
        self.now_s = 100.0
        self.types = [0x09] * (self.channels - 1) + [draw.choice((0x08, 0x80))]

    def next_samples(self) -> bytes:
        first, self.index = self.index, self.index + self.bundles
        self.now_s += self.bundles / RATE_HZ
        counts = np.frombuffer(self._draw.randbytes(4 * self.bundles * self.channels), "<i4") >> 8
        if self.kind == "turbolink":
            return senders.turbolink_packet(first, counts, self._draw.choice(_EDGES))
        return senders.samples_packet(first, counts.reshape(self.bundles, -1), RATE_HZ)

    def any_packet(self) -> bytes:
        share = self._draw.random()
        if self.kind == "turbolink" or share < 0.85:
            return self.next_samples()
        if share < 0.997:
            return senders.trigger_packet(self.index, RATE_HZ, *self._draw.randbytes(2))
        return self._draw.choice((self.start(), senders.end_packet(self.index)))

    def start(self) -> bytes:
        return senders.start_packet(RATE_HZ, self.types)

    def plainly_decoded(self, packet: bytes) -> np.ndarray:
        if self.kind == "turbolink":
            return np.frombuffer(packet, "<f4", offset=12).reshape(1, self.channels)
        parts = np.frombuffer(packet, np.uint8, offset=28).reshape(-1, self.channels, 3)
        counts = parts.astype(int) @ [65536, 256, 1]
        is_signed = np.array(self.types) != 0x80
        return np.where(is_signed & (counts >= 2**23), counts - 2**24, counts)


def fuzz_one_link(kind: str, draw: random.Random, tally: collections.Counter[str]) -> None:
    script, share = PacketScript(kind, draw), draw.choice((0.02, 0.3, 0.9))
    greeting = [Datagram(AMPLIFIER, script.start(), script.now_s)]
    greeting += [Datagram(AMPLIFIER, script.next_samples(), script.now_s) for _ in range(8)]
    with contextlib.suppress(EegtrigdError):  # a refusal is fine, and any other error is not
        spoilt = [one._replace(content=damaged(one.content, draw)) for one in greeting]
        ScriptedLink([*spoilt[:1], *greeting[1:5], *spoilt[5:]], kind=kind)
    link, packet = ScriptedLink(greeting, kind=kind), b""
    for number in range(_PACKETS_A_LINK):
        if draw.random() > 0.05:  # or the last one again
            packet = script.any_packet()
            packet = damaged(packet, draw) if number > 10 and draw.random() < share else packet
        is_foreign = draw.random() < 0.02
        samples = link.deliver(packet, script.now_s, AMPLIFIER + is_foreign)
        tally.update(packets=1, samples=len(samples), triggers=len(link.source.poll_triggers()))
        if samples:
            wanted, found = (
                script.plainly_decoded(packet),
                np.array([one.values for one in samples]),
            )
            filled = len(found) - len(wanted)
            assert not is_foreign and 0 <= filled <= LONGEST_FILLED_S * RATE_HZ, packet.hex()
            assert np.isnan(found[:filled]).all(), packet.hex()
            assert np.array_equal(found[filled:], wanted, equal_nan=True), packet.hex()
            assert np.isfinite([one.stamp_s for one in samples]).all(), packet.hex()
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
    if not numba.config.BOUNDSCHECK:  # it is read before the first kernel is defined
        os.execve(sys.executable, sys.orig_argv, os.environ | {"NUMBA_BOUNDSCHECK": "1"})
    with contextlib.suppress(IndexError):
        big_endian(np.zeros(8, np.uint8)[:2], 0, 3)
        sys.exit("A read past a packet went unnoticed, so this would prove nothing.")
    draw, until_s = random.Random(options.seed), time.monotonic() + options.seconds
    tallies = {kind: collections.Counter[str]() for kind in senders.SENDERS}
    with np.errstate(invalid="ignore"):  # signalling NaNs
        while time.monotonic() < until_s and tallies["neurone"]["links"] != options.links:
            for kind, tally in tallies.items():
                fuzz_one_link(kind, draw, tally)
                tally.update(links=1)
    for kind, tally in tallies.items():
        print(f"{kind}: {', '.join(f'{count} {what}' for what, count in tally.items())}; no fault")


if __name__ == "__main__":
    main()
