"""The rules that involve several sections of a config.

Each rule is a function that raises ValueError, with a message that gives the remedy.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from eegtrigd.config.blocks.block import KIND_KEYS, WHOLE_SESSION, Block
from eegtrigd.config.blocks.hot_spot import HotSpotSearch
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.config.limits import beyond_limits
from eegtrigd.config.rhythm import MAX_RHYTHMS
from eegtrigd.config.trial import MAX_EXTERNAL_GATES, MAX_TRIALS, Condition, Train, TrialSettings

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config

_ADD_CALIBRATION = "needs calibration: add `calibration: {seconds: 60}`"


def check_rules(config: "Config", *, within_limits: bool) -> None:
    """Apply all rules, and raise one ValueError with a line for each rule that is broken.

    If `within_limits` is false, the config may plan more than its `safety` allows.
    """
    broken: list[str] = []

    def apply(rule: Callable[..., None], *arguments: object, where: str = "") -> None:
        try:
            rule(*arguments)
        except ValueError as problem:
            broken.append(f"{problem}{where}")

    apply(_check_unique_names, "blocks", config.blocks)
    apply(_check_one_intensity, config, *config.blocks, *config.conditions)
    for position, block in enumerate(config.all_blocks()):
        block_config = config.in_block(block)
        where = f" (in block {block.name})" if config.blocks else ""
        apply(_check_block, config, block, block_config, where=where)
        apply(_check_references, block, config.blocks[:position], where=where)
        if block.kind.fires:
            apply(_check_timing, block_config, where=where)
            apply(_check_conditions, block_config, where=where)
            apply(_check_keys_are_used, block, block_config, where=where)
            if not config.has_model_in(block):
                apply(_check_without_model, config, block_config, where=where)
            apply(_check_doses, block_config, block, config.blocks[:position], where=where)
        apply(block.kind.check, block_config, where=where)
    if within_limits:
        broken += dict.fromkeys(beyond_limits(config).values())
    apply(_check_calibration, config)
    apply(_check_counts, config)
    apply(_check_devices, config)
    if broken:
        raise ValueError("\n".join(broken))


def _check_unique_names(key: str, entries: Sequence[Block | Condition]) -> None:
    names = [entry.name for entry in entries]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{key} need different names: {', '.join(sorted(repeated))}")


def _check_one_intensity(*sections: TrialSettings) -> None:
    if any(section.intensity_pct_mso and section.intensity_pct_rmt for section in sections):
        raise ValueError("give intensity_pct_mso or intensity_pct_rmt, not both")


def _check_block(config: "Config", block: Block, block_config: "Config") -> None:
    """Require a usable name, something to run, and at most one intensity in each condition."""
    if config.blocks and block.name == WHOLE_SESSION.name:
        raise ValueError(f"blocks cannot be called {block.name}, which means none in the tables")
    needs_conditions = block.kind.fires and not block.kind.is_endless
    if config.blocks and needs_conditions and not block_config.conditions:
        raise ValueError(f"blocks need {', '.join(KIND_KEYS[:-1])} or {KIND_KEYS[-1]}")
    _check_one_intensity(*block.conditions or [])


def _check_keys_are_used(block: Block, block_config: "Config") -> None:
    """Refuse a block's rhythm or gates if each of its conditions sets them aside."""
    conditions = block_config.conditions
    for key in ("montage", "band_hz", "estimator", "rhythms"):
        own = getattr(block, key)
        if own and conditions and all(getattr(one, key) not in (None, own) for one in conditions):
            raise ValueError(f"no trial would use the block's {key}: each condition has its own")
    if block.external_gates and conditions and all(one.external_gates == [] for one in conditions):
        raise ValueError("no trial would use the block's external_gates: each condition has []")


