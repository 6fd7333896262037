"""What calibration promises, held against the real engine on other simulated EEG."""

import numpy as np
import pytest

from eegtrigd.calibration.error_fit import fit_floor_and_noise
from eegtrigd.calibration.firing import Moments, shrunk_bias_deg
from eegtrigd.calibration.fitting import calibrate, calibration_columns
from eegtrigd.engine.rhythm.trace import trace
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.estimators import wiener
from eegtrigd.estimators.interface import Method
from eegtrigd.phase.circular import summarise
from eegtrigd.simulator.settings import Oscillation
from tests.calibration.support import LABELS, RATE_HZ, config_with, eeg, fire, usual_model


@pytest.fixture(scope="module")
def later_uv():
    return eeg(600, seed=1)


def test_it_finds_the_peak_and_has_no_warnings():
    assert usual_model().fits[0].peak_hz == pytest.approx(11.5, abs=0.3)
    assert usual_model().warnings == []


@pytest.mark.parametrize(
    "gates",
    [
        {},
        {"power_threshold": {"percentile": 60}},
        {"max_expected_error_deg": 12},
        {"best_moment_within_s": 4},
    ],
)
def test_the_expected_error_and_rate_come_true(gates, later_uv):
    config = config_with(**gates)
    model = calibrate(config, eeg(120), LABELS, RATE_HZ)
    summary = summarise(fire(config, model, later_uv)[1])
    assert abs(summary.bias_deg) < 4
    assert summary.sd_deg == pytest.approx(model.expected.sd_deg, rel=0.2)
    assert summary.count / 10 == pytest.approx(model.expected.pulses_per_minute, rel=0.25)


@pytest.mark.parametrize("delay_ms", [5, 60])
def test_the_error_bar_holds_in_each_quartile_at_any_delay(delay_ms, later_uv):
    pulses, errors = fire(config_with(delay_ms=delay_ms), usual_model(), later_uv)
    for quartile in np.array_split(np.argsort(pulses.expected_error_deg), 4):
        predicted_deg = pulses.expected_error_deg[quartile].mean()
        assert summarise(errors[quartile]).sd_deg == pytest.approx(predicted_deg, rel=0.25)


def test_a_floor_that_the_data_hardly_show_is_seldom_put_too_low():
    random, floors_deg = np.random.default_rng(0), []
    for _ in range(20):
        amplitudes_uv = random.rayleigh(1, 300)
        variances = np.radians(10) ** 2 + 0.8 * np.log1p((0.7 / amplitudes_uv) ** 2.5)
        errors_rad = random.normal(0, np.sqrt(variances))
        floors_deg.append(fit_floor_and_noise(amplitudes_uv, errors_rad, 300)[0])
    assert 7 < min(floors_deg) < np.median(floors_deg) < 15


def test_a_gate_that_few_moments_pass_promises_no_less_than_their_bars():
    config = config_with(max_expected_error_deg=13)
    expected = calibrate(config, eeg(20), LABELS, RATE_HZ).expected
    assert 0 < expected.pulses_per_minute < 10
    assert expected.sd_deg == pytest.approx(13, rel=0.15)


def test_each_block_counts_with_its_own_gates_and_pace():
    strong = {"power_threshold": {"percentile": 60}, "refractory_s": 4}
    conditions = [{"name": "trough", "trials": 50}]
    blocks = [{"name": "rest", "rest_s": 30}, {"name": "main", "conditions": conditions, **strong}]
    in_blocks, flat, resting = (
        calibrate(config, eeg(30), LABELS, RATE_HZ)
        for config in (
            config_with(blocks=blocks, calibration={"block": "rest"}),
            config_with(conditions=conditions, **strong),
            config_with(blocks=blocks[:1]),
        )
    )
    assert in_blocks == flat
    assert flat.ways[0].expected == flat.expected
    assert flat.ways[2].keys == {"best_moment_within_s": 7}
    assert (resting.expected.sd_deg, resting.ways, resting.warnings) == (None, [], [])


def test_the_error_bar_grows_when_the_noise_does():
    quiet, noisy = (
        fire(config_with(), usual_model(), eeg(60, seed=1, noise_uv=noise_uv))[0]
        for noise_uv in (4, 12)
    )
    per_uv = [np.median(p.expected_error_deg * p.amplitude_uv) for p in (quiet, noisy)]
    assert per_uv[1] > 1.3 * per_uv[0]


def test_no_forecast_comes_from_a_fit_that_saw_its_data(monkeypatch):
    masks = []

    def fit(options, setup, training):
        masks.append(training.usable)
        return wiener.fit(options, setup, training)

    monkeypatch.setattr(wiener, "METHOD", Method(**vars(wiener.METHOD) | {"fit": fit}))
    calibrate(config_with(), eeg(20), LABELS, RATE_HZ)
    whole, *folds = masks
    assert len(folds) > 1
    assert not np.all(folds, axis=0).any()
    assert (np.any(folds, axis=0) == whole).all()


@pytest.mark.parametrize("measure", ["amplitude", "band_power"])
def test_percentiles_split_other_data_as_they_say(measure, later_uv):
    config, fit = config_with(), usual_model().fits[0]
    traced = trace(config, config, fit, later_uv, LABELS, RATE_HZ)
    power_uv = getattr(traced, f"{measure}_uv")[traced.settled]
    assert np.mean(power_uv < fit.percentiles_uv[measure][70]) == pytest.approx(0.7, abs=0.1)


