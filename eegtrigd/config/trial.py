"""What is fired, and how often: targets, doses, trains, conditions and blocks."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from eegtrigd.config.base import AnyCase, Name, Number, Positive, Section, Span, Whole
from eegtrigd.config.rhythm import Degrees, PowerWindow

MAX_CONDITIONS = 64
MAX_TRIALS = 20_000
MAX_TRAIN_PULSES = 100
MAX_BLOCKS = 64


class Sweep(Section):
    """Targets in equal steps around the cycle, each used once before any is used again."""

    step_deg: Number = Field(ge=1, le=180)
    """The distance between targets."""
    start_deg: Degrees = 0
    """The first target."""


def _shape(value: Any) -> str:
    """Choose a union's member by the value's shape, so that an error speaks of that one only."""
    if isinstance(value, dict | Section):
        return "(mapping)"
    if isinstance(value, list | tuple):
        return "(list)"
    return "(word)" if isinstance(value, str) and value.isalpha() else "(number)"


def _one_of(expected: str) -> Discriminator:
    return Discriminator(_shape, custom_error_type="shape", custom_error_message=expected)


Target = Annotated[
    Annotated[Degrees, Tag("(number)")]
    | Annotated[Literal["random", "any"], AnyCase, Tag("(word)")]
    | Annotated[Sweep, Tag("(mapping)")],
    _one_of("needs an angle, random, any, or a sweep such as {step_deg: 20}"),
]
Refractory = Annotated[
    Annotated[Positive, Tag("(number)")] | Annotated[Span, Tag("(list)")],
    _one_of("needs a number, or a range such as [3.5, 4.5]"),
]
MarkerCode = Annotated[Whole, Field(ge=1, le=255)]
Intensity = Annotated[Whole, Field(ge=1, le=100)]  # in % of the maximum stimulator output
ShareOfThreshold = Annotated[Number, Field(ge=10, le=300)]
Share = Annotated[Number, Field(ge=0, le=1)]
ErrorLimit = Annotated[Number, Field(gt=0, le=180)]


class Train(Section):
    """Several pulses at a fixed interval. The first lands on the target phase."""

    pulses: Whole = Field(ge=1, le=MAX_TRAIN_PULSES)
    """How many."""
    interval_ms: Number = Field(ge=1, le=1000)
    """From the start of one to the start of the next."""

    def duration_s(self) -> float:
        return (self.pulses - 1) * self.interval_ms / 1000


class Condition(Section):
    """A kind of trial. What it leaves out comes from the top level."""

    name: Name
    """Its name in the output."""
    trials: Whole = Field(ge=1, le=MAX_TRIALS)
    """How many trials it gets, catch trials included."""
    target_phase_deg: Target | None = None
    """Its target."""
    power_threshold: PowerWindow | None = None
    """Its power window, which replaces both of the top level's limits."""
    train: Train | None = None
    """Its train."""
    marker_code: MarkerCode | None = None
    """Its code in markers. By default, its position in the list."""
    intensity_pct_mso: Intensity | None = None
    """Its intensity, in % of the maximum output."""
    intensity_pct_rmt: ShareOfThreshold | None = None
    """Its intensity, in % of the motor threshold."""


class Threshold(Section):
    """A hunt for the intensity at which half of the pulses give an MEP of a given size."""

    start_pct_mso: Intensity
    """The first pulse's intensity."""
    pulses: Whole = Field(30, ge=5, le=200)
    """How many pulses count. Those that are repeated come on top."""
    active: bool = False
    """The muscle is contracted: trials with a muscle at rest are repeated, not the reverse."""
    criterion_uv: Positive | None = None
    """The MEP's size, peak to peak. By default 50, or 200 if `active`."""

    def mep_criterion_uv(self) -> float:
        return self.criterion_uv or (200.0 if self.active else 50.0)


class Block(Section):
    """A part of the session, begun by `arm`: rest, a threshold hunt, or conditions. What it leaves
    out comes from the top level."""

    name: Name
    """Its name in the output."""
    rest_s: Number | None = Field(None, ge=1, le=7200)
    """Record this long, with no pulses."""
    threshold: Threshold | None = None
    """Hunt for a motor threshold in the first of `emg.channels`."""
    conditions: list[Condition] | None = Field(None, min_length=1, max_length=MAX_CONDITIONS)
    """Its kinds of trial."""
    threshold_from: Name | None = None
    """The threshold block that `intensity_pct_rmt` refers to, if several come before this one."""
    intensity_pct_mso: Intensity | None = None
    """Its intensity, in % of the maximum output."""
    intensity_pct_rmt: ShareOfThreshold | None = None
    """Its intensity, in % of the motor threshold."""
    target_phase_deg: Target | None = None
    """Its target."""
    power_threshold: PowerWindow | None = None
    """Its power window, which replaces both of the top level's limits."""
    train: Train | None = None
    """Its train. A threshold hunt has none."""
    marker_code: MarkerCode | None = None
    """Its code in markers."""
    refractory_s: Refractory | None = None
    """Its pause after each trial."""
    catch_share: Share | None = None
    """Its share of catch trials. A threshold hunt has none."""
    on_cue: bool | None = None
    """Whether its trials wait for a cue. Those of a threshold hunt never do."""
    best_moment_within_s: Positive | None = None
    """Its time for choosing the best moment."""
    max_expected_error_deg: ErrorLimit | None = None
    """Its limit on the error bar."""

    def own_settings(self) -> dict[str, Any]:
        """Return the keys in which it departs from the top level."""
        return {key: value for key, value in self if value is not None and key not in _BLOCKS_ALONE}

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if sum(map(bool, (self.rest_s, self.threshold, self.conditions))) > 1:
            raise ValueError("takes only one of rest_s, threshold and conditions")
        given = set(self.own_settings()) | ({"threshold_from"} if self.threshold_from else set())
        if self.rest_s and given:
            raise ValueError(f"a rest block fires nothing: remove {', '.join(sorted(given))}")
        if self.threshold and (foreign := given & {*NOT_IN_A_HUNT, "threshold_from"}):
            raise ValueError(f"a threshold block does not take {', '.join(sorted(foreign))}")
        return self


_BLOCKS_ALONE = {"name", "rest_s", "threshold", "threshold_from"}
NO_INTENSITY: dict[str, Any] = {"intensity_pct_mso": None, "intensity_pct_rmt": None}
NOT_IN_A_HUNT = NO_INTENSITY | {"train": None, "catch_share": 0.0, "on_cue": False}
WHOLE_SESSION = Block(name="n/a")  # the one block of a config that lists none
