"""What would add to an MEP's size: drift, the mains, the artefact's decay, and hiss.

Each is fitted, because a filter would ring after the artefact.
"""

import numpy as np

from eegtrigd.compiled.kernels import Floats

_HARMONICS = (1, 2, 3, 4, 5)
WHOLE_CYCLES_S = 0.1  # of 50 and of 60 Hz
_FIT_RATE_HZ = 2000  # faster data are thinned to about this for the decay's fit
_DECAYS_S = np.geomspace(0.002, 0.5, 96)
_PAIRS = np.array([(fast, slow) for fast in range(0, 33, 3) for slow in range(fast + 15, 96, 6)])
_CLEARLY_BETTER = 0.2
_SMOOTHING_S = 0.0025  # passes what a muscle does, up to 400 Hz
_HISS_MATTERS = 0.005  # of the size


def baseline_uv(emg_uv: Floats, rest: slice, rate_hz: float, mains_hz: int | None) -> Floats:
    """Return drift and mains as fitted at rest, and continued from there."""
    times_s = (np.arange(emg_uv.size) - (rest.stop - 1)) / rate_hz
    drift_s = np.minimum(times_s, 0)  # held level from the end of the rest on

    def turn(hz: float) -> np.ndarray:
        return np.exp(2j * np.pi * hz * times_s)

    def fit(waves: list[np.ndarray]) -> tuple[Floats, Floats]:
        parts = [part for wave in waves for part in (wave.real, wave.imag)]
        design = np.array([drift_s**0, drift_s, drift_s**2, *parts])
        at_rest = design[:, rest]
        weights = np.linalg.lstsq(at_rest @ at_rest.T, at_rest @ emg_uv[rest], rcond=1e-10)[0]
        return weights @ design, weights[:3] @ at_rest[:3]

    turns = {hz: turn(hz) for hz in ([mains_hz] if mains_hz else [50, 60])}
    plain_uv, drift_uv = fit(list(turns.values()))
    # Strong mains has harmonics, and is a little off its nominal frequency.
    span = round(WHOLE_CYCLES_S * rate_hz)
    hums = {hz: (emg_uv[rest] - drift_uv) * wave[rest].conj() for hz, wave in turns.items()}
    nominal_hz = max(hums, key=lambda hz: abs(hums[hz].sum()))
    slip_rad = np.angle(
        hums[nominal_hz][-span:].sum() * hums[nominal_hz][-2 * span : -span].sum().conj()
    )
    wave = turn(nominal_hz + slip_rad / (2 * np.pi * WHOLE_CYCLES_S))
    full_uv, _ = fit([wave**order for order in _HARMONICS])
    is_better = (emg_uv - full_uv)[rest].var() < (emg_uv - plain_uv)[rest].var() / 2
    return full_uv if is_better else plain_uv


def decay_uv(values_uv: Floats, lead: int, stop: int, rate_hz: float, noise_uv: float) -> Floats:
    """Return the artefact's decay, from the `lead` rows before the window, which ends at `stop`.

    Heights come only from where there is no MEP. All rows then choose the pace.
    """
    times_s = np.arange(values_uv.size) / rate_hz
    if np.sqrt(np.mean(values_uv[:lead] ** 2)) < 2.5 * noise_uv:
        return np.zeros(values_uv.size)
    rows = np.arange(0, stop, max(int(rate_hz / _FIT_RATE_HZ), 1))
    seen_uv, shapes = values_uv[rows], np.exp(-times_s[rows] / _DECAYS_S[:, None])

    def misfits(decays_uv: Floats) -> Floats:  # in which the MEP hardly counts
        return np.log(np.abs(seen_uv - decays_uv) + noise_uv + 1e-6).mean(axis=1)

    heights_uv = np.median(seen_uv[rows < lead] / shapes[:, rows < lead], axis=1)
    heights_uv[0] = 0  # no decay at all is a candidate too
    single = misfits(heights_uv[:, None] * shapes)
    best = single.argmin()
    if single[best] > np.log(2.5 * noise_uv + 1e-6):
        # Electrode and amplifier may each have their own pace. The window's end pins the slower.
        ends = (rows < lead) | (rows >= stop - lead // 2)
        both = shapes[:, ends][_PAIRS]
        gram = both @ both.transpose(0, 2, 1) + 1e-9 * np.eye(2)
        pairs_uv = np.linalg.solve(gram, (both @ seen_uv[ends])[..., None])
        double = misfits((pairs_uv * shapes[_PAIRS]).sum(axis=1))
        if double[pair := double.argmin()] < single[best] - _CLEARLY_BETTER:
            return pairs_uv[pair, :, 0] @ np.exp(-times_s / _DECAYS_S[_PAIRS[pair], None])
    return heights_uv[best] * np.exp(-times_s / _DECAYS_S[best])


def peak_to_peak_uv(window_uv: Floats, rest_uv: Floats, rate_hz: float) -> float:
    """A wide band's hiss would lift a small response over the 50 uV that define a threshold."""
    size_uv, half = float(np.ptp(window_uv)), int(_SMOOTHING_S * rate_hz / 2)
    if half < 2 or window_uv.size < 8 * half or np.diff(rest_uv).std() < _HISS_MATTERS * size_uv:
        return size_uv
    # Savitzky and Golay's parabola, which keeps the height of a peak.
    weights = 3 * half * (half + 1) - 1 - 5 * np.arange(-half, half + 1) ** 2
    return float(np.ptp(np.convolve(window_uv, weights / weights.sum(), "valid")))