def _check_references(block: Block, earlier: list[Block]) -> None:
    """Require that `not_before` and `compare_to` name earlier blocks."""
    by_name = {each.name: each for each in earlier}
    if block.not_before and block.not_before.block not in by_name:
        raise ValueError(f"not_before.block names no earlier block: {block.not_before.block}")
    if block.compare_to and block.compare_to not in by_name:
        raise ValueError(f"compare_to names no earlier block: {block.compare_to}")
    if block.compare_to and not (
        block.kind.is_in_statistics and by_name[block.compare_to].kind.is_in_statistics
    ):
        raise ValueError("compare_to is for blocks of trials, not for a rest, a search or a hunt")


def _check_without_model(config: "Config", block_config: "Config") -> None:
    """Refuse whatever needs calibration, in a block that runs before the session has a model."""
    remedy = _ADD_CALIBRATION
    if calibrates_later := bool(config.calibration_rests_s()):
        remedy = "needs calibration first: put a rest with `calibrate: true` before the block"
    for condition in block_config.full_conditions():
        for key in ("max_expected_error_deg", "best_moment_within_s"):
            if getattr(condition, key) is not None:
                raise ValueError(f"{key} {remedy}")
        aimed, *further = block_config.rhythms_of(condition)
        windows = [condition.power_threshold, *(each.power_threshold for each in further)]
        for rhythm, window in zip([aimed, *further], windows, strict=True):
            if window and window.uses_percentiles() and not rhythm.power_threshold.track_s:
                raise ValueError(f"a percentile in power_threshold {remedy}, or set its track_s")
        # A search or a hunt at any phase may come before the rest that fits its rhythm.
        is_unaimed = calibrates_later and condition.target_phase_deg == "any"
        for rhythm in further if is_unaimed else [aimed, *further]:
            if rhythm.montage.fit == "ssd":
                raise ValueError(f"montage.fit {remedy}")
            if getattr(rhythm.estimator, "tune", False):
                raise ValueError(f"estimator.tune {remedy}")


def _check_timing(block_config: "Config") -> None:
    _, longest_s = block_config.refractory_range_s()
    if (
        block_config.box
        and block_config.box.shortest_interval_ms() > 1000 * block_config.safety.min_interval_s
    ):
        raise ValueError("safety.min_interval_s is shorter than this box's pulse allows")
    for condition in block_config.full_conditions():
        within_s = condition.best_moment_within_s
        if within_s is not None and within_s <= longest_s and not block_config.on_cue:
            raise ValueError(
                f"best_moment_within_s ({within_s:g}) counts from the last trial, so it must be "
                f"above refractory_s ({longest_s:g})"
            )


def _check_conditions(block_config: "Config") -> None:
    _check_unique_names("conditions", block_config.conditions)
    if sum(condition.trials for condition in block_config.conditions) > MAX_TRIALS:
        raise ValueError(f"conditions may have at most {MAX_TRIALS} trials in all")
    for condition in block_config.full_conditions():
        if condition.target_phase_deg is None:
            whose = f" (condition {condition.name} has none)" if block_config.conditions else ""
            raise ValueError(f"target_phase_deg is missing{whose}")
        if condition.train and condition.train.pulses > 1:
            _check_train(block_config, condition.train, condition.refractory_range_s()[0])
        if block_config.box and condition.marker_code:
            block_config.box.check_marker_code(condition.marker_code)


def _check_train(block_config: "Config", train: Train, shortest_pause_s: float) -> None:
    if train.duration_s() >= shortest_pause_s:
        raise ValueError(f"a train of {train.duration_s():g} s is longer than refractory_s")
    stimulator = block_config.stimulator
    if (
        stimulator
        and stimulator.kind == "magstim"
        and (stimulator.model != "rapid" or train.interval_ms < 1000)
    ):
        raise ValueError("a train is too fast for a Magstim, which recharges after each pulse")
    if block_config.box and train.interval_ms < block_config.box.shortest_interval_ms():
        raise ValueError(
            f"train.interval_ms ({train.interval_ms:g}) is too short for this box, "
            f"which needs {block_config.box.shortest_interval_ms():g}"
        )


