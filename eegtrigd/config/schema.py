"""A session's whole config."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from eegtrigd.config.base import Name, Number, Positive, Section, Whole
from eegtrigd.config.box import Box
from eegtrigd.config.protection import Artefacts, Emg, Eog, Safety
from eegtrigd.config.rhythm import FurtherRhythm, Rhythm
from eegtrigd.config.rules import check_rules
from eegtrigd.config.stimulator import Stimulator
from eegtrigd.config.stream import AuxStream, Stream
from eegtrigd.config.trial import (
    MAX_BLOCKS,
    MAX_CONDITIONS,
    MAX_TRIALS,
    NO_INTENSITY,
    NOT_IN_A_HUNT,
    WHOLE_SESSION,
    Block,
    Condition,
    ErrorLimit,
    Intensity,
    MarkerCode,
    Refractory,
    Share,
    ShareOfThreshold,
    Target,
    Train,
)

MAX_RHYTHMS = 4  # the main one and three more
_INHERITED = ("target_phase_deg", "power_threshold", "train", "marker_code", *NO_INTENSITY)


class Calibration(Section):
    """Where the fitted model comes from. Give one of the three."""

    seconds: Number | None = Field(None, ge=10, le=600)
    """Fit on this much of the session's start, with no pulses."""
    model: Path | None = None
    """A file that `eegtrigd calibrate` saved."""
    block: Name | None = None
    """The rest block to fit on."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(map(bool, (self.seconds, self.model, self.block))) != 1:
            raise ValueError("needs either seconds or model, or else block")
        return self


class Realtime(Section):
    """How the loop's thread is scheduled."""

    cpu: Whole | None = Field(None, ge=0)
    """The core to pin it to. By default the last isolated core, or else the last core."""
    priority: Whole = Field(80, ge=2, le=98)
    """Its SCHED_FIFO priority. The LSL receiver gets one less."""
    spin_ms: Number = Field(0.2, ge=0.02, le=2)
    """How long before a pulse it stops sleeping. Raise it if pulses are late."""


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
    """A channel with the stimulator's trigger output, to go by in place of the artefact."""


