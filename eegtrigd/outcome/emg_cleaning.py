"""What would add to an MEP's size: drift, the mains and hiss.

The first two are fitted, because a filter would ring after the artefact.
"""

import numpy as np

from eegtrigd.compiled.kernels import Floats

_HIGHEST_HUM_HZ = 750
_HUM_OVER_NOISE, _OVER_CHANCE = 0.1, 8  # in power
WHOLE_CYCLES_S = 0.1  # of 50 and of 60 Hz
_SMOOTHING_S = 0.0025  # passes what a muscle does, up to 400 Hz
_HISS_MATTERS = 0.005  # of the size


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
