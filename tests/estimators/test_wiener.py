import numpy as np
import pytest
from scipy import signal

from eegtrigd.config.estimators import Wiener
from eegtrigd.errors import ConfigError
from eegtrigd.estimators import wiener
from eegtrigd.estimators.interface import Estimate, Sample, Setup, Training
from eegtrigd.estimators.parts.wiener_taps import HORIZONS, TapLayout, design_taps
from eegtrigd.phase.circular import summarise
from eegtrigd.phase.true_phase import analytic_signal
from eegtrigd.plugin.contract import ALPHA, errors_deg, noisy_rhythm, tone


def setup_for(rate_hz, band_hz=ALPHA, inputs=1, response=np.ones_like):
    return Setup(rate_hz, band_hz, inputs, sum(band_hz) / 2, response)


def run(setup, parameters, inputs_uv, ahead_s):
    state = wiener.build(Wiener(), setup, parameters).state
    sample, estimate, found = Sample.new(), Estimate.new(), []
    for row in inputs_uv.reshape(len(inputs_uv), -1):
        sample.inputs_uv[: row.size] = row
        wiener.step(state, sample)
        wiener.forecast(state, ahead_s, estimate)
        found.append(estimate.analytic_uv)
    return np.array(found)


def stored(layout, taps):
    return {"layout": vars(layout), "real": taps.real.tolist(), "imaginary": taps.imag.tolist()}


@pytest.mark.parametrize(("stride", "lags", "inputs"), [(1, 9, 1), (4, 13, 3), (32, 64, 10)])
@pytest.mark.parametrize("ahead_s", [0.0, 0.027, 0.15, 0.3])
def test_the_kernel_equals_plain_convolution(stride, lags, inputs, ahead_s):
    random, layout = np.random.default_rng(0), TapLayout(stride, lags, 0.01)
    taps = random.normal(size=(1 + lags, inputs, HORIZONS, 2)) @ [1, 1j]
    data_uv = random.normal(size=(3 * stride * lags, inputs))
    setup = setup_for(1000, inputs=inputs)

    impulse = np.repeat(taps[1:], stride, axis=0) / stride
    impulse[0] += taps[0]
    outputs = signal.fftconvolve(data_uv[:, :, None], impulse, axes=0)[: len(data_uv)].sum(axis=1)
    turned = outputs * np.exp(2j * np.pi * setup.peak_hz * (ahead_s - layout.horizons_s()))
    expected = [np.interp(ahead_s, layout.horizons_s(), row) for row in turned]

    found = run(setup, stored(layout, taps.reshape(-1, HORIZONS)), data_uv, ahead_s)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("rate_hz", "band_hz"), [(160, ALPHA), (1000, (38, 42)), (250, (4, 8))])
@pytest.mark.parametrize("ahead_s", [0.0, 0.013, 0.3])
def test_a_tone_at_the_centre_is_exact_through_a_prefilter(rate_hz, band_hz, ahead_s):
    b, a = signal.butter(1, 3, "highpass", fs=rate_hz)
    setup = setup_for(rate_hz, band_hz, response=lambda hz: signal.freqz(b, a, hz, fs=rate_hz)[1])
    truth = tone(setup.peak_hz, rate_hz, 3)
    found = run(setup, {}, signal.lfilter(b, a, truth.real), ahead_s)
    expected = truth * np.exp(2j * np.pi * setup.peak_hz * ahead_s)
    np.testing.assert_allclose(found[-rate_hz:], expected[-rate_hz:], rtol=0.002)


@pytest.mark.parametrize("frequency_hz", [8.5, 10, 12.5])
@pytest.mark.parametrize("ahead_s", [0.0, 0.05])
def test_without_calibration_it_follows_a_rhythm_off_the_centre(frequency_hz, ahead_s):
    setup, truth = setup_for(250), tone(frequency_hz, 250, 4)
    expected = truth * np.exp(2j * np.pi * frequency_hz * ahead_s)
    layout = TapLayout.for_band(250, ALPHA)
    following, fixed = (
        errors_deg(run(setup, parameters, truth.real, ahead_s), expected)[-250:].mean()
        for parameters in ({}, stored(layout, design_taps(layout, setup)))
    )
    assert abs(following) < 1.5
    assert abs(fixed) > 10


def test_the_fit_uses_a_channel_that_explains_the_noise():
    trace_uv, _ = noisy_rhythm(125, 80, noise_uv=1)
    truth = analytic_signal(trace_uv, 125, ALPHA)
    hum_uv = 20 * np.random.default_rng(1).normal(size=trace_uv.size)
    inputs_uv, first = np.c_[trace_uv + hum_uv, hum_uv], np.arange(trace_uv.size) < 125 * 50
    sd_deg = []
    for inputs in (1, 2):
        setup, given = setup_for(125, inputs=inputs), inputs_uv[:, :inputs]
        parameters = wiener.fit(Wiener(), setup, Training(given, truth, first, 0.0))
        found = run(setup, parameters, given, 0.0)
        sd_deg.append(summarise(np.angle(found / truth)[~first]).sd_deg)
    assert sd_deg[1] < 0.7 * sd_deg[0]


def test_the_fit_ignores_what_is_not_usable():
    trace_uv, truth = noisy_rhythm(125, 30)
    usable = np.arange(truth.size) < 125 * 20
    fits = [
        wiener.fit(Wiener(), setup_for(125), Training(trace_uv[:, None], target, usable, 0.0))
        for target in (truth, np.where(usable, truth, 1000))
    ]
    assert fits[0] == fits[1]


@pytest.mark.parametrize("damage", [{"stride": 33}, {"lags": 5}, {"horizon_step_s": 0}, {"x": 1}])
def test_a_damaged_filter_never_reaches_the_kernel(damage):
    parameters = stored(TapLayout(2, 4, 0.02), np.ones((5, HORIZONS)))
    parameters["layout"] = parameters["layout"] | damage
    with pytest.raises(ConfigError, match="damaged"):
        wiener.build(Wiener(), setup_for(250), parameters)
