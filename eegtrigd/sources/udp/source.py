"""A source whose samples the loop reads straight from a UDP socket."""

import errno
import socket
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from eegtrigd.compiled.kernels import Floats, address_of, c_address, kernel
from eegtrigd.compiled.native import call_int64
from eegtrigd.compiled.ring import Reader, read_counter
from eegtrigd.config.stream import Stream, split_address
from eegtrigd.engine.feed import ReadResult, Row, SourceCallback
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.sources.description import Description, beyond_limits
from eegtrigd.sources.interface import (
    Source,
    SourceDriver,
    StreamAbsentError,
    StreamLostError,
    Trigger,
)
from eegtrigd.sources.udp.datagrams import (
    DatagramQueue,
    attach,
    detach,
    next_datagram,
    sender_address,
)
from eegtrigd.sources.udp.discovery import UdpListener
from eegtrigd.sources.udp.sequence import TOLERANCE_S, Ending, SequenceEvent

_FLUSH_S = 0.5  # the longest that a flush keeps reading
_WHY_ENDED = {
    Ending.STOPPED: "The {}'s measurement has ended. Start it again.",
    Ending.CHANGED: "The {} began a measurement with other settings. Restore them.",
    Ending.RESTARTED: (
        "The {}'s measurement restarted, or its packets no longer count on from the earlier ones. "
        "Check the amplifier."
    ),
}


@kernel
def _take_rows(
    callback: SourceCallback, row: Row, values: Floats, stamps_s: Floats, until_s: float
) -> int:
    """Fill the arrays with samples, and return how many came. Only the first is waited for."""
    for count in range(len(stamps_s)):
        wait_until_s = until_s if count == 0 else 0.0
        if (
            call_int64(callback.take_sample, (callback.state, row, wait_until_s))
            != ReadResult.SAMPLE
        ):
            return count
        stamps_s[count] = row.stamp_s
        for column in range(values.shape[1]):
            values[count, column] = row.values[column]
    return len(stamps_s)


class UdpSource(Source):
    """The part that all UDP amplifiers share: the socket, and reading from Python.

    A subclass adds its `take` kernel, whose state has the fields `queue`, `sequence`, `sender` and
    `channels`.
    """

    title: str  # the amplifier's name in messages
    take: Any  # the kernel that reads one sample, as engine/feed.py describes it
    state_type: Any  # the Struct that is the kernel's first argument

    def __init__(self, stream: Stream) -> None:
        self.stream, self.state = stream, self.state_type.new()
        self._sequence, self._queue = self.state.sequence, self.state.queue
        self._events = Reader(self._sequence.cursor, np.asarray(self._sequence.events))
        self._published = self._sequence.cursor.published
        self._callback = SourceCallback.new(
            take_sample=c_address(self.take), state=address_of(self.state)
        )
        self._row = Row.new()
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def identify(self, listener: UdpListener) -> None:
        """Listen until the sender and its channels are known, then call `set_sender`."""
        raise NotImplementedError

    def triggers_in(self, event: SequenceEvent) -> Iterator[Trigger]:
        """Yield the triggers that an event stands for on this kind of amplifier."""
        raise NotImplementedError

    def set_sender(self, sender: int, channels: int, rate_hz: float) -> None:
        """Prepare to read this sender. Raise ConfigError if its rate or channels break a limit."""
        host, _ = sender_address(sender)
        if problem := beyond_limits(channels, rate_hz):
            raise ConfigError(f"The {self.title} at {host} cannot be used: {problem}.")
        self.description = Description(self.title, "EEG", host, host, channels, rate_hz, True)
        self.state.sender, self.state.channels = sender, channels
        envelope = self._sequence.envelope
        envelope.period_s, envelope.least_tolerance_s = 1 / rate_hz, TOLERANCE_S
        self._values = np.zeros((round(rate_hz), channels))
        self._stamps_s = np.zeros(round(rate_hz))

    def bind(self, timeout_s: float) -> None:
        """Bind the socket to stream.listen.

        If this machine lacks that address, wait for `timeout_s` and raise StreamAbsentError.
        """
        attach(self._queue, self.socket)
        try:
            self.socket.bind(split_address(self.stream.listen or ""))
        except OSError as error:
            cause = f"{self.stream.listen} cannot be listened on ({error.strerror})."
            if error.errno != errno.EADDRNOTAVAIL:
                raise EegtrigdError(
                    f"{cause} Stop any other program that reads the amplifier, perhaps another "
                    "eegtrigd, or change the port there and in stream.listen."
                ) from None
            time.sleep(timeout_s)  # the address comes and goes with the cable
            raise StreamAbsentError(
                f"{cause} stream.listen must be an address of this machine, not the amplifier's. "
                "Check the cable, and the network settings."
            ) from None

    @property
    def lost_samples(self) -> int:
        return int(self._sequence.lost)

    def open(self) -> None:
        self.flush()

    def flush(self) -> None:
        """Drop the queued samples and triggers, and count samples from 0 again.

        The packets are still decoded, since one of them may end the measurement.
        """
        sequence = self._sequence
        deadline_s = time.monotonic() + _FLUSH_S
        lost = sequence.lost
        self._queue.may_skip_read = False
        while not sequence.ending and time.monotonic() < deadline_s:
            is_last = self._take(0.0) < len(self._stamps_s)
            if is_last and self._queue.is_emptied and not self._queue.count:
                break
        sequence.begun = False
        sequence.next_index = sequence.end_index
        sequence.emitted = 0
        sequence.lost = lost  # losses among the dropped samples do not count
        self._events.read()

    def callback(self) -> SourceCallback:
        return self._callback

    def pull(self, timeout_s: float) -> tuple[Floats, Floats]:
        until_s = time.monotonic() + timeout_s
        while not (count := self._take(until_s)):
            if cause := self.why_lost():
                raise StreamLostError(cause)
            if time.monotonic() >= until_s:
                break
        return self._values[:count] * self.channels.scales_to_uv, self._stamps_s[:count].copy()

    def _take(self, until_s: float) -> int:
        return _take_rows(self._callback, self._row, self._values, self._stamps_s, until_s)

    def poll_triggers(self) -> list[Trigger]:
        if self._published[0] == self._events.position:
            return []
        events = self._events.read().rows.view(np.recarray)
        return [trigger for event in events for trigger in self.triggers_in(event)]

    def why_lost(self) -> str | None:
        ending = Ending(self._sequence.ending)
        return _WHY_ENDED[ending].format(self.title) if ending else None

    def close(self) -> None:
        detach(self._queue)
        self.socket.close()


def driver_of(kind: type[UdpSource]) -> SourceDriver:
    """Return the driver that finds and compiles this kind of UDP source."""

    def compile_kernels() -> None:
        c_address(kind.take)
        _take_rows(SourceCallback.new(), Row.new(), np.zeros((0, 0)), np.zeros(0), 0.0)
        next_datagram(DatagramQueue.new(count=2), 0.0)  # moves to the second slot; reads nothing
        read_counter(np.zeros(1, np.int64))

    def find(stream: Stream, timeout_s: float) -> Source:
        compile_kernels()
        source = kind(stream)
        try:
            source.bind(timeout_s)
            source.identify(UdpListener(source.state.queue, stream, kind.title, timeout_s))
        except BaseException:
            source.close()
            raise
        return source

    return SourceDriver(find, compile_kernels)
