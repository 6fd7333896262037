"""`Config`, the top level of a session's YAML file, with its smaller sections.

The functions at the end look up the traits of its keys.
"""

import itertools
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from eegtrigd.config.base import (
    CHANGEABLE,
    PRIVATE,
    WIRING,
    Name,
    Number,
    Positive,
    Section,
    Trait,
    Whole,
)
from eegtrigd.config.blocks.block import KIND_KEYS, MAX_BLOCKS, WHOLE_SESSION, Block
from eegtrigd.config.box import BoxConfig
from eegtrigd.config.estimator_plugins import PluginEstimator, plugin_version
from eegtrigd.config.protection import Artefacts, Emg, Eog, Safety
from eegtrigd.config.reading.introspection import fields_along
from eegtrigd.config.rhythm import MAX_FURTHER_RHYTHMS, FurtherRhythm, Rhythm, positions_in
from eegtrigd.config.rules import check_rules
from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.config.stream import AuxStream, Stream
from eegtrigd.config.trial import (
    MAX_CONDITIONS,
    MAX_EXTERNAL_GATES,
    MAX_TRIALS,
    BlockSettings,
    Condition,
    Refractory,
    Share,
    TrialSettings,
    overriding,
)


class Calibration(Section):
    """Where the fitted model comes from. Give one of these three keys."""

    seconds: Number | None = Field(None, ge=10, le=600)
    """Fit on this much of the session's start, with no pulses."""
    model: Annotated[Path | None, PRIVATE] = None
    """A file that `eegtrigd calibrate` saved."""
    block: Name | None = None
    """The rest block to fit on."""

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if sum(map(bool, (self.seconds, self.model, self.block))) != 1:
            raise ValueError("needs either seconds or model, or else block")
        return self


class Realtime(Section):
    """How the loop's thread is scheduled."""

    cpu: Whole | None = Field(None, ge=0)
    """The core to pin the thread to. By default the last isolated core, or else the last core."""
    priority: Whole = Field(80, ge=2, le=98)
    """The thread's SCHED_FIFO priority. The LSL receiver gets one less."""
    spin_ms: Number = Field(0.2, ge=0.02, le=2)
    """How long before a pulse the thread stops sleeping. Raise this if pulses are late."""


class Outlets(Section):
    """LSL streams that the daemon sends, for LabRecorder."""

    markers: bool = False
    """Send a marker for each pulse."""
    signal: bool = False
    """Send the montage signal with its phase and amplitude."""
    name: Name = "eegtrigd"
    """The streams are called NAME-markers and NAME-signal."""


class Delivery(Section):
    """What to do with the evidence of each pulse: its artefact, the box, the stimulator."""

    follow_delay: bool = False
    """Use the measured delay in place of `delay_ms`."""
    required: bool = False
    """Repeat a trial that was not delivered, and disarm after three in a row."""
    trigger_channel: Name | None = None
    """A channel with the stimulator's trigger output, used as evidence in place of the artefact."""


class Tep(Section):
    """The TMS-evoked potentials that the report shows."""

    channels: list[Name] = Field(min_length=1, max_length=16)
    """The channels that get a plot of their own. All EEG channels are averaged."""
    cut_ms: tuple[
        Annotated[Number, Field(ge=-20, le=0)], Annotated[Number, Field(ge=1, le=100)]
    ] = (-2, 10)
    """The times around the stimulus between which the signal is cut out and bridged."""


