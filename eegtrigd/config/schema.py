"""A session's whole config, and the rules that span its sections."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from eegtrigd.config.base import Name, Number, Positive, Section, Whole
from eegtrigd.config.box import Box
from eegtrigd.config.experiment import (
    MAX_CONDITIONS,
    MAX_TRIALS,
    Condition,
    MarkerCode,
    Refractory,
    Target,
    Train,
)
from eegtrigd.config.protection import Artefacts, Emg, Eog, Safety
from eegtrigd.config.rhythm import FurtherRhythm, PowerWindow, Rhythm
from eegtrigd.config.stream import Stream

MAX_RHYTHMS = 4  # the main one and three more


class Calibration(Section):
    """Where the fitted model comes from. Give one of the two."""

    seconds: Number | None = Field(None, ge=10, le=600)
    """Fit on this much of the session's start, with no pulses."""
    model: Path | None = None
    """A file that `eegtrigd calibrate` saved."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.seconds is None) == (self.model is None):
            raise ValueError("needs either seconds or model")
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


class Config(Rhythm):
    """One session."""

    version: Literal[1] = 1
    """The version of the config format."""
    stream: Stream | None = None
    """The EEG stream. `run` needs it."""
    aux_stream: Stream | None = None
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
    """Kinds of trial, in shuffled blocks. The run finishes when their trials are done."""
    seed: Whole | None = Field(None, ge=0, lt=2**63)
    """Makes the order and the random draws repeatable. By default one is drawn and recorded."""
    catch_share: Number = Field(0, ge=0, le=1)
    """The share of each condition's trials that is decided and marked but not sent."""
    long_wait_s: Positive = 5
    """A trial that comes more than this after the one before is flagged."""
    train: Train | None = None
    """Fire a train in place of a single pulse."""
    marker_code: MarkerCode | None = None
    """The code in markers, 1 by default."""
    max_expected_error_deg: Number | None = Field(None, gt=0, le=180)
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
        """Return the conditions with their gaps filled in; one called `default` if none is set."""
        listed = self.conditions or [Condition(name="default", trials=MAX_TRIALS)]
        inherited = ("target_phase_deg", "power_threshold", "train", "marker_code")
        return [
            condition.model_copy(
                update={"marker_code": position}
                | {
                    key: getattr(source, key)
                    for source in (self, condition)
                    for key in inherited
                    if getattr(source, key) is not None
                }
            )
            for position, condition in enumerate(listed, start=1)
        ]

    @model_validator(mode="after")
    def _timing_is_allowed(self) -> Self:
        shortest_s = self.refractory_range_s()[0]
        if shortest_s < self.safety.min_interval_s:
            raise ValueError(
                f"refractory_s ({shortest_s:g}) is below safety.min_interval_s "
                f"({self.safety.min_interval_s:g}): raise the one or lower the other"
            )
        if self.box and self.box.shortest_interval_ms() > 1000 * self.safety.min_interval_s:
            raise ValueError("safety.min_interval_s is shorter than this box's pulse allows")
        return self

    @model_validator(mode="after")
    def _conditions_can_run(self) -> Self:
        names = [condition.name for condition in self.conditions]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"conditions need different names: {', '.join(sorted(repeated))}")
        if sum(condition.trials for condition in self.conditions) > MAX_TRIALS:
            raise ValueError(f"conditions may have at most {MAX_TRIALS} trials in all")
        pulses = 0
        for condition in self.full_conditions():
            if condition.target_phase_deg is None:
                whose = f" (condition {condition.name} has none)" if self.conditions else ""
                raise ValueError(f"target_phase_deg is missing{whose}")
            if condition.train and condition.train.pulses > 1:
                self._check_train(condition.train)
            if self.box and condition.marker_code:
                self.box.check_marker_code(condition.marker_code)
            sent = condition.trials - round(self.catch_share * condition.trials)
            pulses += sent * (condition.train.pulses if condition.train else 1)
        if self.conditions and pulses > self.safety.max_pulses:
            raise ValueError(
                f"conditions need {pulses} pulses, but safety.max_pulses is "
                f"{self.safety.max_pulses}: raise it or ask for fewer trials"
            )
        return self

    def _check_train(self, train: Train) -> None:
        least_ms = self.safety.min_train_interval_ms
        if train.pulses > self.safety.max_train_pulses or least_ms is None:
            raise ValueError(
                f"a train of {train.pulses} needs safety.max_train_pulses of at least that, "
                "and safety.min_train_interval_ms"
            )
        if train.interval_ms < least_ms:
            raise ValueError(
                f"train.interval_ms ({train.interval_ms:g}) is below "
                f"safety.min_train_interval_ms ({least_ms:g})"
            )
        if train.duration_s() >= self.refractory_range_s()[0]:
            raise ValueError(f"a train of {train.duration_s():g} s is longer than refractory_s")
        if self.box and train.interval_ms < self.box.shortest_interval_ms():
            raise ValueError(
                f"train.interval_ms ({train.interval_ms:g}) is too short for this box, "
                f"which needs {self.box.shortest_interval_ms():g}"
            )

    @model_validator(mode="after")
    def _has_calibration_where_needed(self) -> Self:
        if any(rhythm.montage.fit == "ica" for rhythm in self.all_rhythms()) and not (
            self.calibration and self.calibration.model
        ):
            raise ValueError(
                "montage.fit: ica needs calibration: {model: FILE}, which `eegtrigd calibrate` "
                "makes from a recording with movement"
            )
        if self.calibration:
            return self
        remedy = "needs calibration: add `calibration: {seconds: 60}`"
        if self.max_expected_error_deg is not None:
            raise ValueError(f"max_expected_error_deg {remedy}")
        if any(rhythm.montage.fit for rhythm in self.all_rhythms()):
            raise ValueError(f"montage.fit {remedy}")
        if any(getattr(rhythm.estimator, "tune", False) for rhythm in self.all_rhythms()):
            raise ValueError(f"estimator.tune {remedy}")
        windows: list[tuple[Rhythm, PowerWindow | None]]
        windows = [(self, condition.power_threshold) for condition in self.full_conditions()]
        windows += [(further, further.power_threshold) for further in self.rhythms]
        for rhythm, window in windows:
            if window and window.uses_percentiles() and not rhythm.power_threshold.track_s:
                raise ValueError(f"a percentile in power_threshold {remedy}, or set its track_s")
        return self

    @model_validator(mode="after")
    def _streams_are_used(self) -> Self:
        if self.aux_stream and not (self.eog or self.emg):
            raise ValueError("aux_stream needs eog or emg to name its channels")
        return self
