"""Computes the Wiener filter's taps, for a model spectrum or from calibration data."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from eegtrigd.compiled.kernels import Complexes, Floats, Ints
from eegtrigd.errors import EegtrigdError
from eegtrigd.estimators.interface import MAX_AHEAD_S, Setup, Training
from eegtrigd.estimators.parts.true_band import true_band_gain

MAX_STRIDE = 32
MAX_LAGS = 64
HORIZONS = 16

# The model spectrum is a peak on a 1/f background that turns white at high frequencies.
_PEAK_OVER_BACKGROUND = 4.0  # a modest rhythm: guessing too high costs more than too low
_WHITE_ABOVE_HZ = 300.0

# For the fit. A row is one moment of the calibration data.
_FOLDS = 4
_MAX_ROWS = 12_000
_ROWS_PER_CYCLE = 3  # of the band's upper edge; closer rows repeat each other
_STRENGTHS = (0.001, 0.01, 0.1, 1.0)  # of the penalty; cross-validation picks one
_MONTAGE_FREEDOM = 10.0  # the montage's taps are penalised this much less than a channel's
_WHITE_SHARE = 0.01  # of white noise in the covariance that shapes the penalty
_RIDGE = 1e-4  # keeps the gain low where calibration saw no signal but a session might
_OLDEST_LAG_PENALTY = 3000.0  # relative to the newest lag's: useful taps die away with their lag


@dataclass(frozen=True)
class TapLayout:
    """Says which features of the signal the filter weighs, and for which horizons.

    The features are each input's newest sample, then the means of its latest `lags` blocks.
    """

    stride: int  # samples per block; the first block ends with the newest sample
    lags: int
    horizon_step_s: float  # there is a set of taps for each multiple of it

    @classmethod
    def for_band(cls, rate_hz: float, band_hz: tuple[float, float]) -> Self:
        """Choose blocks short enough for the band's upper edge, and enough for its lower edge."""
        low_hz, high_hz = band_hz
        span = rate_hz * max(4 / low_hz, min(2 / (high_hz - low_hz), 0.5))
        # About ten blocks to a cycle; down to four where the span needs it.
        stride = max(round(rate_hz / (10 * high_hz)), math.ceil(span / MAX_LAGS))
        stride = max(1, min(stride, int(rate_hz / (4 * high_hz)), MAX_STRIDE))
        horizon_step_s = min(MAX_AHEAD_S / (HORIZONS - 1), 0.1 / (high_hz - low_hz))
        return cls(stride, min(round(span / stride), MAX_LAGS), horizon_step_s)

    def horizons_s(self) -> Floats:
        return np.arange(HORIZONS, dtype=np.float64) * self.horizon_step_s

    def responses(self, cycles_per_sample: Floats) -> Complexes:
        """Return each feature's response to one input, shape (frequencies, 1 + lags)."""
        delay = -2j * np.pi * cycles_per_sample[:, None]
        block = np.exp(delay * np.arange(self.stride)).mean(axis=1, keepdims=True)
        blocks = block * np.exp(delay * self.stride * np.arange(self.lags))
        return np.hstack([np.ones_like(block), blocks])