class Config(Rhythm, BlockSettings):
    """The whole config of one session. Its keys are the top level of the YAML file."""

    version: Literal[1] = 1
    """The version of the config format."""
    stream: Annotated[Stream | None, WIRING] = None
    """The EEG stream. `run` needs it."""
    aux_stream: Annotated[AuxStream | None, WIRING] = None
    """A second stream, with EOG or EMG channels."""
    delay_ms: Annotated[Number, CHANGEABLE] = Field(0, ge=0, le=200)
    """The time from the scalp to the sample's time stamp, plus the time from the write to the
    trigger box to the magnetic pulse."""
    mains_hz: Literal[50, 60] | None = None
    """The mains frequency to notch out, with its harmonics. By default, both."""
    calibration: Calibration | None = None
    """Fit the estimator and thresholds to this person."""
    box: Annotated[BoxConfig | None, WIRING] = None
    """The trigger box. `run` needs it."""
    safety: Annotated[Safety, CHANGEABLE] = Safety()
    """The limits that are checked just before each pulse."""
    artefacts: Artefacts = Artefacts()
    """When EEG counts as bad."""
    seed: Whole | None = Field(None, ge=0, lt=2**63)
    """Makes the order and the random draws repeatable. By default one is drawn and recorded."""
    long_wait_s: Annotated[Positive, CHANGEABLE] = 5
    """A trial that comes more than this after its planned pause or `best_moment_within_s` is
    flagged. A cued trial is never flagged."""
    eog: Eog | None = None
    """The blink gate."""
    emg: Emg | None = None
    """The muscles to measure, and the gate on their activity."""
    outlets: Annotated[Outlets, WIRING, PRIVATE] = Outlets()
    """LSL streams to send."""
    realtime: Annotated[Realtime, WIRING, PRIVATE] = Realtime()
    """How the loop's thread is scheduled."""
    participant: Annotated[Name | None, PRIVATE] = None
    """A code for the person. It is stored, and another person's model is refused."""
    delivery: Delivery = Delivery()
    """What to do with the evidence that each pulse was delivered."""
    stimulator: Annotated[StimulatorConfig | None, WIRING] = None
    """The stimulator whose intensity the daemon sets. A dry run does not open it."""
    threshold_pct_mso: Annotated[Number | None, CHANGEABLE] = Field(None, ge=1, le=100)
    """A motor threshold that is already known. A threshold block replaces it."""
    blocks: list[Block] = Field([], max_length=MAX_BLOCKS)
    """The blocks of the session, in order."""
    marker_streams: Annotated[list[Stream], WIRING] = Field([], max_length=8)
    """LSL marker streams to record with the EEG."""
    blind: bool = False
    """Hide each trial's condition and phase from the operator. The record still has both."""
    tep: Tep | None = None
    """Have the report show TMS-evoked potentials."""
    study_arm: Name | None = None
    """The arm of the study that this session belongs to, for the pooled report. By default arms
    are told apart by the conditions that follow the baseline."""

    # The top level has nothing to inherit from, so these shared keys need a value here.
    refractory_s: Annotated[Refractory, CHANGEABLE]
    catch_share: Share = 0
    conditions: list[Condition] = Field([], max_length=MAX_CONDITIONS)
    on_cue: bool = False
    rhythms: list[FurtherRhythm] = Field([], max_length=MAX_FURTHER_RHYTHMS)
    external_gates: list[Name] = Field([], max_length=MAX_EXTERNAL_GATES)

    def all_rhythms(self) -> list[Rhythm]:
        """Return each rhythm that the session tracks, in the order in which the trials need them.

        The engine's trackers and a model's fits have this order. Searches and hunts come last, so
        that a replay, which leaves them out, numbers the rest alike.
        """
        blocks = sorted(self.firing_blocks(), key=lambda block: block.kind.needs_responses)
        conditions = [one for block in blocks for one in self.in_block(block).full_conditions()]
        tracked: list[Rhythm] = []
        for rhythms in list(map(self.rhythms_of, conditions)) or [[self, *self.rhythms]]:
            placed = zip(positions_in(tracked, rhythms), rhythms, strict=True)
            tracked += [rhythm for position, rhythm in placed if position >= len(tracked)]
        return tracked

    def rhythms_of(self, condition: Condition) -> list[Rhythm]:
        """Return the rhythm that a filled-in condition aims at, and then its further ones."""
        own = condition.given(Rhythm) | {"power_threshold": self.power_threshold}
        aimed = Rhythm.model_construct(**own)
        return [aimed, *(condition.rhythms or [])]

    def aimed_rhythms(self) -> dict[tuple[str, str], int]:
        """Return where in `all_rhythms` each condition's own rhythm is, by block and condition."""
        tracked = self.all_rhythms()
        return {
            (block.name, condition.name): positions_in(tracked, self.rhythms_of(condition))[0]
            for block in self.firing_blocks()
            for condition in self.in_block(block).full_conditions()
        }

    def all_external_gates(self) -> list[str]:
        """Return each gate that a trial needs. The engine numbers them in this order."""
        names = (name for one in self.full_conditions() for name in one.external_gates or [])
        return list(dict.fromkeys(names))

    def plugin_versions(self) -> dict[str, str]:
        """Return the installed version of each package that one of its estimators comes from."""
        estimators = (rhythm.estimator for rhythm in self.all_rhythms())
        return dict(
            plugin_version(one.name) for one in estimators if isinstance(one, PluginEstimator)
        )

    def refractory_range_s(self) -> tuple[float, float]:
        """Return the shortest and the longest pause among the top level's conditions.

        Blocks are ignored. For a block's pauses, call this on the result of `in_block`.
        """
        own = super().refractory_range_s()
        ranges = [
            condition.refractory_range_s() if condition.refractory_s else own
            for condition in self.conditions
        ]
        if not ranges:
            return own
        shortest_s, longest_s = zip(*ranges, strict=True)
        return min(shortest_s), max(longest_s)

    def blank_s(self) -> float:
        """Return how much EEG is discarded after a stimulus."""
        blank_ms = self.artefacts.blank_ms
        shortest_pause_s = max(self.refractory_range_s()[0], self.safety.min_interval_s)
        return blank_ms / 1000 if blank_ms else min(0.3, shortest_pause_s / 4)

    def full_conditions(self) -> list[Condition]:
        """Return the conditions, with the values that they inherit filled in.

        A config without conditions gets one called `default`. With blocks, the conditions of each
        block that fires follow one another.
        """
        if self.blocks:
            block_configs = map(self.in_block, self.firing_blocks())
            return [
                condition
                for block_config in block_configs
                for condition in block_config.full_conditions()
            ]
        listed = self.conditions or [Condition(name="default", trials=MAX_TRIALS)]
        inherited = self.given(TrialSettings)
        return [
            condition.model_copy(
                update={"marker_code": position}
                | inherited
                | overriding(self, condition.given(TrialSettings))
            )
            for position, condition in enumerate(listed, start=1)
        ]

    def all_blocks(self) -> list[Block]:
        """Return the blocks. A config without `blocks` runs as the one block `WHOLE_SESSION`."""
        return self.blocks or [WHOLE_SESSION]

    def firing_blocks(self) -> list[Block]:
        return [block for block in self.all_blocks() if block.kind.fires]

    def block_named(self, name: str | None) -> Block:
        """Return the block with this name, or else `WHOLE_SESSION`, which overrides nothing."""
        return next((block for block in self.blocks if block.name == name), WHOLE_SESSION)

    def in_block(self, block: Block) -> "Config":
        """Return the config of a session that consists of this block alone."""
        update = overriding(self, block.own_settings()) | {"blocks": []}
        if block.power_threshold:  # a block sets the limits only: the top level sets the measure
            limits = dict(block.power_threshold)
            update["power_threshold"] = self.power_threshold.model_copy(update=limits)
        inherited = self.model_copy(update=update)
        return inherited.model_copy(update=block.kind.fixed_settings(block.name, inherited))

    def for_every_trial(self, settings: dict[str, Any]) -> "Config":
        """Return a copy of this one-block config in which all conditions use these settings."""
        cleared = [
            condition.model_copy(update=dict.fromkeys(settings)) for condition in self.conditions
        ]
        return self.model_copy(update=settings | {"conditions": cleared})

    def calibration_s(self) -> float | None:
        """Return on how many seconds of its own EEG the session first fits a model, or None."""
        if self.calibration and not self.calibration.block:
            return self.calibration.seconds
        return next(iter(self.calibration_rests_s().values()), None)

    def calibration_rests_s(self) -> dict[str, float]:
        """Return the length of each rest block that a model is fitted on, by the block's name."""
        named = self.calibration.block if self.calibration else None
        return {
            block.name: block.rest_s
            for block in self.blocks
            if block.rest_s and (block.calibrate or block.name == named)
        }

    def has_model_in(self, block: Block) -> bool:
        """Return whether the session has a model by the time that this block runs."""
        earlier = itertools.takewhile(lambda each: each.name != block.name, self.blocks)
        return self.calibration is not None or any(each.calibrate for each in earlier)

    def is_dry_run(self) -> bool:
        """Return whether the config has no real trigger box, so that no pulse is sent."""
        return self.box is None or self.box.kind == "none"

    @model_validator(mode="before")
    @classmethod
    def _fill_in_the_rhythm(cls, keys: Any) -> Any:
        """Let the top level leave out a montage or a band that each condition has for itself."""
        if not isinstance(keys, dict):
            return keys
        for key in {"montage", "band_hz"} - keys.keys():
            values = _of_each_condition(keys, key)
            are_different = any(value != values[0] for value in values)
            if values and None not in values and not (are_different and _hunt_needs(keys, key)):
                keys = keys | {key: values[0]}
        return keys

    @model_validator(mode="after")
    def _check_rules(self, info: ValidationInfo) -> Self:
        check_rules(self, within_limits=(info.context or {}).get("within_limits", True))
        return self


