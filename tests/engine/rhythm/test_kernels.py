"""Each of the engine's kernels against plain NumPy or SciPy."""

import numpy as np
import pytest
from scipy import signal

from eegtrigd.engine.rhythm import prefilter
from eegtrigd.engine.rhythm.power import (
    RecentPower,
    add_power,
    recent_percentile_uv,
    set_up_recent_power,
)
from eegtrigd.engine.rhythm.trace import trace
from eegtrigd.engine.rhythm.tracker import Bridge, repeat_last_cycle, set_up_bridge, store_sample
from eegtrigd.engine.rhythm.tracker_setup import estimator_setup, uncalibrated_fit
from eegtrigd.estimators.interface import Sample
from tests.engine.virtual_rig import LABELS, config_with


def noise_uv(rate_hz, seconds=3):
    samples = np.random.default_rng(0).normal(100, 5, (seconds * rate_hz, len(LABELS)))
    return samples.astype(np.float32).astype(float)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (prefilter.butterworth(8, 300, 5000, high=False), signal.butter(8, 300, fs=5000)),
        (prefilter.butterworth(2, 10, 5000, high=True), signal.butter(2, 10, "high", fs=5000)),
        ([prefilter.dc_blocker(4, 5000)], signal.butter(1, 4, "high", fs=5000)),
        ([prefilter.notch(50, 4, 5000)], signal.iirnotch(50, 50 / 4, fs=5000)),
    ],
)
def test_filter_designs(ours, theirs):
    frequencies_hz = np.linspace(1, 2400, 300)
    expected = signal.freqz(*theirs, worN=frequencies_hz, fs=5000)[1]
    np.testing.assert_allclose(prefilter.response(ours, frequencies_hz, 5000), expected, atol=1e-6)


@pytest.mark.parametrize("rate_hz", [250, 5000])
def test_montage_prefilter_and_decimation(rate_hz):
    config, data_uv = config_with(mains_hz=50), noise_uv(rate_hz)
    result = trace(config, config, uncalibrated_fit(config), data_uv, LABELS, rate_hz)
    expected = data_uv[:, :3] @ [1, -0.5, -0.5]
    expected, working_hz = expected - expected[0], min(rate_hz, 1000)
    if rate_hz > 1000:
        expected = signal.sosfilt(signal.butter(8, 300, fs=rate_hz, output="sos"), expected)[::5]
    expected = signal.lfilter(*signal.butter(1, 1, "high", fs=working_hz), expected)
    for hz in range(50, min(201, working_hz // 2), 50):
        expected = signal.lfilter(*signal.iirnotch(hz, hz / 4, fs=working_hz), expected)
    np.testing.assert_allclose(result.inputs_uv[:, 0], expected, atol=1e-6)


def test_no_notch_is_put_inside_the_band():
    config = config_with(band_hz=[40, 70])
    response = estimator_setup(config, config, uncalibrated_fit(config), 1000).prefilter_response
    assert abs(response(np.array([50.0, 60.0]))).min() > 0.99


def test_band_power_is_a_hann_transform():
    config = config_with(band_hz=[8, 13])
    result = trace(config, config, uncalibrated_fit(config), noise_uv(500), LABELS, 500)
    for end in (250, 777, 1500):
        window = result.inputs_uv[end - 250 : end, 0][::-1] * signal.windows.hann(250, sym=False)
        energy = (abs(np.fft.rfft(window)[4:7]) ** 2).sum()
        assert result.band_power_uv[end - 1] == pytest.approx(np.sqrt(energy * 32 / 3) / 250)


def test_recent_percentiles_forget_what_is_older():
    recent = RecentPower.new()
    set_up_recent_power(recent, track_s=40, rate_hz=25)
    assert np.isnan(recent_percentile_uv(recent, 50.0))
    powers_uv = np.random.default_rng(0).rayleigh(np.repeat([50, 3], 1000))
    for power_uv in powers_uv:
        add_power(recent, power_uv)
    for percentile in (10.0, 50.0, 90.0):
        expected_uv = np.percentile(powers_uv[1000:], percentile)
        assert recent_percentile_uv(recent, percentile) == pytest.approx(expected_uv, rel=0.015)


def test_the_bridge_continues_a_rhythm_whose_period_is_no_whole_number():
    bridge, sample = Bridge.new(), Sample.new()
    set_up_bridge(bridge, 1, period_samples=94.3)
    tone_uv = 700 + 20 * np.cos(2 * np.pi * np.arange(500) / 94.3)
    for index, value_uv in enumerate(tone_uv):
        sample.inputs_uv[0] = value_uv if index < 200 else np.nan
        if index >= 200:
            repeat_last_cycle(bridge, sample)
        assert sample.inputs_uv[0] == pytest.approx(value_uv, abs=0.05)
        store_sample(bridge, sample)
