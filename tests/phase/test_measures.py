"""True phase, circular statistics and spectra, against scipy."""

import numpy as np
import pytest
from scipy import signal, stats

from eegtrigd.errors import EegtrigdError
from eegtrigd.phase.circular import distinguishable_bins, summarise
from eegtrigd.phase.spectrum import measure_spectrum, welch
from eegtrigd.phase.true_phase import TruePhase, analytic_signal
from tests.phase.reference import true_phase_at


def pink_noise(samples, seed=0):
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=samples))
    return np.fft.irfft(spectrum / np.sqrt(np.maximum(np.fft.rfftfreq(samples), 1e-3)))


@pytest.mark.parametrize(("rate_hz", "band_hz"), [(160, (8, 13)), (500, (14, 30))])
def test_the_analytic_signal_is_a_two_pass_fir_and_hilbert(rate_hz, band_hz):
    trace = pink_noise(20 * rate_hz)
    length = 3 * int(rate_hz / band_hz[0]) // 2 * 2 + 1
    taps = signal.firwin(length, band_hz, pass_zero=False, fs=rate_hz)
    expected = signal.hilbert(signal.filtfilt(taps, 1, trace))
    found, inner = analytic_signal(trace + 5000, rate_hz, band_hz), slice(2 * rate_hz, -2 * rate_hz)
    np.testing.assert_allclose(found[inner], expected[inner], atol=0.01 * expected.std())


def test_the_true_phase_holds_between_samples_and_away_from_nan():
    trace = np.cos(2 * np.pi * 10 * np.arange(1000) / 100)
    trace[700:720] = np.nan
    times_s = np.linspace(2, 6, 777)
    errors = true_phase_at(trace, 100, (8, 13), times_s) - 2 * np.pi * 10 * times_s
    assert np.abs(np.angle(np.exp(1j * errors), deg=True)).max() < 0.1


def test_the_summary_equals_scipys_across_the_wrap():
    errors = np.random.default_rng(0).vonmises(3.0, 2, 500)
    summary = summarise([*errors, np.nan])
    assert summary.count == 500
    assert summary.bias_deg == pytest.approx(np.degrees(stats.circmean(errors, np.pi, -np.pi)))
    assert summary.sd_deg == pytest.approx(np.degrees(stats.circstd(errors)))
    assert summarise([np.pi / 2, 2 * np.pi]).accuracy == pytest.approx(0.75)
    assert summarise([0.1, 2], weights=[1, 0]).bias_deg == pytest.approx(np.degrees(0.1))
    assert summarise([]).count == 0


def test_bins_follow_the_published_limits():
    assert [distinguishable_bins(sd) for sd in (30, 17, 9, 1, np.nan)] == [1, 2, 4, 32, 1]


def test_welch_equals_scipys():
    trace = pink_noise(5000)
    np.testing.assert_allclose(welch(trace, 250), signal.welch(trace, 250, "hamming", 500))
    with pytest.raises(EegtrigdError, match="clean signal"):
        welch(trace[:400], 250)


def test_a_peak_is_found_between_bins_and_an_artefact_left_out():
    trace = pink_noise(15000) + 3 * np.cos(2 * np.pi * 11.3 * np.arange(15000) / 250)
    trace[4000:4100] = 1e4
    spectrum = measure_spectrum(trace, 250, (8, 13), clean=trace < 1e3)
    assert spectrum.has_rhythm
    assert spectrum.peak_hz == pytest.approx(11.3, abs=0.1)
    assert spectrum.slope == pytest.approx(-1, abs=0.1)


def test_plain_noise_has_no_rhythm():
    spectra = [measure_spectrum(pink_noise(15000, seed), 250, (8, 13)) for seed in range(30)]
    assert not any(spectrum.has_rhythm for spectrum in spectra)
    share = np.mean([spectrum.band_share for spectrum in spectra])
    assert share == pytest.approx(np.log(13.25 / 7.75) / np.log(45.25 / 0.75), rel=0.1)


@pytest.mark.parametrize(("rate_hz", "band_hz"), [(160, (8, 13)), (1000, (4, 8)), (500, (14, 30))])
def test_the_scorer_of_moments_agrees_with_the_definition(rate_hz, band_hz):
    noise_uv = np.random.default_rng(0).normal(0, 10, 60 * rate_hz)
    times_s = np.random.default_rng(1).uniform(2, 58, 500)
    drifting_uv = noise_uv + np.linspace(5000, 9000, noise_uv.size)
    defined_deg = np.degrees(true_phase_at(noise_uv, rate_hz, band_hz, times_s))
    errors_rad = TruePhase(rate_hz, band_hz).errors_rad(drifting_uv, times_s * rate_hz, defined_deg)
    assert np.percentile(np.abs(np.angle(np.exp(1j * errors_rad), deg=True)), 95) < 1


def test_a_moment_has_no_true_phase_within_reach_of_an_end_or_a_lost_sample():
    truth, trace_uv = TruePhase(100, (10, 13)), np.cos(np.arange(300) * 0.7)
    trace_uv[150] = np.inf
    positions = np.array([29.5, 30, 119, 119.5, 180.5, 181, 269, 269.5])
    is_known = np.isfinite(truth.errors_rad(trace_uv, positions, 0))
    assert is_known.tolist() == [False, True, True, False, False, True, True, False]
