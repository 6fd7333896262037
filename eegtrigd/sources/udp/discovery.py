"""Finds the one amplifier that sends to an address, and names its channels."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

from eegtrigd.config.stream import Stream, split_address
from eegtrigd.errors import ConfigError
from eegtrigd.sources.interface import StreamAbsentError
from eegtrigd.sources.udp.datagrams import DatagramQueue, next_datagram, sender_address

_ROUND_S = 0.2
_LEAST_PACKETS = 3  # in a round; fewer are strays
_LEAST_ROUNDS = 3


class Datagram(NamedTuple):
    sender: int
    content: bytes
    arrived_s: float


class Round(NamedTuple):
    samples: list[Datagram]  # the packets of samples, if they came from exactly one sender
    others: list[Datagram]


class UdpListener:
    def __init__(self, inbox: DatagramQueue, stream: Stream, title: str, timeout_s: float) -> None:
        self._inbox, self._stream, self._title = inbox, stream, title
        self._wanted = split_address(stream.sender) if stream.sender else None
        self._ignored: set[str] = set()
        self._deadline_s = time.monotonic() + max(timeout_s, _LEAST_ROUNDS * _ROUND_S)

    def rounds(self, shape_of: Callable[[bytes], Hashable | None]) -> Iterator[Round]:
        """Yield what comes, until the deadline. Raise ConfigError if several keep sending.

        `shape_of` gives what one sender's packets of samples have in common, and None for others.
        """
        was_crowded = False
        while time.monotonic() < self._deadline_s:
            groups, others = defaultdict(list), []
            for datagram in self.take_device_reports():
                host, port = sender_address(datagram.sender)
                shape = shape_of(datagram.content)
                if shape is None:
                    others.append(datagram)
                elif self._wanted in (None, (host, None), (host, port)):
                    groups[f"{host}:{port}", shape].append(datagram)
                else:
                    self._ignored.add(f"{host}:{port}")
            steady = {key: group for key, group in groups.items() if len(group) >= _LEAST_PACKETS}
            if len(steady) > 1 and was_crowded:  # for one round, it may be a restart
                raise self._crowded(sorted({sender for sender, _ in steady}))
            was_crowded = len(steady) > 1
            yield Round(steady.popitem()[1] if len(steady) == 1 else [], others)

    def listen_on(self) -> None:
        """Allow one more round, whatever the deadline."""
        self._deadline_s = max(self._deadline_s, time.monotonic() + _ROUND_S)

    def take_device_reports(self) -> Iterator[Datagram]:
        """Yield the datagrams of one round."""
        inbox, until_s = self._inbox, time.monotonic() + _ROUND_S
        senders, sizes, contents = inbox.senders, inbox.sizes, inbox.contents
        while time.monotonic() < until_s:
            if next_datagram(inbox, until_s):
                slot = inbox.slot
                content = contents[slot, : sizes[slot]].tobytes()
                yield Datagram(int(senders[slot]), content, float(inbox.arrivals_s[slot]))

    def _crowded(self, senders: list[str]) -> ConfigError:
        if len(senders) == 1:
            return ConfigError(
                f"{senders[0]} sends more than one stream to {self._stream.listen}, as several "
                "units on a SyncBox do. Only one can be read: let the others send elsewhere."
            )
        return ConfigError(
            f"{len(senders)} amplifiers send to {self._stream.listen}: {', '.join(senders[:8])}. "
            "Name one under stream.sender, or stop the others."
        )

    def absent(self, remedy: str) -> StreamAbsentError:
        message = f"No samples of a {self._title} arrive at {self._stream.listen}"
        if self._ignored:
            return StreamAbsentError(
                f"{message} from stream.sender, {self._stream.sender}. Some come from "
                f"{', '.join(sorted(self._ignored)[:8])}."
            )
        return StreamAbsentError(f"{message}. {remedy} The firewall must pass that UDP port.")


def name_channels(
    stream: Stream, title: str, defaults: Sequence[str], extras: Sequence[int]
) -> tuple[list[str], list[str]]:
    """Return labels and warnings. `stream.labels` names all channels, or all but the `extras`."""
    if stream.labels is None:
        return list(defaults), [
            f"The {title} sends no labels, so its channels have numbers. Name them under "
            "stream.labels."
        ]
    if len(stream.labels) == len(defaults):
        return list(stream.labels), []
    if len(stream.labels) != len(defaults) - len(extras):
        besides = f" besides {', '.join(defaults[column] for column in extras)}" if extras else ""
        raise ConfigError(
            f"stream.labels has {len(stream.labels)} names, but the {title} sends "
            f"{len(defaults) - len(extras)} channels{besides}. Name each, in the order sent."
        )
    given = iter(stream.labels)
    return [label if column in extras else next(given) for column, label in enumerate(defaults)], []
