"""The settings of a trial, declared once for the top level, a block and a condition."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from eegtrigd.config.base import CHANGEABLE, AnyCase, Name, Number, Positive, Section, Span, Whole
from eegtrigd.config.estimators import Estimator
from eegtrigd.config.rhythm import (
    MAX_FURTHER_RHYTHMS,
    Band,
    Degrees,
    FurtherRhythm,
    Montage,
    PowerWindow,
)

MAX_CONDITIONS = 64
MAX_EXTERNAL_GATES = 8  # different ones in a session
MAX_TRIALS = 20_000
MAX_TRAIN_PULSES = 100
LEAST_PCT_RMT = 10
NAMED_PHASES_DEG = {"peak": 0, "falling": 90, "trough": 180, "rising": 270}
# The update that clears the intensity in both of its units.
NO_INTENSITY: dict[str, Any] = {"intensity_pct_mso": None, "intensity_pct_rmt": None}


def _named_phase_deg(value: Any) -> Any:
    """Return the angle for a phase's name, such as `trough`, and any other value as it is."""
    return NAMED_PHASES_DEG.get(value.strip().lower(), value) if isinstance(value, str) else value


Phase = Annotated[Degrees, BeforeValidator(_named_phase_deg)]


class Sweep(Section):
    """Targets in equal steps around the cycle, each used once before any is used again."""

    step_deg: Number = Field(ge=1, le=180)
    """The distance between targets."""
    start_deg: Phase = 0
    """The first target, as an angle or its name."""


def _shape_tag(value: Any) -> str:
    """Return the tag of the union member that has the same shape as this value."""
    if isinstance(value, dict | Section):
        return "(mapping)"
    if isinstance(value, list | tuple):
        return "(list)"
    is_word = isinstance(value, str) and value.isalpha()
    return "(word)" if is_word and value.lower() not in NAMED_PHASES_DEG else "(number)"


def _by_shape(expected: str) -> Discriminator:
    """Return a discriminator that picks a union's member by the shape of the value.

    An error then concerns that member alone. `expected` is the message if no member fits.
    """
    return Discriminator(_shape_tag, custom_error_type="shape", custom_error_message=expected)


def _known_word(word: str) -> str:
    if word.lower() not in ("random", "any"):
        raise ValueError(
            f"needs an angle such as 180, or {', '.join(NAMED_PHASES_DEG)}, random or any"
        )
    return word


Target = Annotated[
    Annotated[Phase, Tag("(number)")]
    | Annotated[Literal["random", "any"], AnyCase, BeforeValidator(_known_word), Tag("(word)")]
    | Annotated[Sweep, Tag("(mapping)")],
    _by_shape("needs an angle or its name, random, any, or a sweep such as {step_deg: 20}"),
]
Refractory = Annotated[
    Annotated[Positive, Tag("(number)")] | Annotated[Span, Tag("(list)")],
    _by_shape("needs a number, or a range such as [3.5, 4.5]"),
]
MarkerCode = Annotated[Whole, Field(ge=1, le=255)]
Intensity = Annotated[Whole, Field(ge=1, le=100)]  # in % of the maximum stimulator output
PercentOfThreshold = Annotated[Number, Field(ge=LEAST_PCT_RMT, le=300)]
Share = Annotated[Number, Field(ge=0, le=1)]
ErrorLimit = Annotated[Number, Field(gt=0, le=180)]


class Train(Section):
    """Several pulses at a fixed interval. The first lands on the target phase."""

    pulses: Whole = Field(ge=1, le=MAX_TRAIN_PULSES)
    """The number of pulses."""
    interval_ms: Number = Field(ge=1, le=1000)
    """The time from the start of one pulse to the start of the next."""

    def duration_s(self) -> float:
        return (self.pulses - 1) * self.interval_ms / 1000


