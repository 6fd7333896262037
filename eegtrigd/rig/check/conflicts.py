"""Finds settings that are each allowed, but that work against one another."""

from collections.abc import Iterator

from eegtrigd.config.blocks.block import Block
from eegtrigd.config.electrodes import site
from eegtrigd.config.schema import Config
from eegtrigd.rig.check.finding import Finding
from eegtrigd.session.condition_doses import planned_doses

Conflict = tuple[str, str]  # what will happen, and the remedy


def check_conflicts(config: Config) -> Iterator[Finding]:
    """Yield a warning for each conflict. A conflict that several blocks share is given once."""
    blocks_by_conflict: dict[Conflict, list[str]] = {}
    for block in config.firing_blocks():
        block_config = config.in_block(block)
        for conflict in (
            *_timing_conflicts(block_config),
            *_trial_conflicts(block_config),
            *_power_conflicts(block_config),
            *_dose_conflicts(config, block),
            *_comparison_conflicts(config, block),
        ):
            blocks_by_conflict.setdefault(conflict, []).append(block.name)
    for (text, remedy), names in blocks_by_conflict.items():
        where = f"in block {', '.join(dict.fromkeys(names))}, " if config.blocks else ""
        yield Finding("conflict", where + text, remedy)
    for text, remedy in (*_signal_conflicts(config), *_device_conflicts(config)):
        yield Finding("conflict", text, remedy)


def _timing_conflicts(block_config: Config) -> Iterator[Conflict]:
    shortest_s, _ = block_config.refractory_range_s()
    if block_config.blank_s() >= shortest_s:
        yield (
            f"artefacts.blank_ms outlasts refractory_s ({shortest_s:g}), so it sets the pace",
            "Shorten it, or raise refractory_s.",
        )


def _trial_conflicts(block_config: Config) -> Iterator[Conflict]:
    conditions = block_config.full_conditions()
    locked = [each for each in conditions if isinstance(each.target_phase_deg, int | float)]
    if block_config.tep and (without := [each.name for each in locked if not each.catch_trials()]):
        yield (
            f"{', '.join(without)} has no catch trials, so its TEP will still contain the rhythm",
            "Set catch_share. The report subtracts those trials.",
        )
    if block_config.delivery.required and any(one.train_pulses() > 1 for one in conditions):
        yield (
            "delivery.required gives a train again if it is cut short, which adds to the dose",
            "Set safety.max_pulses to the most that you would allow, or remove delivery.required.",
        )
    if all(condition.catch_share == 1 for condition in conditions):
        yield (
            "catch_share is 1, so no pulse is ever sent",
            "For one trial in a hundred, write 0.01.",
        )
    elif without_catch := [
        each.name for each in conditions if each.catch_share and not each.catch_trials()
    ]:
        yield f"{', '.join(without_catch)} gets no catch trial", "Raise catch_share, or the trials."
    codes = [condition.marker_code for condition in conditions]
    if same_code := [each.name for each in conditions if codes.count(each.marker_code) > 1]:
        yield (
            f"{', '.join(same_code)} share a marker_code, so the markers do not tell them apart",
            "Give each condition its own, or leave the key out.",
        )
    if all(condition.target_phase_deg == "any" for condition in conditions):
        for key in ("max_expected_error_deg", "best_moment_within_s"):
            if any(getattr(condition, key) is not None for condition in conditions):
                yield (
                    f"{key} is about the phase, but the target is any",
                    "Remove it, or set a phase.",
                )


def _power_conflicts(block_config: Config) -> Iterator[Conflict]:
    conditions, artefacts = block_config.full_conditions(), block_config.artefacts
    windows = [condition.power_threshold for condition in conditions]
    windows += [further.power_threshold for one in conditions for further in one.rhythms or []]
    for window in filter(None, windows):
        if (window.amplitude_uv or 0) >= artefacts.max_amplitude_uv:
            yield (
                f"a rhythm of power_threshold.amplitude_uv ({window.amplitude_uv:g}) counts as an "
                "artefact, so nothing can fire",
                f"Lower it, or raise artefacts.max_amplitude_uv ({artefacts.max_amplitude_uv:g}).",
            )
        if window.percentile and window.percentile < 1:
            yield (
                f"power_threshold.percentile ({window.percentile:g}) holds almost nothing back",
                f"It runs from 0 to 100: did you mean {100 * window.percentile:g}?",
            )


def _dose_conflicts(config: Config, block: Block) -> Iterator[Conflict]:
    doses = [
        dose._replace(threshold_pct=config.threshold_pct_mso)
        for dose in planned_doses(config)
        if dose.block == block.name and dose.pct_rmt and dose.hunt is None
    ]
    if doses and config.threshold_pct_mso is None:
        yield (
            "intensity_pct_rmt needs a motor threshold, and nothing gives one",
            "Put a threshold block before it, or give threshold_pct_mso, here or with `set`.",
        )
    highest_pct = max((dose.intensity_pct or 0 for dose in doses), default=0)
    if highest_pct > (cap_pct := config.safety.cap_pct):
        yield (
            f"intensity_pct_rmt comes to {highest_pct} % MSO, which will be refused",
            f"Lower it, or raise safety.max_intensity_pct_mso ({cap_pct}).",
        )


def _comparison_conflicts(config: Config, block: Block) -> Iterator[Conflict]:
    if block.compare_to and not config.emg:
        yield "compare_to has no MEPs to compare", "Name the muscle in emg.channels."


def _signal_conflicts(config: Config) -> Iterator[Conflict]:
    artefacts = config.artefacts
    if artefacts.flat_uv >= min(artefacts.max_amplitude_uv, artefacts.max_channel_uv):
        yield "all EEG counts as either flat or an artefact", "Lower artefacts.flat_uv."
    for low_hz, high_hz in dict.fromkeys(rhythm.band_hz for rhythm in config.all_rhythms()):
        for mains_hz in [config.mains_hz] if config.mains_hz else [50, 60]:
            if low_hz <= mains_hz <= high_hz:
                yield (
                    f"the band {low_hz:g} to {high_hz:g} Hz holds the mains at {mains_hz} Hz",
                    "Choose a band beside it, or set mains_hz if yours is the other frequency.",
                )
    electrodes = {
        site(name) for one in config.all_rhythms() for name in one.montage.fixed_weights()
    }
    muscles = config.emg.channels if config.emg and not config.aux_stream else []
    if in_both := [name for name in muscles if site(name) in electrodes]:
        yield f"{', '.join(in_both)} is in the montage and in emg.channels", "Name a muscle there."


def _device_conflicts(config: Config) -> Iterator[Conflict]:
    aux, main = config.aux_stream, config.stream
    if aux and main and aux.model_dump(exclude={"delay_ms"}) == main.model_dump():
        yield "aux_stream is the same as stream", "Remove it: gates find their channels in stream."
    if config.box and config.is_dry_run() and config.delivery.required:
        yield (
            "delivery.required asks for evidence of pulses that a dry run never sends",
            "Name the trigger box, or remove delivery.required.",
        )
