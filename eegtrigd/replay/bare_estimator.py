"""Runs an estimator without the engine around it, for its estimates and their cost."""

import time

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, address_of, c_address, kernel
from eegtrigd.compiled.native import call_void
from eegtrigd.engine.rhythm.tracker import EstimatorCalls
from eegtrigd.estimators.interface import Estimate, Method, Sample, Setup

_TIMED_SAMPLES = 2000


def unfiltered_setup(
    rate_hz: float, band_hz: tuple[float, float], peak_hz: float | None = None
) -> Setup:
    """Return the `Setup` for one trace that reaches the estimator with no prefilter."""
    return Setup(
        rate_hz, band_hz, 1, peak_hz or sum(band_hz) / 2, lambda hz: np.ones(np.shape(hz), complex)
    )


def estimates_uv(
    method: Method, state: Struct, inputs_uv: ArrayLike, ahead_s: float = 0.0
) -> Complexes:
    """Feed (samples,) or (samples, inputs) to the estimator; return each sample's forecast."""
    calls = EstimatorCalls.new(
        state=address_of(state), step=c_address(method.step), forecast=c_address(method.forecast)
    )
    rows = np.require(inputs_uv, float, ["C", "W"])
    results = np.empty(len(rows), complex)
    _feed(calls, rows.reshape(len(rows), -1), ahead_s, Sample.new(), Estimate.new(), results)
    return results


def update_cost_us(method: Method, state: Struct, inputs: int = 1, runs: int = 3) -> float:
    """Return the processor time of one step and one forecast, as the best of several runs."""
    noise_uv = np.random.default_rng(0).normal(0, 10, (_TIMED_SAMPLES, inputs))
    costs_s = []
    for _ in range(runs):
        start_s = time.thread_time()
        estimates_uv(method, state, noise_uv)
        costs_s.append(time.thread_time() - start_s)
    return 1e6 * min(costs_s) / _TIMED_SAMPLES


@kernel
def _feed(
    calls: EstimatorCalls,
    rows_uv: Floats,
    ahead_s: float,
    sample: Sample,
    estimate: Estimate,
    results: Complexes,
) -> None:
    for index in range(len(rows_uv)):
        for column in range(rows_uv.shape[1]):
            sample.inputs_uv[column] = rows_uv[index, column]
        call_void(calls.step, (calls.state, sample))
        call_void(calls.forecast, (calls.state, ahead_s, estimate))
        results[index] = estimate.analytic_uv
