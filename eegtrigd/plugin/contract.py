"""Tests of what every installed estimator must do, without calibration.

To run them for one estimator:  pytest --pyargs eegtrigd.plugin.contract -k NAME
"""

import numpy as np
import pytest
from pydantic import TypeAdapter
from scipy import signal

from eegtrigd.config.estimators import Estimator, estimator_names
from eegtrigd.config.loading import parse_config
from eegtrigd.engine.rhythm.trace import trace
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.estimators.interface import MAX_AHEAD_S
from eegtrigd.estimators.registry import method_named
from eegtrigd.phase.circular import summarise
from eegtrigd.replay.bare_estimator import estimates_uv, unfiltered_setup
from eegtrigd.replay.player import pulses_for

pytestmark = pytest.mark.parametrize("name", estimator_names())

THETA, ALPHA, BETA, GAMMA = (4, 8), (8, 13), (14, 30), (30, 45)


def options_for(name, **options):
    return TypeAdapter(Estimator).validate_python({"name": name, **options})


def build(name, rate_hz=250, band_hz=ALPHA, parameters=None, **options):
    setup = unfiltered_setup(rate_hz, band_hz)
    return method_named(name).build(options_for(name, **options), setup, parameters or {})


def run(name, trace_uv, rate_hz=250, band_hz=ALPHA, parameters=None, **options):
    """Return a new estimator's estimate after each sample, with no prefilter in front of it."""
    state = build(name, rate_hz, band_hz, parameters, **options).state
    return estimates_uv(method_named(name), state, trace_uv)


def tone(frequency_hz, rate_hz, seconds, amplitude_uv=10):
    """Return the analytic signal of a sine wave whose phase starts at 0.4 rad."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    return amplitude_uv * np.exp(1j * (2 * np.pi * frequency_hz * times_s + 0.4))


def noisy_rhythm(rate_hz, seconds, frequency_hz=10.5, noise_uv=4, seed=0):
    """Return a waxing and waning rhythm in white noise, and the rhythm's analytic signal."""
    real, imaginary, white = np.random.default_rng(seed).normal(size=(3, round(seconds * rate_hz)))
    pole = np.exp(complex(-2, 2 * np.pi * frequency_hz) / rate_hz)
    rhythm_uv = signal.lfilter([1], [1, -pole], real + 1j * imaginary)
    rhythm_uv *= 8 / rhythm_uv.real.std()
    return rhythm_uv.real + noise_uv * white, rhythm_uv


def errors_deg(estimates, truth):
    return np.degrees(np.angle(estimates * np.conj(truth)))


def config_for(name, band_hz=ALPHA, **keys):
    session = {"montage": {"weights": {"C3": 1}}, "target_phase_deg": 0, "refractory_s": 1}
    return parse_config(session | {"estimator": name, "band_hz": band_hz} | keys)


def traced(config, trace_uv, rate_hz, ahead_s=(0.0,), **fitted):
    """Run the engine's whole tracker over one channel. `fitted` overrides fields of the fit."""
    fit = uncalibrated_fit(config).model_copy(update=fitted)
    return trace(config, config, fit, trace_uv[:, None], ["C3"], rate_hz, ahead_s)


@pytest.mark.parametrize("band_hz", [THETA, ALPHA, BETA, GAMMA])
@pytest.mark.parametrize("rate_hz", [100, 160, 512, 1000, 5000])
def test_it_reads_a_tone_at_the_centre_in_microvolts(name, rate_hz, band_hz):
    truth = tone(sum(band_hz) / 2, rate_hz, 3.5)
    result = traced(config_for(name, band_hz), truth.real + 300, rate_hz)
    estimates = result.forecasts_uv[result.settled, 0]
    assert result.settled.mean() > 0.5
    errors = errors_deg(estimates, truth[:: result.decimation][result.settled])
    assert abs(errors.mean()) < 4
    # Just below the Nyquist frequency, a tone's mirror image is hard to filter out.
    assert errors.std() < (20 if band_hz[1] > 0.4 * rate_hz else 10)
    assert np.abs(estimates).mean() == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("band_hz", [THETA, ALPHA, BETA])
@pytest.mark.parametrize("share", [0.15, 0.35, 0.65, 0.85])
def test_it_reads_a_tone_across_the_band_once_told_the_peak(name, band_hz, share):
    peak_hz = band_hz[0] + share * (band_hz[1] - band_hz[0])
    truth = tone(peak_hz, 250, 4)
    result = traced(config_for(name, band_hz), truth.real, 250, peak_hz=peak_hz)
    errors = errors_deg(result.forecasts_uv[:, 0], truth)[result.settled]
    assert abs(errors.mean()) < 8
    assert errors.std() < 15