def _check_doses(block_config: "Config", block: Block, earlier: list[Block]) -> None:
    """Require that intensities and a stimulator come together, and an unambiguous threshold."""
    if isinstance(hunt := block.kind, ThresholdHunt) and not (
        hunt.start_pct_mso or any(each.hotspot for each in earlier)
    ):
        raise ValueError("threshold needs start_pct_mso, or a hotspot block before it")
    if isinstance(block.kind, ThresholdHunt | HotSpotSearch):  # these have no fixed intensity
        return
    hunts = [each.name for each in earlier if isinstance(each.kind, ThresholdHunt)]
    if block.threshold_from and block.threshold_from not in hunts:
        raise ValueError(f"threshold_from names no earlier threshold block: {block.threshold_from}")
    for condition in block_config.full_conditions():
        has_dose = condition.intensity_pct_mso or condition.intensity_pct_rmt
        if has_dose and not block_config.stimulator:
            raise ValueError(
                "an intensity needs stimulator: add one, or `stimulator: {kind: manual}` to dial "
                "it by hand"
            )
        if block_config.stimulator and not has_dose:
            whose = f" for condition {condition.name}" if block_config.conditions else ""
            raise ValueError(f"stimulator needs intensity_pct_mso or intensity_pct_rmt{whose}")
        if condition.intensity_pct_rmt and len(hunts) > 1 and not block.threshold_from:
            raise ValueError(
                f"intensity_pct_rmt could mean the threshold of {' or '.join(hunts)}: name one "
                "in the block's threshold_from"
            )


def _check_calibration(config: "Config") -> None:
    """Require a saved model for ICA, and a suitable rest for `calibration.block`."""
    calibration = config.calibration
    if any(rhythm.montage.fit == "ica" for rhythm in config.all_rhythms()):
        if not (calibration and calibration.model):
            raise ValueError(
                "montage.fit: ica needs calibration: {model: FILE}, which `eegtrigd calibrate` "
                "makes from a recording with movement"
            )
        if config.calibration_rests_s():
            raise ValueError("montage.fit: ica cannot be fitted anew on a rest: remove `calibrate`")
    if calibration and calibration.block:
        _check_calibration_block(config, calibration.block)


def _check_calibration_block(config: "Config", name: str) -> None:
    """Require that the block `name` is a rest of 10 to 600 s, before any block that fires."""
    for block in config.blocks:
        if not isinstance(rest := block.kind, Rest):
            break
        if block.name == name:
            if not 10 <= rest.duration_s <= 600:
                raise ValueError(f"calibration.block needs a rest_s from 10 to 600 in {name}")
            return
    raise ValueError(f"calibration.block must name a rest block before any that fires, not {name}")


def _check_counts(config: "Config") -> None:
    if (rhythms := len(config.all_rhythms())) > MAX_RHYTHMS:
        raise ValueError(
            f"a session can track {MAX_RHYTHMS} rhythms, and this has {rhythms}: each other "
            "montage, band_hz or estimator counts"
        )
    if config.external_gates and (
        unused := {*config.external_gates} - {*config.all_external_gates()}
    ):
        raise ValueError(f"no trial would need the gate {', '.join(sorted(unused))}")
    if (gates := len(config.all_external_gates())) > MAX_EXTERNAL_GATES:
        raise ValueError(f"a session can have {MAX_EXTERNAL_GATES} external_gates, not {gates}")


def _check_devices(config: "Config") -> None:
    if config.aux_stream and not (config.eog or config.emg or config.delivery.trigger_channel):
        raise ValueError("aux_stream needs eog or emg to name its channels")
    if config.stimulator and config.safety.max_intensity_pct_mso is None:
        raise ValueError("stimulator needs safety.max_intensity_pct_mso")
    if any(stream.kind != "lsl" for stream in config.marker_streams):
        raise ValueError("marker_streams can only be of kind lsl")
    ports = [device.port for device in (config.stimulator, config.box) if device and device.port]
    if len(set(ports)) < len(ports):
        raise ValueError("stimulator.port is the trigger box's port: each needs its own")
