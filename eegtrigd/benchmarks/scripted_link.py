"""Hands packets to a UDP source at made-up times, with no network: for fuzzing and tests."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.stream import Stream
from eegtrigd.engine.tap import ReadResult, Row
from eegtrigd.sources.neurone import NeurOneSource
from eegtrigd.sources.turbolink import TurboLinkSource
from eegtrigd.sources.udp.inbox import attach, sender_code
from eegtrigd.sources.udp.listening import Datagram, UdpListener

AMPLIFIER = sender_code("127.0.0.2", 4000)


class DecodedSample(NamedTuple):
    values: Floats  # as sent, unscaled
    stamp_s: float
    arrived_s: float


class _ScriptedListener(UdpListener):
    """Hears the same in each of a few rounds."""

    script: Sequence[Datagram] = ()
    rounds_left = 8

    def hear(self) -> Iterator[Datagram]:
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
