"""A methods paragraph, from the settings that were in force at the trials."""

from collections.abc import Iterator

import numpy as np

from eegtrigd import __version__
from eegtrigd.config.rhythm import FurtherRhythm
from eegtrigd.report.eeg.rhythms import RhythmFindings
from eegtrigd.report.findings import Findings
from eegtrigd.report.motor import maps
from eegtrigd.report.session.trials import column_of, rejected_numbers
from eegtrigd.report.statistics.modulation import PERMUTATIONS
from eegtrigd.report.text.protocol import changes, describe_window, protocol
from eegtrigd.report.text.verdict import describe_accuracy
from eegtrigd.report.text.wording import counted


def methods_paragraph(findings: Findings) -> str:
    topics = (
        _signal,
        protocol,
        _gates,
        changes,
        _trials,
        _phase_analysis,
        _meps,
        _mep_statistics,
        _teps,
    )
    return " ".join(sentence for topic in topics for sentence in topic(findings))


def _signal(findings: Findings) -> Iterator[str]:
    """Yield the sentences on the stream, the software, the rhythm and the estimator."""
    config, metadata = findings.config, findings.metadata
    software = dict(metadata.software)
    version = software.pop("eegtrigd", "")
    libraries = ", ".join(f"{name} {release}" for name, release in software.items())
    facts = ""
    if metadata.streams:
        stream = metadata.streams[0]
        facts = f" ({len(stream.labels)} channels at {stream.rate_hz:g} Hz)"
    kind = getattr(config.stream, "kind", "lsl")
    link = "Lab Streaming Layer" if kind == "lsl" else f"the amplifier's own stream ({kind})"
    how = f"in real time over {link}" if metadata.kind == "live" else "in an offline replay"
    yield f"EEG{facts} was processed {how} by eegtrigd {version} ({libraries})."
    following = " at first, and then for the measured one" if config.delivery.follow_delay else ""
    how = f"{_calibration(findings)}, allowing for a delay of {config.delay_ms:g} ms{following}"
    if len(findings.rhythms) == 1:
        yield f"The phase of {_tracking(findings, findings.rhythms[0])}, {how}."
    else:
        yield f"{len(findings.rhythms)} rhythms were tracked throughout, {how}."
        for rhythm in findings.rhythms:
            names = (
                f"“{one.label}”" for one in findings.conditions if one.rhythm == rhythm.position
            )
            yield f"For {', '.join(names)}, the phase of {_tracking(findings, rhythm)}."
    yield "A phase of 0° is the positive peak."


def _tracking(findings: Findings, rhythm: RhythmFindings) -> str:
    options = rhythm.settings.estimator.model_dump(exclude_none=True)
    estimator = options.pop("name")
    settings = ", ".join(f"{key} {value}" for key, value in options.items())
    return (
        "the {:g} to {:g} Hz rhythm in ".format(*rhythm.settings.band_hz)
        + f"{_montage(findings, rhythm)} was tracked by the {estimator} estimator"
        + (f" ({settings})" if settings else "")
    )


def _montage(findings: Findings, rhythm: RhythmFindings) -> str:
    montage = rhythm.settings.montage
    if montage.fit:
        return f"an {montage.fit.upper()} spatial filter centred on {montage.center}"
    if montage.surround:
        return f"{montage.center} against the mean of {', '.join(montage.surround)}"
    weights = findings.folders[0].weights_of(rhythm.position)
    return (
        montage.center
        or f"the montage {' '.join(f'{gain:+g} {name}' for name, gain in weights.items())}"
    )


def _calibration(findings: Findings) -> str:
    config = findings.folders[0].files.config
    times = []
    if config.calibration and config.calibration.seconds:
        times.append(f"on the first {config.calibration.seconds:g} s")
    elif config.calibration and config.calibration.model:
        times.append("beforehand")
    done = {run.name for run in findings.metadata.blocks if run.outcome == "done"}
    times += [f"on block “{name}”" for name in config.calibration_rests_s() if name in done]
    return f"calibrated {' and anew '.join(times)}" if times else "without calibration"


