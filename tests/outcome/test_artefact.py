import math

import numpy as np
import pytest
from scipy import signal

from eegtrigd.benchmarks import artefacts
from eegtrigd.benchmarks.artefacts import error_s
from eegtrigd.outcome.artefact_search import AFTER_S, BEFORE_S, SEARCH_S
from eegtrigd.outcome.stimulus_finder import artefact_columns, find_artefact, find_trigger

WRITE = 350  # at 1 kHz
GAINS = np.array([1, -0.7, 0.5, 0.9, -0.4, 0.6])


def eeg(rate_hz=1000, seed=0, channels=6):
    random = np.random.default_rng(seed)
    times_s = np.arange(round((BEFORE_S + AFTER_S) * rate_hz))[:, None] / rate_hz
    rhythm_uv = 20 * np.cos(2 * np.pi * 10 * times_s + random.uniform(0, 7, channels))
    return rhythm_uv + random.normal(0, 2, rhythm_uv.shape) + random.normal(0, 9000, channels)


def with_pulses(*rows, size_uv=3000, decay_rows=2, gains=GAINS):
    data_uv = eeg()
    for row in rows:
        data_uv[row:] += np.outer(size_uv * np.exp(-np.arange(700 - row) / decay_rows), gains)
    return data_uv


def delay_ms(data_uv, write_at=WRITE, *others, find=find_artefact, **named):
    return 1000 * find(data_uv, 1000, write_at, *others, **named).delay_s


def is_unknown(evidence):
    return not evidence.found and not evidence.absent


def errors_ms(shape, rate_hz, count):
    random = np.random.default_rng(1)
    return 1000 * np.array([error_s(shape, eeg(rate_hz, n), rate_hz, random) for n in range(count)])


@pytest.mark.parametrize("rate_hz", [250, 1000, 5000, 20_000])
@pytest.mark.parametrize("shape", artefacts.ARTEFACTS[:-1])
def test_each_kind_of_artefact_is_timed(shape, rate_hz):
    timed = np.abs(errors_ms(shape, rate_hz, 30)) <= max(1, 1000 / rate_hz)
    assert timed.mean() > (0.8 if rate_hz == 250 else 0.95)  # a brief one can fall between samples


@pytest.mark.parametrize("rate_hz", [250, 1000, 5000])
@pytest.mark.parametrize("shape", artefacts.DISTURBANCES)
def test_nothing_else_is_taken_for_a_pulse(shape, rate_hz):
    assert np.isnan(errors_ms(shape, rate_hz, 40)).all()


def test_sampling_does_not_bias_the_delay():
    assert abs(errors_ms(artefacts.clipped, 250, 200).mean()) < 0.25


def test_early_ringing_is_not_the_onset():
    errors = errors_ms(artefacts.linear_phase, 1000, 60)
    assert abs(np.nanmedian(errors)) < 0.5
    assert (np.abs(errors) <= 1).mean() > 0.8