def test_a_biased_estimator_is_corrected(later_uv):
    config = config_with(estimator={"name": "goertzel", "frequency_hz": 11})
    model = calibrate(config, eeg(120), LABELS, RATE_HZ)
    assert model.fits[0].bias_deg > 25
    assert abs(summarise(fire(config, model, later_uv)[1]).bias_deg) < 8


def test_a_bias_within_its_own_noise_is_dropped():
    times_s = np.arange(100.0) * 2
    noise = np.tile([0.8, -0.8], 50)
    small, large = (
        shrunk_bias_deg(Moments(times_s, noise + np.radians(bias), np.ones(100)))
        for bias in (3, 60)
    )
    assert small == 0
    assert large == pytest.approx(60, abs=1)


@pytest.mark.parametrize(("rate_hz", "seconds"), [(160, 10), (5000, 20)])
def test_a_nearly_clean_tone_is_hit_exactly(rate_hz, seconds):
    data_uv = eeg(seconds + 10, Oscillation(9.3, burst_s=None), rate_hz, noise_uv=0.1)
    model = calibrate(config_with(), data_uv[: seconds * rate_hz], LABELS, rate_hz)
    pulses, errors = fire(config_with(), model, data_uv[seconds * rate_hz :], rate_hz)
    assert len(pulses) >= 6
    assert np.abs(np.angle(np.exp(1j * errors), deg=True)).max() < 1.5
    assert pulses.expected_error_deg.max() < 2


def test_artefacts_are_left_out(later_uv):
    with_artefacts_uv = eeg(90)
    for second, value in ((10, 3000), (25, np.nan), (40, np.inf), (55, 1e30), (70, -600)):
        with_artefacts_uv[second * RATE_HZ : second * RATE_HZ + 50, 0] += value
    model, usual = calibrate(config_with(), with_artefacts_uv, LABELS, RATE_HZ), usual_model()
    assert model.fits[0].percentiles_uv["amplitude"][100] == pytest.approx(
        usual.fits[0].percentiles_uv["amplitude"][100], rel=0.15
    )
    with_artefacts, clean = (summarise(fire(config_with(), m, later_uv)[1]) for m in (model, usual))
    assert with_artefacts.accuracy > clean.accuracy - 0.01


def test_it_warns_of_no_rhythm_and_of_gates_that_never_open():
    config = config_with(power_threshold={"amplitude_uv": 100})
    model = calibrate(config, eeg(40, Oscillation(amplitude_uv=0)), LABELS, RATE_HZ)
    assert "no rhythm in 8-13 Hz" in model.warnings[0]
    assert "only 0.0 pulses a minute" in model.warnings[1]
    assert model.fits[0].peak_hz == 10.5


def test_further_rhythms_get_their_own_fit_and_gate_the_expected_rate():
    further = {"montage": {"center": "FC1"}, "band_hz": [15, 25], "estimator": "goertzel"}
    config = config_with(rhythms=[further | {"power_threshold": {"percentile": 98}}])
    model = calibrate(config, eeg(60), LABELS, RATE_HZ)
    assert model.fits[1].weights == {"FC1": 1}
    assert model.expected.pulses_per_minute < usual_model().expected.pulses_per_minute / 3
    assert model.warnings[0].startswith("15-25 Hz at FC1, goertzel: There is no rhythm")


@pytest.mark.parametrize(
    ("seconds", "where", "value", "reason"),
    [
        (9, np.s_[:0], 0, "9.0 s of EEG is too short"),
        (20, np.s_[:, 1], 7, "FC1 is flat"),
        (20, np.s_[:, 0], np.nan, "C3 is not a number"),
        (20, np.s_[::200, 0], 1e5, "only 0.0 s of 20.0 s are clean"),
    ],
)
def test_useless_data_is_refused_with_its_reason(seconds, where, value, reason):
    data_uv = eeg(seconds)
    data_uv[where] = value
    with pytest.raises(EegtrigdError, match=reason):
        calibrate(config_with(), data_uv, LABELS, RATE_HZ)


def test_only_the_needed_columns_are_asked_for():
    labels = ["TRIG", "EEG Cz-Ref", "c3..", "EOG", "T3", "A1"]
    assert calibration_columns(config_with(montage={"center": "C3"}), labels) == [2]
    fitted = config_with(montage={"center": "C3", "fit": "ssd"})
    assert calibration_columns(fitted, labels) == [1, 2, 4]
    with pytest.raises(ConfigError, match=r"montage\.channels"):
        calibration_columns(fitted, labels[:3])


def test_a_conditions_own_pause_counts_as_that_of_a_block_would():
    paces = {"quick": {"refractory_s": 1}, "slow": {"refractory_s": 4}}
    conditions = [{"name": name, "trials": 50} | pace for name, pace in paces.items()]
    blocks = [{"name": each["name"], "conditions": [each]} for each in conditions]
    interleaved, apart = (
        calibrate(config_with(best_moment_within_s=6, **keys), eeg(30), LABELS, RATE_HZ).expected
        for keys in ({"conditions": conditions}, {"blocks": blocks})
    )
    assert interleaved == apart
