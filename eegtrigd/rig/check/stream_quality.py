"""Judges a short capture of a stream: its timing, its EEG and rhythm, and each muscle's noise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegtrigd.calibration.clean_signal import why_dead
from eegtrigd.compiled.kernels import Floats, kernel
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.protection import Emg, Safety
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.clock.envelope import line_s
from eegtrigd.engine.clock.model import Clock, is_on_another_clock, observe, start_clock
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.trace import Trace, trace
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.outcome.emg_cleaning import hum_frequencies_hz
from eegtrigd.outcome.mep import context_s, measure_mep
from eegtrigd.phase.spectrum import MIN_BAND_SHARE, measure_spectrum, welch
from eegtrigd.rig.check.finding import Finding, failure, ok_or_warning
from eegtrigd.session.threshold_hunt import greatest_noise_uv
from eegtrigd.sources.channels import eeg_size_uv, size_problem
from eegtrigd.sources.listening import Capture

_LONGEST_GOOD_CHUNK_MS = 30
_GOOD_JITTER_MS = 10  # at the 99th percentile
_GOOD_RATE_ERROR = 0.002  # as a share of the stated rate
# Pulls belong to one chunk if they arrive within this share of the time that their samples span.
_SAME_CHUNK_SHARE = 0.3
_LOAD_REMEDY = "Use a wired network, and take other work off both machines."

_EEG_HZ = (1, 45)  # the band in which an electrode's noise is measured
_NOISY_UV = 100  # RMS
_NOISY_RATIO = 4  # of an electrode's RMS to the median over the electrodes
_STRONG_MAINS_UV = 20  # RMS, in the montage
_GOOD_CLEAN_SHARE = 0.8
_MIN_SETTLED_SHARE = 0.02  # the check fails if the phase estimate is usable less often
_CONTACT_REMEDY = "Check its gel, impedance and cable."

_SWEEP_AFTER_S = 0.15  # how far an EMG sweep extends beyond the MEP window
_STRONG_HUM_UV = 20  # RMS
_MIN_RESTING_SHARE = 0.5  # of the sweeps
_EMG_ELECTRODES_REMEDY = "Clean the skin, renew its electrodes and the ground"


def check_timing(captured: Capture, safety: Safety) -> Iterator[Finding]:
    """Check the chunk size, sample rate, jitter, gaps and time stamps of a capture."""
    ends = _chunk_ends(captured.arrivals_s, captured.rate_hz)
    chunk_samples = np.median(np.diff(ends, prepend=-1))
    chunk_ms = 1000 * chunk_samples / captured.rate_hz
    yield ok_or_warning(
        "chunks",
        f"{chunk_samples:.0f} sample{'s' * (round(chunk_samples) != 1)}, or {chunk_ms:.1f} ms",
        chunk_ms <= min(_LONGEST_GOOD_CHUNK_MS, safety.max_sample_age_ms),
        "Long chunks mean long forecasts, and no pulse rests on a sample older than "
        "safety.max_sample_age_ms. Lower the chunk size in the amplifier's program.",
    )
    clock = Clock.new()
    late_s = np.full(len(captured.stamps_s), np.nan)
    start_clock(clock, 1 / captured.rate_hz, captured.arrivals_s[0])
    _run_clock(clock, captured.stamps_s, captured.arrivals_s, late_s)
    if not np.isfinite(late_s[ends]).any():
        yield failure("clock", _unlocked_clock_error(captured, ends))
        return
    rate_error = 1 / (1 + clock.arrivals.drift) - 1
    yield ok_or_warning(
        "rate",
        f"{captured.rate_hz * (1 + rate_error):.2f} Hz measured, {captured.rate_hz:g} Hz stated",
        abs(rate_error) < _GOOD_RATE_ERROR,
        "Beyond 0.3 % the daemon will not fire. Correct the rate in the amplifier's program.",
    )
    median_ms, p99_ms = 1000 * np.nanpercentile(np.maximum(late_s[ends], 0), [50, 99])
    text = f"chunks are {median_ms:.1f} ms late at the median, {p99_ms:.1f} ms at p99"
    yield ok_or_warning("jitter", text, p99_ms < _GOOD_JITTER_MS, _LOAD_REMEDY)
    gaps = clock.gaps
    if not clock.locked:  # the clock was locked earlier, so losing the lock counts as a gap
        gaps += 1
    losses = []
    if gaps:
        losses.append(f"{gaps}, where samples were lost or stamps jumped")
    if captured.lost_samples:
        losses.append(f"{captured.lost_samples} samples never arrived")
    yield ok_or_warning(
        "gaps",
        "; ".join(losses) or "none",
        not losses,
        f"Each holds pulses for a second or more. {_LOAD_REMEDY}",
    )
    if is_on_another_clock(clock):
        remedy = "Arrival times are used instead, so delay_ms must include the transport."
        yield Finding("stamps", "they are erratic, or not on LSL's clock", remedy)
    else:
        lag_ms = 1000 * clock.lag_s
        yield Finding(
            "stamps", f"the quickest samples come {lag_ms:z.1f} ms after their time stamps"
        )


def _chunk_ends(arrivals_s: Floats, rate_hz: float) -> list[int]:
    """Return the index of each chunk's last sample.

    One chunk may arrive in several pulls in quick succession, and those pulls are merged.
    """
    pull_ends = [*np.flatnonzero(np.diff(arrivals_s)).tolist(), len(arrivals_s) - 1]
    ends = [pull_ends[0]]
    first = 0  # the first sample of the current chunk
    for end in pull_ends[1:]:
        if arrivals_s[end] - arrivals_s[first] < _SAME_CHUNK_SHARE * (end + 1 - first) / rate_hz:
            ends[-1] = end
        else:
            first = ends[-1] + 1
            ends.append(end)
    return ends


def _unlocked_clock_error(captured: Capture, ends: list[int]) -> EegtrigdError:
    """Return the error for a stream whose timing the clock model could never follow."""
    span_s = captured.arrivals_s[ends[-1]] - captured.arrivals_s[ends[0]]
    measured_hz = (ends[-1] - ends[0]) / span_s if span_s else 0
    return EegtrigdError(
        f"The stream's timing cannot be followed, so no pulse would fire: {measured_hz:.1f} "
        f"samples a second arrive, for a stated {captured.rate_hz:g}. If these differ by over "
        "0.3 %, correct the rate in the amplifier's program. If not, they come unevenly. "
        f"{_LOAD_REMEDY}"
    )


@kernel
def _run_clock(clock: Clock, stamps_s: Floats, arrivals_s: Floats, late_s: Floats) -> None:
    """Run the clock model over a capture, and fill `late_s` with how late each sample arrived.

    An entry is left as it is while the clock is not locked, or while samples seem to be lost.
    """
    for index in range(len(stamps_s)):
        observe(clock, stamps_s[index], arrivals_s[index])
        if clock.locked and clock.hold != Hold.LOST_SAMPLES:
            late_s[index] = arrivals_s[index] - line_s(clock.arrivals, index)


def check_signal(
    config: Config, fits: Sequence[RhythmFit], eeg: Capture, scale_to_uv: float = 1.0
) -> Iterator[Finding]:
    """Check the EEG's unit and electrodes, then each montage's hum, artefacts and rhythm.

    `eeg` holds the electrodes that the montages use, already multiplied by `scale_to_uv`.
    """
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
    """Judge how much of the montage signal passes the engine's artefact checks."""
    remedy = (
        "Ask the participant to keep still, and check the electrodes, stream.unit and the limits "
        "under `artefacts`."
    )
    if traced.settled.mean() < _MIN_SETTLED_SHARE:
        problem = "The montage signal is hardly ever clean for long enough to fire a pulse."
        return failure("artefacts", EegtrigdError(f"{problem} {remedy}"))
    # Count from the first clean sample, because the time before it is spent on settling.
    share = traced.fed[np.argmax(traced.fed) :].mean()
    text = f"{100 * share:.0f} % of the montage signal is clean"
    return ok_or_warning("artefacts", text, share >= _GOOD_CLEAN_SHARE, remedy)


