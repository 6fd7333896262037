import tracemalloc

import numpy as np
import pytest

from eegtrigd.sources.stamps import SampleTimes, StampFile, find_gaps

RATE_HZ = 250


def stamps_on_arrival(seed, jitter_s):
    """Chunks of 10 from an amplifier that runs 0.1 % fast, each stamped late."""
    late_s = np.random.default_rng(seed).uniform(0, jitter_s, 1500)
    return 1.7e9 + np.arange(15_000) / (RATE_HZ * 1.001) + np.repeat(late_s, 10)


@pytest.mark.parametrize("seed", range(5))
def test_jitter_and_a_backlog_are_not_gaps(seed):
    stamps_s = stamps_on_arrival(seed, 0.02)
    stamps_s[5000:5200] = stamps_s[5200]
    stamps_s[-10:] += 0.1
    assert find_gaps(stamps_s, RATE_HZ) == []


@pytest.mark.parametrize("seed", range(5))
def test_lost_chunks_are_found_under_jitter(seed):
    stamps_s = np.delete(stamps_on_arrival(seed, 0.01), np.r_[3000:3010, 9010:10_010])
    samples, lost_s = zip(*find_gaps(stamps_s, RATE_HZ), strict=True)
    assert samples == (3000, 9000)
    assert lost_s == pytest.approx((0.04, 4), abs=0.02)


def test_one_lost_sample_is_found_in_exact_stamps():
    stamps_s = np.delete(np.arange(5000) / RATE_HZ, 1234)
    assert find_gaps(stamps_s, RATE_HZ) == [(1234, pytest.approx(0.004))]


def sawtooth(seed):
    """Each chunk is 7 ms less late than the last, and now and then for much longer than usual."""
    lengths = np.random.default_rng(seed).choice([12, 16, 20], 130, p=[0.92, 0.04, 0.04])
    late_s = 0.15 - 0.007 * np.concatenate([np.arange(length) for length in lengths])
    return np.arange(15_000) / RATE_HZ + np.repeat(late_s, 10)[:15_000]


@pytest.mark.parametrize("seed", range(10))
def test_sawtooth_stamps_are_no_gaps_and_hide_none(seed):
    assert find_gaps(sawtooth(seed), RATE_HZ) == []
    ((sample, lost_s),) = find_gaps(np.delete(sawtooth(seed), np.r_[7000:7250]), RATE_HZ)
    assert (sample, lost_s) == (7000, pytest.approx(1, abs=0.1))


def test_a_backlog_of_many_seconds_is_no_gap():
    stamps_s = stamps_on_arrival(0, 0.002)
    stamps_s[5000:7500] += np.linspace(0.5, 0, 2500)
    assert find_gaps(stamps_s, RATE_HZ) == []


@pytest.mark.parametrize("jitter_s", [0, 0.003])
def test_frequent_gaps_are_not_another_rate(jitter_s):
    stamps_s = stamps_on_arrival(0, jitter_s).reshape(-1, 300)[:, :250].ravel()
    assert [sample for sample, _ in find_gaps(stamps_s, RATE_HZ)][:48] == [*range(250, 12_250, 250)]


def test_gaps_at_either_end_are_found():
    stamps_s = np.delete(stamps_on_arrival(0, 0.003), np.r_[50:100, 14_000:14_950])
    assert [sample for sample, _ in find_gaps(stamps_s, RATE_HZ)] == [50, 13_950]


@pytest.mark.parametrize("back_s", [0.5, 20, 4000])
def test_stamps_that_start_again_are_a_gap_and_later_gaps_are_still_found(back_s):
    stamps_s = 5000 + np.arange(60 * RATE_HZ) / RATE_HZ
    stamps_s[20 * RATE_HZ :] -= back_s
    stamps_s[55 * RATE_HZ :] += 0.1
    times = SampleTimes(stamps_s, RATE_HZ)
    assert times.gaps == [(20 * RATE_HZ, 0), (55 * RATE_HZ, pytest.approx(0.1))]
    samples, exists = times.nearest(stamps_s[[10, 20 * RATE_HZ - 10, 50 * RATE_HZ]])
    assert list(exists) == [back_s != 20, back_s == 4000, True]  # the others came twice
    assert samples[2] == 50 * RATE_HZ


def test_stamps_that_dip_and_come_back_are_no_restart():
    stamps_s = 5000 + np.arange(60 * RATE_HZ) / RATE_HZ
    stamps_s[1000] = 0
    stamps_s[5000:5300] -= 3
    assert SampleTimes(stamps_s, RATE_HZ).restarts == []


def test_a_long_file_is_searched_in_windows_and_gives_each_gap_once(tmp_path):
    random, count = np.random.default_rng(0), 3_000_000
    true_s = np.arange(count) / 1000 * (1 + 5e-5)
    gaps = [5000, 299_990, 600_000, 900_010, count - 40_000]
    for sample in gaps:
        true_s[sample:] += 0.05
    (true_s + random.uniform(0, 0.002, count)).tofile(tmp_path / "stamps")
    tracemalloc.start()
    times = SampleTimes(StampFile(tmp_path / "stamps", count), 1000)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [sample for sample, _ in times.gaps] == pytest.approx(gaps, abs=3)
    checked = np.arange(7, count, 100_003)
    assert times.time_s(checked) == pytest.approx(true_s[checked], abs=1e-4)
    assert peak_bytes < 8 * count
