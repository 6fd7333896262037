"""Fits an estimator, and forecasts each part of the data with a fit that did not see that part."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from eegtrigd.calibration.clean_signal import CalibrationEeg, CleanSignal
from eegtrigd.compiled.kernels import Bools, Complexes, Floats
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.trace import trace
from eegtrigd.engine.rhythm.tracker_setup import estimator_setup
from eegtrigd.estimators.interface import MAX_AHEAD_S, Training
from eegtrigd.estimators.registry import method_named
from eegtrigd.phase.true_phase import reach_s

# The lengths of forecast for which the error bar is fitted.
HORIZONS_S = (0.0, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, MAX_AHEAD_S)
_FOLDS = 5
_WARM_UP_S = 3.0  # the tracker runs for this long before a fold, so that it has settled


@dataclass(frozen=True)
class Forecasts:
    """What the engine would have known at each row of a `CleanSignal`."""

    usable: Bools  # the signal is usable, and the estimate had settled
    by_horizon_uv: Complexes  # (rows, HORIZONS_S)
    soonest_uv: Complexes  # `delay_ms` ahead: the earliest that a pulse could land
    frequency_hz: Floats
    power_uv: dict[str, Floats]  # by `power_threshold.measure`

    def now_uv(self) -> Complexes:
        """Return the estimates for no time ahead."""
        return np.ascontiguousarray(self.by_horizon_uv[:, 0])


def fit_estimator(
    config: Config, rhythm: Rhythm, base: RhythmFit, eeg: CalibrationEeg, signal: CleanSignal
) -> tuple[RhythmFit, Forecasts]:
    """Return `base` with parameters fitted on all the data, and cross-validated forecasts."""
    setup = estimator_setup(config, rhythm, base, eeg.rate_hz)
    delay_s = config.delay_ms / 1000

    def fitted_on(usable: Bools) -> RhythmFit:
        training = Training(signal.inputs_uv, signal.truth_uv, usable, delay_s)
        parameters = method_named(rhythm.estimator.name).fit(rhythm.estimator, setup, training)
        return base.model_copy(update={"parameters": parameters})

    full_fit = fitted_on(signal.usable)
    margin = round(reach_s(rhythm.band_hz) * signal.rate_hz)
    warm_up = round(_WARM_UP_S * signal.rate_hz) + 2 * margin
    horizons_s = (*HORIZONS_S, delay_s)
    folds = []
    # An estimator without fitted parameters needs no cross-validation.
    for start, stop in pairwise(_fold_edges(signal.usable, _FOLDS if full_fit.parameters else 1)):
        outside_fold = signal.usable.copy()
        outside_fold[max(start - margin, 0) : stop + margin] = False
        fit = fitted_on(outside_fold) if full_fit.parameters else full_fit
        first = max(start - warm_up, 0)
        data_uv = eeg.data_uv[first * signal.decimation : stop * signal.decimation]
        traced = trace(config, rhythm, fit, data_uv, eeg.labels, eeg.rate_hz, horizons_s)
        kept = (
            traced.settled,
            traced.forecasts_uv,
            traced.frequency_hz,
            traced.amplitude_uv,
            traced.band_power_uv,
        )
        folds.append([values[start - first :] for values in kept])
    settled, forecasts_uv, frequency_hz, amplitude_uv, band_power_uv = (
        np.concatenate(pieces) for pieces in zip(*folds, strict=True)
    )
    return full_fit, Forecasts(
        usable=signal.usable & settled,
        by_horizon_uv=forecasts_uv[:, :-1],
        soonest_uv=forecasts_uv[:, -1],
        frequency_hz=frequency_hz,
        power_uv={"amplitude": amplitude_uv, "band_power": band_power_uv},
    )


def _fold_edges(usable: Bools, folds: int) -> list[int]:
    """Cut the rows into stretches with equal shares of the usable ones."""
    rows = np.flatnonzero(usable)
    return [0, *(int(rows[rows.size * fold // folds]) for fold in range(1, folds)), usable.size]