def _gates(findings: Findings) -> Iterator[str]:
    """Yield the sentences on how amplitude was measured, and on when pulses were withheld."""
    config = findings.config
    power = config.power_threshold
    if power.measure == "band_power":
        yield f"Amplitude was taken from band power in a {power.window_ms:g} ms Hann window."
    if power.track_s:
        yield f"Percentiles referred to the latest {power.track_s:g} s of clean signal."
    holds = ["during artefacts and lost samples"]
    for gate in (config.eog, config.emg if config.emg and config.emg.gate else None):
        if gate:
            holds.append(
                f"for {gate.hold_ms:g} ms after {' or '.join(gate.channels)} exceeded "
                f"{gate.max_amplitude_uv:g} µV"
            )
    names_by_hold: dict[str, list[str]] = {}
    given = [one for one in findings.conditions if one.members.any()] or findings.conditions
    planned = [(one.label, one.settings) for one in given if one.settings]
    for label, settings in planned:
        own = list(map(_further_rhythm, settings.rhythms or []))
        own += [
            f"unless the external gate “{name}” was open" for name in settings.external_gates or []
        ]
        for hold in own:
            names_by_hold.setdefault(hold, []).append(f"“{label}”")
    for hold, names in names_by_hold.items():
        holds.append(hold if len(names) == len(planned) else f"in {', '.join(names)}, {hold}")
    yield f"Pulses were withheld {'; '.join(holds)}."


def _further_rhythm(rhythm: FurtherRhythm) -> str:
    needs = [describe_window(rhythm.power_threshold)]
    if arc := rhythm.phase_window_deg:
        origin = " from the main one" if rhythm.relative else ""
        needs.insert(0, f"at {arc[0]:g}° to {arc[1]:g}°{origin}")
    return (
        f"unless the {rhythm.band_hz[0]:g} to {rhythm.band_hz[1]:g} Hz rhythm at "
        f"{rhythm.montage.center or 'its montage'} was {' '.join(filter(None, needs)) or 'clean'}"
    )


def _trials(findings: Findings) -> Iterator[str]:
    """Yield the sentences on resuming, measured delays, rejected trials and coil positions."""
    if len(findings.folders) > 1:
        count = len(findings.folders)
        yield f"The session was interrupted and resumed, and has {count} recordings."
    delays_ms = column_of(findings.frame, "measured_delay_ms")
    if (delays_ms := delays_ms[np.isfinite(delays_ms)]).size:
        trace = "trigger output" if findings.config.delivery.trigger_channel else "artefact"
        yield (
            f"The stimulator's {trace} gave the moment at which each pulse landed (median delay "
            f"{np.median(delays_ms):.1f} ms, {counted(delays_ms.size, 'trial')}), and phases and "
            "MEPs refer to that moment."
        )
    if rejected := rejected_numbers(findings.frame):
        listed = ", ".join(f"{reason} {len(numbers)}" for reason, numbers in rejected.items())
        yield f"Of {counted(len(findings.trials), 'trial')}, these were left out: {listed}."
    if findings.coil:
        yield findings.coil.describe()


def _phase_analysis(findings: Findings) -> Iterator[str]:
    if findings.accuracy is None:
        return
    if __version__ != findings.metadata.software.get("eegtrigd"):
        yield f"The analysis used eegtrigd {__version__}."
    yield (
        "Phase was defined by a two-pass FIR band-pass, three periods of the lower edge long, and "
        "the Hilbert transform."
    )
    trials = counted(findings.accuracy.trials, "trial")
    if findings.basis == "true":
        yield f"On {trials} with no stimulus artefact, {describe_accuracy(findings.accuracy)}."
        return
    yield (
        "As the stimulus destroys the EEG that this needs, it was estimated by continuing the EEG "
        "before each pulse with an autoregressive model."
    )
    if findings.spread_is_understated:
        yield "That estimate's own error is not included, so the spread is understated."
    else:
        yield "That estimate's own error, measured on clean stretches of like amplitude, was added."
    yield f"So estimated on {trials}, {describe_accuracy(findings.accuracy)}."


