"""One motor evoked potential: its size, and whether the muscle was at rest before it."""

import math
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.protection import Emg
from eegtrigd.outcome.emg_cleaning import baseline_uv, decay_uv, peak_to_peak_uv

_LEAST_REST_S = 0.2  # long enough to tell 50 Hz from 60 Hz
_GUARD_S = 0.005  # an amplifier's filters spread the artefact backwards a little
_GUARD_ROWS = 2
BEFORE_S = 0.25  # enough for an `emg.hold_ms` of up to 200; see `context_s`
_SPIKE_S = 0.005  # by then, only the artefact's slow decay is left
_LEAD_S = 0.008


class Mep(NamedTuple):
    size_uv: float  # peak to peak; NaN if the data are unsound
    background_uv: float  # the largest amplitude in the `hold_ms` before the stimulus
    at_rest: bool
    noise_uv: float = math.nan  # the usual size of such a window before the stimulus


UNSOUND = Mep(math.nan, math.nan, at_rest=False)


def context_s(emg: Emg) -> float:
    """Return how much signal is needed before the stimulus to judge the whole of `hold_ms`."""
    return BEFORE_S + max(emg.hold_ms / 1000 - _LEAST_REST_S, 0)


def measure_mep(
    emg_uv: Floats,
    rate_hz: float,
    stimulus_at: float,
    emg: Emg,
    mains_hz: int | None,
    first_stimulus_at: float | None = None,
) -> Mep | None:
    """Measure the response to the stimulus at that fractional row; None until the data cover it.

    In a train, the muscle's rest is judged before `first_stimulus_at`.
    """
    measured = trace_mep(emg_uv, rate_hz, stimulus_at, emg, mains_hz, first_stimulus_at)
    return measured[0] if measured else None


def trace_mep(
    emg_uv: Floats,
    rate_hz: float,
    stimulus_at: float,
    emg: Emg,
    mains_hz: int | None,
    first_stimulus_at: float | None = None,
) -> tuple[Mep, Floats] | None:
    """As `measure_mep`, and also return `emg_uv` less its baseline, the mains and the decay."""
    emg_uv = np.asarray(emg_uv, float).reshape(len(emg_uv))
    unsound = UNSOUND, np.full(emg_uv.size, np.nan)
    first_at = stimulus_at if first_stimulus_at is None else first_stimulus_at
    if not math.isfinite(stimulus_at + first_at):
        return unsound
    stimulus = round(stimulus_at)
    start = stimulus + math.ceil(emg.mep_window_ms[0] * rate_hz / 1000)
    stop = stimulus + math.floor(emg.mep_window_ms[1] * rate_hz / 1000) + 1
    if emg_uv.size < stop:
        return None
    hold, least = max(round(emg.hold_ms / 1000 * rate_hz), 1), round(_LEAST_REST_S * rate_hz)
    rest_stop = round(first_at - max(_GUARD_S * rate_hz, _GUARD_ROWS))
    rest = slice(max(rest_stop - max(hold, least), 0), rest_stop)
    if rest_stop < least or stop - start < 2:
        return unsound
    if not (np.isfinite(emg_uv[rest]).all() and np.isfinite(emg_uv[start:stop]).all()):
        return unsound
    if not np.ptp(emg_uv[start:stop]):  # dead, or still at the amplifier's limit
        return unsound
    clean_uv = emg_uv - baseline_uv(emg_uv, rest, rate_hz, mains_hz)
    lead = max(stimulus + round(_SPIKE_S * rate_hz), start - max(round(_LEAD_S * rate_hz), 3))
    if start - lead >= 2 and np.isfinite(clean_uv[lead:start]).all():
        noise_uv = float(clean_uv[rest].std())
        clean_uv[lead:] -= decay_uv(clean_uv[lead:], start - lead, stop - lead, rate_hz, noise_uv)
    background_uv = float(np.abs(clean_uv[rest][-hold:]).max())
    size_uv = peak_to_peak_uv(clean_uv[start:stop], clean_uv[rest], rate_hz)
    at_rest = background_uv <= emg.max_amplitude_uv
    return Mep(
        size_uv, background_uv, at_rest, _noise_uv(clean_uv[rest], stop - start, rate_hz)
    ), clean_uv


def _noise_uv(rest_uv: Floats, window_rows: int, rate_hz: float) -> float:
    windows_uv = np.array_split(rest_uv, max(rest_uv.size // window_rows, 1))
    return float(np.median([peak_to_peak_uv(each, rest_uv, rate_hz) for each in windows_uv]))
