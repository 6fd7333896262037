"""Streams as they really are: the engine copes or holds, and never fires off target."""

import numpy as np
import pytest

from eegtrigd.engine.holds import Fault
from tests.engine.virtual_rig import Stream, config_with, count_between, errors_deg, run

STAMPINGS = ["exact", "arrival", "wall"]


@pytest.mark.parametrize("stamps", [*STAMPINGS, "counted"])
@pytest.mark.parametrize("drift", [0, 1e-3, -1e-3, 2e-3])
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


@pytest.mark.parametrize("drains_per_s", [1000, 0.005])
@pytest.mark.parametrize("backlog_s", [0.012, 0.03])
def test_a_backlog_that_was_there_from_the_start_clears(backlog_s, drains_per_s):
    stream = Stream(25)
    drained_s = np.maximum(stream.sent_s - 5, 0) * drains_per_s
    stream.transit_s += np.maximum(backlog_s - drained_s, 0)
    pulses, _ = run(stream)
    assert count_between(pulses, 20, 25) > 10
    assert abs(errors_deg(pulses)).max() < 5


@pytest.mark.parametrize("held_s", [0.05, 0.3])
def test_a_backlog_with_fresh_stamps_that_barely_drains_is_not_taken_for_the_rate(held_s):
    stream = Stream(20, jitter_s=0.001, stamps="arrival")
    stream.hold_back(5.03, held_s, catch_up=1.008)
    assert abs(errors_deg(run(stream)[0])).max() < 15


def test_a_delay_that_keeps_growing_is_refused():
    stream = Stream(30, jitter_s=0.001, stamps="arrival")
    stream.sent_s += 0.002 * np.maximum(stream.sent_s - 8, 0)
    pulses, player = run(stream)
    assert abs(errors_deg(pulses)).max() < 15
    assert player.state.fault == Fault.STREAM_TIMING


@pytest.mark.parametrize(
    ("rate_hz", "jitter_s"), [(1000, 0.01), (500, 0.015), (250, 0.02), (250, 0.06)]
)
def test_one_lost_chunk_does_not_hide_in_the_jitter(rate_hz, jitter_s):
    config = config_with(estimator="wiener", refractory_s=0.1, safety={"min_interval_s": 0.1})
    for seed in range(10):
        stream = Stream(14, rate_hz, 10, jitter_s, "arrival", seed=seed)
        stream.kept[len(stream.kept) // 2 + seed] = False
        pulses, _ = run(stream, config)
        assert count_between(pulses, 0, 7) and count_between(pulses, 8, 14)
        assert abs(errors_deg(pulses)).max() < 30 + 500 * jitter_s  # jitter blurs the line too


def test_a_step_while_the_timing_is_first_learned():
    for seed in range(20):
        stream = Stream(9, jitter_s=0.001, seed=seed)
        stream.lose(0.6, 0.03)
        stream.stamp_error_s[stream.chunks(0.3 + seed / 10)] = -0.03
        assert not (abs(errors_deg(run(stream)[0])) > 10).any()


@pytest.mark.parametrize("from_s", [0, 5])
@pytest.mark.parametrize("scatter_s", [0.001, 0.003, 0.01])
def test_stamps_that_scatter_both_ways(from_s, scatter_s):
    stream = Stream(30, jitter_s=0.001)
    during = stream.chunks(from_s)
    stream.stamp_error_s[during] = np.random.default_rng(0).normal(0, scatter_s, during.sum())
    pulses, _ = run(stream)
    assert count_between(pulses, 10, 30) > 30
    assert abs(errors_deg(pulses)).max() < 25


def test_a_connector_that_wakes_on_a_coarse_timer():
    stream = Stream(40, rate_hz=1000, chunk=10, stamps="arrival")
    stream.sent_s = np.ceil(stream.sent_s / 0.015625) * 0.015625
    pulses, _ = run(stream)
    assert len(pulses) > 90 and abs(errors_deg(pulses)).max() < 15


def test_stamps_a_little_ahead_of_their_arrival():
    stream = Stream(10, rate_hz=1000, chunk=1)
    stream.stamp_error_s += 0.0015
    pulses, _ = run(stream)
    assert len(pulses) > 25 and abs(errors_deg(pulses)).max() < 2


def test_brief_stalls_cost_only_their_own_time():
    stream = Stream(20, stamps="arrival", jitter_s=0.001)
    for second in range(2, 20):
        stream.hold_back(second, 0.12)
    assert len(run(stream)[0]) > 50


@pytest.mark.parametrize(("max_age_ms", "fires"), [(150, True), (60, False)])
def test_a_samples_age_counts_from_its_stamp(max_age_ms, fires):
    stream = Stream(5)
    stream.transit_s += 0.08
    safety = {"min_interval_s": 0.2, "max_sample_age_ms": max_age_ms}
    assert (len(run(stream, config_with(safety=safety))[0]) > 0) == fires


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


@pytest.mark.parametrize(("lost_s", "gaps"), [(0, 0), (0.08, 1)])
def test_sawtooth_stamps_are_no_gaps_and_hide_none(lost_s, gaps):
    stream = Stream(30, rate_hz=250, chunk=10, stamps="arrival")
    teeth = [np.arange(20 if number % 25 == 12 else 12) for number in range(70)]
    stream.sent_s = stream.sent_s + 0.04 - 0.002 * np.concatenate(teeth)[: len(stream.sent_s)]
    stream.lose(14, lost_s)
    assert run(stream)[1].state.inputs[0].clock.gaps == gaps


def test_a_backlog_just_as_the_timing_is_learned_does_not_blind_it_to_wrong_stamps():
    stream = Stream(6, rate_hz=250, chunk=1, stamps="arrival")
    stream.hold_back(0.955, 0.51, catch_up=3)
    stream.stamp_error_s[stream.chunks(2.57, 0.05)] -= 0.0145
    pulses, _ = run(stream)
    assert len(pulses) > 5 and abs(errors_deg(pulses)).max() < 5
