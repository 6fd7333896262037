"""Describes in words what a valid config will do, so that a mistake shows before the session."""

from collections.abc import Generator, Iterator

from eegtrigd.config.blocks.block import Block
from eegtrigd.config.protection import Safety
from eegtrigd.config.rhythm import FurtherRhythm, PowerWindow, Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition, Sweep
from eegtrigd.errors import ConfigError
from eegtrigd.rig.check.conflicts import check_conflicts
from eegtrigd.rig.check.finding import Finding, failure, ok_or_warning
from eegtrigd.rig.check.presence import missing_channels
from eegtrigd.rig.check.slips import check_slips
from eegtrigd.session.condition_doses import planned_doses
from eegtrigd.session.train_limits import judge_trains

_PHASE_NAMES: dict[float, str] = {
    0: " (peak)",
    90: " (falling flank)",
    180: " (trough)",
    270: " (rising flank)",
}
_DEG_PER_MS_AT_1_HZ = 0.36


def check_plan(config: Config) -> Iterator[Finding]:
    """Yield a description of the session, with the warnings that need only the config."""
    if config.participant:
        yield Finding("person", f"participant {config.participant}")
    if config.stream and config.stream.labels:
        # The labels of an auxiliary stream are not known until it is found.
        yield from missing_channels(config, config.stream.labels, None if config.aux_stream else [])
    yield from _describe_rhythms(config)
    if config.calibration and config.calibration.seconds:
        yield Finding(
            "model", f"fitted on {config.calibration.seconds:g} s of the session's own rest"
        )
    for name, seconds in config.calibration_rests_s().items():
        yield Finding(
            "model", f"fitted on {seconds:g} s of the session's own rest, in block {name}"
        )
    for block in config.all_blocks():
        yield from _describe_block(config, block)
    intervals_s = yield from _check_repeated_times(config)
    yield from _check_trains(config, intervals_s)
    yield from _describe_gates(config)
    yield Finding("limits", _describe_limits(config.safety))
    if config.stream is None:
        remedy = "It can replay. To run, add for example `stream: {type: EEG}`."
        yield Finding("stream", "the config names none", remedy)
    yield from _check_output(config)
    yield from check_conflicts(config)
    yield from check_slips(config)


def _describe_rhythms(config: Config) -> Iterator[Finding]:
    """Describe each rhythm that is aimed at, and the further ones if all trials share them."""
    tracked = config.all_rhythms()
    for position in dict.fromkeys(config.aimed_rhythms().values() or [0]):
        yield Finding("rhythm", _describe_rhythm(tracked[position]))
    for further in config.rhythms if _share_further_rhythms(config) else []:
        yield Finding("also", _describe_further(further))


def _share_further_rhythms(config: Config) -> bool:
    return all(condition.rhythms == config.rhythms for condition in config.full_conditions())


def _check_repeated_times(config: Config) -> Generator[Finding, None, dict[str, list[float]]]:
    """Describe the intervals of each `times_from` block, and return them."""
    if not any(block.times_from for block in config.blocks):
        return {}
    from eegtrigd.record.pulse_times import intervals_to_repeat  # slow, and seldom needed

    warnings: list[str] = []
    try:
        by_block = intervals_to_repeat(config, warnings.append)
    except ConfigError as problem:
        yield failure("times", problem)
        return {}
    for name, intervals_s in by_block.items():
        yield Finding(
            "times",
            f"{name}: {len(intervals_s) + 1} trials in {sum(intervals_s):.0f} s, from "
            f"{min(intervals_s):.2f} to {max(intervals_s):.2f} s apart",
        )
    for warning in warnings:
        yield Finding("times", warning, "Make sure that this is the session that you mean.")
    return by_block


def _describe_block(config: Config, block: Block) -> Iterator[Finding]:
    block_config = config.in_block(block)
    if config.blocks:
        parts = [block.kind.in_words(block_config)]
        if block.threshold_from:
            parts.append(f"dosed by {block.threshold_from}")
        if rule := block.not_before:
            parts.append(f"not before {rule.after_s:g} s after {rule.block}")
        if block.compare_to:
            parts.append(f"compared to {block.compare_to}")
        yield Finding("block", f"{block.name}: {', '.join(parts)}")
    if not block.kind.fires:
        return
    names_by_pace: dict[str, list[str]] = {}
    aims_at_several = len(set(config.aimed_rhythms().values())) > 1
    is_counted = block_config.conditions and not block.times_from
    share_further = _share_further_rhythms(config)
    for condition in block_config.full_conditions():
        trials_text = f"{condition.name}, {condition.trials} trials: " if is_counted else ""
        parts = [_describe_target(condition), _describe_window(condition.power_threshold)]
        if aims_at_several:
            parts[0] += f" of {block_config.rhythms_of(condition)[0].label()}"
        parts += _describe_dose(condition)
        if condition.external_gates:
            parts.append(f"while `allow` holds {' and '.join(condition.external_gates)} open")
        yield Finding("target", trials_text + "; ".join(parts))
        for further in [] if share_further else condition.rhythms or []:
            yield Finding("also", _describe_further(further))
        names_by_pace.setdefault(_describe_pace(condition, block_config.on_cue), []).append(
            condition.name
        )
    for pace, names in {} if block.times_from else names_by_pace.items():
        yield Finding("trials", f"{', '.join(names)}: {pace}" if len(names_by_pace) > 1 else pace)


