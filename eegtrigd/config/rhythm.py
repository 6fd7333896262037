"""The sections that describe a rhythm: its montage, and the conditions on its power and phase."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from eegtrigd.config.base import CHANGEABLE, AnyCase, Name, Number, Positive, Section, Span
from eegtrigd.config.electrodes import site
from eegtrigd.config.estimators import Estimator, Wiener
from eegtrigd.config.reading.problems import shorten

MAX_RHYTHMS = 12  # different ones in a session
MAX_FURTHER_RHYTHMS = 3  # for one trial
MAX_MONTAGE_CHANNELS = 256
MIN_BAND_HZ = 1.0
MAX_BAND_HZ = 200.0

# Each montage's centre and surround. For the last three, Shirinpour et al. give only the region and
# say that the centre has eight neighbours, so the electrodes are our choice.
NAMED_MONTAGES = {
    "c3-hjorth": ("C3", ["FC1", "FC5", "CP1", "CP5"]),
    "c4-hjorth": ("C4", ["FC2", "FC6", "CP2", "CP6"]),
    "left-prefrontal": ("F3", ["AF7", "AF3", "AFz", "F5", "F1", "FC5", "FC3", "FC1"]),
    "left-motor": ("C3", ["FC5", "FC3", "FC1", "C5", "C1", "CP5", "CP3", "CP1"]),
    "left-occipital": ("PO3", ["P5", "P3", "P1", "Pz", "PO7", "POz", "O1", "Oz"]),
}


def _require_trackable(band_hz: tuple[float, float]) -> tuple[float, float]:
    if band_hz[0] < MIN_BAND_HZ or band_hz[1] > MAX_BAND_HZ:
        raise ValueError(
            f"{list(band_hz)} must lie between {MIN_BAND_HZ:g} and {MAX_BAND_HZ:g} Hz, and below "
            "the Nyquist frequency (half the sample rate)"
        )
    return band_hz


Band = Annotated[Span, AfterValidator(_require_trackable)]
Weight = Annotated[Number, Field(ge=-1_000_000, le=1_000_000)]
Degrees = Annotated[Number, Field(ge=-360, le=360)]
Percentile = Annotated[Number, Field(ge=0, le=100)]


class Montage(Section):
    """A centre and its surround, weights, a fitted spatial filter, or the name of a montage."""

    center: Name | None = None
    """The electrode over the target. A fitted filter takes its sign and scale from it."""
    surround: list[Name] = Field([], max_length=MAX_MONTAGE_CHANNELS - 1)
    """Electrodes whose mean is subtracted from the centre."""
    weights: dict[Name, Weight] | None = Field(None, max_length=MAX_MONTAGE_CHANNELS)
    """A weight for each electrode, in place of a centre and surround."""
    fit: Annotated[Literal["ssd", "ica"], AnyCase] | None = None
    """Let calibration find the weights."""
    channels: list[Name] = Field([], max_length=MAX_MONTAGE_CHANNELS)
    """The electrodes that a fitted filter may use. By default, all with a standard name."""
    movement_events: list[Name] = Field([], max_length=64)
    """For `ica`: the annotations in the recording that mark movement."""

    @model_validator(mode="before")
    @classmethod
    def _expand_name(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        name = re.sub(r"[_ ]", "-", value.strip().lower())
        if name not in NAMED_MONTAGES:
            raise ValueError(
                f"{shorten(value)} is not one of the named montages ({', '.join(NAMED_MONTAGES)}). "
                "For your own, write {center: C3, surround: [FC1, FC5, CP1, CP5]}"
            )
        center, surround = NAMED_MONTAGES[name]
        return {"center": center, "surround": surround}

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if (self.center is None) == (self.weights is None):
            raise ValueError("needs either center or weights")
        if self.weights is not None and (self.surround or self.fit):
            raise ValueError("weights cannot be combined with surround or fit")
        if self.weights is not None and not any(self.weights.values()):
            raise ValueError("needs at least one weight that is not zero")
        if self.fit and self.surround:
            raise ValueError("a fitted filter takes channels, not surround")
        if self.channels and not self.fit:
            raise ValueError("channels belongs with fit")
        if bool(self.movement_events) != (self.fit == "ica"):
            raise ValueError("fit: ica needs movement_events, and nothing else takes them")
        weighted_names = list(self.weights) if self.weights else [self.center or "", *self.surround]
        for names in (weighted_names, self.channels):
            sites = [site(name) for name in names]
            if repeated := [name for name in names if sites.count(site(name)) > 1]:
                raise ValueError(f"names an electrode twice: {shorten(', '.join(repeated))}")
        return self

    def fixed_weights(self) -> dict[str, float]:
        """Return each electrode's weight. A filter that is yet to be fitted has only its centre."""
        if self.center is None:
            return {name: weight for name, weight in (self.weights or {}).items() if weight}
        return {self.center: 1.0} | {name: -1 / len(self.surround) for name in self.surround}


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
    def _check_limits(self) -> Self:
        if self.amplitude_uv is not None and self.percentile is not None:
            raise ValueError("give amplitude_uv or percentile, not both")
        if self.max_amplitude_uv is not None and self.max_percentile is not None:
            raise ValueError("give max_amplitude_uv or max_percentile, not both")
        top_percentile = 100 if self.max_percentile is None else self.max_percentile
        amplitudes_cross = (self.amplitude_uv or 0) >= (self.max_amplitude_uv or float("inf"))
        if amplitudes_cross or (self.percentile or 0) >= top_percentile:
            raise ValueError("the power window is empty: its lower limit must be below its upper")
        return self

    def uses_percentiles(self) -> bool:
        return self.percentile is not None or self.max_percentile is not None

    def in_words(self, microvolts: str) -> str:
        """Return the limits in words, or "" if none is set. `microvolts` spells the unit."""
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

    def measurement(self) -> tuple[str, float, float | None]:
        """Return how the power is measured, without the limits."""
        return self.measure, self.window_ms, self.track_s


