"""Removes what would add to an MEP's size: drift, mains hum, hiss and the artefact's tail.

Drift, hum and tail are fitted and subtracted, because a filter would ring after the artefact.
Drift and hum are fitted to the rest before the stimulus (`baseline_uv`). Hiss is smoothed away, but
only where it matters against the MEP's size (`peak_to_peak_uv`).

`fit_tail` tries several shapes of tail: one decay, two decays, and three kinds of ringing. A shape
takes its height mainly from the "lead", the rows just before the MEP's window, where there is no
MEP. All rows then choose among the shapes, by a misfit that an MEP hardly moves.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats

# Hum and hiss.
_HIGHEST_HUM_HZ = 750  # harmonics above this are not fitted
_MIN_HUM_OVER_NOISE = 0.1  # a harmonic is fitted if it has this share of the noise's power
_MIN_HUM_OVER_CHANCE = 8  # and this many times the power that noise puts at one frequency
WHOLE_CYCLES_S = 0.1  # holds whole cycles of both 50 and 60 Hz
_SMOOTHING_S = 0.0025  # smoothing over this time passes what a muscle does, up to 400 Hz
_NEGLIGIBLE_HISS_SHARE = 0.005  # hiss below this share of the MEP's size is not smoothed

# The tail: whether there is one, and which shape wins.
_FIT_RATE_HZ = 2000  # faster data are thinned to about this
_MIN_TAIL_OVER_NOISE = 2.5  # a tail, or one component of it, exceeds the noise by this factor
_MAX_TAIL_GROWTH = 3  # a signal that grows by this factor within the lead is no tail
_MIN_MISFIT_GAIN = 0.1  # a more complex shape must lower the (logarithmic) misfit by this much

# Decays.
_DECAYS_S = np.geomspace(0.002, 0.5, 96)  # the time constants that are tried
# Pairs of indices into `_DECAYS_S`, for a tail of two decays.
_DECAY_PAIRS = np.array(
    [(fast, slow) for fast in range(0, 33, 3) for slow in range(fast + 15, 96, 6)]
)

# Ringing.
_MIN_RINGING_ROWS = 6  # a shorter lead is fitted with decays only
_MAX_POLES = 6  # of the resonances that are estimated from the lead
_POLE_ERROR_SHARE = 0.1  # how far those estimates may be off
# A band-pass filter rings in a blend of damped waves, of which the slower last longer.
_WAVE_DECAYS_S = np.geomspace(0.0015, 0.03, 16)
_WAVE_RADIANS = np.linspace(0, 3.5, 8)  # the phase that a wave goes through in one time constant
_BLEND_SHAPES = 20  # how many principal components of those waves are fitted
_NOTCH_DECAYS_S = np.array([0.012, 0.03, 0.1])  # the time constants of a mains notch's ringing
_NOTCH_SHARE = 0.02  # scales that ringing down against the blend, so the fit expects less of it
_EXPECTED_SIZE_OVER_LEAD = 3  # the expected size of the main shape, over that of the lead
_REWEIGHTING_ROUNDS = 5

# From the window's start, rows in this span count for little: a fit would take a small MEP away.
_MEP_FROM_S, _MEP_UNTIL_S = 0.004, 0.027
_MEP_LEEWAY_UV = 200  # the least-squares fit weighs those rows as if their noise were this large
_SMALL_MEP_UV = 25  # the misfit hardly counts a smaller error in those rows
_MEP_LOBE_S = 0.004  # errors are averaged over this time, about one phase of an MEP


def baseline_uv(emg_uv: Floats, rest: slice, rate_hz: float, mains_hz: int | None) -> Floats:
    """Return the drift and the mains hum for all rows, as fitted in the rows of `rest`."""
    times_s = (np.arange(emg_uv.size) - (rest.stop - 1)) / rate_hz
    # The drift is a parabola, which stays level from the end of the rest on.
    drift = np.minimum(times_s, 0) ** np.arange(3)[:, None]

    def fitted_uv(design: Floats) -> Floats:
        at_rest = design[:, rest]
        weights = np.linalg.lstsq(at_rest @ at_rest.T, at_rest @ emg_uv[rest], rcond=1e-10)[0]
        return weights @ design

    hum_hz = hum_frequencies_hz((emg_uv - fitted_uv(drift))[rest], rate_hz, mains_hz)
    angles = 2 * np.pi * np.outer(hum_hz, times_s)
    return fitted_uv(np.r_[drift, np.cos(angles), np.sin(angles)])


def hum_frequencies_hz(rest_uv: Floats, rate_hz: float, mains_hz: int | None) -> Floats:
    """Return the frequency of the mains in the last 200 ms, and its harmonics that stand out.

    Behind an amplifier's notch only the harmonics are left, so all of them count.
    """
    span = round(WHOLE_CYCLES_S * rate_hz)
    halves_uv = rest_uv[-2 * span :].reshape(2, span)
    candidates = []
    # `early` and `late` are the harmonics' complex amplitudes in the two halves.
    for nominal_hz in [mains_hz] if mains_hz else [50, 60]:
        orders = np.arange(1, max(int(min(_HIGHEST_HUM_HZ, 0.49 * rate_hz) / nominal_hz), 1) + 1)
        phasors = np.exp(-2j * np.pi * nominal_hz / rate_hz * np.outer(orders, np.arange(span + 1)))
        early, late = halves_uv @ phasors[:, :-1].T / span
        late *= phasors[:, -1]
        candidates.append((abs(early) ** 2 + abs(late) ** 2, nominal_hz, orders, early, late))
    powers, nominal_hz, orders, early, late = max(candidates, key=lambda each: each[0].sum())
    unexplained = max(halves_uv.var() - powers.sum(), 0)
    # Hum is in both halves, unlike a twitch, and beyond what noise gives by chance.
    steady = 2 * np.minimum(abs(early), abs(late)) ** 2
    is_hum = (steady > max(_MIN_HUM_OVER_NOISE, _MIN_HUM_OVER_CHANCE / span) * unexplained) | (
        orders == 1
    )
    # The mains is a little off its nominal frequency, so its phase slips between the halves.
    slips_hz = np.angle(late * early.conj()) / (2 * np.pi * orders * span / rate_hz)
    precision = (orders**2 * powers)[is_hum] + 1e-12
    return orders[is_hum] * (nominal_hz + np.average(slips_hz[is_hum], weights=precision))


def peak_to_peak_uv(window_uv: Floats, rest_uv: Floats, rate_hz: float) -> float:
    """Return the window's size from peak to peak, after smoothing if the hiss matters.

    A wide band's hiss would lift a small response over the 50 uV that define a threshold.
    """
    size_uv = float(np.ptp(window_uv))
    half = int(_SMOOTHING_S * rate_hz / 2)
    if (
        half < 2
        or window_uv.size < 8 * half
        or np.diff(rest_uv).std() < _NEGLIGIBLE_HISS_SHARE * size_uv
    ):
        return size_uv
    # Savitzky and Golay's parabola, which keeps the height of a peak.
    weights = 3 * half * (half + 1) - 1 - 5 * np.arange(-half, half + 1) ** 2
    return float(np.ptp(np.convolve(window_uv, weights / weights.sum(), "valid")))


class Tail(NamedTuple):
    """The fitted tail of a stimulus artefact, to be subtracted from the EMG."""

    values_uv: Floats
    is_there: bool  # if not, the values are all 0
    ringing_uv: float = 0  # how far it swings to and fro where an MEP would be; 0 for a decay


class _TailData:
    """The rows that a tail is fitted to. They are thinned, and the first `lead` are the lead."""

    def __init__(self, values_uv: Floats, lead: int, rate_hz: float, noise_uv: float) -> None:
        self.step = max(int(rate_hz / _FIT_RATE_HZ), 1)
        self.all_times_s = np.arange(values_uv.size) / rate_hz
        self.times_s, self.thinned_uv = self.all_times_s[:: self.step], values_uv[:: self.step]
        self.lead = math.ceil(lead / self.step)
        self.noise_uv = noise_uv + 1e-6
        self.rate_hz = rate_hz
        since_s = self.times_s - lead / rate_hz
        self.may_be_mep = (since_s >= _MEP_FROM_S) & (since_s < _MEP_UNTIL_S)

    def misfit(self, tails_uv: Floats) -> Floats:
        """Return each thinned tail's mean log error, which a few large errors hardly raise."""
        leeway_uv = np.where(self.may_be_mep, max(_SMALL_MEP_UV, self.noise_uv), self.noise_uv)
        return np.log(np.abs(self.thinned_uv - tails_uv) + leeway_uv).mean(axis=-1)


