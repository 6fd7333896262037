"""The rules that every section of the config follows."""

from enum import Enum, auto
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from eegtrigd.config.reading.problems import is_text


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("needs a number, not a truth value such as on, off, yes or no")
    return value


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the first number must be below the second, not {list(pair)}")
    return pair


def _printable(name: str) -> str:
    if not is_text(name):
        raise ValueError("must not hold tabs, line breaks or other control characters")
    return name


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_a_truth_value)]
Whole = Annotated[int, BeforeValidator(_not_a_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
Span = Annotated[tuple[Positive, Positive], AfterValidator(_rising)]
Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
AnyCase = BeforeValidator(lower_case)


class Trait(Enum):
    """What a key can say of itself, in its annotation. It holds for all the keys below it too."""

    CHANGEABLE = auto()  # `set` and `reload` may change it during a session
    WIRING = auto()  # it names devices and has no part in decisions, so `--resume` may change it
    PRIVATE = auto()  # it names the person or the lab's devices and files, so exports omit it


CHANGEABLE, WIRING, PRIVATE = Trait


class Section(BaseModel):
    """A group of keys. The docstring under a key is its entry in the reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )
