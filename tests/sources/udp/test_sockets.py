"""The sources on real sockets. Every address is a loopback one that the test has bound."""

import contextlib
import threading
import time

import numpy as np
import pytest

from eegtrigd.config.stream import Stream
from eegtrigd.engine.feed import ReadResult, Row
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.senders.udp import SENDERS, loopback_target
from eegtrigd.sources.interface import StreamLostError
from eegtrigd.sources.registry import driver_for, find_source
from eegtrigd.sources.udp.datagrams import DatagramQueue, arrival_s, follow_wall_clock


@contextlib.contextmanager
def connected(kind):
    """Yield a source that joined a running measurement, and its sender, which has paused."""
    stream = Stream(kind=kind, listen=loopback_target(), labels=["C3", "C4"])
    driver_for(stream).compile()
    found = threading.Event()

    def send():
        start_s = time.monotonic()
        while not found.wait(0.002):
            if due := int(1000 * (time.monotonic() - start_s)) - sender.sent:
                sender.send(np.zeros((due, 2)))

    sender = SENDERS[kind](stream.listen, stream.labels, 1000)
    thread = threading.Thread(target=send)
    thread.start()
    with contextlib.closing(sender.socket):
        try:
            source = find_source(stream, 20)
        finally:
            found.set()
            thread.join()
        with contextlib.closing(source):
            source.open()
            yield source, sender


@pytest.mark.parametrize("kind", SENDERS)
def test_samples_come_in_microvolts_with_the_time_at_which_the_kernel_got_them(kind):
    with connected(kind) as (source, sender):
        assert source.pull(0.01)[0].shape == (0, len(source.labels))
        before_s = time.monotonic()
        sender.send(np.array([[1.5, -20.0]]))
        after_s = time.monotonic()
        time.sleep(0.05)
        row = Row.new()
        assert source.take(source.state, row, time.monotonic() + 5) == ReadResult.SAMPLE
        assert before_s - 1e-4 < row.arrived_s < after_s + 0.04
        for number in range(20):  # more than one read brings
            sender.send(np.array([[number, -20.0]]))
        data_uv, _ = source.pull(5)
        assert data_uv[:, -2:] == pytest.approx(np.array([[n, -20] for n in range(20)]))
        with pytest.raises(EegtrigdError, match="already in use"):
            find_source(source.stream, 0)


def test_a_flood_does_not_block_the_loop_and_an_end_is_seen_through_a_flush():
    with connected("neurone") as (source, sender):
        for _ in range(100):
            sender.send_packet(b"junk")
        sender.close()
        assert source.take(source.state, Row.new(), time.monotonic() + 60) == ReadResult.NOTHING
        source.flush()
        with pytest.raises(StreamLostError, match="has ended"):
            source.pull(5)


@pytest.mark.parametrize(("step_s", "expected_s"), [(0, 50.99), (5, 51), (-5, 51), (0.005, 51)])
def test_a_step_of_the_wall_clock_never_makes_an_arrival_early(step_s, expected_s):
    queue = DatagramQueue.new(wall_ahead_s=1_700_000_000 - 50)
    queue.stamps[0, 2:] = 1_700_000_000, 990_000_000
    queue.timespec[:] = divmod(1_700_000_001_000_000_000 + round(1e9 * step_s), 10**9)
    follow_wall_clock(queue, 51.0)
    assert arrival_s(queue, 0) == pytest.approx(expected_s, abs=1e-6)
