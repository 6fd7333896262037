"""What is fired, and how often: targets, trains and conditions."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from eegtrigd.config.base import AnyCase, Name, Number, Positive, Section, Span, Whole
from eegtrigd.config.rhythm import Degrees, PowerWindow

MAX_CONDITIONS = 64
MAX_TRIALS = 20_000
MAX_TRAIN_PULSES = 100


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
