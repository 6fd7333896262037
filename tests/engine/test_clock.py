"""Streams as they really are: the engine copes or holds, and never fires off target."""

import numpy as np
import pytest

from eegtrigd.engine.holds import Fault
from tests.engine.virtual_rig import Stream, config_with, count_between, errors_deg, run

STAMPINGS = ["exact", "arrival", "wall"]


@pytest.mark.parametrize("stamps", [*STAMPINGS, "counted"])
@pytest.mark.parametrize("drift", [0, 1e-3, -1e-3, 4e-3])
def test_follows_a_rate_that_is_off_nominal(stamps, drift):
    pulses, player = run(Stream(60, jitter_s=0.002, stamps=stamps, drift=drift))
    assert len(pulses) > 170
    assert abs(errors_deg(pulses)).max() < 12
    assert abs(errors_deg(pulses[-50:])).max() < 5
    assert player.state.inputs[0].clock.gaps == 0


@pytest.mark.parametrize("stamps", STAMPINGS)
@pytest.mark.parametrize(("chunk", "jitter_s"), [(1, 0.001), (5, 0.015), (20, 0.03), (50, 0.005)])
def test_an_ordinary_jittery_stream_gets_its_pulses(stamps, chunk, jitter_s):
    pulses, _ = run(Stream(60, chunk=chunk, jitter_s=jitter_s, stamps=stamps))
    assert len(pulses) > 130
    assert abs(errors_deg(pulses)).max() < 20
    assert errors_deg(pulses[-80:]).std() < 3


def test_chunks_that_come_in_bursts_get_their_pulses():
    stream = Stream(60, rate_hz=250, chunk=10, stamps="arrival", drift=1.2e-3)
    bursts_s = np.cumsum(np.random.default_rng(1).uniform(0.02, 0.1, 2000))
    stream.sent_s = bursts_s[np.searchsorted(bursts_s, stream.sent_s)]
    pulses, _ = run(stream)
    assert len(pulses) > 100
    assert errors_deg(pulses).std() < 8


@pytest.mark.parametrize("stamps", [*STAMPINGS, "counted"])
@pytest.mark.parametrize("lost_s", [0.01, 0.03, 0.05, 0.25, 1.55])
def test_lost_samples(stamps, lost_s):
    stream = Stream(12, jitter_s=0.002, stamps=stamps)
    stream.lose(5, lost_s)
    pulses, _ = run(stream)
    assert abs(errors_deg(pulses)).max() < 20
    assert count_between(pulses, 5.3, 5.7 + lost_s) == 0
    # Stamps that only count cannot tell a loss from a lasting backlog.
    assert (count_between(pulses, 5.3 + lost_s, 9 + lost_s) > 0) == (stamps != "counted")


@pytest.mark.parametrize("stamps", STAMPINGS)
@pytest.mark.parametrize("catch_up", [np.inf, 2, 1.2])
@pytest.mark.parametrize("held_s", [0.15, 0.83])
def test_backlog_also_with_fresh_stamps(stamps, catch_up, held_s):
    stream = Stream(16, jitter_s=0.002, stamps=stamps)
    stream.hold_back(5, held_s, catch_up)
    caught_up_s = 5 + held_s / (1 - 1 / catch_up)
    pulses, _ = run(stream)
    assert count_between(pulses, 5.04, caught_up_s) == 0
    assert count_between(pulses, caught_up_s, caught_up_s + 4.5) > 0
    assert abs(errors_deg(pulses)).max() < 10


@pytest.mark.parametrize("stamps", ["exact", "arrival"])
@pytest.mark.parametrize("step_s", [-3600, -0.05, -0.01, 0.01, 0.05, 3600])
def test_a_step_of_the_senders_clock_is_undone(stamps, step_s):
    stream = Stream(14, jitter_s=0.002, stamps=stamps)
    stream.stamp_error_s[stream.chunks(5)] = step_s
    pulses, _ = run(stream)
    assert count_between(pulses, 9, 14) > 10
    assert abs(errors_deg(pulses)).max() < 5


@pytest.mark.parametrize("from_s", [0, 5])
def test_stray_early_stamps_do_not_pull_the_line_down(from_s):
    stream = Stream(14, jitter_s=0.002, stamps="arrival")
    stream.stamp_error_s[np.flatnonzero(stream.chunks(from_s))[7::20]] = -0.01
    pulses, _ = run(stream)
    assert count_between(pulses, 6, 14) > 20
    assert abs(errors_deg(pulses)).max() < 5


def test_a_lasting_backlog_becomes_a_fault():
    stream = Stream(20)
    stream.transit_s[stream.chunks(5)] = 0.08
    pulses, player = run(stream)
    assert count_between(pulses, 5.04, 20) == 0
    assert player.state.fault == Fault.STREAM_TIMING


def test_a_rate_far_from_the_stated_one_is_refused():
    pulses, player = run(Stream(12, drift=0.024))
    assert len(pulses) == 0
    assert player.state.fault == Fault.STREAM_TIMING


def test_two_seconds_of_silence_disarm():
    stream = Stream(14)
    stream.lose(5, 2.2)
    pulses, player = run(stream)
    assert count_between(pulses, 0, 5) > 0
    assert count_between(pulses, 5.04, 14) == 0
    assert player.state.fault == Fault.STREAM_SILENT


def test_delay_is_compensated():
    stream = Stream(6)
    stream.data_uv[:, 0] -= 20 * np.cos(2 * np.pi * 10 * stream.taken_s)
    stream.data_uv[:, 0] += 20 * np.cos(2 * np.pi * 10 * (stream.taken_s - 0.037))
    pulses, _ = run(stream, config_with(delay_ms=37))
    pulses.landed_s -= 0.037  # the delay was all before the stamp, so the write is the stimulus
    assert len(pulses) > 10
    assert abs(errors_deg(pulses)).max() < 1