def dead_channels(captured: Capture, flat_uv: float) -> Iterator[Finding]:
    """Yield a failure for each channel that is mostly flat or not a number."""
    for label, channel_uv in zip(captured.labels, captured.data_uv.T, strict=True):
        if reason := why_dead(channel_uv, captured.rate_hz, flat_uv):
            remedy = "If it is the amplifier's reference, leave it out of the config."
            message = f"{label} is {reason}. {_CONTACT_REMEDY} {remedy}"
            yield failure("electrodes", EegtrigdError(message))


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
        f"{_CONTACT_REMEDY} If all are, check the ground, the reference, stream.unit and "
        "stream.scale."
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
    return ok_or_warning("mains", text, levels_uv[mains_hz] < _STRONG_MAINS_UV, remedy)


def _check_rhythm(rhythm: Rhythm, montage_uv: Floats, rate_hz: float) -> Iterator[Finding]:
    spectrum = measure_spectrum(montage_uv, rate_hz, rhythm.band_hz)
    band = "{:g} to {:g} Hz".format(*rhythm.band_hz)
    peak = f"{spectrum.peak_hz:.1f} Hz, {spectrum.peak_db:.0f} dB over the 1/f background"
    yield ok_or_warning(
        "peak",
        peak if spectrum.has_rhythm else f"none stands out from {band}",
        spectrum.has_rhythm,
        "Without a rhythm there is no phase to hit. Let the participant relax, or try another "
        "band or montage.",
    )
    yield ok_or_warning(
        "SNR",
        f"{band} holds {100 * spectrum.band_share:.0f} % of the power from 1 to 45 Hz",
        spectrum.band_share > MIN_BAND_SHARE,
        f"Stefanou et al. ask for over {100 * MIN_BAND_SHARE:.0f} % in the alpha band. Expect "
        "larger errors; a power_threshold or `montage.fit: ssd` may help.",
    )


