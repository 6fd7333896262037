"""Measures the phases, the spectrum and the averages of a session's montage signal."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.errors import EegtrigdError
from eegtrigd.phase.spectrum import SEGMENT_S, Spectrum, measure_spectrum
from eegtrigd.phase.true_phase import reach_s
from eegtrigd.report.eeg.montage_trace import MontageTrace
from eegtrigd.report.eeg.phases import Phases, measure_phases

_MOST_AVERAGED = 2000  # epochs; a condition with more trials is thinned out
_LEAST_REST_WINDOWS = 20  # for a spectrum of the EEG before the first trial


@dataclass(frozen=True)
class Average:
    """The mean of the unfiltered montage signal before the trials of one condition."""

    trials: int
    times_ms: Floats
    mean_uv: Floats
    standard_error_uv: Floats


@dataclass(frozen=True)
class EegFindings:
    """Everything that the report takes from the EEG itself."""

    phases: Phases
    spectrum: Spectrum | None = None
    spectrum_window_s: float = SEGMENT_S
    averages: dict[str, Average] = field(default_factory=dict)  # by the condition's label
    # The spectrum is of the EEG before the first trial, as the pulses left no room for its windows.
    spectrum_is_of_rest: bool = False


def analyse_eeg(
    trace: MontageTrace,
    band_hz: tuple[float, float],
    times_s: Floats,
    conditions: dict[str, Bools],
    rest_until_s: float,
) -> EegFindings:
    """Analyse the trace around the trials at `times_s`.

    `conditions` says, by each condition's label, which trials go into its average. The session's
    first trial, which may have aimed at another rhythm, is at `rest_until_s`.
    """
    window_s = _spectrum_window_s(trace)
    spectrum = _rest_spectrum(trace, band_hz, rest_until_s) if window_s < SEGMENT_S else None
    of_rest = spectrum is not None
    if of_rest:
        window_s = SEGMENT_S
    else:
        with suppress(EegtrigdError):  # no stretch is long enough; the page says so
            spectrum = measure_spectrum(trace.values_uv, trace.rate_hz, band_hz, None, window_s)
    averages = {
        name: average
        for name, members in conditions.items()
        if (average := _average(trace, band_hz, times_s[members]))
    }
    return EegFindings(
        measure_phases(trace, band_hz, times_s), spectrum, window_s, averages, of_rest
    )


def _rest_spectrum(
    trace: MontageTrace, band_hz: tuple[float, float], until_s: float
) -> Spectrum | None:
    """Return the spectrum of the EEG before the first trial, if there is enough of that EEG."""
    rest_uv = trace.values_uv[: max(trace.samples(min(until_s, 1e9) - trace.start_s), 0)]
    with suppress(EegtrigdError):
        spectrum = measure_spectrum(rest_uv, trace.rate_hz, band_hz)
        return spectrum if spectrum.windows >= _LEAST_REST_WINDOWS else None
    return None


def _spectrum_window_s(trace: MontageTrace) -> float:
    """Return the longest window that most of the clean signal has room for.

    Between close pulses, the usual 2 s would fit only into the waits for a weak rhythm.
    """
    lengths_s = np.diff(trace.clean_stretches()) / trace.rate_hz
    for window_s in (SEGMENT_S, 1.0):
        if 2 * lengths_s[lengths_s >= window_s].sum() > lengths_s.sum():
            return window_s
    return 0.5


def _average(trace: MontageTrace, band_hz: tuple[float, float], onsets_s: Floats) -> Average | None:
    """Return the mean of the clean, detrended epochs before these onsets; None if none is clean."""
    stop = 1 - trace.samples(trace.guard_s)
    first = stop - trace.samples(reach_s(band_hz))
    epochs_uv = trace.epochs_uv(onsets_s[:: 1 + onsets_s.size // _MOST_AVERAGED], first, stop)
    epochs_uv = epochs_uv[np.isfinite(epochs_uv).all(axis=1)]
    if not (trials := len(epochs_uv)):
        return None
    epochs_uv = signal.detrend(epochs_uv)
    errors_uv = epochs_uv.std(axis=0) / np.sqrt(trials - 1 if trials > 1 else np.nan)
    return Average(
        trials, 1000 * np.arange(first, stop) / trace.rate_hz, epochs_uv.mean(axis=0), errors_uv
    )
