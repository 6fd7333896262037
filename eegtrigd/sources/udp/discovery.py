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
_LEAST_PACKETS = 3  # a sender with fewer packets of samples in a round is ignored
_LEAST_ROUNDS = 3


class Datagram(NamedTuple):
    """A datagram that was received during the search for an amplifier."""

    sender: int  # as `sender_code` gives it
    content: bytes
    arrived_s: float


class Round(NamedTuple):
    """The datagrams of one short period of listening."""

    samples: list[Datagram]  # the packets of samples, if they came from exactly one sender
    others: list[Datagram]  # the packets that hold no samples, from any sender


class UdpListener:
    """Listens on a socket in short rounds, to find the amplifier that sends to it."""

    def __init__(self, queue: DatagramQueue, stream: Stream, title: str, timeout_s: float) -> None:
        self._queue, self._stream, self._title = queue, stream, title
        self._wanted = split_address(stream.sender) if stream.sender else None
        self._ignored: set[str] = set()  # senders of samples other than stream.sender
        self._deadline_s = time.monotonic() + max(timeout_s, _LEAST_ROUNDS * _ROUND_S)

    def rounds(self, shape_of: Callable[[bytes], Hashable | None]) -> Iterator[Round]:
        """Yield round after round until the deadline. Raise ConfigError if several keep sending.

        For a packet of samples, `shape_of` returns what all such packets of one stream have in
        common. For any other packet it returns None.
        """
        had_several = False
        while time.monotonic() < self._deadline_s:
            groups, others = defaultdict(list), []
            for datagram in self.receive_round():
                host, port = sender_address(datagram.sender)
                shape = shape_of(datagram.content)
                if shape is None:
                    others.append(datagram)
                elif self._wanted in (None, (host, None), (host, port)):
                    groups[f"{host}:{port}", shape].append(datagram)
                else:
                    self._ignored.add(f"{host}:{port}")
            steady = {key: group for key, group in groups.items() if len(group) >= _LEAST_PACKETS}
            if len(steady) > 1 and had_several:  # in one round alone, it may be a restart
                raise self._several_senders_error(sorted({sender for sender, _ in steady}))
            had_several = len(steady) > 1
            yield Round(steady.popitem()[1] if len(steady) == 1 else [], others)

    def extend_deadline(self) -> None:
        """Allow one more round, whatever the deadline."""
        self._deadline_s = max(self._deadline_s, time.monotonic() + _ROUND_S)

    def receive_round(self) -> Iterator[Datagram]:
        """Yield the datagrams of one round."""
        queue = self._queue
        until_s = time.monotonic() + _ROUND_S
        senders, sizes, contents = queue.senders, queue.sizes, queue.contents
        while time.monotonic() < until_s:
            if next_datagram(queue, until_s):
                slot = queue.slot
                content = contents[slot, : sizes[slot]].tobytes()
                yield Datagram(int(senders[slot]), content, float(queue.arrivals_s[slot]))

    def _several_senders_error(self, senders: list[str]) -> ConfigError:
        if len(senders) == 1:
            return ConfigError(
                f"{senders[0]} sends more than one stream to {self._stream.listen}, as several "
                "units on a SyncBox do. Only one can be read: let the others send elsewhere."
            )
        return ConfigError(
            f"{len(senders)} amplifiers send to {self._stream.listen}: {', '.join(senders[:8])}. "
            "Name one under stream.sender, or stop the others."
        )

    def absent_error(self, remedy: str) -> StreamAbsentError:
        """Return the error for when no samples have come from the wanted sender."""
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
    """Return the channels' labels, and any warnings.

    `stream.labels` may name all channels, or all but the columns in `extras`, which then keep their
    default labels.
    """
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
    names = iter(stream.labels)
    return [label if column in extras else next(names) for column, label in enumerate(defaults)], []
