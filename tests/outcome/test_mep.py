import math

import numpy as np
import pytest
from scipy import signal

from eegtrigd.config.protection import Emg
from eegtrigd.outcome import mep as module
from eegtrigd.outcome.mep import BEFORE_S, context_s
from eegtrigd.outcome.mep_flaw_kinds import Flaw

EMG = Emg(channels=["APB"])


def measure_mep(*arguments, **keys):
    return module.measure_mep(*arguments, **keys)[0]


def measured(emg_uv, rate_hz, emg=EMG):
    return measure_mep(emg_uv, rate_hz, BEFORE_S * rate_hz, emg, None)


def muscle(size_uv, rate_hz=1000, before_s=BEFORE_S, seed=0, latency_s=0.022, length_s=0.016):
    since_s = np.arange(round((before_s + 0.11) * rate_hz)) / rate_hz - before_s
    noise_uv = np.random.default_rng(seed).normal(0, 1.5 * np.sqrt(rate_hz / 1000), since_s.size)
    wave = np.sin(2 * np.pi * ((since_s - latency_s) / length_s).clip(0, 1)) / 2
    return since_s, 4000 + noise_uv + size_uv * wave


def decay(since_s, time_s):
    return (since_s >= 0) * np.exp(-since_s.clip(0) / time_s)


def hum(since_s, hz):
    return 100 * np.cos(2 * np.pi * hz * since_s) + 30 * np.sin(6 * np.pi * hz * since_s)


def ringing(since_s, hz, time_s):
    return np.sin(2 * np.pi * hz * since_s) * decay(since_s, time_s)


def band_passed(since_s, high_pass_hz):
    """Return a spike of 4 uV s behind an amplifier's filters."""
    rate_hz = round(1 / (since_s[1] - since_s[0]))
    band = signal.butter(2, [high_pass_hz, 400], "band", fs=rate_hz, output="sos")
    return signal.sosfilt(band, 4 * rate_hz * (np.arange(since_s.size) == np.argmax(since_s >= 0)))


