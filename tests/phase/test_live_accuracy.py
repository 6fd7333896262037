import numpy as np
import pytest

from eegtrigd.benchmarks.moments import replay_with_live_accuracy
from eegtrigd.calibration.clean_signal import CalibrationEeg
from eegtrigd.engine.decision.candidate import Candidate
from eegtrigd.phase.circular import summarise
from eegtrigd.phase.live_accuracy import LiveAccuracy, LiveSummary
from tests.calibration.support import LABELS, RATE_HZ, config_with, eeg, usual_model

WINDOW = {"refractory_s": 2, "best_moment_within_s": 5}


def replayed(data_uv, model=None, **keys):
    eeg = CalibrationEeg(data_uv.astype(np.float32), LABELS, RATE_HZ)
    return replay_with_live_accuracy(config_with(**keys), model or usual_model(), eeg, 0)


@pytest.mark.parametrize(
    "keys",
    [{"refractory_s": 2}, {"refractory_s": 2, "power_threshold": {"percentile": 70}}, WINDOW],
)
def test_it_tells_the_error_of_the_pulses(keys):
    run = replayed(eeg(900, seed=1), **keys)
    true = summarise(run.errors_rad)
    assert run.live.sd_deg == pytest.approx(true.sd_deg, rel=0.15)
    assert run.live.bias_deg == pytest.approx(true.bias_deg, abs=5)
    assert run.live.warning() is None


def test_it_is_not_misled_by_a_wrong_error_bar_and_warns_of_a_bias():
    fit = usual_model().fits[0]
    bar = fit.error_bar | {
        key: np.divide(fit.error_bar[key], 2) for key in ("floor_deg", "noise_uv")
    }
    wrong = fit.model_copy(update={"bias_deg": fit.bias_deg + 30, "error_bar": bar})
    run = replayed(eeg(900, seed=1), usual_model().model_copy(update={"fits": [wrong]}), **WINDOW)
    assert run.live.sd_deg == pytest.approx(summarise(run.errors_rad).sd_deg, rel=0.2)
    assert run.live.bias_deg == pytest.approx(-30, abs=5)
    assert "before the target" in run.live.warning()


def test_the_artefacts_of_pulses_do_not_reach_it():
    data_uv = eeg(60, seed=1)
    clean = replayed(data_uv, **WINDOW)
    for position in clean.pulses.position.astype(int):
        data_uv[position + 1 : position + 20, 0] += 5000
    with_artefacts = replayed(data_uv, **WINDOW)
    assert with_artefacts.pulses.position.tolist() == clean.pulses.position.tolist()
    assert with_artefacts.live == pytest.approx(clean.live)


def test_a_bias_must_pass_the_limit_beyond_its_margin():
    assert LiveSummary(50, 22.0, 30.0, 8.0).warning() is None
    assert "22 deg (+/- 6) after" in LiveSummary(50, 22.0, 30.0, 6.0).warning()


def feed_tone(live, seconds, late_deg, rate_hz=160):
    """A 9.3 Hz tone on a drifting offset, with a candidate near each peak."""
    for second in seconds:
        times_s = second + np.arange(rate_hz) / rate_hz
        cycles = np.arange(np.ceil(9.3 * second), 9.3 * (second + 1))
        candidates = np.zeros(cycles.size, Candidate.dtype)
        candidates["position"] = (cycles + late_deg / 360) / 9.3 * rate_hz
        candidates["samples"] = cycles / 9.3 * rate_hz
        candidates["accept_share"], candidates["selection_weight_s"] = 1, 0.1
        candidates["expected_error_deg"] = np.nan  # as without calibration
        montage_uv = 5 * np.cos(2 * np.pi * 9.3 * times_s) + 3e4 + 50 * times_s
        live.feed(second * rate_hz, montage_uv, candidates)


def test_it_is_exact_on_a_tone_and_keeps_only_the_recent_span():
    live = LiveAccuracy(160, (8, 13), span_s=20)
    assert live.summary() is None
    feed_tone(live, range(4), 40)
    assert live.summary() is None
    feed_tone(live, range(4, 20), 40)
    assert live.summary()[1:3] == pytest.approx((40, 0), abs=0.3)
    feed_tone(live, [*range(20, 30), *range(32, 42)], -10)  # with samples left out
    assert live.summary()[1:3] == pytest.approx((-10, 0), abs=0.3)
    feed_tone(live, range(2), 0)  # a new stream
    assert live.summary() is None
