"""Each estimator's options. Lengths are in time, so they hold at every sample rate."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from eegtrigd.config.base import Positive, Section, lower_case


class Wiener(Section):
    """A causal filter, fitted to predict the true phase."""

    name: Literal["wiener"] = "wiener"


class Goertzel(Section):
    """One Fourier bin over a sliding window (Guggenberger)."""

    name: Literal["goertzel"] = "goertzel"
    window_ms: Positive = Field(500, ge=20, le=2000)
    """The window's length."""
    frequency_hz: Positive | None = None
    """The bin's frequency. By default the calibrated peak, or else the band's centre."""


def _name_or_options(value: Any) -> Any:
    options = {"name": value} if isinstance(value, str) else value
    if isinstance(options, dict) and "name" in options:
        return options | {"name": lower_case(options["name"])}
    return options


Estimator = Annotated[
    Wiener | Goertzel, Field(discriminator="name"), BeforeValidator(_name_or_options)
]
