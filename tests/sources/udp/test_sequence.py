"""Lost, repeated, swapped, damaged and foreign packets, for both amplifiers."""

import subprocess
import sys

import numpy as np
import pytest

from eegtrigd.benchmarks.fuzz_packets import AMPLIFIER
from tests.sources.udp.measurement import BOOT_S, RATE_HZ, Measurement


@pytest.fixture(params=["neurone", "turbolink"])
def run(request):
    return Measurement(request.param)


@pytest.mark.parametrize("packets", [1, 43])
def test_exactly_the_lost_samples_are_nan(run, packets):
    for _ in range(packets):
        run.next_packet()
    run.play(0.1)
    assert run.missing() == list(range(3000, 3000 + packets * run.bundles))
    assert run.link.source.lost_samples == packets * run.bundles


def test_a_long_loss_is_an_exact_jump_in_the_stamps(run):
    run.next += 7000
    run.play(0.1)
    assert [sample.values[0] for sample in run.samples[2999:3001]] == [2999, 10_000]
    assert run.samples[3000].stamp_s == pytest.approx(BOOT_S + 10, abs=1e-6)
    assert run.link.source.lost_samples == 7000


def test_packets_that_waited_through_a_long_stall_count_as_lost(run):
    run.play(0.1, waited_s=5)
    run.play(0.1, waited_s=3)
    assert run.missing() == list(range(3000, 3100))


def test_repeated_packets_are_dropped(run):
    for _ in range(200):
        for packet in [run.next_packet()] * 2 + [run.packet(0)]:
            run.send(packet)
            assert run.link.source.lost_samples == 0
    assert run.missing() == []


def test_the_late_one_of_two_swapped_packets_counts_as_lost(run):
    late, early = run.next_packet(), run.next_packet()
    run.send(early)
    run.send(late)
    run.play(0.1)
    assert run.missing() == list(range(3000, 3000 + run.bundles))


@pytest.mark.parametrize("damage", [lambda p: p[:-1], lambda p: p + b"\0", lambda p: b"\7" + p[1:]])
def test_a_cut_padded_or_unknown_packet_counts_as_lost(run, damage):
    run.send(damage(run.next_packet()))
    run.send(b"")
    run.play(0.1)
    assert run.missing() == list(range(3000, 3000 + run.bundles))


@pytest.mark.parametrize("other", [AMPLIFIER + 1, AMPLIFIER + (1 << 32)], ids=["host", "port"])
def test_another_senders_packets_are_ignored(run, other):
    for _ in range(200):
        packet = run.next_packet()
        run.send(packet[:28] + bytes(len(packet) - 28), sender=other)
        run.send(packet)
    assert run.missing() == []


@pytest.mark.parametrize("ahead", [20, 2**20, 2**31 - 4000])
def test_an_index_from_the_future_moves_nothing(run, ahead):
    run.send(run.packet(run.next + ahead))
    run.play(0.1)
    assert run.missing() == []


@pytest.mark.parametrize("first", [-3000, 50_000], ids=["from zero", "from further on"])
def test_a_restart_is_a_lasting_fault_even_with_no_packet_that_says_so(run, first):
    run.first = first
    run.play(0.2)
    assert run.link.is_lost and "restarted" in run.link.source.why_lost()
    run.first = 0
    run.play(0.1)
    assert run.link.is_lost and len(run.samples) == 3000


def test_a_turbolinks_counter_may_wrap():
    assert Measurement("turbolink", first=2**32 - 1500).missing() == []


def test_a_lasting_delay_does_not_move_the_stamps():
    run = Measurement()
    for _ in range(4000):
        packet = run.next_packet()
        run.samples += run.link.deliver(packet, run.now_s() + 0.03)
    assert run.missing() == []


@pytest.mark.parametrize(("drift", "backlog_s"), [(0, 0), (3e-4, 0), (-3e-4, 0), (0, 1.5)])
def test_stamps_follow_the_crystal_through_jitter(drift, backlog_s):
    run, random = Measurement(), np.random.default_rng(0)
    run.link.source.flush()
    taken_s = 2000 + np.arange(20_000) / RATE_HZ * (1 + drift)
    delays_s = random.exponential(0.0005, 2000) + 0.02 * (taken_s[::10] < 2000 + backlog_s)
    samples = [
        sample
        for number, arrived_s in enumerate(np.maximum.accumulate(taken_s[9::10] + delays_s))
        for sample in run.link.deliver(run.packet(10 * number), arrived_s)
    ]
    errors_s = [sample.stamp_s for sample in samples] - taken_s
    assert np.abs(errors_s[4000:]).max() < 0.0001


def test_a_delay_that_shrinks_at_the_start_is_not_kept_as_the_crystals_rate():
    run = Measurement()
    run.link.source.flush()
    for number in range(1500):
        taken_s = 2000 + (10 * number + 9) / RATE_HZ
        delay_s = max(0.0028 * (2005 - taken_s), 0)
        samples = run.link.deliver(run.packet(10 * number), taken_s + delay_s)
    assert samples[-1].stamp_s == pytest.approx(taken_s, abs=1e-5)


def test_no_stamp_is_later_than_its_arrival(run):
    run.next += 5000
    samples = run.link.deliver(run.next_packet(), run.now_s() - 0.004)
    assert samples and all(sample.stamp_s <= sample.arrived_s for sample in samples)


def test_no_kernel_reads_past_a_damaged_packet():
    command = [sys.executable, "-m", "eegtrigd.benchmarks.fuzz_packets", "--links", "15"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("15 links; no fault") == 2
