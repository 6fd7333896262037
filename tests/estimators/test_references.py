"""Each kernel equals its method, written plainly with NumPy and SciPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from eegtrigd.estimators.kalman_pink import WHITE_SHARE, pink_weights
from eegtrigd.plugin.contract import ALPHA, build, noisy_rhythm, run, tone

RATES_HZ = [160, 250, 1000]


def assert_proportional(estimates, raw, mirrored=True, tolerance=1e-7):
    """Assert that the estimates equal the raw method's, apart from one fixed correction."""
    basis = np.column_stack([raw, raw.conj()] if mirrored else [raw])
    correction = np.linalg.lstsq(basis, estimates)[0]
    np.testing.assert_allclose(estimates, basis @ correction, atol=tolerance * abs(estimates).max())


def assert_follows(name, method, rate_hz, mirrored=True, **options):
    """Assert that an estimator agrees with `method`, a function of one window of samples."""
    observed_uv, _ = noisy_rhythm(rate_hz, 3)
    length = round(options.get("window_ms", 500) / 1000 * rate_hz)
    every = rate_hz // 35
    raw = np.array([method(window) for window in sliding_window_view(observed_uv, length)[::every]])
    estimates = run(name, observed_uv, rate_hz, **options)[length - 1 :: every]
    assert_proportional(estimates, raw, mirrored)


def two_pass(window, filter_s, rate_hz):
    taps = signal.firwin(round(filter_s * rate_hz) + 1, ALPHA, pass_zero=False, fs=rate_hz)
    return signal.filtfilt(taps, 1, window, padlen=taps.size - 1)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_goertzel(rate_hz):
    def method(window):
        return window @ np.exp(2j * np.pi * 9.3 / rate_hz * np.arange(window.size)[::-1])

    assert_follows("goertzel", method, rate_hz, frequency_hz=9.3)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_echt(rate_hz, order):
    def method(window):
        frequencies_hz = np.fft.fftfreq(window.size, 1 / rate_hz)
        bandpass = signal.butter(order, ALPHA, "bandpass", fs=rate_hz, output="sos")
        _, response = signal.freqz_sos(bandpass, frequencies_hz, fs=rate_hz)
        return np.fft.ifft(np.fft.fft(signal.hilbert(window)) * response)[-1]

    assert_follows("echt", method, rate_hz, filter_order=order)


@pytest.mark.parametrize("lag_ms", [-20, 0, 100])
def test_cfir(lag_ms):
    frequencies_hz = np.arange(-50, 50, 0.01) + 0.005
    in_band = (frequencies_hz > 8) & (frequencies_hz < 13)
    ideal = 2 * in_band * np.exp(-2j * np.pi * frequencies_hz * lag_ms / 1000)
    transform = np.exp(-2j * np.pi * np.outer(frequencies_hz / 100, np.arange(50)))
    taps = np.linalg.lstsq(transform, ideal)[0]
    observed_uv, _ = noisy_rhythm(100, 3)
    estimates = run("cfir", observed_uv, 100, lag_ms=lag_ms)
    assert_proportional(estimates, signal.lfilter(taps, 1, observed_uv), tolerance=1e-4)


@pytest.mark.parametrize(
    ("rate_hz", "options"),
    [
        *((rate_hz, {}) for rate_hz in RATES_HZ),
        (500, {"window_ms": 700, "filter_ms": 190, "edge_ms": 34, "order": 22, "hilbert_ms": 200}),
    ],
)
def test_ar(rate_hz, options):
    lengths_ms = {"filter_ms": 128, "edge_ms": 64, "order": 30, "hilbert_ms": 128} | options
    edge, order = (round(lengths_ms[key] / 1000 * rate_hz) for key in ("edge_ms", "order"))
    half = round(lengths_ms["hilbert_ms"] / 2000 * rate_hz)

    def method(window):
        kept = two_pass(window - window.mean(), lengths_ms["filter_ms"] / 1000, rate_hz)[edge:-edge]
        correlation = np.correlate(kept, kept, "full")[kept.size - 1 :]
        weights = np.linalg.solve(linalg.toeplitz(correlation[:order]), correlation[1 : order + 1])
        series = list(kept)
        for _ in range(edge + half):
            series.append(weights @ series[: -order - 1 : -1])
        return signal.hilbert(series[-2 * half :])[half - 1]

    assert_follows("ar", method, rate_hz, **options)