@pytest.mark.parametrize("shape", [*artefacts.ARTEFACTS, *artefacts.DISTURBANCES])
@pytest.mark.parametrize("rate_hz", [250, 2500])
def test_an_early_answer_is_the_final_one(shape, rate_hz):
    random, write_at = np.random.default_rng(2), BEFORE_S * rate_hz
    for delay_s in (0.003, 0.19):
        data_uv = eeg(rate_hz)
        shape(data_uv, rate_hz, write_at + delay_s * rate_hz, random)
        final = find_artefact(data_uv, rate_hz, write_at)
        for stop in range(int(write_at), len(data_uv), 1 + rate_hz // 200):
            early = find_artefact(data_uv[:stop], rate_hz, write_at)
            assert is_unknown(early) or repr(early) == repr(final)


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_strong_mains_does_not_blur_the_onset(mains_hz):
    hum_uv = 500 * np.cos(2 * np.pi * mains_hz * np.arange(700) / 1000)[:, None]
    for row in range(380, 400, 2):
        data_uv = with_pulses(row + 1) + hum_uv
        data_uv[row] += 200 * GAINS  # its first sample is no larger than the mains' steps
        assert delay_ms(data_uv) == row - WRITE - 0.5
    assert find_artefact(eeg() + hum_uv, 1000, WRITE).absent


def test_a_filtered_step_is_timed_at_its_middle():
    taps = signal.firwin(41, 0.7)[:, None]
    data_uv = with_pulses(380, size_uv=50_000, decay_rows=20) - eeg()
    assert delay_ms(signal.convolve(data_uv, taps, "same") + eeg()) == pytest.approx(29.5, abs=0.2)


def test_it_answers_soon():
    assert delay_ms(with_pulses(370)[:400]) == 19.5
    assert is_unknown(find_artefact(eeg()[: WRITE + round(1000 * SEARCH_S) - 1], 1000, WRITE))
    assert find_artefact(eeg()[: WRITE + round(1000 * SEARCH_S) + 5], 1000, WRITE).absent


@pytest.mark.parametrize(("row", "found"), [(340, False), (350, True), (550, True), (560, False)])
def test_only_the_search_window_counts(row, found):
    assert find_artefact(with_pulses(row), 1000, WRITE).found == found


def test_other_kinds_of_channel_change_nothing():
    rows = np.arange(700)
    others = np.column_stack(
        [rows * np.nan, rows * 0, rows % 180, 5e5 * (rows // 7 % 2), *[5e6 * (rows >= 360)] * 4]
    )
    assert delay_ms(np.hstack([with_pulses(380), others])) == 29.5
    assert find_artefact(np.hstack([eeg(), others]), 1000, WRITE).absent
    assert is_unknown(find_artefact(others, 1000, WRITE))


@pytest.mark.parametrize("filling", [np.nan, np.inf, 0, "repeats"])
def test_a_dropout_may_hide_the_pulse(filling):
    data_uv = with_pulses(480)  # the recharge, perhaps
    data_uv[360:420] = data_uv[359] if filling == "repeats" else filling
    assert is_unknown(find_artefact(data_uv, 1000, WRITE))


def test_a_dropout_before_the_write_does_no_harm():
    data_uv = with_pulses(380)
    data_uv[300:310] = np.nan
    assert delay_ms(data_uv) == 29.5


def test_an_artefact_is_found_after_a_lesser_disturbance():
    data_uv = with_pulses(450)
    data_uv[360:] += 200 * GAINS
    assert delay_ms(data_uv) == 99.5


def test_an_artefact_may_be_alike_in_all_channels_or_decay_slowly():
    assert delay_ms(with_pulses(380, decay_rows=15, gains=np.ones(6))) == 29.5
    assert delay_ms(with_pulses(380, decay_rows=500)) == 29.5


def test_a_single_channel_needs_a_large_artefact():
    assert delay_ms(with_pulses(380)[:, :1]) == 29.5
    assert math.isnan(delay_ms(with_pulses(380, size_uv=800)[:, :1]))


@pytest.mark.parametrize("delay", [4, 33, 150])
@pytest.mark.parametrize("missed", [None, 1, 2])
def test_each_pulse_of_a_train_has_its_own_artefact(delay, missed):
    writes = [310, 330, 350, 370]
    data_uv = with_pulses(*(at + delay for n, at in enumerate(writes) if n != missed))
    for n, at in enumerate(writes):
        evidence = find_artefact(data_uv, 1000, at, writes[:n])
        assert evidence.absent if n == missed else 1000 * evidence.delay_s == delay - 0.5


def test_a_missed_first_pulse_does_not_take_the_seconds_artefact():
    data_uv = with_pulses(380)
    assert math.isnan(delay_ms(data_uv, 350, [], 0.01, later_writes=[370]))
    assert delay_ms(data_uv, 370, [350], 0.01) == 9.5


def test_deep_in_a_long_train_the_expected_delay_decides():
    writes = list(range(-200, 351, 50))
    data_uv = with_pulses(*(at + 70 for at in writes if at > -70))
    assert delay_ms(data_uv, WRITE, writes[:-1], 0.06) == 69.5
    assert math.isnan(delay_ms(data_uv, WRITE, writes[:-1]))


def test_odd_input_is_unknown_or_refused():
    for write_at in (-5, 0, 3, 699, 5000, math.nan):
        assert is_unknown(find_artefact(eeg(), 1000, write_at))
        assert is_unknown(find_trigger(np.zeros(700), 1000, write_at))
    assert is_unknown(find_artefact(np.empty((700, 0)), 1000, WRITE))
    assert delay_ms(with_pulses(380).astype(np.int32)) == 29.5
    with pytest.raises(ValueError, match="samples, channels"):
        find_artefact(np.zeros(700), 1000, WRITE)


def test_columns_are_the_montage_and_a_spread_of_other_eeg():
    labels = [f"E{n}" for n in range(60)] + ["APB", "Status", "VEOG", "EMG 1"]
    columns = artefact_columns(labels, [7, 8, 9], [60])
    assert len(columns) == 16
    assert {7, 8, 9} < set(columns)
    assert max(columns) > 50
    assert artefact_columns(labels[58:], [0], [2]) == [0, 1]


@pytest.mark.parametrize(
    ("idle", "active", "noise"), [(0, 1, 0), (255, 254, 0), (0, 5e6, 900), (5, 0, 0.01)]
)
def test_a_trigger_line_is_timed(idle, active, noise):
    line = idle + np.random.default_rng(0).normal(0, noise, 700)
    assert find_trigger(line, 1000, WRITE).absent
    for row in (320, 380, 400):
        line[row : row + 5] += active - idle
    found_ms = delay_ms(line[:, None], WRITE, [290], find=find_trigger)
    assert found_ms == pytest.approx(29.5, abs=0.05)
    assert is_unknown(find_trigger(line[:378], 1000, WRITE, [290]))


def test_a_filtered_trigger_is_timed_at_its_edge():
    line = 5000.0 * (np.abs(np.arange(700) - 389.5) < 10)
    line = np.convolve(line, signal.firwin(31, 0.7), "same")
    assert delay_ms(line, find=find_trigger) == pytest.approx(29.5, abs=0.2)


def test_a_trigger_lines_last_bit_and_gaps_are_no_pulses():
    line = np.zeros(700)
    line[380] = 0.1
    assert find_trigger(line, 1000, WRITE).absent
    line[400] = np.nan
    assert is_unknown(find_trigger(line, 1000, WRITE))
