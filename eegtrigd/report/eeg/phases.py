"""The phase at each trial: true where the EEG around it is clean, and else an estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.phase.circular import circular_sd_deg
from eegtrigd.phase.true_phase import TruePhase, reach_s, without_trend
from eegtrigd.report.eeg.montage_trace import MontageTrace

# The fit of the autoregressive model. A row is one sample with the samples that predict it.
_MAX_ORDER = 400
_MAX_ROWS = 20_000
_ROWS_PER_WEIGHT = 5  # at least
_RIDGE = 1e-5  # as a share of the mean diagonal

# A control is a clean moment: its true phase is known, so the estimate's error can be measured.
_CONTROL_MOMENTS = 4000  # at most
_LEAST_CONTROL_S = 5
_DRAWS = 16  # each trial's estimate is given the errors of this many controls
_NEIGHBOURS = 48  # the draws come from this many controls of the nearest amplitude

_BATCH = 500  # epochs in memory at once


def fit_autoregression(trace: MontageTrace, order: int) -> Floats | None:
    """Return weights that predict a sample from those before it, or None if too few are clean.

    The weights sum to 1, so an electrode's offset passes through unchanged.
    """
    starts, possible = trace.clean_starts(order + 1, _MAX_ROWS)
    if possible < _ROWS_PER_WEIGHT * order:
        return None
    rows_uv = np.lib.stride_tricks.sliding_window_view(trace.values_uv, order + 1)[starts]
    rows_uv -= rows_uv[:, :-1].mean(axis=1, keepdims=True)
    products = rows_uv.T @ rows_uv
    ridge = _RIDGE * np.trace(products) / order * np.eye(order)
    weights = np.linalg.solve(products[:-1, :-1] + ridge, products[:-1, -1])
    return weights + (1 - weights.sum()) / order


def continue_epochs(past_uv: Floats, weights: Floats, samples: int) -> Floats:
    """Return each row of `past_uv` with that many predicted samples appended."""
    epochs_uv = np.pad(past_uv, [(0, 0), (0, samples)])
    for at in range(past_uv.shape[1], epochs_uv.shape[1]):
        epochs_uv[:, at] = epochs_uv[:, at - weights.size : at] @ weights
    return epochs_uv


@dataclass(frozen=True)
class Phases:
    """The true and the estimated phase at each trial.

    Arrays have a row for each trial, and NaN where nothing is known.
    """

    true_rad: Floats
    estimated_rad: Floats  # from the EEG before the trial alone
    # The errors of the same method at clean moments of similar amplitude, (trials, draws).
    # None if the recording has too few such moments.
    estimate_errors_rad: Floats | None = None
    true_uncertainty_deg: float | None = None  # how much the true phase depends on the filter

    @classmethod
    def unknown(cls, trials: int) -> "Phases":
        return cls(np.full(trials, np.nan), np.full(trials, np.nan))


def measure_phases(trace: MontageTrace, band_hz: tuple[float, float], onsets_s: Floats) -> Phases:
    """Return the true and the estimated phase at each onset, and the errors of the estimates.

    No filter here can reach across an artefact: the trace holds NaN there, so the result is NaN.
    """
    truth = TruePhase(trace.rate_hz, band_hz)
    reach, taps = truth.reach, truth.taps

    def true_at(times_s: Floats) -> Complexes:
        return truth.analytic_uv(trace.values_uv, trace.positions(times_s))

    true_rad = np.angle(_in_batches(true_at, onsets_s))
    uncertainty_deg = _filter_disagreement_deg(trace, band_hz, onsets_s[np.isfinite(true_rad)])
    guard = trace.samples(trace.guard_s)
    order = min(2 * reach // 3, _MAX_ORDER)
    weights = fit_autoregression(trace, order)
    if weights is None:
        return Phases(true_rad, np.full_like(true_rad, np.nan), None, uncertainty_deg)

    def estimate_at(times_s: Floats) -> Complexes:
        past_uv = trace.epochs_uv(times_s, -max(reach, guard + order), 1 - guard)
        return continue_epochs(past_uv, weights, guard + reach)[:, -taps.size :] @ taps

    estimates = _in_batches(estimate_at, onsets_s)
    errors_rad = None
    if (controls_s := _control_moments(trace, reach)).size:
        control_truths, control_estimates = (
            _in_batches(method, controls_s) for method in (true_at, estimate_at)
        )
        errors_rad = _errors_at_like_amplitude(np.abs(estimates), control_truths, control_estimates)
    return Phases(true_rad, np.angle(estimates), errors_rad, uncertainty_deg)


def _in_batches(measure: Callable[[Floats], Complexes], times_s: Floats) -> Complexes:
    batches = np.array_split(times_s, 1 + times_s.size // _BATCH)
    return np.concatenate([measure(batch) for batch in batches])


def _control_moments(trace: MontageTrace, reach: int) -> Floats:
    """Return times, spread over the recording, at which the true phase is known."""
    starts, possible = trace.clean_starts(2 * reach + 3, _CONTROL_MOMENTS)
    if possible < _LEAST_CONTROL_S * trace.rate_hz:
        return np.zeros(0)
    return trace.start_s + (starts + reach + 1) / trace.rate_hz


def _errors_at_like_amplitude(
    amplitudes_uv: Floats, control_truths: Complexes, control_estimates: Complexes
) -> Floats | None:
    """Return (trials, draws) of the errors at the controls nearest to each trial in amplitude.

    Return None if there are too few controls.
    """
    known = np.flatnonzero(np.isfinite(control_estimates))
    if known.size < _NEIGHBOURS:
        return None
    known = known[np.argsort(np.abs(control_estimates[known]))]
    errors_rad = np.angle(control_truths[known] * control_estimates[known].conj())
    nearest = np.searchsorted(np.abs(control_estimates[known]), amplitudes_uv)
    first = np.clip(nearest - _NEIGHBOURS // 2, 0, known.size - _NEIGHBOURS)
    return errors_rad[first[:, None] + np.arange(0, _NEIGHBOURS, _NEIGHBOURS // _DRAWS)]


def _filter_disagreement_deg(
    trace: MontageTrace, band_hz: tuple[float, float], times_s: Floats
) -> float | None:
    """Return the median circular SD over equally defensible filters (Zrenner et al. 2020)."""
    rate_hz, reach = trace.rate_hz, trace.samples(2 * reach_s(band_hz))
    frequencies_hz = np.fft.fftfreq(2 * reach + 1, 1 / rate_hz)
    responses = [
        signal.freqz(
            signal.firwin(
                round(cycles * rate_hz / band_hz[0]) | 1, band_hz, pass_zero=False, fs=rate_hz
            ),
            worN=frequencies_hz,
            fs=rate_hz,
        )[1]
        for cycles in (2, 3, 4, 5)
    ]
    for kind, order in (("butter", 2), ("butter", 4), ("cheby1", 2), ("ellip", 2)):
        sections = signal.iirfilter(order, band_hz, 1, 40, ftype=kind, output="sos", fs=rate_hz)
        responses.append(signal.freqz_sos(sections, frequencies_hz, fs=rate_hz)[1])
    gains = np.abs(responses) ** 2 * (frequencies_hz > 0)
    family = without_trend(np.fft.fftshift(np.fft.ifft(gains), axes=1)[:, ::-1])
    epochs_uv = trace.epochs_uv(times_s[:: 1 + times_s.size // _BATCH], -reach, reach + 1)
    epochs_uv = epochs_uv[np.isfinite(epochs_uv).all(axis=1)]
    if not epochs_uv.size:
        return None
    resultants = np.abs(np.exp(1j * np.angle(epochs_uv @ family.T)).mean(axis=1))
    return float(np.median(list(map(circular_sd_deg, resultants))))