class Config(Rhythm):
    """One session."""

    version: Literal[1] = 1
    """The version of the config format."""
    stream: Stream | None = None
    """The EEG stream. `run` needs it."""
    aux_stream: AuxStream | None = None
    """A second stream, with EOG or EMG channels."""
    target_phase_deg: Target | None = None
    """0 is the positive peak, 180 the trough, 270 the rising flank. Or `random`, a sweep such as
    `{step_deg: 20}`, or `any` to fire on power alone. Needed unless every condition has one."""
    refractory_s: Refractory
    """The pause after each trial, or a range to draw it from."""
    delay_ms: Number = Field(0, ge=0, le=200)
    """From the scalp to the sample's stamp, plus from the write to the magnetic pulse."""
    mains_hz: Literal[50, 60] | None = None
    """The mains frequency to notch out, with its harmonics. By default, both."""
    calibration: Calibration | None = None
    """Fit the estimator and thresholds to this person."""
    box: Box | None = None
    """The trigger box. `run` needs it."""
    safety: Safety = Safety()
    """The limits of the last guard."""
    artefacts: Artefacts = Artefacts()
    """When EEG counts as bad."""
    conditions: list[Condition] = Field([], max_length=MAX_CONDITIONS)
    """Kinds of trial, in shuffled rounds. The run finishes when their trials are done."""
    seed: Whole | None = Field(None, ge=0, lt=2**63)
    """Makes the order and the random draws repeatable. By default one is drawn and recorded."""
    catch_share: Share = 0
    """The share of each condition's trials that is decided and marked but not sent."""
    long_wait_s: Positive = 5
    """A trial that comes more than this after its planned pause or `best_moment_within_s` is
    flagged. A cued one never is."""
    train: Train | None = None
    """Fire a train in place of a single pulse."""
    marker_code: MarkerCode | None = None
    """The code in markers, 1 by default."""
    max_expected_error_deg: ErrorLimit | None = None
    """Fire only when the pulse's error bar is within this. It needs `calibration`."""
    rhythms: list[FurtherRhythm] = Field([], max_length=MAX_RHYTHMS - 1)
    """Further rhythms whose conditions must also hold."""
    eog: Eog | None = None
    """The blink gate."""
    emg: Emg | None = None
    """The muscles."""
    outlets: Outlets = Outlets()
    """LSL streams to send."""
    realtime: Realtime = Realtime()
    """Scheduling."""
    participant: Name | None = None
    """A code for the person. It is stored, and another person's model is refused."""
    best_moment_within_s: Positive | None = None
    """After the refractory time, wait for a moment with a narrow error bar, but no longer than this
    after the last trial. It needs `calibration`."""
    on_cue: bool = False
    """Fire only when `cue` asks for a trial."""
    delivery: Delivery = Delivery()
    """What follows from the evidence of each pulse."""
    stimulator: Stimulator | None = None
    """The stimulator whose intensity the daemon sets. A dry run does not open it."""
    intensity_pct_mso: Intensity | None = None
    """The intensity, in % of the maximum output."""
    intensity_pct_rmt: ShareOfThreshold | None = None
    """The intensity, in % of the motor threshold."""
    threshold_pct_mso: Number | None = Field(None, ge=1, le=100)
    """A motor threshold that is already known. A threshold block replaces it."""
    blocks: list[Block] = Field([], max_length=MAX_BLOCKS)
    """The parts of the session, in order."""
    marker_streams: list[Stream] = Field([], max_length=8)
    """LSL marker streams to record with the EEG."""

    def all_rhythms(self) -> list[Rhythm]:
        """Return the main rhythm, then the further ones."""
        return [self, *self.rhythms]

    def refractory_range_s(self) -> tuple[float, float]:
        span = self.refractory_s
        return span if isinstance(span, tuple) else (span, span)

    def blank_s(self) -> float:
        blank_ms = self.artefacts.blank_ms
        return blank_ms / 1000 if blank_ms else min(0.3, self.refractory_range_s()[0] / 4)

    def full_conditions(self) -> list[Condition]:
        """Return the conditions with their gaps filled in; one called `default` if none is set.

        With blocks, those of each block follow one another.
        """
        if self.blocks:
            firing = [self.in_block(block) for block in self.blocks if not block.rest_s]
            return [condition for flat in firing for condition in flat.full_conditions()]
        listed = self.conditions or [Condition(name="default", trials=MAX_TRIALS)]
        inherited = {key: getattr(self, key) for key in _INHERITED}
        return [
            condition.model_copy(
                update={"marker_code": position} | _given(inherited) | _overriding(dict(condition))
            )
            for position, condition in enumerate(listed, start=1)
        ]

    def all_blocks(self) -> list[Block]:
        return self.blocks or [WHOLE_SESSION]

    def in_block(self, block: Block) -> "Config":
        """Return the config of a session that consists of this block alone."""
        update = _overriding(block.own_settings()) | {"blocks": []}
        if block.power_threshold:
            limits = dict(block.power_threshold)
            update["power_threshold"] = self.power_threshold.model_copy(update=limits)
        if block.rest_s:
            update["conditions"] = []
        if block.threshold:
            hunt = Condition(name=block.name, trials=block.threshold.pulses)
            update |= NOT_IN_A_HUNT | {"conditions": [hunt]}
            if block.target_phase_deg is None and self.target_phase_deg is None:
                update["target_phase_deg"] = "any"
        return self.model_copy(update=update)

    def calibration_s(self) -> float | None:
        """Return how much of its own EEG the session fits a model on, if it does."""
        if self.calibration is None:
            return None
        rests_s = (block.rest_s for block in self.blocks if block.name == self.calibration.block)
        return next(rests_s, self.calibration.seconds)

    @model_validator(mode="after")
    def _sections_agree(self, info: ValidationInfo) -> Self:
        check_rules(self, within_limits=(info.context or {}).get("within_limits", True))
        return self


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _overriding(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that are given. An intensity of either kind replaces both kinds."""
    given = _given(keys)
    return NO_INTENSITY | given if NO_INTENSITY.keys() & given else given
