"""Removes what would add to an MEP's size: drift, the mains, hiss and the artefact's tail.

The first two are fitted, because a filter would ring after the artefact.

Each shape is fitted, because a filter would ring itself. Its height comes from before the window,
where there is no MEP. All rows then choose among the shapes, by a misfit that an MEP hardly moves.
"""

import functools
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats

_HIGHEST_HUM_HZ = 750
_HUM_OVER_NOISE, _OVER_CHANCE = 0.1, 8  # in power
WHOLE_CYCLES_S = 0.1  # of 50 and of 60 Hz
_SMOOTHING_S = 0.0025  # passes what a muscle does, up to 400 Hz
_HISS_MATTERS = 0.005  # of the size

_FIT_RATE_HZ = 2000  # faster data are thinned to about this
_OVER_NOISE = 2.5
_GROWTH = 3
_CLEARLY_BETTER = 0.1  # in the log of the misfit
_DECAYS_S = np.geomspace(0.002, 0.5, 96)
_PAIRS = np.array([(fast, slow) for fast in range(0, 33, 3) for slow in range(fast + 15, 96, 6)])
_LEAST_RINGING_ROWS = 6
_MOST_POLES = 6
_DRIFT = 0.1
# A band-pass rings in a blend of damped waves, of which the slower last longer.
_WAVE_DECAYS_S = np.geomspace(0.0015, 0.03, 16)
_WAVE_RADIANS = np.linspace(0, 3.5, 8)  # turned within the time of decay
_NOTCH_DECAYS_S, _NOTCH_SHARE = np.array([0.012, 0.03, 0.1]), 0.02
_BLEND_SHAPES = 20
_BLEND_FREEDOM = 3  # the expected size of the main shape, over that of the lead
_BLEND_ROUNDS = 5
# Here, from the window's start, rows count for little: a fit would take a small MEP away.
_MEP_FROM_S, _MEP_UNTIL_S = 0.004, 0.027
_MEP_LEEWAY_UV, _SMALL_MEP_UV = 200, 25
_MEP_LOBE_S = 0.004


def baseline_uv(emg_uv: Floats, rest: slice, rate_hz: float, mains_hz: int | None) -> Floats:
    """Return drift and mains as fitted at rest, and continued from there."""
    times_s = (np.arange(emg_uv.size) - (rest.stop - 1)) / rate_hz
    drift = np.minimum(times_s, 0) ** np.arange(3)[:, None]  # level from the end of the rest on

    def fitted_uv(design: Floats) -> Floats:
        at_rest = design[:, rest]
        weights = np.linalg.lstsq(at_rest @ at_rest.T, at_rest @ emg_uv[rest], rcond=1e-10)[0]
        return weights @ design

    hum_hz = hum_frequencies_hz((emg_uv - fitted_uv(drift))[rest], rate_hz, mains_hz)
    angles = 2 * np.pi * np.outer(hum_hz, times_s)
    return fitted_uv(np.r_[drift, np.cos(angles), np.sin(angles)])


def hum_frequencies_hz(rest_uv: Floats, rate_hz: float, mains_hz: int | None) -> Floats:
    """Return the frequency of the mains in the last 200 ms, and its harmonics that stand out.

    Behind an amplifier's notch only the harmonics are left, so all of them have a say.
    """
    span = round(WHOLE_CYCLES_S * rate_hz)
    halves_uv = rest_uv[-2 * span :].reshape(2, span)
    candidates = []
    for nominal_hz in [mains_hz] if mains_hz else [50, 60]:
        orders = np.arange(1, max(int(min(_HIGHEST_HUM_HZ, 0.49 * rate_hz) / nominal_hz), 1) + 1)
        turns = np.exp(-2j * np.pi * nominal_hz / rate_hz * np.outer(orders, np.arange(span + 1)))
        early, late = halves_uv @ turns[:, :-1].T / span
        late *= turns[:, -1]
        candidates.append((abs(early) ** 2 + abs(late) ** 2, nominal_hz, orders, early, late))
    powers, nominal_hz, orders, early, late = max(candidates, key=lambda each: each[0].sum())
    unexplained = max(halves_uv.var() - powers.sum(), 0)
    # Hum is in both halves, unlike a twitch, and beyond what noise gives by chance.
    steady = 2 * np.minimum(abs(early), abs(late)) ** 2
    is_hum = (steady > max(_HUM_OVER_NOISE, _OVER_CHANCE / span) * unexplained) | (orders == 1)
    # The mains is a little off its nominal frequency, so it slips from one half to the next.
    slips_hz = np.angle(late * early.conj()) / (2 * np.pi * orders * span / rate_hz)
    trust = (orders**2 * powers)[is_hum] + 1e-12
    return orders[is_hum] * (nominal_hz + np.average(slips_hz[is_hum], weights=trust))