def _describe_pace(condition: Condition, on_cue: bool) -> str:
    """Return when a condition's trials come: pause, cue, error bar and share of catch trials."""
    pause = " to ".join(f"{bound:g}" for bound in dict.fromkeys(condition.refractory_range_s()))
    parts = [f"{pause} s between trials"]
    if on_cue:
        parts.append("each on a cue")
    if within_s := condition.best_moment_within_s:
        parts.append(f"at the best moment within {within_s:g} s")
    if limit_deg := condition.max_expected_error_deg:
        parts.append(f"error bar within {limit_deg:g} degrees")
    share = condition.catch_share
    parts.append(f"{100 * share:g} % catch trials" if share else "no catch trials")
    return "; ".join(parts)


def _check_trains(config: Config, intervals_s: dict[str, list[float]]) -> Iterator[Finding]:
    doses = [
        dose._replace(threshold_pct=config.threshold_pct_mso, awaits_hunt=bool(dose.hunt))
        for dose in planned_doses(config)
    ]
    remedy = "They will be given. Make sure that your safety review covers them."
    for verdict in judge_trains(config, doses, intervals_s):
        yield ok_or_warning("trains", verdict.text, verdict.verdict == "within", remedy)
        for caution in verdict.cautions:
            text, _, advice = caution.partition(". ")
            yield Finding("trains", f"{text}.", advice)


def _describe_window(window: PowerWindow | None) -> str:
    limits = window.in_words("uV") if window else ""
    return f"power {limits}" if limits else "no power threshold"


def _describe_dose(condition: Condition) -> Iterator[str]:
    if condition.intensity_pct_mso:
        yield f"{condition.intensity_pct_mso} % MSO"
    elif condition.intensity_pct_rmt:
        yield f"{condition.intensity_pct_rmt:g} % of the motor threshold"


def _describe_further(rhythm: FurtherRhythm) -> str:
    parts = [_describe_rhythm(rhythm), _describe_window(rhythm.power_threshold)]
    if rhythm.phase_window_deg:
        window = "phase {:g} to {:g} degrees".format(*rhythm.phase_window_deg)
        if rhythm.relative:
            window += " from the main rhythm's"
        parts.append(window)
    return (f"{rhythm.name}: " if rhythm.name else "") + "; ".join(parts)


def _describe_gates(config: Config) -> Iterator[Finding]:
    limits = config.artefacts
    yield Finding(
        "gate",
        f"artefacts: the montage within {limits.max_amplitude_uv:g} uV, and each of its channels "
        f"within {limits.max_channel_uv:g} uV",
    )
    for key, gate in (("eog", config.eog), ("emg", config.emg)):
        if gate:
            rule = f"within {gate.max_amplitude_uv:g} uV for {gate.hold_ms:g} ms"
            if not getattr(gate, "gate", True):  # only `emg` has a switch for its gate
                rule = "measured only; it holds no pulse"
            yield Finding("gate", f"{key}: {', '.join(gate.channels)} {rule}")


def _describe_limits(safety: Safety) -> str:
    text = f"at most {safety.max_pulses} pulses, at least {safety.min_interval_s:g} s apart"
    cap_pct = safety.max_intensity_pct_mso
    return text + (f", and none above {cap_pct} % MSO" if cap_pct else "")


def _describe_rhythm(rhythm: Rhythm) -> str:
    montage = rhythm.montage
    if montage.fit:
        signal = f"a filter fitted by {montage.fit.upper()} around {montage.center}"
    elif montage.surround:
        signal = f"{montage.center} against the mean of {', '.join(montage.surround)}"
    else:
        signal = " ".join(f"{gain:+.3g} {name}" for name, gain in montage.fixed_weights().items())
    low_hz, high_hz = rhythm.band_hz
    text = f"{low_hz:g} to {high_hz:g} Hz in {signal}, tracked by {rhythm.estimator.name}"
    power = rhythm.power_threshold
    if power.measure == "band_power":
        text += f"; its power is taken over {power.window_ms:g} ms"
    return text + (f"; percentiles follow the last {power.track_s:g} s" if power.track_s else "")


def _describe_target(condition: Condition) -> str:
    target, train = condition.target_phase_deg, condition.train
    if isinstance(target, Sweep):
        text = f"a sweep in steps of {target.step_deg:g} degrees"
    elif isinstance(target, int | float):
        text = f"{target % 360:g} degrees{_PHASE_NAMES.get(target % 360, '')}"
    else:
        text = f"{target} phase"
    if train and train.pulses > 1:
        text += f", {train.pulses} pulses {train.interval_ms:g} ms apart"
    return text


def _check_output(config: Config) -> Iterator[Finding]:
    """Describe the stimulator, the trigger box and the delay."""
    if stimulator := config.stimulator:
        text = stimulator.kind + (f" on {stimulator.port}" if stimulator.port else "")
        if config.threshold_pct_mso:
            text += f"; the motor threshold is given as {config.threshold_pct_mso:g} % MSO"
        yield Finding("stimulator", text)
    box = config.box
    if box is None:
        yield Finding("box", "the config names none", "It can replay. To run, add a `box`.")
    elif box.kind == "none":
        yield Finding("box", "none: a dry run, in which nothing is sent")
    else:
        yield Finding("box", f"{box.kind} on {box.port}, pulses of {box.pulse_width_ms():g} ms")
        tracked = config.all_rhythms()
        aimed = [tracked[at] for at in config.aimed_rhythms().values()] or tracked
        degrees_per_ms = _DEG_PER_MS_AT_1_HZ * max(sum(rhythm.band_hz) / 2 for rhythm in aimed)
        band = "this band" if len({one.band_hz for one in aimed}) == 1 else "the highest band"
        yield ok_or_warning(
            "delay",
            f"{config.delay_ms:g} ms; each ms is {degrees_per_ms:.1f} degrees in {band}",
            config.delay_ms > 0,
            "Every real rig has a delay. Measure it (docs/rig.md) and set delay_ms.",
        )