def _meps(findings: Findings) -> Iterator[str]:
    emg = findings.config.emg
    if not emg or not findings.muscles:
        return
    trains = any(trial.last is not trial.first for trial in findings.trials)
    chooses = any(block.chooses_moments for block in findings.experimental_blocks)
    last = "last " if trains else ""
    or_choosing = " or of the time for choosing the moment" if chooses else ""
    yield (
        f"MEPs of {', '.join(muscle.meps.muscle for muscle in findings.muscles)} were measured "
        f"peak to peak, {emg.mep_window_ms[0]:g} to {emg.mep_window_ms[1]:g} ms after the "
        f"{last}stimulus or until they had ended, less the baseline, the mains and "
        "the artefact's tail. They were rejected if clipped or not separable from the artefact, "
        f"for EMG above {emg.max_amplitude_uv:g} µV in the preceding "
        f"{emg.hold_ms:g} ms, or for coming over {findings.config.long_wait_s:g} s after the end "
        f"of the planned pause{or_choosing}."
    )


def _mep_statistics(findings: Findings) -> Iterator[str]:
    all_effects = [effects for muscle in findings.muscles for effects in muscle.effects.values()]
    if any(effects.contrasts for effects in all_effects):
        within = " within each block" if findings.config.blocks else ""
        yield (
            f"Conditions were compared{within} by Welch's t-test on log amplitude, with Holm's "
            "adjustment for the number of pairs."
        )
    if any(findings.mep_changes.values()):
        yield (
            "Later blocks were compared with their baseline by a t-test on log amplitude, with "
            "Holm's adjustment. To allow for serial correlation, the variance of each block's mean "
            "was taken from the slowest quarter of its cosine transform."
        )
    if any(effects.modulation for effects in all_effects):
        yield (
            "Log amplitude was regressed on the cosine and sine of the phase estimated from the "
            "EEG before the pulse, and its normalised mutual information with that phase was "
            f"taken from a histogram; each was tested against {PERMUTATIONS} permutations."
        )
    if any(curve.fit for effects in all_effects for curve in effects.curves):
        yield (
            "Input-output curves are logistic functions of intensity, fitted to single trials' "
            "log amplitude by least squares, with intervals from a wild bootstrap."
        )
    if findings.map_grid:
        yield (
            f"Maps are Gaussian-weighted means over coil position (SD {maps.SMOOTHING_MM:g} mm); "
            f"area, volume and centre of gravity cover what reached {maps.THRESHOLD_UV} µV. The "
            "tests used the trials within the pooled map, less a quadratic fit of log "
            "amplitude on position."
        )


def _teps(findings: Findings) -> Iterator[str]:
    if not (findings.teps and findings.config.tep):
        return
    has_catches = [bool(one.catch_trials) for one in findings.teps.conditions]
    where = "" if all(has_catches) else " where it had enough"
    less_catches = f", less that of its catch trials{where}," if any(has_catches) else ""
    yield (
        "For TMS-evoked potentials, the EEG from {:g} to {:g} ms around each stimulus was ".format(
            *findings.config.tep.cut_ms
        )
        + "replaced by a cubic. Channels and trials that were flat or exceeded "
        f"{findings.config.artefacts.max_amplitude_uv:g} µV peak to peak were dropped. Each "
        f"condition's mean{less_catches} was filtered "
        "from 1 to 100 Hz with a stop band at the mains (Butterworth, zero phase, in MNE-Python), "
        f"referred to the average of {len(findings.teps.channels)} channels, and corrected for its "
        "baseline. Decay, muscle and sensory responses were not removed."
    )