class Rhythm(Section):
    """Where a rhythm is found, how it is tracked, and how strong it must be."""

    montage: Montage
    """The channels that carry the rhythm."""
    band_hz: Band
    """The rhythm's lower and upper frequency, from 1 to 200."""
    estimator: Estimator = Wiener()
    """An estimator's name, or a mapping with `name` and its options. It may be a plug-in's."""
    power_threshold: PowerThreshold = PowerThreshold()
    """Fire only while the rhythm's power is within these limits."""

    def is_tracked_like(self, other: "Rhythm") -> bool:
        """Return whether one tracker can serve both, whatever their windows of power and phase."""
        own, others = (
            (one.montage, one.band_hz, one.estimator, one.power_threshold.measurement())
            for one in (self, other)
        )
        return own == others

    def label(self) -> str:
        """Return a short name for messages and tables, such as "8-13 Hz at C3, wiener"."""
        where = self.montage.center or "/".join(list(self.montage.fixed_weights())[:3])
        return "{:g}-{:g} Hz".format(*self.band_hz) + f" at {where}, {self.estimator.name}"


class FurtherRhythm(Rhythm):
    """Another rhythm, whose conditions must also hold when the pulse lands."""

    name: Name | None = None
    """The rhythm's name in messages."""
    phase_window_deg: Annotated[tuple[Degrees, Degrees] | None, CHANGEABLE] = None
    """The rhythm's phase must lie on the arc from the first angle up to the second, as in
    [330, 30]."""
    relative: Annotated[bool, CHANGEABLE] = False
    """Measure that phase from the main rhythm's, so that [-30, 30] means in phase with it."""

    @model_validator(mode="after")
    def _check_phase_window(self) -> Self:
        window = self.phase_window_deg
        if window and (window[1] - window[0]) % 360 == 0:
            raise ValueError("phase_window_deg needs two different angles; leave it out for any")
        if self.relative and not window:
            raise ValueError("relative needs phase_window_deg")
        return self


def positions_in(tracked: Sequence[Rhythm], of_a_trial: Sequence[Rhythm]) -> list[int]:
    """Return where each of a trial's rhythms is among the `tracked` ones.

    A trial never uses one tracker twice. Rhythms that are not tracked get the positions that follow
    the last.
    """
    positions: list[int] = []
    for rhythm in of_a_trial:
        alike = (at for at, each in enumerate(tracked) if each.is_tracked_like(rhythm))
        after_the_last = max([len(tracked) - 1, *positions]) + 1
        positions.append(next((at for at in alike if at not in positions), after_the_last))
    return positions


def labels_of(rhythms: Sequence[Rhythm]) -> list[str]:
    """Return each rhythm's label, with its number from 1 where two would be the same."""
    labels = [rhythm.label() for rhythm in rhythms]
    return [
        label if labels.count(label) == 1 else f"{label} (rhythm {number})"
        for number, label in enumerate(labels, start=1)
    ]