def model_moments(layout: TapLayout, setup: Setup) -> tuple[Floats, Complexes]:
    """Return the features' covariance, and their covariance with the truth at each horizon.

    Both are for the montage alone, under the model spectrum and for a truth of unit power. The
    shapes are (1 + lags, 1 + lags) and (1 + lags, HORIZONS).
    """
    low_hz, high_hz = setup.band_hz
    length = 2 * round(setup.rate_hz * max(2.0, 8 / low_hz))
    hz = np.fft.rfftfreq(length, 1 / setup.rate_hz)[1:].astype(np.float64)
    half_width_hz = max((high_hz - low_hz) / 4, 0.5)
    peak = _PEAK_OVER_BACKGROUND / (1 + ((hz - setup.peak_hz) / half_width_hz) ** 2)
    power = peak + setup.peak_hz * (1 / hz + 1 / _WHITE_ABOVE_HZ)
    gain = true_band_gain(setup.rate_hz, setup.band_hz, length)[1:]
    power /= 2 * power @ gain**2
    features = layout.responses(hz / setup.rate_hz) * setup.prefilter_response(hz)[:, None]
    truth = gain[:, None] * np.exp(2j * np.pi * np.outer(hz, layout.horizons_s()))
    weighted = features.conj().T * power
    covariance = (weighted @ features).real
    # With blocks of one sample, the first two features are the same.
    covariance += 1e-6 * covariance[0, 0] * np.eye(len(covariance))
    return covariance, weighted @ truth


def design_taps(layout: TapLayout, setup: Setup) -> Complexes:
    """Return the best taps that get a tone at the peak exactly right, (1 + lags, HORIZONS)."""
    covariance, with_truth = model_moments(layout, setup)
    peak_hz = np.array([setup.peak_hz])
    tone = layout.responses(peak_hz / setup.rate_hz)[0] * setup.prefilter_response(peak_hz)
    # A real tone has two frequencies: the positive one is to pass, the negative one not.
    both = np.array([tone, tone.conj()])
    wanted = np.outer([2, 0], np.exp(2j * np.pi * setup.peak_hz * layout.horizons_s()))
    best = np.linalg.solve(covariance, with_truth)
    best *= 2 / np.abs(tone @ best)
    # Meet that constraint with the change of the taps that adds the least error.
    cheapest = np.linalg.solve(covariance, both.conj().T)
    taps: Complexes = best + cheapest @ np.linalg.solve(both @ cheapest, wanted - both @ best)
    return taps


class _NormalEquations(NamedTuple):
    """The normal equations of some rows, with a column of `with_truth` for each horizon."""

    covariance: Floats
    with_truth: Complexes


def fit_taps(layout: TapLayout, setup: Setup, training: Training) -> Complexes:
    """Return taps of shape ((1 + lags) * inputs, HORIZONS), ordered by lag and then by input."""
    shifts = layout.horizons_s() * setup.rate_hz
    rows = _training_rows(layout, setup, training, int(shifts[-1]) + 1)
    features = _features(layout, training.inputs_uv, rows)
    truth = _truth_ahead(training.truth_uv, rows[:, None] + shifts, setup)
    # Loud stretches would decide the fit alone, although each phase error counts the same.
    loudness = np.sqrt(np.mean(features[:, :, 0] ** 2, axis=1))
    weights = (1 / np.maximum(loudness, np.median(loudness)))[:, None] / np.sqrt(rows.size)
    features, truth = weights * features.reshape(rows.size, -1), weights * truth
    folds = [
        _NormalEquations(x.T @ x, x.T @ y)
        for x, y in zip(*(np.array_split(part, _FOLDS) for part in (features, truth)), strict=True)
    ]
    total = _NormalEquations(*map(sum, zip(*folds, strict=True)))  # type: ignore[arg-type]
    prior = _Prior(layout, setup, np.diag(total.covariance)[: setup.inputs])
    usual_horizon = int(np.argmin(np.abs(layout.horizons_s() - training.ahead_s)))
    strength = min(
        _STRENGTHS,
        key=lambda tried: _cross_validated_loss(prior, tried, total, folds, usual_horizon),
    )
    taps = prior.solve(total, strength)
    # Least squares shrinks what it cannot predict, so scale the output back to true microvolts.
    scaled: Complexes = taps * np.sqrt(_power(truth) / _power(features @ taps))
    return scaled