def peak_to_peak_uv(window_uv: Floats, rest_uv: Floats, rate_hz: float) -> float:
    """A wide band's hiss would lift a small response over the 50 uV that define a threshold."""
    size_uv, half = float(np.ptp(window_uv)), int(_SMOOTHING_S * rate_hz / 2)
    if half < 2 or window_uv.size < 8 * half or np.diff(rest_uv).std() < _HISS_MATTERS * size_uv:
        return size_uv
    # Savitzky and Golay's parabola, which keeps the height of a peak.
    weights = 3 * half * (half + 1) - 1 - 5 * np.arange(-half, half + 1) ** 2
    return float(np.ptp(np.convolve(window_uv, weights / weights.sum(), "valid")))


class Tail(NamedTuple):
    values_uv: Floats
    is_there: bool
    ringing_uv: float = 0  # how far it swings to and fro where an MEP would be; 0 for a decay


class _Fit:
    """Thinned rows, of which the first `lead` are before the window."""

    def __init__(self, values_uv: Floats, lead: int, rate_hz: float, noise_uv: float) -> None:
        self.step = max(int(rate_hz / _FIT_RATE_HZ), 1)
        self.all_s = np.arange(values_uv.size) / rate_hz
        self.times_s, self.seen_uv = self.all_s[:: self.step], values_uv[:: self.step]
        self.lead, self.noise_uv = -(-lead // self.step), noise_uv + 1e-6
        self.rate_hz = rate_hz
        since_s = self.times_s - lead / rate_hz
        self.may_be_mep = (since_s >= _MEP_FROM_S) & (since_s < _MEP_UNTIL_S)

    def misfit(self, tails_uv: Floats) -> Floats:
        leeway_uv = np.where(self.may_be_mep, max(_SMALL_MEP_UV, self.noise_uv), self.noise_uv)
        return np.log(np.abs(self.seen_uv - tails_uv) + leeway_uv).mean(axis=-1)


def fit_tail(values_uv: Floats, lead: int, rate_hz: float, noise_uv: float) -> Tail:
    """Return the artefact's share of these rows, of which the first `lead` precede the window."""
    if not _shows_a_tail(values_uv[:lead], noise_uv):
        return Tail(np.zeros(values_uv.size), is_there=False)
    fit = _Fit(values_uv, lead, rate_hz, noise_uv)

    def misfit(tail_uv: Floats) -> float:
        return float(fit.misfit(tail_uv[:: fit.step]))

    candidates_uv = [_two_decays_uv(fit)]
    if fit.lead >= _LEAST_RINGING_ROWS:
        candidates_uv += [min(_blend_uv(fit), _resonances_uv(fit), key=misfit), _notched_uv(fit)]
    best_uv = _decay_uv(fit)
    for tail_uv in candidates_uv:  # from the simplest on
        if misfit(tail_uv) < misfit(best_uv) - _CLEARLY_BETTER:
            best_uv = tail_uv
    late_uv = best_uv[min(lead + round(_MEP_FROM_S * rate_hz), best_uv.size - 1) :]
    return Tail(best_uv, True, np.abs(np.diff(late_uv)).sum() - abs(late_uv[-1] - late_uv[0]))


def _shows_a_tail(lead_uv: Floats, noise_uv: float) -> bool:
    """What grows towards the window is an early response, and must not be taken away."""
    if lead_uv.size < 2 or not np.isfinite(lead_uv).all():
        return False
    early_uv, late_uv = (np.abs(half).max() for half in np.array_split(lead_uv, 2))
    return np.sqrt(np.mean(lead_uv**2)) > _OVER_NOISE * noise_uv and late_uv < _GROWTH * early_uv


def _decay_uv(fit: _Fit) -> Floats:
    decays_s = _DECAYS_S
    for _ in range(2):  # the second time between the best one's neighbours
        shapes = np.exp(-fit.times_s / decays_s[:, None])
        heights_uv = np.median(fit.seen_uv[: fit.lead] / shapes[:, : fit.lead], axis=1)
        best = fit.misfit(heights_uv[:, None] * shapes).argmin()
        decay_s, decays_s = decays_s[best], decays_s[best] * np.linspace(0.94, 1.06, 25)
    return heights_uv[best] * np.exp(-fit.all_s / decay_s)


def _two_decays_uv(fit: _Fit) -> Floats:
    """Electrode and amplifier may each have their own pace. The last rows pin the slower."""
    rows, pairs = np.arange(fit.times_s.size), np.exp(-fit.times_s / _DECAYS_S[:, None])[_PAIRS]
    ends = (rows < fit.lead) | (rows >= rows.size - fit.lead // 2)
    known = pairs[:, :, ends]
    gram = known @ known.transpose(0, 2, 1) + 1e-9 * np.eye(2)
    heights_uv = np.linalg.solve(gram, (known @ fit.seen_uv[ends])[..., None])
    best = fit.misfit((heights_uv * pairs).sum(axis=1)).argmin()
    return heights_uv[best, :, 0] @ np.exp(-fit.all_s / _DECAYS_S[_PAIRS[best], None])


def _resonances_uv(fit: _Fit) -> Floats:
    """A notch or a sharp filter rings in a few damped waves, which the lead gives away."""
    lead_uv = fit.seen_uv[: fit.lead]
    # The matrix pencil of Hua and Sarkar (1990).
    hankel = np.lib.stride_tricks.sliding_window_view(lead_uv, fit.lead // 2 + 1)
    _, sizes_uv, axes = np.linalg.svd(hankel, full_matrices=False)
    count = (sizes_uv > _OVER_NOISE * fit.noise_uv * np.sqrt(fit.lead)).sum()
    axes = axes[: np.clip(count, 2, min(_MOST_POLES, len(axes) - 1))].T
    poles = np.linalg.eigvals(np.linalg.pinv(axes[:-1]) @ axes[1:]).astype(complex)
    poles = poles[poles.imag >= 0]
    paces = np.log(np.abs(poles).clip(0.05, 0.999)) + 1j * np.angle(poles)
    rows = np.arange(fit.all_s.size) / fit.step
    waves = np.exp(np.outer(paces, rows))
    # Those paces are not exact, so each wave may also drift from its own.
    drifts = (rows * (np.abs(paces.real[:, None]) + 1 / fit.lead) * _DRIFT) * waves
    waves = np.r_[waves, drifts, drifts * rows * _DRIFT / fit.lead]
    return _fitted_uv(fit, np.r_[waves.real, waves.imag].T / np.sqrt(fit.lead))


def _blend_uv(fit: _Fit) -> Floats:
    return _fitted_uv(fit, _blend_shapes(fit.all_s.size, fit.rate_hz) * np.sqrt(fit.step))


def _notched_uv(fit: _Fit) -> Floats:
    """A notch for the mains rings on for long, so the rows after the MEP show it best."""
    paces = np.add.outer(2j * np.pi * np.array([50, 60]), -1 / _NOTCH_DECAYS_S).ravel()
    waves = np.exp(np.outer(fit.all_s, paces)) * _NOTCH_SHARE
    blend = _blend_shapes(fit.all_s.size, fit.rate_hz) * np.sqrt(fit.step)
    return _fitted_uv(fit, np.c_[blend, waves.real, waves.imag], from_the_end=fit.times_s.size // 2)


def _fitted_uv(fit: _Fit, all_shapes: Floats, from_the_end: int = 0) -> Floats:
    """Fit the lead and that many last rows, and then all rows that the last round explained."""
    shapes, in_lead = all_shapes[:: fit.step], np.arange(fit.times_s.size) < fit.lead
    expected_uv = _BLEND_FREEDOM * np.linalg.norm(fit.seen_uv[in_lead])
    restraint = (2 * fit.noise_uv / expected_uv) ** 2 * np.eye(shapes.shape[1])
    lobe = np.ones(round(_MEP_LOBE_S * fit.rate_hz / fit.step) | 1)
    weights = in_lead.astype(float)
    weights[weights.size - from_the_end :] = 1
    for _ in range(_BLEND_ROUNDS):
        weighted = shapes.T * weights
        heights_uv = np.linalg.solve(weighted @ shapes + restraint, weighted @ fit.seen_uv)
        errors = ((fit.seen_uv - shapes @ heights_uv) / (3 * fit.noise_uv)) ** 2
        weights = np.where(in_lead, 1, (1 + np.convolve(errors, lobe / lobe.size, "same")) ** -2)
        weights = np.minimum(
            weights, np.where(fit.may_be_mep, (2 * fit.noise_uv / _MEP_LEEWAY_UV) ** 2, 1)
        )
    return all_shapes @ heights_uv


@functools.lru_cache(maxsize=32)
def _blend_shapes(rows: int, rate_hz: float) -> Floats:
    """Return (rows, shapes) that span such blends, each scaled by how much of it is usual."""
    since = (np.arange(rows) / rate_hz + 0.004) / _WAVE_DECAYS_S[:, None]
    waves = np.exp((1j * _WAVE_RADIANS[:, None, None] - 1) * since) / _WAVE_DECAYS_S[:, None] ** 1.5
    waves = waves.reshape(-1, rows)
    shapes, sizes, _ = np.linalg.svd(np.r_[waves.real, waves.imag].T, full_matrices=False)
    return (shapes * sizes / sizes[0])[:, :_BLEND_SHAPES]
