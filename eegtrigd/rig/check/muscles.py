"""Is each EMG channel quiet enough to tell an MEP from noise, and free of hum?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.protection import Emg
from eegtrigd.config.schema import Config
from eegtrigd.outcome.emg_cleaning import hum_frequencies_hz
from eegtrigd.outcome.mep import context_s, measure_mep
from eegtrigd.rig.check.finding import Finding, judged
from eegtrigd.session.hunt import greatest_noise_uv

_SWEEP_AFTER_S = 0.15
_STRONG_HUM_UV = 20  # RMS
_LEAST_RESTING_SHARE = 0.5
_ELECTRODES = "Clean the skin, renew its electrodes and the ground"


class _Sweep(NamedTuple):
    noise_uv: float
    at_rest: bool
    hum_uv: float
    mains_hz: float  # the frequency that the strongest hum is a harmonic of


def check_muscle(config: Config, name: str, emg_uv: Floats, rate_hz: float) -> Iterator[Finding]:
    """Measure it piece by piece, as if after pulses with no response."""
    emg = config.emg
    assert emg
    rows = round((context_s(emg) + emg.mep_window_ms[1] / 1000 + _SWEEP_AFTER_S) * rate_hz)
    pieces_uv = emg_uv[: emg_uv.size // rows * rows].reshape(-1, rows)
    sweeps = list(filter(None, (_sweep(each, rate_hz, emg, config.mains_hz) for each in pieces_uv)))
    if not sweeps:  # it is dead, which has been said
        return
    noise_uv, _, hum_uv, mains_hz = np.median(sweeps, axis=0)
    hunts = [block.kind for block in config.blocks if isinstance(block.kind, ThresholdHunt)]
    hunts = hunts if name == emg.channels[0] else []  # only the first muscle is hunted in
    strictest = min(hunts, key=greatest_noise_uv, default=ThresholdHunt(start_pct_mso=1))
    limit_uv = greatest_noise_uv(strictest)
    text = (
        f"{name} has {noise_uv:.0f} uV of noise, peak to peak; a criterion of "
        f"{strictest.mep_criterion_uv():g} uV allows {limit_uv:g}"
    )
    remedy = f"Let the participant relax the muscle. If that does not help: {_ELECTRODES}."
    yield judged("EMG", text, noise_uv <= limit_uv, remedy)
    if noise_uv <= limit_uv and np.mean([each.at_rest for each in sweeps]) < _LEAST_RESTING_SHARE:
        yield Finding("EMG", f"{name} is mostly above emg.max_amplitude_uv", remedy)
    text = f"{name} has {hum_uv:.1f} uV RMS of hum, at {mains_hz:.0f} Hz and its harmonics"
    if config.mains_hz and abs(mains_hz - config.mains_hz) > 5 and hum_uv > noise_uv / 4:
        yield Finding("EMG", text, f"mains_hz is {config.mains_hz}: set it to {mains_hz:.0f}.")
    else:
        remedy = f"{_ELECTRODES}, twist its leads, and move them away from power cables."
        yield judged("EMG", text, hum_uv < _STRONG_HUM_UV, remedy)


def _sweep(emg_uv: Floats, rate_hz: float, emg: Emg, mains_hz: int | None) -> _Sweep | None:
    mep, _ = measure_mep(emg_uv, rate_hz, context_s(emg) * rate_hz, emg, mains_hz)
    if not (np.isfinite(mep.noise_uv) and np.isfinite(emg_uv).all()):
        return None
    rest_uv = emg_uv[: round(context_s(emg) * rate_hz)]
    rest_uv = rest_uv - rest_uv.mean()
    hum_hz = hum_frequencies_hz(rest_uv, rate_hz, None)  # whatever the config says
    taper = np.hanning(rest_uv.size)
    turns = np.exp(2j * np.pi * np.outer(hum_hz, np.arange(rest_uv.size)) / rate_hz)
    hum_uv = np.sqrt(2) * np.linalg.norm(turns @ (taper * rest_uv)) / taper.sum()
    return _Sweep(mep.noise_uv, mep.at_rest, float(hum_uv), float(hum_hz[0]))