def _mappings(entries: Any) -> list[dict[str, Any]]:
    return [one for one in entries if isinstance(one, dict)] if isinstance(entries, list) else []


def _of_each_condition(keys: dict[str, Any], key: str) -> list[Any]:
    """Return a key's value for each listed condition, in a config that is not yet validated."""
    return [
        condition.get(key, block.get(key))
        for block in _mappings(keys.get("blocks")) or [{}]
        if not any(block.get(kind) is not None for kind in KIND_KEYS if kind != "conditions")
        for condition in _mappings(block.get("conditions", keys.get("conditions"))) or [{}]
    ]


def _hunt_needs(keys: dict[str, Any], key: str) -> bool:
    """Return whether a hunt waits for a phase or a power, and lacks this key of its rhythm."""
    hunts = (
        keys | one for one in _mappings(keys.get("blocks")) if one.get("threshold") is not None
    )
    return any(
        key not in hunt
        and (hunt.get("target_phase_deg") not in (None, "any") or hunt.get("power_threshold"))
        for hunt in hunts
    )


def has_trait(key: str, trait: Trait) -> bool:
    """Return whether a dotted key, or a section that contains it, has this trait."""
    return any(trait in field.metadata for field in fields_along(Config, key.split(".")))


def top_level_keys(trait: Trait) -> set[str]:
    return {key for key in Config.model_fields if has_trait(key, trait)}


def without_private_keys(dumped: Any, key: str = "") -> Any:
    """Return a dumped config without its private keys, so that it can be published.

    `dumped` may also be a value inside a dumped config. `key` is then that value's dotted key.
    """
    if isinstance(dumped, list):
        return [without_private_keys(entry, key) for entry in dumped]
    if not isinstance(dumped, dict):
        return dumped
    keys = {name: f"{key}.{name}".lstrip(".") for name in dumped}
    return {
        name: without_private_keys(value, keys[name])
        for name, value in dumped.items()
        if not has_trait(keys[name], PRIVATE)
    }