@pytest.mark.parametrize("rate_hz", [160, 1000])
def test_fft(rate_hz):
    length = rate_hz // 2
    frequencies_hz = np.fft.rfftfreq(16 * length, 1 / rate_hz)
    in_band = np.flatnonzero((frequencies_hz > 7.99) & (frequencies_hz < 13.01))

    def spectrum(window):
        return np.fft.rfft(two_pass(window, 0.165, rate_hz), 16 * length)

    def tone_with(values, best):
        """Return the tone at a bin's frequency that has the same value in that bin."""
        unit = np.exp(2j * np.pi * frequencies_hz[best] / rate_hz * np.arange(1 - length, 1))
        cosine, sine = spectrum(unit.real)[best], spectrum(-unit.imag)[best]
        system = [[cosine.real, sine.real], [cosine.imag, sine.imag]]
        return complex(*np.linalg.solve(system, [values[best].real, values[best].imag]))

    def method(window):
        values = spectrum(window)
        best = in_band[np.argmax(np.abs(values[in_band]))]
        near = best + np.arange(-1, 2)
        curve, slope, _ = np.polyfit([-1, 0, 1], np.abs(values[near]) ** 2, 2)
        top = 0 if best in in_band[[0, -1]] else -slope / (2 * curve)
        return np.interp(top, [-1, 0, 1], [tone_with(values, each) for each in near])

    assert_follows("fft", method, rate_hz, mirrored=False)


@pytest.mark.parametrize("min_distance_ms", [62.5, 105])
@pytest.mark.parametrize("rate_hz", [160, 1000])
def test_etp(rate_hz, min_distance_ms):
    def method(window):
        frequencies_hz = np.fft.fftfreq(2 * window.size, 1 / rate_hz)
        in_band = (frequencies_hz > 7.99) & (frequencies_hz < 13.01)
        analytic = np.fft.ifft(np.fft.fft(window, 2 * window.size) * in_band)
        kept = analytic.real[: window.size - round(0.04 * rate_hz)]
        *earlier, peak = signal.find_peaks(kept)[0]
        for rival in reversed(earlier):
            if peak - rival < min_distance_ms / 1000 * rate_hz and kept[rival] > kept[peak]:
                peak = rival
        curve, slope, _ = np.polyfit([-1, 0, 1], kept[peak - 1 : peak + 2], 2)
        age_s = (window.size - 1 - peak + slope / (2 * curve)) / rate_hz
        return abs(analytic[peak]) * np.exp(2j * np.pi * age_s / 0.097)

    options = {"period_ms": 97, "min_peak_distance_ms": min_distance_ms}
    assert_follows("etp", method, rate_hz, mirrored=False, **options)


def riccati_filter(observed_uv, rate_hz, noise_weights, white_share):
    """Equations 11 to 22 of Fedosov et al., for 10 Hz, a bandwidth of 1 Hz and 15 dB."""
    turn, damping = 2 * np.pi * 10 / rate_hz, np.exp(-np.pi / rate_hz)
    rotation = damping * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    companion = np.vstack([noise_weights, np.eye(noise_weights.size)[:-1]])
    transition = linalg.block_diag(rotation, companion)
    lags = np.arange(1, noise_weights.size + 1)
    noise_drive = (1 - white_share) * abs(1 - noise_weights @ np.exp(-1j * turn * lags)) ** 2
    rhythm_drive = 2 * 10**1.5 * (1 - damping) ** 2
    drive, observe = np.zeros((2, len(transition)))
    drive[:3], observe[:3] = (rhythm_drive, rhythm_drive, noise_drive), (1, 0, 1)
    covariance = linalg.solve_discrete_are(
        transition.T, observe[:, None], np.diag(drive), white_share
    )
    gain = covariance @ observe / (observe @ covariance @ observe + white_share)
    state, rhythm = np.zeros(len(transition)), []
    for value_uv in observed_uv:
        state = transition @ state
        state += gain * (value_uv - observe @ state)
        rhythm.append(complex(*state[:2]))
    return complex(*gain[:2]), np.array(rhythm)


@pytest.mark.parametrize(
    ("name", "rate_hz"),
    [("kalman", 160), ("kalman", 1000), ("kalman-pink", 100), ("kalman-pink", 250)],
)
def test_kalman_filters(name, rate_hz):
    observed_uv, _ = noisy_rhythm(rate_hz, 12)
    pink = (pink_weights(1.5, round(0.4 * rate_hz)), WHITE_SHARE)
    gain, raw = riccati_filter(
        observed_uv, rate_hz, *(pink if "pink" in name else (np.zeros(1), 1))
    )
    options = {"frequency_hz": 10, "bandwidth_hz": 1, "snr_db": 15}
    assert build(name, rate_hz, **options).state.gain == pytest.approx(gain, rel=2e-3)
    assert_proportional(run(name, observed_uv, rate_hz, **options), raw, tolerance=2e-3)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5])
def test_pink_noise_has_the_slope_that_it_claims(alpha):
    frequencies_hz = np.geomspace(2, 30)
    _, response = signal.freqz(1, np.append(1, -pink_weights(alpha, 100)), frequencies_hz, fs=250)
    slope = np.polyfit(np.log(frequencies_hz), np.log(abs(response) ** 2), 1)[0]
    assert slope == pytest.approx(-alpha, abs=0.05)


@pytest.mark.parametrize("name", ["kalman", "kalman-pink", "echt", "cfir", "goertzel"])
def test_linear_estimators_are_exact_on_a_tone(name):
    truth = tone(10.5, 250, 12)
    np.testing.assert_allclose(run(name, truth.real)[-250:], truth[-250:], atol=0.01)
