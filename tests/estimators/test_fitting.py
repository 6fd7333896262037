import json

import numpy as np
import pytest

from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Training
from eegtrigd.estimators.registry import method_named
from eegtrigd.phase.circular import summarise
from eegtrigd.phase.true_phase import analytic_signal
from eegtrigd.plugin.contract import ALPHA, build, noisy_rhythm, options_for, run
from eegtrigd.replay.bare_estimator import unfiltered_setup

LEARNERS = [("kalman", {}), ("kalman-pink", {}), ("etp", {}), ("ar", {"tune": True})]


def training_data(rate_hz=125, seconds=40, **rhythm):
    observed_uv, _ = noisy_rhythm(rate_hz, seconds, **rhythm)
    truth_uv = analytic_signal(observed_uv, rate_hz, ALPHA)
    return Training(observed_uv[:, None], truth_uv, np.ones(observed_uv.size, bool), 0.0)


def fit(name, training, rate_hz=125, **options):
    setup = unfiltered_setup(rate_hz, ALPHA)
    return method_named(name).fit(options_for(name, **options), setup, training)


@pytest.mark.parametrize(
    ("name", "options", "rate_hz", "rhythm"),
    [
        ("kalman", {}, 125, {"noise_uv": 20}),
        ("kalman", {}, 1000, {"noise_uv": 56}),
        ("kalman-pink", {}, 125, {"noise_uv": 12}),
        ("kalman-pink", {}, 1000, {"noise_uv": 34}),
        ("etp", {}, 125, {"frequency_hz": 9.2}),
        ("ar", {"tune": True}, 125, {}),
    ],
)
def test_a_fit_helps_on_new_data_and_survives_json(name, options, rate_hz, rhythm):
    found = fit(name, training_data(rate_hz, **rhythm), rate_hz, **options)
    parameters = json.loads(json.dumps(found))
    observed_uv, _ = noisy_rhythm(rate_hz, 120, seed=1, **rhythm)
    truth_uv = analytic_signal(observed_uv, rate_hz, ALPHA)
    before, after = (
        summarise(np.angle(run(name, observed_uv, rate_hz, ALPHA, fitted) / truth_uv))
        for fitted in ({}, parameters)
    )
    assert after.sd_deg < before.sd_deg - 1


@pytest.mark.parametrize("name", ["kalman", "kalman-pink"])
def test_kalman_trusts_noisier_data_less(name):
    quiet, noisy = (fit(name, training_data(noise_uv=uv), bandwidth_hz=0.6) for uv in (1, 20))
    assert noisy["snr_db"] < quiet["snr_db"] - 3


def test_etp_finds_the_period():
    assert fit("etp", training_data(frequency_hz=9.2))["period_ms"] == pytest.approx(
        1000 / 9.2, abs=5
    )


@pytest.mark.parametrize(("name", "options"), LEARNERS)
def test_unusable_data_has_no_influence(name, options):
    training = training_data(seconds=15)
    training.usable[700:1000] = False
    clean = fit(name, training, **options)
    training.inputs_uv[700:1000] *= -50
    training.truth_uv[740:960] *= 1j
    assert fit(name, training, **options) == pytest.approx(clean)


@pytest.mark.parametrize(("name", "options"), LEARNERS)
def test_scraps_of_data_are_refused(name, options):
    training = training_data(seconds=15)
    training.usable[::30] = False
    with pytest.raises(ConfigError, match="too few clean stretches"):
        fit(name, training, **options)


def test_what_the_user_set_is_not_fitted():
    training = training_data(seconds=15)
    assert set(fit("kalman-pink", training, alpha=1, snr_db=9)) == {"frequency_hz", "bandwidth_hz"}
    assert fit("kalman", training, frequency_hz=10, bandwidth_hz=1, snr_db=9) == {}
    assert fit("etp", training, period_ms=100) == {}
    assert fit("ar", training) == {}
    assert set(fit("ar", training, tune=True, order=30, window_ms=500)) == {"filter_ms", "edge_ms"}


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("ar", {"hilbert_ms": 1e9}),
        ("etp", {"period_ms": -100}),
        ("kalman", {"bandwidth_hz": "wide"}),
        ("kalman-pink", {"slope": 1}),
    ],
)
def test_a_damaged_model_is_refused(name, parameters):
    with pytest.raises(ConfigError, match="Calibrate again"):
        build(name, parameters=parameters)