class TrialSettings(Section):
    """These keys are valid at the top level, in a block or in a condition. The innermost wins."""

    target_phase_deg: Annotated[Target | None, CHANGEABLE] = None
    """An angle, or its name: `peak` (0, the positive one), `falling` (90), `trough` (180) or
    `rising` (270). Or `random`, a sweep such as `{step_deg: 20}`, or `any` to fire on power alone.
    Every trial needs one."""
    power_threshold: Annotated[PowerWindow | None, CHANGEABLE] = None
    """Fire only while the rhythm's power is within these limits. A window at an inner level
    replaces both limits of an outer window."""
    train: Train | None = None
    """Fire a train in place of a single pulse."""
    marker_code: MarkerCode | None = None
    """The code in markers. By default, the condition's position in its list."""
    intensity_pct_mso: Annotated[Intensity | None, CHANGEABLE] = None
    """The intensity, in % of the maximum output."""
    intensity_pct_rmt: Annotated[PercentOfThreshold | None, CHANGEABLE] = None
    """The intensity, in % of the motor threshold."""
    refractory_s: Annotated[Refractory | None, CHANGEABLE] = None
    """The pause after the trial, or a range to draw it from. It also holds after a block's last
    trial, and starts again when a session is resumed."""
    catch_share: Share | None = None
    """The share of a condition's trials that are scheduled and marked, but send no pulse."""
    max_expected_error_deg: Annotated[ErrorLimit | None, CHANGEABLE] = None
    """Fire only when the pulse's error bar is within this. It needs `calibration`."""
    best_moment_within_s: Annotated[Positive | None, CHANGEABLE] = None
    """After the refractory time, wait for a moment with a narrow error bar, but no longer than this
    after the last trial. It needs `calibration`."""
    montage: Montage | None = None
    """The channels that carry the rhythm. Every trial needs one."""
    band_hz: Band | None = None
    """The rhythm's lower and upper frequency, from 1 to 200. Every trial needs one."""
    estimator: Estimator | None = None
    """An estimator's name, or a mapping with `name` and its options. It may be a plug-in's."""
    rhythms: list[FurtherRhythm] | None = Field(None, max_length=MAX_FURTHER_RHYTHMS)
    """Further rhythms whose conditions must also hold. An inner list replaces an outer one."""
    external_gates: list[Name] | None = Field(None, max_length=MAX_EXTERNAL_GATES)
    """Fire only while another program holds each of these gates open with `allow`. An inner list
    adds to an outer one, but `[]` means none."""

    def given(self, declared_in: type[Section]) -> dict[str, Any]:
        """Return the keys of `declared_in` that are not None here, with their values."""
        values = {key: getattr(self, key) for key in declared_in.model_fields}
        return {key: value for key, value in values.items() if value is not None}

    def refractory_range_s(self) -> tuple[float, float]:
        """Return the shortest and the longest pause after a trial.

        A condition must come from `Config.full_conditions`, which fills in inherited values.
        """
        span = self.refractory_s
        assert span is not None
        return span if isinstance(span, tuple) else (span, span)

    def train_pulses(self) -> int:
        return self.train.pulses if self.train else 1


class _NameAndCount(Section):
    """A condition's name and number of trials.

    They have a base class of their own so that they come first in files and in the manual.
    """

    name: Name
    """The condition's name in the output."""
    trials: Whole = Field(ge=1, le=MAX_TRIALS)
    """The number of trials, catch trials included."""


class Condition(TrialSettings, _NameAndCount):
    """A kind of trial. Keys that it omits come from its block, or else from the top level."""

    def catch_trials(self) -> int:
        """Return how many of this condition's trials are catch trials."""
        return round((self.catch_share or 0) * self.trials)


class BlockSettings(TrialSettings):
    """These keys can be given at the top level or in a block."""

    conditions: list[Condition] | None = Field(None, min_length=1, max_length=MAX_CONDITIONS)
    """Kinds of trial, in shuffled rounds. The block ends when their trials are done."""
    on_cue: bool | None = None
    """Fire only when `cue` asks for a trial."""


def overriding(outer: TrialSettings, given: dict[str, Any]) -> dict[str, Any]:
    """Return the update that applies an inner level's `given` keys to an outer level.

    An intensity in either unit replaces the outer intensity in both units. Gates add to the outer
    ones, so that naming one never drops another.
    """
    if gates := given.get("external_gates"):
        given = given | {
            "external_gates": list(dict.fromkeys([*(outer.external_gates or []), *gates]))
        }
    if NO_INTENSITY.keys() & given:
        return NO_INTENSITY | given
    return given