class _Sweep(NamedTuple):
    """The measurements of one sweep of EMG in which no pulse was given."""

    noise_uv: float  # peak to peak
    at_rest: bool
    hum_uv: float  # RMS
    mains_hz: float  # the frequency that the strongest hum is a harmonic of


def check_muscle(config: Config, name: str, emg_uv: Floats, rate_hz: float) -> Iterator[Finding]:
    """Check the noise and the mains hum of one EMG channel.

    The signal is cut into sweeps, and each is measured as if a pulse had given no response.
    """
    emg = config.emg
    assert emg
    sweep_samples = round((context_s(emg) + emg.mep_window_ms[1] / 1000 + _SWEEP_AFTER_S) * rate_hz)
    pieces_uv = emg_uv[: emg_uv.size // sweep_samples * sweep_samples].reshape(-1, sweep_samples)
    sweeps = list(
        filter(None, (_measure_sweep(each, rate_hz, emg, config.mains_hz) for each in pieces_uv))
    )
    if not sweeps:  # the channel is dead, which `dead_channels` has reported
        return
    noise_uv, _, hum_uv, mains_hz = np.median(sweeps, axis=0)
    hunts = [block.kind for block in config.blocks if isinstance(block.kind, ThresholdHunt)]
    if name != emg.channels[0]:  # a hunt uses only the first muscle
        hunts = []
    # Without a hunt, the noise is judged by the default criterion of a resting hunt.
    strictest = min(hunts, key=greatest_noise_uv, default=ThresholdHunt())
    limit_uv = greatest_noise_uv(strictest)
    text = (
        f"{name} has {noise_uv:.0f} uV of noise, peak to peak; a criterion of "
        f"{strictest.mep_criterion_uv():g} uV allows {limit_uv:g}"
    )
    remedy = (
        f"Let the participant relax the muscle. If that does not help: {_EMG_ELECTRODES_REMEDY}."
    )
    yield ok_or_warning("EMG", text, noise_uv <= limit_uv, remedy)
    if noise_uv <= limit_uv and np.mean([each.at_rest for each in sweeps]) < _MIN_RESTING_SHARE:
        yield Finding("EMG", f"{name} is mostly above emg.max_amplitude_uv", remedy)
    mains_hz = 50 if mains_hz < 55 else 60  # so short a sweep gives only a rough frequency
    text = f"{name} has {hum_uv:.1f} uV RMS of hum, at {mains_hz:.0f} Hz and its harmonics"
    if config.mains_hz and abs(mains_hz - config.mains_hz) > 5 and hum_uv > noise_uv / 4:
        yield Finding("EMG", text, f"mains_hz is {config.mains_hz}: set it to {mains_hz:.0f}.")
    else:
        remedy = f"{_EMG_ELECTRODES_REMEDY}, twist its leads, and move them away from power cables."
        yield ok_or_warning("EMG", text, hum_uv < _STRONG_HUM_UV, remedy)


def _measure_sweep(emg_uv: Floats, rate_hz: float, emg: Emg, mains_hz: int | None) -> _Sweep | None:
    """Return the noise and the hum of one sweep, or None if it cannot be measured."""
    mep, _ = measure_mep(emg_uv, rate_hz, context_s(emg) * rate_hz, emg, mains_hz)
    if not (np.isfinite(mep.noise_uv) and np.isfinite(emg_uv).all()):
        return None
    rest_uv = emg_uv[: round(context_s(emg) * rate_hz)]
    rest_uv = rest_uv - rest_uv.mean()
    hum_hz = hum_frequencies_hz(rest_uv, rate_hz, None)  # find the hum without regard to `mains_hz`
    taper = np.hanning(rest_uv.size)
    phasors = np.exp(2j * np.pi * np.outer(hum_hz, np.arange(rest_uv.size)) / rate_hz)
    hum_uv = np.sqrt(2) * np.linalg.norm(phasors @ (taper * rest_uv)) / taper.sum()
    return _Sweep(mep.noise_uv, mep.at_rest, float(hum_uv), float(hum_hz[0]))
