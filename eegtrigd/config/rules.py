"""The rules that span a config's sections. Each raises ValueError, with the remedy."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from eegtrigd.config.blocks.block import KIND_KEYS, WHOLE_SESSION, Block
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.config.limits import beyond_limits
from eegtrigd.config.rhythm import PowerWindow, Rhythm
from eegtrigd.config.trial import MAX_TRIALS, Condition, Train, TrialSettings

if TYPE_CHECKING:
    from eegtrigd.config.schema import Config

_ADD_CALIBRATION = "needs calibration: add `calibration: {seconds: 60}`"


def check_rules(config: "Config", *, within_limits: bool) -> None:
    """Raise one ValueError, with a line for each rule that is broken."""
    broken: list[str] = []

    def check(rule: Callable[..., None], *arguments: object, where: str = "") -> None:
        try:
            rule(*arguments)
        except ValueError as problem:
            broken.append(f"{problem}{where}")

    check(_names_differ, "blocks", config.blocks)
    check(_one_intensity, config, *config.blocks, *config.conditions)
    for position, block in enumerate(config.all_blocks()):
        flat, where = config.in_block(block), f" (in block {block.name})" if config.blocks else ""
        check(_block_is_whole, config, block, flat, where=where)
        if block.kind.fires:
            check(_timing_is_allowed, flat, where=where)
            check(_conditions_can_run, flat, where=where)
            check(_error_bar_is_there, flat, where=where)
            check(_dose_is_known, flat, block, config.blocks[:position], where=where)
        check(block.kind.check, flat, where=where)
    if within_limits:
        broken += dict.fromkeys(beyond_limits(config).values())
    for rule in (_has_calibration_where_needed, _devices_fit):
        check(rule, config)
    if broken:
        raise ValueError("\n".join(broken))


def _names_differ(key: str, entries: Sequence[Block | Condition]) -> None:
    names = [entry.name for entry in entries]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{key} need different names: {', '.join(sorted(repeated))}")


def _one_intensity(*sections: TrialSettings) -> None:
    if any(section.intensity_pct_mso and section.intensity_pct_rmt for section in sections):
        raise ValueError("give intensity_pct_mso or intensity_pct_rmt, not both")


def _block_is_whole(config: "Config", block: Block, flat: "Config") -> None:
    if config.blocks and block.name == WHOLE_SESSION.name:
        raise ValueError(f"blocks cannot be called {block.name}, which means none in the tables")
    if config.blocks and block.kind.fires and not flat.conditions:
        raise ValueError(f"blocks need {', '.join(KIND_KEYS[:-1])} or {KIND_KEYS[-1]}")
    _one_intensity(*block.conditions or [])


def _error_bar_is_there(config: "Config") -> None:
    for key in ("max_expected_error_deg", "best_moment_within_s"):
        is_asked = any(getattr(each, key) is not None for each in (config, *config.conditions))
        if config.calibration is None and is_asked:
            raise ValueError(f"{key} {_ADD_CALIBRATION}")


def _timing_is_allowed(config: "Config") -> None:
    _, longest_s = config.refractory_range_s()
    if config.box and config.box.shortest_interval_ms() > 1000 * config.safety.min_interval_s:
        raise ValueError("safety.min_interval_s is shorter than this box's pulse allows")
    for condition in config.full_conditions():
        within_s = condition.best_moment_within_s
        if within_s is not None and within_s <= longest_s and not config.on_cue:
            raise ValueError(
                f"best_moment_within_s ({within_s:g}) counts from the last trial, so it must be "
                f"above refractory_s ({longest_s:g})"
            )


def _conditions_can_run(config: "Config") -> None:
    _names_differ("conditions", config.conditions)
    if sum(condition.trials for condition in config.conditions) > MAX_TRIALS:
        raise ValueError(f"conditions may have at most {MAX_TRIALS} trials in all")
    for condition in config.full_conditions():
        if condition.target_phase_deg is None:
            whose = f" (condition {condition.name} has none)" if config.conditions else ""
            raise ValueError(f"target_phase_deg is missing{whose}")
        if condition.train and condition.train.pulses > 1:
            _train_is_allowed(config, condition.train, condition.refractory_range_s()[0])
        if config.box and condition.marker_code:
            config.box.check_marker_code(condition.marker_code)


def _train_is_allowed(config: "Config", train: Train, shortest_pause_s: float) -> None:
    if train.duration_s() >= shortest_pause_s:
        raise ValueError(f"a train of {train.duration_s():g} s is longer than refractory_s")
    keys = config.stimulator
    if keys and keys.kind == "magstim" and (keys.model != "rapid" or train.interval_ms < 1000):
        raise ValueError("a train is too fast for a Magstim, which recharges after each pulse")
    if config.box and train.interval_ms < config.box.shortest_interval_ms():
        raise ValueError(
            f"train.interval_ms ({train.interval_ms:g}) is too short for this box, "
            f"which needs {config.box.shortest_interval_ms():g}"
        )


def _dose_is_known(config: "Config", block: Block, earlier: list[Block]) -> None:
    if isinstance(block.kind, ThresholdHunt):  # it chooses its own
        return
    hunts = [each.name for each in earlier if isinstance(each.kind, ThresholdHunt)]
    if block.threshold_from and block.threshold_from not in hunts:
        raise ValueError(f"threshold_from names no earlier threshold block: {block.threshold_from}")
    for condition in config.full_conditions():
        has_dose = condition.intensity_pct_mso or condition.intensity_pct_rmt
        if has_dose and not config.stimulator:
            raise ValueError(
                "an intensity needs stimulator: add one, or `stimulator: {kind: manual}` to dial "
                "it by hand"
            )
        if config.stimulator and not has_dose:
            whose = f" for condition {condition.name}" if config.conditions else ""
            raise ValueError(f"stimulator needs intensity_pct_mso or intensity_pct_rmt{whose}")
        if condition.intensity_pct_rmt and len(hunts) > 1 and not block.threshold_from:
            raise ValueError(
                f"intensity_pct_rmt could mean the threshold of {' or '.join(hunts)}: name one "
                "in the block's threshold_from"
            )


def _has_calibration_where_needed(config: "Config") -> None:
    calibration, rhythms = config.calibration, config.all_rhythms()
    if any(rhythm.montage.fit == "ica" for rhythm in rhythms) and not (
        calibration and calibration.model
    ):
        raise ValueError(
            "montage.fit: ica needs calibration: {model: FILE}, which `eegtrigd calibrate` "
            "makes from a recording with movement"
        )
    if calibration:
        if calibration.block:
            _calibration_block_comes_first(config, calibration.block)
        return
    if any(rhythm.montage.fit for rhythm in rhythms):
        raise ValueError(f"montage.fit {_ADD_CALIBRATION}")
    if any(getattr(rhythm.estimator, "tune", False) for rhythm in rhythms):
        raise ValueError(f"estimator.tune {_ADD_CALIBRATION}")
    windows: list[tuple[Rhythm, PowerWindow | None]]
    windows = [(config, condition.power_threshold) for condition in config.full_conditions()]
    windows += [(further, further.power_threshold) for further in config.rhythms]
    for rhythm, window in windows:
        if window and window.uses_percentiles() and not rhythm.power_threshold.track_s:
            raise ValueError(
                f"a percentile in power_threshold {_ADD_CALIBRATION}, or set its track_s"
            )


def _calibration_block_comes_first(config: "Config", name: str) -> None:
    for block in config.blocks:
        if not isinstance(rest := block.kind, Rest):
            break
        if block.name == name:
            if not 10 <= rest.duration_s <= 600:
                raise ValueError(f"calibration.block needs a rest_s from 10 to 600 in {name}")
            return
    raise ValueError(f"calibration.block must name a rest block before any that fires, not {name}")


def _devices_fit(config: "Config") -> None:
    if config.aux_stream and not (config.eog or config.emg or config.delivery.trigger_channel):
        raise ValueError("aux_stream needs eog or emg to name its channels")
    if config.stimulator and config.safety.max_intensity_pct_mso is None:
        raise ValueError("stimulator needs safety.max_intensity_pct_mso")
    if any(stream.kind != "lsl" for stream in config.marker_streams):
        raise ValueError("marker_streams can only be of kind lsl")
    ports = [device.port for device in (config.stimulator, config.box) if device and device.port]
    if len(set(ports)) < len(ports):
        raise ValueError("stimulator.port is the trigger box's port: each needs its own")
