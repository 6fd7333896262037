"""Feeds damaged packets to the NeurOne and TurboLink decoders, with bounds checks on.

    python -m eegtrigd.benchmarks.fuzz_packets [--seconds 600] [--seed 0]

A kernel sees a packet as an array of exactly its size, so a read past the end raises. Every sample
that comes out must be NaN, or be what a plain decoder finds in that packet.
"""

import argparse
import collections
import contextlib
import os
import random
import sys
import time

import numba
import numpy as np

from eegtrigd.benchmarks.scripted_link import AMPLIFIER, ScriptedLink
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.senders import udp as senders
from eegtrigd.sources.udp.inbox import big_endian
from eegtrigd.sources.udp.listening import Datagram
from eegtrigd.sources.udp.sequence import LONGEST_FILLED_S

RATE_HZ = 1000
_PACKETS_A_LINK = 400
_EDGES = (0, 1, 2, 3, 4, 0x7F, 0x80, 0xFF)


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
        tally.update(packets=1, samples=len(samples), triggers=len(link.source.tend()))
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
