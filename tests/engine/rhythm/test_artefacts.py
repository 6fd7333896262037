import numpy as np
import pytest

from eegtrigd.engine.holds import Hold
from eegtrigd.replay.player import pulses_for
from tests.engine.virtual_rig import LABELS, Stream, config_with, count_between, errors_deg, run


def faint_noise(values):
    return values[0] + 0.2 * np.random.default_rng(0).standard_normal(len(values))


@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize(
    ("corrupt", "noticed_within_s", "reason"),
    [
        (lambda values: np.nan, 0.011, "not_a_number"),
        (lambda values: -np.inf, 0.011, "not_a_number"),
        (lambda values: 400_000, 0.011, "saturated"),
        (lambda values: 1e38, 0.011, "saturated"),
        (lambda values: 0, 0.25, "flat"),
        (faint_noise, 0.25, "flat"),
        (lambda values: values + 900 * np.cos(np.arange(len(values)) / 9), 0.011, "artefact"),
    ],
)
def test_bad_signal_holds_pulses_until_settled(column, corrupt, noticed_within_s, reason):
    stream = Stream(8)
    during = stream.samples(3.83, 1)
    stream.data_uv[during, column] = corrupt(stream.data_uv[during, column])
    pulses, player = run(stream)
    assert count_between(pulses, 3.83 + noticed_within_s, 4.83 + 0.5) == 0
    assert count_between(pulses, 5, 6.5) > 0
    assert abs(errors_deg(pulses)).max() < 5
    assert player.withheld()[reason] >= 5


@pytest.mark.parametrize("seconds", [0.002, 0.02, 3])
def test_a_pop_within_the_amplitude_limits_is_caught_by_its_steepness(seconds):
    stream = Stream(8)
    stream.data_uv[stream.samples(3.83, seconds), 0] += 45
    pulses, _ = run(stream, config_with(estimator="wiener"))
    assert count_between(pulses, 3.841, 4.4) == 0 < count_between(pulses, 4.4, 6)


def test_a_channel_outside_the_montage_does_not_matter():
    stream = Stream(5)
    stream.data_uv[:, 4] = np.nan
    assert len(run(stream)[0]) == len(run(Stream(5))[0]) > 10


def test_an_offset_that_moves_for_good_only_pauses():
    stream = Stream(8)
    stream.data_uv[stream.samples(3, 9), 1] += 20_000
    pulses, _ = run(stream)
    assert count_between(pulses, 3.011, 3.8) == 0
    assert count_between(pulses, 4, 8) > 10


def test_a_pulses_artefact_changes_nothing_at_all():
    config = config_with(refractory_s=1, power_threshold={"percentile": 5, "track_s": 5})
    clean, clean_player = run(Stream(20), config)
    stream = Stream(20)
    for landed_s in clean.landed_s:
        after_s = stream.taken_s - landed_s
        tail = (after_s > 0) & (after_s < 0.24)
        stream.data_uv[tail, 0] += np.minimum(4e5, 5e6 * np.exp(-after_s[tail] / 0.03))
    with_artefacts, player = run(stream, config)
    assert len(clean) > 8
    assert with_artefacts.landed_s.tolist() == clean.landed_s.tolist()
    assert with_artefacts.amplitude_uv.tolist() == clean.amplitude_uv.tolist()
    assert player.state.lower_uv == clean_player.state.lower_uv


def test_real_samples_outweigh_the_blanked_ones_before_the_next_pulse():
    pulses, _ = run(Stream(6), config_with(artefacts={"blank_ms": 240}))
    assert len(pulses) > 5 and np.diff(pulses.landed_s).min() > 0.48


def test_an_artefact_that_outlasts_the_blanking_is_caught():
    first_s = run(Stream(6))[0].landed_s[0]
    stream = Stream(6)
    after_s = stream.taken_s - first_s
    stream.data_uv[after_s > 0, 0] += 5000 * np.exp(-after_s[after_s > 0] / 0.1)
    pulses, player = run(stream)
    assert pulses.landed_s[1] > first_s + 1
    assert abs(errors_deg(pulses)).max() < 10
    assert player.withheld()[Hold.ARTEFACT.name.lower()] > 0


@pytest.mark.parametrize("rate_hz", [125, 256, 1000, 2048, 10_000])
def test_mains_and_what_would_alias_leave_the_phase_alone(rate_hz):
    times_s = np.arange(8 * rate_hz) / rate_hz
    data_uv = np.random.default_rng(0).normal(0, 0.2, (len(times_s), len(LABELS)))
    data_uv[:, 0] += 20 * np.cos(2 * np.pi * 10 * times_s) + 40 * np.sin(2 * np.pi * 50 * times_s)
    if rate_hz > 1000:
        working_hz = rate_hz / np.ceil(rate_hz / 1000)
        data_uv[:, 0] += 40 * np.sin(2 * np.pi * (working_hz + 10) * times_s)
    pulses = pulses_for(config_with(refractory_s=1), data_uv, LABELS, rate_hz)
    assert len(pulses) > 5
    assert abs(errors_deg(pulses)).max() < 1