NUISANCES = {
    "ringing": lambda t: 1000 * ringing(t, 70, 0.007),
    "two ringings": lambda t: 900 * ringing(t, 110, 0.004) + 500 * ringing(t, 35, 0.009),
    "a band-pass": lambda t: band_passed(t, 30),
    "harmonics alone": lambda t: sum(
        60 / n * np.sin(n * 2 * np.pi * 50.08 * t + n) for n in range(2, 10)
    ),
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
    assert mep.size_uv == pytest.approx(size_uv, abs=16 if "ring" in nuisance else 7, rel=0.03)
    assert mep.at_rest
    if size_uv > 50 or "ring" not in nuisance:  # or else it may have shrunk to less than a response
        assert mep.latency_ms == pytest.approx(22, abs=4 if size_uv == 50 else 0.6)


@pytest.mark.parametrize("rate_hz", [1000, 5000])
@pytest.mark.parametrize("nuisance", NUISANCES)
def test_no_nuisance_passes_for_a_response(nuisance, rate_hz):
    since_s, emg_uv = muscle(0, rate_hz)
    mep = measured(emg_uv + NUISANCES[nuisance](since_s), rate_hz)
    assert mep.size_uv < 30 and math.isnan(mep.latency_ms)


def test_it_needs_the_window_and_reads_no_further_than_it_follows():
    _, emg_uv = muscle(200)
    assert measured(emg_uv[:300], 1000).flaw is Flaw.NO_SIGNAL
    assert measured(emg_uv[:301], 1000).size_uv == pytest.approx(200, rel=0.05)
    emg_uv[351:] += 5000
    assert measured(emg_uv, 1000) == measured(emg_uv[:351], 1000)


@pytest.mark.parametrize("rate_hz", [1000, 5000])
@pytest.mark.parametrize("size_uv", [60, 800])
@pytest.mark.parametrize("latency_s", [0.03, 0.044])
def test_a_response_that_outlasts_the_window_is_followed_to_its_end(latency_s, size_uv, rate_hz):
    _, emg_uv = muscle(size_uv, rate_hz, latency_s=latency_s, length_s=0.04)
    mep = measured(emg_uv, rate_hz)
    assert mep.size_uv == pytest.approx(size_uv, abs=10)
    assert mep.latency_ms == pytest.approx(1000 * latency_s, abs=1.5)


@pytest.mark.parametrize(
    ("shape", "window_ms"),
    [
        ({"latency_s": 0.07}, (60, 90)),
        ({"latency_s": 0.011}, (8, 40)),
        ({"latency_s": 0.045, "length_s": 0.06}, (15, 80)),
    ],
)
def test_a_response_outside_the_window_has_no_size_until_that_is_moved(shape, window_ms):
    _, emg_uv = muscle(400, 2000, **shape)
    emg_uv = np.r_[emg_uv, emg_uv[:200]]
    mep = measured(emg_uv, 2000)
    assert mep.flaw is Flaw.OUTSIDE_WINDOW and math.isnan(mep.size_uv)
    moved = Emg(channels=["APB"], mep_window_ms=window_ms)
    assert measured(emg_uv, 2000, moved).size_uv == pytest.approx(400, rel=0.03)


@pytest.mark.parametrize("size_uv", [0, 100])
def test_ringing_that_dwarfs_the_response_leaves_it_without_a_size(size_uv):
    since_s, emg_uv = muscle(size_uv, 2000)
    assert measured(emg_uv + 3000 * ringing(since_s, 60, 0.015), 2000).flaw is Flaw.ARTEFACT


@pytest.mark.parametrize("rate_hz", [1000, 2000, 20_000])
@pytest.mark.parametrize("limits_uv", [(-500, 500), (-9000, 700), (-850, 9000)])
@pytest.mark.parametrize("noise_after_uv", [0, 0.3])
def test_a_clipped_response_has_no_size(noise_after_uv, limits_uv, rate_hz):
    _, emg_uv = muscle(2000, rate_hz, length_s=0.022)
    noise_uv = np.random.default_rng(0).normal(0, noise_after_uv, emg_uv.size)
    mep = measured((emg_uv - 4000).clip(*limits_uv) + noise_uv, rate_hz)
    assert mep.flaw is Flaw.CLIPPED and math.isnan(mep.size_uv)


def test_one_sample_at_the_limit_shows_by_an_artefact_that_reached_it_too():
    _, emg_uv = muscle(2000, length_s=0.008)
    emg_uv[251] = 9000
    assert measured(emg_uv.clip(0, 4800), 1000).flaw is Flaw.CLIPPED
    assert measured(emg_uv.clip(0, 8000), 1000).flaw is None


@pytest.mark.parametrize("step_uv", [0.1, 1, 5])
def test_coarse_steps_are_no_clipping(step_uv):
    for seed in range(40):
        rate_hz = [1000, 5000][seed % 2]
        _, emg_uv = muscle(100 + 40 * seed, rate_hz, seed=seed, latency_s=0.0221 + seed / 10_000)
        assert measured(np.round(emg_uv / step_uv) * step_uv, rate_hz).flaw is None


@pytest.mark.parametrize(
    ("rows", "value"),
    [(slice(270, 271), np.nan), (slice(200, 201), np.inf), (slice(250, 310), 9e4)],
)
def test_lost_or_saturated_data_have_no_size(rows, value):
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


@pytest.mark.parametrize("rate_hz", [1000, 5000])
@pytest.mark.parametrize("fill", ["level", "straight"])
def test_samples_that_a_link_made_up_hide_no_response(fill, rate_hz):
    since_s, emg_uv = muscle(500, rate_hz)
    lost = (since_s > 0.02) & (since_s < 0.04)
    emg_uv[lost] = (
        4000 if fill == "level" else np.interp(since_s[lost], since_s[~lost], emg_uv[~lost])
    )
    assert measured(emg_uv.astype(np.float32).astype(float), rate_hz).flaw is Flaw.NO_SIGNAL


@pytest.mark.parametrize("rate_hz", [1000, 5000])
@pytest.mark.parametrize(
    ("latency_s", "window_ms", "spike_uv"),
    [(-0.003, (15, 50), 0), (0.003, (20, 50), 0), (0.022, (40, 70), 0), (0.022, (40, 70), 2000)],
)
def test_a_response_that_is_over_before_the_window_is_no_miss(
    latency_s, window_ms, spike_uv, rate_hz
):
    since_s, emg_uv = muscle(500, rate_hz, latency_s=latency_s)
    emg = Emg(channels=["APB"], mep_window_ms=window_ms)
    assert measured(emg_uv + spike_uv * decay(since_s, 0.001), rate_hz, emg).flaw


@pytest.mark.parametrize("rate_hz", [500, 2000])
def test_an_earlier_twitch_is_not_continued_as_hum(rate_hz):
    sizes_uv = []
    for seed in range(30):
        since_s, emg_uv = muscle(0, rate_hz, seed=seed)
        twitch_uv = np.random.default_rng(seed).normal(0, 30, since_s.size) * (since_s < -0.12)
        sizes_uv.append(
            measure_mep(emg_uv + twitch_uv, rate_hz, BEFORE_S * rate_hz, EMG, 50).size_uv
        )
    assert max(sizes_uv) < 25