class _Prior:
    """The model spectrum's taps, and the penalty for departing from them.

    The fit falls back on these taps where the data say little.
    """

    def __init__(self, layout: TapLayout, setup: Setup, variances: Floats) -> None:
        covariance, with_truth = model_moments(layout, setup)
        identity = np.eye(len(covariance))
        self.taps = np.zeros((len(covariance) * setup.inputs, with_truth.shape[1]), complex)
        self.taps[:: setup.inputs] = np.linalg.solve(covariance, with_truth)
        growth = _OLDEST_LAG_PENALTY ** np.linspace(0, 0.5, len(covariance))
        by_lag = np.outer(growth, growth) * (
            covariance / covariance[0, 0] + _WHITE_SHARE * identity
        )
        by_input = np.maximum(variances, 0.1 * variances[0])  # a quiet channel may not stay so
        self.ridge = _RIDGE * np.kron(identity, np.diag(by_input))
        by_input[0] /= _MONTAGE_FREEDOM
        self.penalty = np.kron(by_lag, np.diag(by_input))

    def solve(self, equations: _NormalEquations, strength: float) -> Complexes:
        """Return the least-squares taps, pulled towards the prior's with this strength."""
        missed = equations.with_truth - equations.covariance @ self.taps
        matrix = equations.covariance + strength * self.penalty + self.ridge
        real, imaginary = np.hsplit(np.linalg.solve(matrix, np.c_[missed.real, missed.imag]), 2)
        taps: Complexes = self.taps + real + 1j * imaginary
        return taps


def _cross_validated_loss(
    prior: _Prior,
    strength: float,
    total: _NormalEquations,
    folds: list[_NormalEquations],
    horizon: int,
) -> float:
    """Return the squared error, less a constant, of each fold under taps fitted to the others."""
    loss = 0.0
    for fold in folds:
        others = _NormalEquations(
            total.covariance - fold.covariance, total.with_truth - fold.with_truth
        )
        taps = prior.solve(others, strength)[:, horizon]
        loss += float(np.vdot(taps, fold.covariance @ taps - 2 * fold.with_truth[:, horizon]).real)
    return loss


def _training_rows(layout: TapLayout, setup: Setup, training: Training, ahead: int) -> Ints:
    """Return evenly spread sample numbers from which the data are usable for `ahead` samples."""
    unusable_before = np.r_[0, np.cumsum(~training.usable)]
    rows = np.arange(layout.stride * layout.lags, training.usable.size - ahead - 1)
    rows = rows[unusable_before[rows + ahead + 1] == unusable_before[rows]]
    spacing = max(int(setup.rate_hz / (_ROWS_PER_CYCLE * setup.band_hz[1])), 1)
    rows = rows[:: max(spacing, rows.size // _MAX_ROWS)]
    if rows.size < 2 * _FOLDS:
        raise EegtrigdError("Too little clean signal to fit the filter. Calibrate for longer.")
    return rows


def _features(layout: TapLayout, inputs_uv: Floats, rows: Ints) -> Floats:
    """Return what the kernel would hold at `rows`, shape (rows, 1 + lags, inputs)."""
    means = sum(np.roll(inputs_uv, lag, axis=0) for lag in range(layout.stride)) / layout.stride
    blocks = np.asarray(means)[rows[:, None] - layout.stride * np.arange(layout.lags)]
    return np.concatenate([inputs_uv[rows, None], blocks], axis=1)


def _truth_ahead(truth_uv: Complexes, positions: Floats, setup: Setup) -> Complexes:
    """Return the truth at fractional sample positions.

    The rhythm's own rotation is taken out for the interpolation, and then put back.
    """
    step_rad = 2 * np.pi * setup.peak_hz / setup.rate_hz
    before = positions.astype(np.int64)
    share = positions - before
    slow = (1 - share) * truth_uv[before] + share * truth_uv[before + 1] * np.exp(-1j * step_rad)
    truth: Complexes = slow * np.exp(1j * step_rad * share)
    return truth


def _power(values: Complexes) -> Floats:
    power: Floats = np.sum(np.abs(values) ** 2, axis=0)
    return power