@pytest.mark.parametrize("frequency_hz", [9, 9.75, 11.25, 12])
def test_it_stays_locked_to_a_tone_beside_the_peak(name, frequency_hz):
    truth = tone(frequency_hz, 250, 4)
    result = traced(config_for(name), truth.real, 250)
    errors_rad = np.angle(result.forecasts_uv[:, 0] / truth)[result.settled]
    assert summarise(errors_rad).sd_deg < 25


@pytest.mark.parametrize("target_deg", range(0, 360, 45))
def test_pulses_land_on_every_target(name, target_deg):
    config = config_for(name, target_phase_deg=target_deg, delay_ms=7)
    onsets_s = pulses_for(config, tone(10.5, 500, 9).real[:, None], ["C3"], 500).landed_s
    assert onsets_s.size >= 6
    errors = (np.degrees(2 * np.pi * 10.5 * onsets_s + 0.4) - target_deg + 180) % 360 - 180
    assert np.abs(errors).max() < 15


def test_a_forecast_advances_at_the_frequency_that_it_reports(name):
    ahead_s = np.array([0, 0.004, 0.033, 0.1, MAX_AHEAD_S])
    truth = tone(10.5, 250, 3)
    result = traced(config_for(name), truth.real, 250, ahead_s)
    later = truth[:, None] * np.exp(2j * np.pi * 10.5 * ahead_s)
    assert np.abs(errors_deg(result.forecasts_uv, later)[result.settled]).mean(axis=0).max() < 20
    assert result.frequency_hz[result.settled] == pytest.approx(10.5, abs=0.3)


def test_it_beats_chance_on_a_noisy_rhythm(name):
    observed_uv, rhythm_uv = noisy_rhythm(250, 30)
    assert summarise(np.angle(run(name, observed_uv) / rhythm_uv)[250:]).accuracy > 0.72


def test_chunks_and_forecasts_in_between_change_nothing(name):
    observed_uv, _ = noisy_rhythm(250, 6)
    method, state = method_named(name), build(name).state
    edges = np.unique(np.random.default_rng(1).integers(1, observed_uv.size, 60))
    pieces = [
        estimates_uv(method, state, chunk, ahead_s=0.1 * (number % 2))
        for number, chunk in enumerate(np.split(observed_uv, edges))
    ]
    whole = np.split(run(name, observed_uv), edges)
    np.testing.assert_array_equal(np.concatenate(pieces[::2]), np.concatenate(whole[::2]))


def test_it_uses_the_newest_sample_and_no_later_one(name):
    observed_uv, _ = noisy_rhythm(250, 4)
    changed_uv = observed_uv + 20 * (np.arange(observed_uv.size) >= 700)
    usual, changed = run(name, observed_uv), run(name, changed_uv)
    np.testing.assert_array_equal(usual[:700], changed[:700])
    assert usual[700] != changed[700]


@pytest.mark.parametrize("bad_uv", [1e6, np.nan, np.inf])
def test_a_reset_forgets_everything(name, bad_uv):
    observed_uv, _ = noisy_rhythm(250, 3)
    method, state = method_named(name), build(name).state
    estimates_uv(method, state, np.append(observed_uv[:333], np.full(7, bad_uv)))
    method.reset(state)
    np.testing.assert_array_equal(estimates_uv(method, state, observed_uv), run(name, observed_uv))


def test_it_is_trustworthy_as_soon_as_the_engine_says_so_after_a_fault(name):
    truth = tone(10.5, 250, 6)
    trace_uv = np.where(np.arange(truth.size) < 500, -3 * truth.real, truth.real)
    trace_uv[495:500] = np.nan
    result = traced(config_for(name), trace_uv, 250)
    trusted = result.settled & (np.arange(truth.size) >= 495)
    assert trusted[800:].all()
    assert np.abs(errors_deg(result.forecasts_uv[:, 0], truth)[trusted]).max() < 20


@pytest.mark.parametrize("level_uv", [0, 25])
def test_a_flat_signal_gives_finite_estimates(name, level_uv):
    assert np.isfinite(run(name, np.full(500, level_uv))).all()


def test_it_does_not_drift_over_three_hours(name):
    minute_uv, _ = noisy_rhythm(100, 60)
    estimates = run(name, np.tile(minute_uv, 180), rate_hz=100).reshape(180, -1)
    np.testing.assert_allclose(estimates[-1], estimates[5], atol=1e-8)