def fit_tail(values_uv: Floats, lead: int, rate_hz: float, noise_uv: float) -> Tail:
    """Fit the artefact's tail to these rows, of which the first `lead` precede the window."""
    if not _shows_a_tail(values_uv[:lead], noise_uv):
        return Tail(np.zeros(values_uv.size), is_there=False)
    data = _TailData(values_uv, lead, rate_hz, noise_uv)

    def misfit(tail_uv: Floats) -> float:
        return float(data.misfit(tail_uv[:: data.step]))

    candidates_uv = [_two_decays_uv(data)]
    if data.lead >= _MIN_RINGING_ROWS:
        candidates_uv += [min(_blend_uv(data), _resonances_uv(data), key=misfit), _notched_uv(data)]
    best_uv = _decay_uv(data)
    for tail_uv in candidates_uv:  # from the simplest on
        if misfit(tail_uv) < misfit(best_uv) - _MIN_MISFIT_GAIN:
            best_uv = tail_uv
    late_uv = best_uv[min(lead + round(_MEP_FROM_S * rate_hz), best_uv.size - 1) :]
    ringing_uv = np.abs(np.diff(late_uv)).sum() - abs(late_uv[-1] - late_uv[0])
    return Tail(best_uv, True, ringing_uv)


def _shows_a_tail(lead_uv: Floats, noise_uv: float) -> bool:
    """Return whether the lead stands out from the noise without growing.

    What grows towards the window is an early response, and must not be taken away.
    """
    if lead_uv.size < 2 or not np.isfinite(lead_uv).all():
        return False
    early_uv, late_uv = (np.abs(half).max() for half in np.array_split(lead_uv, 2))
    return (
        np.sqrt(np.mean(lead_uv**2)) > _MIN_TAIL_OVER_NOISE * noise_uv
        and late_uv < _MAX_TAIL_GROWTH * early_uv
    )


