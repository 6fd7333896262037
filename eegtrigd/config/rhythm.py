"""A rhythm to track, and the conditions on its power and phase."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from eegtrigd.config.base import CHANGEABLE, AnyCase, Name, Number, Positive, Section, Span
from eegtrigd.config.estimators import Estimator, Wiener
from eegtrigd.config.montage import Montage

MIN_BAND_HZ = 1.0
MAX_BAND_HZ = 200.0

Degrees = Annotated[Number, Field(ge=-360, le=360)]
Percentile = Annotated[Number, Field(ge=0, le=100)]


class PowerWindow(Section):
    """The limits between which the rhythm's power must lie. Each side is optional."""

    amplitude_uv: Annotated[Annotated[Number, Field(ge=0)] | None, CHANGEABLE] = None
    """The lower limit, as the amplitude of a sine wave with that power."""
    max_amplitude_uv: Annotated[Positive | None, CHANGEABLE] = None
    """The upper limit, in the same measure."""
    percentile: Annotated[Percentile | None, CHANGEABLE] = None
    """The lower limit, as a percentile. It needs `calibration` or `track_s`."""
    max_percentile: Annotated[Percentile | None, CHANGEABLE] = None
    """The upper limit, as a percentile."""

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.amplitude_uv is not None and self.percentile is not None:
            raise ValueError("give amplitude_uv or percentile, not both")
        if self.max_amplitude_uv is not None and self.max_percentile is not None:
            raise ValueError("give max_amplitude_uv or max_percentile, not both")
        top = 100 if self.max_percentile is None else self.max_percentile
        no_amplitudes = (self.amplitude_uv or 0) >= (self.max_amplitude_uv or float("inf"))
        if no_amplitudes or (self.percentile or 0) >= top:
            raise ValueError("the power window is empty: its lower limit must be below its upper")
        return self

    def uses_percentiles(self) -> bool:
        return self.percentile is not None or self.max_percentile is not None

    def in_words(self, microvolts: str) -> str:
        """Return the limits that are set, with the unit spelled as given; empty if none is."""
        limits = {
            "above {:g} {unit}": self.amplitude_uv,
            "above percentile {:g}": self.percentile,
            "below {:g} {unit}": self.max_amplitude_uv,
            "below percentile {:g}": self.max_percentile,
        }
        return " and ".join(
            text.format(limit, unit=microvolts)
            for text, limit in limits.items()
            if limit is not None
        )


class PowerThreshold(PowerWindow):
    """A power window, and how power is measured."""

    measure: Annotated[Literal["amplitude", "band_power"], AnyCase] = "amplitude"
    """`amplitude` is the estimator's own; `band_power` is the papers' Hann-window measure."""
    window_ms: Number = Field(500, ge=50, le=2000)
    """The length of the Hann window."""
    track_s: Number | None = Field(None, ge=5, le=600)
    """Take percentiles from this much of the latest clean signal, not from calibration."""


class Rhythm(Section):
    """Where a rhythm is found, how it is tracked, and how strong it must be."""

    montage: Montage
    """The channels that carry the rhythm."""
    band_hz: Span
    """The rhythm's lower and upper frequency, from 1 to 200."""
    estimator: Estimator = Wiener()
    """An estimator's name, or a mapping with `name` and its options."""
    power_threshold: PowerThreshold = PowerThreshold()
    """Fire only while the rhythm's power is within these limits."""

    @model_validator(mode="after")
    def _band_is_supported(self) -> Self:
        low_hz, high_hz = self.band_hz
        if low_hz < MIN_BAND_HZ or high_hz > MAX_BAND_HZ:
            raise ValueError(
                f"band_hz {list(self.band_hz)} must lie between {MIN_BAND_HZ:g} and "
                f"{MAX_BAND_HZ:g} Hz, and below the Nyquist frequency (half the sample rate)"
            )
        return self


class FurtherRhythm(Rhythm):
    """Another rhythm, whose conditions must also hold when the pulse lands."""

    name: Name | None = None
    """What messages call it."""
    phase_window_deg: Annotated[tuple[Degrees, Degrees] | None, CHANGEABLE] = None
    """Its phase must lie on the arc from the first angle up to the second, as in [330, 30]."""
    relative: Annotated[bool, CHANGEABLE] = False
    """Measure that phase from the main rhythm's, so that [-30, 30] means in phase with it."""

    @model_validator(mode="after")
    def _window_is_not_empty(self) -> Self:
        window = self.phase_window_deg
        if window and (window[1] - window[0]) % 360 == 0:
            raise ValueError("phase_window_deg needs two different angles; leave it out for any")
        if self.relative and not window:
            raise ValueError("relative needs phase_window_deg")
        return self
