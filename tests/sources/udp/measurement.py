"""A measurement on made-up time, whose every value is its sample's index."""

import numpy as np

from eegtrigd.benchmarks.fuzz_packets import AMPLIFIER, ScriptedLink
from eegtrigd.simulator.senders import udp as senders
from eegtrigd.sources.udp.discovery import Datagram

BOOT_S = 1000.0
RATE_HZ = 1000


def greeting(types=(9, 9), rate_hz=RATE_HZ, sender=AMPLIFIER, unit=0, modes=0o11):
    """Return the packets by which a source finds a NeurOne: a start packet, and samples."""
    samples = senders.samples_packet(0, np.zeros((1, len(types))), rate_hz, unit)
    start = senders.start_packet(rate_hz, types, modes, unit)
    return [Datagram(sender, content, 0.0) for content in (start, *[samples] * 3)]


def turbolink_greeting(rate_hz=RATE_HZ, channels=10):
    return [
        Datagram(AMPLIFIER, senders.turbolink_packet(index, np.zeros(channels)), index / rate_hz)
        for index in range(10)
    ]


class Measurement:
    """A measurement that has run for three seconds. A NeurOne sends ten samples a packet."""

    def __init__(self, kind="neurone", first=0, **settings):
        first_packets = greeting() if kind == "neurone" else turbolink_greeting()
        self.link = ScriptedLink(first_packets, kind=kind, **settings)
        self.kind, self.first, self.next, self.samples = kind, first, 0, []
        self.bundles = 10 if kind == "neurone" else 1
        self.play(3)

    def packet(self, index):
        if self.kind == "turbolink":
            return senders.turbolink_packet(self.first + index, np.full(10, index))
        counts = np.repeat(index + np.arange(self.bundles), 2).reshape(-1, 2)
        return senders.samples_packet(self.first + index, counts, RATE_HZ)

    def now_s(self):
        return BOOT_S + (self.next - 1) / RATE_HZ

    def send(self, packet, **how):
        self.samples += self.link.deliver(packet, self.now_s(), **how)

    def next_packet(self):
        self.next += self.bundles
        return self.packet(self.next - self.bundles)

    def play(self, seconds, **how):
        for _ in range(round(seconds * RATE_HZ / self.bundles)):
            self.send(self.next_packet(), **how)

    def missing(self):
        """Return the samples that are NaN, having checked the values and stamps of all."""
        values = np.array([sample.values[0] for sample in self.samples])
        indexes = np.arange(self.next)
        assert np.array_equal(np.where(np.isnan(values), indexes, values), indexes)
        stamps_s = [sample.stamp_s for sample in self.samples]
        np.testing.assert_allclose(stamps_s, BOOT_S + indexes / RATE_HZ, rtol=0, atol=1e-6)
        assert not self.link.is_lost
        return np.flatnonzero(np.isnan(values)).tolist()
