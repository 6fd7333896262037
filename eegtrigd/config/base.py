"""The base class of every config section, and the value types and traits that keys share."""

from enum import Enum, auto
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from eegtrigd.config.reading.problems import is_text


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("needs a number, not a truth value such as on, off, yes or no")
    return value


def _require_rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the first number must be below the second, not {list(pair)}")
    return pair


def _require_printable(name: str) -> str:
    if not is_text(name):
        raise ValueError("must not hold tabs, line breaks or other control characters")
    return name


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_refuse_bool)]
Whole = Annotated[int, BeforeValidator(_refuse_bool)]
Positive = Annotated[Number, Field(gt=0)]
Span = Annotated[tuple[Positive, Positive], AfterValidator(_require_rising)]
Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_require_printable)]
AnyCase = BeforeValidator(lower_case)  # accepts a fixed word in upper or lower case


class Trait(Enum):
    """A property that a key declares in its annotation. It also applies to all keys below it."""

    CHANGEABLE = auto()  # `set` and `reload` may change the key during a session
    WIRING = auto()  # the key names devices and affects no decision, so `--resume` may change it
    PRIVATE = auto()  # the key names the person or the lab's devices or files, so exports omit it


CHANGEABLE, WIRING, PRIVATE = Trait


class Section(BaseModel):
    """A group of config keys. The docstring under a key is its entry in docs/config.md."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )
