"""Times each estimator and its calibration: python -m eegtrigd.benchmarks.estimator_speed

An update is one step and one forecast, for alpha at 1 kHz with a 500 ms window. With the
`benchmark` extra installed, EEGPhasePy and meegkit are timed in the same run. All times are this
thread's processor time, and updates are the best of several runs.
"""

import importlib
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import typer
from scipy import signal

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.config.loading import parse_config
from eegtrigd.engine.rhythm.tracker_setup import estimator_setup
from eegtrigd.estimators.registry import method_named
from eegtrigd.replay.bare_estimator import update_cost_us
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Simulation

_RATE_HZ = 1000
_BAND_HZ = (8, 13)
_CALIBRATION_S = 90
_PEER_CALLS = 50
_SESSION = {"montage": "c3-hjorth", "band_hz": _BAND_HZ, "target_phase_deg": 0, "refractory_s": 2}


def _peers(trace_uv: Floats) -> dict[str, tuple[str, Callable[[], Any]]]:
    """Return the other packages' updates, by the name of our estimator; none if they are absent."""
    try:
        eegphasepy = importlib.import_module("EEGPhasePy.estimators")
        meegkit = importlib.import_module("meegkit.phase")
    except ImportError:
        print("To time EEGPhasePy and meegkit too, install eegtrigd with the `benchmark` extra.")
        return {}
    warnings.filterwarnings("ignore", category=FutureWarning, module="EEGPhasePy")
    window_uv = trace_uv[-500:]
    short, long = (signal.firwin(n, _BAND_HZ, pass_zero=False, fs=_RATE_HZ) for n in (129, 375))
    phastimate = eegphasepy.PHASTIMATE(short, long, _RATE_HZ, window_edge=64, ar_order=30)
    etp = eegphasepy.ETP(short, long, _RATE_HZ)
    etp.fit(np.tile(trace_uv, 3), 63)  # ETP needs three minutes of data
    echt = meegkit.ECHT(*_BAND_HZ, _RATE_HZ).fit(window_uv)
    return {
        "ar": ("EEGPhasePy PHASTIMATE", lambda: phastimate.predict(window_uv, 0)),
        "etp": ("EEGPhasePy ETP", lambda: etp.predict(window_uv, 0)),
        "echt": ("meegkit ECHT", lambda: echt.transform(window_uv)),
    }


def _time_ours(
    estimator: dict[str, Any], data_uv: Floats, labels: list[str], runs: int
) -> tuple[float, float]:
    """Return the times of one update, in microseconds, and of the calibration, in seconds."""
    calibration = {"seconds": _CALIBRATION_S}
    config = parse_config(_SESSION | {"estimator": estimator, "calibration": calibration})
    calibrate(config, data_uv[: 10 * _RATE_HZ], labels, _RATE_HZ)  # to compile and import first
    began_s = time.thread_time()
    fit = calibrate(config, data_uv, labels, _RATE_HZ).fits[0]
    calibration_s = time.thread_time() - began_s
    method = method_named(config.estimator.name)
    setup = estimator_setup(config, config, fit, _RATE_HZ)
    state = method.build(config.estimator, setup, fit.parameters).state
    return update_cost_us(method, state, setup.inputs, runs), calibration_s


def benchmark(runs: int = 15) -> None:
    generator = Generator(Simulation(rate_hz=_RATE_HZ, electrodes=cap_labels(5)))
    data_uv = generator.read(_CALIBRATION_S * _RATE_HZ)
    peers = _peers(data_uv[:, 0] - data_uv[:, 1:].mean(axis=1))
    print(f"{'estimator':12}{'update (us)':>12}{f'calibration on {_CALIBRATION_S} s (s)':>26}")
    estimators: dict[str, dict[str, Any]] = {name: {"name": name} for name in ESTIMATORS}
    for name, estimator in (estimators | {"ar, tuned": {"name": "ar", "tune": True}}).items():
        update_us, calibration_s = _time_ours(estimator, data_uv, generator.labels, runs)
        line = f"{name:12}{update_us:12.2f}{calibration_s:26.1f}"
        if name in peers:
            peer, update = peers[name]
            totals_s = timeit.repeat(
                update, timer=time.thread_time, repeat=runs, number=_PEER_CALLS
            )
            peer_us = 1e6 * min(totals_s) / _PEER_CALLS
            line += f"   {peer}: {peer_us:.0f} us, {peer_us / update_us:.0f} times as long"
        print(line, flush=True)


if __name__ == "__main__":
    typer.run(benchmark)
