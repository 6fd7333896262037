"""Repeats Table 1 of Fedosov et al.: python -m eegtrigd.benchmarks.fedosov

A damped 10 Hz oscillator, band-passed, lies in 1/f^1.5 noise. Each estimator is fitted on 4 s
without the true phase. The paper leaves open the damping and what its SNR means. Here the damping
is 0.99 a sample at 250 Hz, and the SNR is the rhythm's RMS over the noise's.
"""

from typing import Any

import numpy as np
import typer
from scipy import signal

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.config.loading import parse_config
from eegtrigd.engine.rhythm.trace import trace
from eegtrigd.engine.rhythm.tracker_setup import estimator_setup, uncalibrated_fit
from eegtrigd.estimators.interface import Training
from eegtrigd.estimators.kalman_pink import pink_weights
from eegtrigd.estimators.registry import method_named
from eegtrigd.phase.circular import summarise
from eegtrigd.phase.true_phase import analytic_signal, reach_s

RATE_HZ = 250
BAND_HZ = (8.0, 12.0)
_DAMPING = 0.99
_WARM_UP_S, _TRAINING_S, _TEST_S = 4, 4, 20
_SNRS = (0.3, 1.0, 3.0)
_NOISE_UV = 4.0
_ROWS: dict[str, dict[str, Any]] = {
    "kalman-pink": {"name": "kalman-pink"},
    "kalman": {"name": "kalman"},
    # The paper describes the 4 Hz DC blocker for its device, and none for this simulation.
    "kalman, no blocker": {"name": "kalman", "highpass_hz": 0.1},
    "ar, tuned": {"name": "ar", "tune": True},
    "ar": {"name": "ar"},
}
# The paper's circular SD at each of _SNRS.
_PUBLISHED_SD_DEG = {
    "kalman-pink": (31.7, 20.3, 12.0),
    "kalman": (48.7, 34.0, 23.8),
    "ar": (55.2, 39.5, 36.7),
}


def simulate(snr: float, seed: int) -> tuple[Floats, Complexes]:
    """Return what is observed, and the rhythm's analytic signal."""
    random = np.random.default_rng(seed)
    count = (_WARM_UP_S + _TRAINING_S + _TEST_S) * RATE_HZ
    # The first half only lets the filters settle.
    real, imaginary, white = random.normal(size=(3, 2 * count))
    transition = _DAMPING * np.exp(2j * np.pi * 10 / RATE_HZ)
    rhythm = signal.lfilter([1], [1, -transition], real + 1j * imaginary)
    rhythm = signal.lfilter(*signal.butter(1, BAND_HZ, "bandpass", fs=RATE_HZ), rhythm)[count:]
    noise = signal.lfilter([1], np.append(1, -pink_weights(1.5, 250)), white)[count:]
    rhythm *= _NOISE_UV * snr / rhythm.real.std()
    return rhythm.real + _NOISE_UV * noise / noise.std(), rhythm


def errors_rad(estimator: dict[str, Any], observed_uv: Floats, rhythm_uv: Complexes) -> Floats:
    """Fit on the start, and return true minus estimated phase at each later sample."""
    config = parse_config(
        {
            "montage": {"weights": {"C3": 1}},
            "band_hz": BAND_HZ,
            "target_phase_deg": 0,
            "refractory_s": 1,
            "estimator": estimator,
            "calibration": {"seconds": 10},  # only so that `tune` is allowed
        }
    )
    fit = uncalibrated_fit(config)
    stop = (_WARM_UP_S + _TRAINING_S) * RATE_HZ
    training_trace = trace(config, config, fit, observed_uv[:stop, None], ["C3"], RATE_HZ)
    usable = training_trace.settled & (np.arange(stop) >= _WARM_UP_S * RATE_HZ)
    usable[-round(reach_s(BAND_HZ) * RATE_HZ) :] = False
    acausal_uv = analytic_signal(observed_uv[:stop], RATE_HZ, BAND_HZ)
    parameters = method_named(config.estimator.name).fit(
        config.estimator,
        estimator_setup(config, config, fit, RATE_HZ),
        Training(training_trace.inputs_uv, acausal_uv, usable, ahead_s=0.0),
    )
    fit = fit.model_copy(update={"parameters": parameters})
    traced = trace(config, config, fit, observed_uv[:, None], ["C3"], RATE_HZ)
    errors = np.angle(rhythm_uv * traced.forecasts_uv[:, 0].conj())
    return np.where(traced.settled, errors, np.nan)[stop:]


def benchmark(trials: int = 20) -> None:
    print(f"Bias / circular SD (the paper's SD), in degrees, over {trials} trials")
    print(" " * 18 + "".join(f"{f'SNR {snr:g}':>24}" for snr in _SNRS))
    for label, estimator in _ROWS.items():
        line = f"{label:18}"
        published = _PUBLISHED_SD_DEG[estimator["name"]]
        for snr, published_deg in zip(_SNRS, published, strict=True):
            errors = [errors_rad(estimator, *simulate(snr, seed)) for seed in range(trials)]
            error = summarise(np.concatenate(errors))
            line += f"{f'{error.bias_deg:+.1f} / {error.sd_deg:.1f} ({published_deg})':>24}"
        print(line, flush=True)


if __name__ == "__main__":
    typer.run(benchmark)
