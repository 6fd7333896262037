"""Is it EEG, in the right unit, and is there a rhythm to aim at?"""

from collections.abc import Iterator, Sequence

import numpy as np

from eegtrigd.calibration.clean_signal import why_dead
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.trace import Trace, trace
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.phase.spectrum import MIN_BAND_SHARE, measure_spectrum, welch
from eegtrigd.rig.check.finding import Finding, failure, judged
from eegtrigd.sources.listening import Capture
from eegtrigd.sources.units import eeg_size_uv, size_problem

_EEG_HZ = (1, 45)
_NOISY_UV = 100  # RMS
_NOISY_RATIO = 4  # to the median electrode
_STRONG_MAINS_UV = 20  # RMS, in the montage
_GOOD_CLEAN_SHARE = 0.8
_LEAST_SETTLED_SHARE = 0.02
_CONTACT = "Check its gel, impedance and cable."


def check_signal(
    config: Config, fits: Sequence[RhythmFit], eeg: Capture, scale_to_uv: float = 1.0
) -> Iterator[Finding]:
    """`eeg` holds the electrodes that the montages use, scaled by that factor."""
    scale = config.stream.scale if config.stream else None
    if problem := size_problem(eeg_size_uv(eeg.data_uv, eeg.rate_hz), scale_to_uv, scale):
        yield failure("unit", ConfigError(problem))
        return
    if dead := list(dead_channels(eeg, config.artefacts.flat_uv)):
        yield from dead
        return
    yield _check_noise(eeg)
    for rhythm, fit in zip(config.all_rhythms(), fits, strict=True):
        columns = [find_channel(name, eeg.labels) for name in fit.weights]
        with np.errstate(invalid="ignore"):
            montage_uv = eeg.data_uv[:, columns] @ np.array(list(fit.weights.values()))
        yield _check_mains(montage_uv, eeg.rate_hz, config.mains_hz)
        yield _check_clean(trace(config, rhythm, fit, eeg.data_uv, eeg.labels, eeg.rate_hz))
        yield from _check_rhythm(rhythm, montage_uv, eeg.rate_hz)


def _check_clean(traced: Trace) -> Finding:
    remedy = (
        "Ask the participant to keep still, and check the electrodes, stream.unit and the limits "
        "under `artefacts`."
    )
    if traced.settled.mean() < _LEAST_SETTLED_SHARE:
        problem = "The montage signal is hardly ever clean for long enough to fire a pulse."
        return failure("artefacts", EegtrigdError(f"{problem} {remedy}"))
    share = traced.fed[np.argmax(traced.fed) :].mean()  # the start is spent on settling
    text = f"{100 * share:.0f} % of the montage signal is clean"
    return judged("artefacts", text, share >= _GOOD_CLEAN_SHARE, remedy)


def dead_channels(heard: Capture, flat_uv: float) -> Iterator[Finding]:
    for label, channel_uv in zip(heard.labels, heard.data_uv.T, strict=True):
        if reason := why_dead(channel_uv, heard.rate_hz, flat_uv):
            remedy = "If it is the amplifier's reference, leave it out of the config."
            yield failure("electrodes", EegtrigdError(f"{label} is {reason}. {_CONTACT} {remedy}"))


def _rms_uv(trace_uv: Floats, rate_hz: float, span_hz: tuple[float, float]) -> float:
    frequencies_hz, power = welch(trace_uv, rate_hz)
    within = (frequencies_hz >= span_hz[0]) & (frequencies_hz <= span_hz[1])
    return float(np.sqrt(power[within].sum() * frequencies_hz[1]))


def _check_noise(eeg: Capture) -> Finding:
    levels_uv = np.array([_rms_uv(channel, eeg.rate_hz, _EEG_HZ) for channel in eeg.data_uv.T])
    limit_uv = min(_NOISY_UV, _NOISY_RATIO * np.median(levels_uv))
    noisy = [label for label, level in zip(eeg.labels, levels_uv, strict=True) if level > limit_uv]
    text = f"{levels_uv.min():.1f} to {levels_uv.max():.1f} uV RMS between 1 and 45 Hz"
    remedy = (
        f"{_CONTACT} If all are, check the ground, the reference, stream.unit and stream.scale."
    )
    if noisy:
        return Finding("electrodes", f"noisy: {', '.join(noisy)}; {text}", remedy)
    return Finding("electrodes", text)


def _check_mains(montage_uv: Floats, rate_hz: float, notched_hz: int | None) -> Finding:
    levels_uv = {hz: _rms_uv(montage_uv, rate_hz, (hz - 1, hz + 1)) for hz in (50, 60)}
    weaker_hz, mains_hz = sorted(levels_uv, key=levels_uv.__getitem__)
    text = f"{levels_uv[mains_hz]:.1f} uV RMS at {mains_hz} Hz in the montage"
    if notched_hz == weaker_hz and levels_uv[mains_hz] > 3 * levels_uv[weaker_hz]:
        return Finding("mains", text, f"mains_hz is {notched_hz}: set it to {mains_hz}.")
    remedy = "Even out the electrodes' impedances, and move power cables away from the leads."
    return judged("mains", text, levels_uv[mains_hz] < _STRONG_MAINS_UV, remedy)


def _check_rhythm(rhythm: Rhythm, montage_uv: Floats, rate_hz: float) -> Iterator[Finding]:
    spectrum = measure_spectrum(montage_uv, rate_hz, rhythm.band_hz)
    band = "{:g} to {:g} Hz".format(*rhythm.band_hz)
    peak = f"{spectrum.peak_hz:.1f} Hz, {spectrum.peak_db:.0f} dB over the 1/f background"
    yield judged(
        "peak",
        peak if spectrum.has_rhythm else f"none stands out from {band}",
        spectrum.has_rhythm,
        "Without a rhythm there is no phase to hit. Let the participant relax, or try another "
        "band or montage.",
    )
    yield judged(
        "SNR",
        f"{band} holds {100 * spectrum.band_share:.0f} % of the power from 1 to 45 Hz",
        spectrum.band_share > MIN_BAND_SHARE,
        f"Stefanou et al. ask for over {100 * MIN_BAND_SHARE:.0f} % in the alpha band. Expect "
        "larger errors; a power_threshold or `montage.fit: ssd` may help.",
    )