def _decay_uv(data: _TailData) -> Floats:
    """Return the exponential decay that fits best."""
    decays_s = _DECAYS_S
    for _ in range(2):  # the second round searches finely around the first one's result
        shapes = np.exp(-data.times_s / decays_s[:, None])
        heights_uv = np.median(data.thinned_uv[: data.lead] / shapes[:, : data.lead], axis=1)
        best = data.misfit(heights_uv[:, None] * shapes).argmin()
        decay_s = decays_s[best]
        decays_s = decay_s * np.linspace(0.94, 1.06, 25)
    return heights_uv[best] * np.exp(-data.all_times_s / decay_s)


def _two_decays_uv(data: _TailData) -> Floats:
    """Return the sum of two decays that fits best.

    Electrode and amplifier may each have their own time constant. The last rows fix the slower.
    """
    rows = np.arange(data.times_s.size)
    pairs = np.exp(-data.times_s / _DECAYS_S[:, None])[_DECAY_PAIRS]
    ends = (rows < data.lead) | (rows >= rows.size - data.lead // 2)
    known = pairs[:, :, ends]
    gram = known @ known.transpose(0, 2, 1) + 1e-9 * np.eye(2)
    heights_uv = np.linalg.solve(gram, (known @ data.thinned_uv[ends])[..., None])
    best = data.misfit((heights_uv * pairs).sum(axis=1)).argmin()
    return heights_uv[best, :, 0] @ np.exp(-data.all_times_s / _DECAYS_S[_DECAY_PAIRS[best], None])


def _resonances_uv(data: _TailData) -> Floats:
    """Return a fit of a few damped waves, whose frequencies and decays come from the lead.

    A notch or a sharp filter rings like that.
    """
    lead_uv = data.thinned_uv[: data.lead]
    # The matrix pencil of Hua and Sarkar (1990).
    hankel = np.lib.stride_tricks.sliding_window_view(lead_uv, data.lead // 2 + 1)
    _, sizes_uv, axes = np.linalg.svd(hankel, full_matrices=False)
    count = (sizes_uv > _MIN_TAIL_OVER_NOISE * data.noise_uv * np.sqrt(data.lead)).sum()
    axes = axes[: np.clip(count, 2, min(_MAX_POLES, len(axes) - 1))].T
    poles = np.linalg.eigvals(np.linalg.pinv(axes[:-1]) @ axes[1:]).astype(complex)
    poles = poles[poles.imag >= 0]
    exponents = np.log(np.abs(poles).clip(0.05, 0.999)) + 1j * np.angle(poles)
    rows = np.arange(data.all_times_s.size) / data.step
    waves = np.exp(np.outer(exponents, rows))
    # The poles are not exact, so these further shapes let each wave drift from its estimate.
    drifts = (rows * (np.abs(exponents.real[:, None]) + 1 / data.lead) * _POLE_ERROR_SHARE) * waves
    waves = np.r_[waves, drifts, drifts * rows * _POLE_ERROR_SHARE / data.lead]
    return _fitted_uv(data, np.r_[waves.real, waves.imag].T / np.sqrt(data.lead))


def _blend_uv(data: _TailData) -> Floats:
    """Return a fit of a band-pass filter's ringing."""
    return _fitted_uv(data, _blend_shapes(data.all_times_s.size, data.rate_hz) * np.sqrt(data.step))


def _notched_uv(data: _TailData) -> Floats:
    """Return a fit of a band-pass filter's ringing together with that of a mains notch.

    The notch rings on for long, so the rows after the MEP show it best.
    """
    exponents = np.add.outer(2j * np.pi * np.array([50, 60]), -1 / _NOTCH_DECAYS_S).ravel()
    waves = np.exp(np.outer(data.all_times_s, exponents)) * _NOTCH_SHARE
    blend = _blend_shapes(data.all_times_s.size, data.rate_hz) * np.sqrt(data.step)
    return _fitted_uv(data, np.c_[blend, waves.real, waves.imag], last_rows=data.times_s.size // 2)


def _fitted_uv(data: _TailData, all_shapes: Floats, last_rows: int = 0) -> Floats:
    """Return the best sum of the shapes, by ridge regression with iterated weights.

    The first round fits the lead and the `last_rows`. Each later round also takes in the rows that
    the round before explained.
    """
    shapes = all_shapes[:: data.step]
    in_lead = np.arange(data.times_s.size) < data.lead
    expected_uv = _EXPECTED_SIZE_OVER_LEAD * np.linalg.norm(data.thinned_uv[in_lead])
    ridge = (2 * data.noise_uv / expected_uv) ** 2 * np.eye(shapes.shape[1])
    lobe = np.ones(round(_MEP_LOBE_S * data.rate_hz / data.step) | 1)  # of odd length
    weights = in_lead.astype(float)
    weights[weights.size - last_rows :] = 1
    for _ in range(_REWEIGHTING_ROUNDS):
        weighted = shapes.T * weights
        heights_uv = np.linalg.solve(weighted @ shapes + ridge, weighted @ data.thinned_uv)
        errors = ((data.thinned_uv - shapes @ heights_uv) / (3 * data.noise_uv)) ** 2
        weights = np.where(in_lead, 1, (1 + np.convolve(errors, lobe / lobe.size, "same")) ** -2)
        weights = np.minimum(
            weights, np.where(data.may_be_mep, (2 * data.noise_uv / _MEP_LEEWAY_UV) ** 2, 1)
        )
    return all_shapes @ heights_uv


@functools.lru_cache(maxsize=32)
def _blend_shapes(rows: int, rate_hz: float) -> Floats:
    """Return (rows, shapes) that span a band-pass's ringing, each scaled by its usual size."""
    since = (np.arange(rows) / rate_hz + 0.004) / _WAVE_DECAYS_S[:, None]
    waves = np.exp((1j * _WAVE_RADIANS[:, None, None] - 1) * since) / _WAVE_DECAYS_S[:, None] ** 1.5
    waves = waves.reshape(-1, rows)
    shapes, sizes, _ = np.linalg.svd(np.r_[waves.real, waves.imag].T, full_matrices=False)
    return (shapes * sizes / sizes[0])[:, :_BLEND_SHAPES]
