import math

import numpy as np
import pytest

from eegtrigd.config.protection import Emg
from eegtrigd.outcome.mep import BEFORE_S, context_s, measure_mep

EMG = Emg(channels=["APB"])


def muscle(size_uv, rate_hz=1000, before_s=BEFORE_S, seed=0):
    since_s = np.arange(round((before_s + 0.06) * rate_hz)) / rate_hz - before_s
    noise_uv = np.random.default_rng(seed).normal(0, 1.5 * np.sqrt(rate_hz / 1000), since_s.size)
    wave = np.sin(2 * np.pi * ((since_s - 0.022) / 0.016).clip(0, 1)) / 2
    return since_s, 4000 + noise_uv + size_uv * wave


def decay(since_s, time_s):
    return (since_s >= 0) * np.exp(-since_s.clip(0) / time_s)


def hum(since_s, hz):
    return 100 * np.cos(2 * np.pi * hz * since_s) + 30 * np.sin(6 * np.pi * hz * since_s)


NUISANCES = {
    "none": np.zeros_like,
    "decay": lambda t: 2000 * decay(t, 0.03),
    "two decays": lambda t: 3000 * decay(t, 0.004) - 500 * decay(t, 0.04),
    "clipping": lambda t: 500 * decay(t, 0.02) + 2e5 * ((t >= 0) & (t < 0.008)),
    "50 Hz": lambda t: hum(t, 50.2),
    "60 Hz": lambda t: hum(t, 59.9),
}


@pytest.mark.parametrize("rate_hz", [1000, 20_000])
@pytest.mark.parametrize("size_uv", [50, 3000])
@pytest.mark.parametrize("nuisance", NUISANCES)
def test_only_the_response_is_measured(nuisance, size_uv, rate_hz):
    since_s, emg_uv = muscle(size_uv, rate_hz)
    mep = measure_mep(emg_uv + NUISANCES[nuisance](since_s), rate_hz, BEFORE_S * rate_hz, EMG, None)
    assert mep.size_uv == pytest.approx(size_uv, abs=7, rel=0.03)
    assert mep.at_rest


def test_it_waits_for_the_end_of_the_window_and_no_longer():
    _, emg_uv = muscle(200)
    assert measure_mep(emg_uv[:300], 1000, 250, EMG, 50) is None
    assert measure_mep(emg_uv[:301], 1000, 250, EMG, 50) == measure_mep(emg_uv, 1000, 250, EMG, 50)


@pytest.mark.parametrize(
    ("rows", "value"),
    [(slice(270, 271), np.nan), (slice(200, 201), np.inf), (slice(250, 310), 9e4)],
)
def test_unsound_data_have_no_size(rows, value):
    _, emg_uv = muscle(200)
    emg_uv[rows] = value
    mep = measure_mep(emg_uv, 1000, 250, EMG, 50)
    assert math.isnan(mep.size_uv)
    assert not mep.at_rest


def test_rest_is_judged_over_hold_ms_and_before_a_train():
    long = Emg(channels=["APB"], hold_ms=500)
    _, emg_uv = muscle(200, before_s=context_s(long))
    at = 1000 * context_s(long)
    emg_uv[round(at) - 450] += 100
    assert measure_mep(emg_uv, 1000, at, EMG, 50).at_rest
    assert measure_mep(emg_uv, 1000, at, long, 50).background_uv == pytest.approx(100, abs=8)
    emg_uv[round(at) - 20] += 2000
    assert not measure_mep(emg_uv, 1000, at, EMG, 50).at_rest
    assert measure_mep(emg_uv, 1000, at, EMG, 50, first_stimulus_at=at - 20).at_rest


@pytest.mark.parametrize("rate_hz", [1000, 5000])
def test_the_noise_is_the_size_that_a_pulse_with_no_response_would_get(rate_hz):
    meps = []
    for seed in range(30):
        _, emg_uv = muscle(0, rate_hz, seed=seed)
        meps.append(measure_mep(8 * emg_uv, rate_hz, BEFORE_S * rate_hz, EMG, 50))
    sizes_uv, noises_uv = np.transpose([(mep.size_uv, mep.noise_uv) for mep in meps])
    assert np.median(noises_uv) == pytest.approx(np.median(sizes_uv), rel=0.15)
