"""What a stream says about itself, live or in an XDF file, and which stream a config means."""

from collections.abc import Sequence
from dataclasses import dataclass

from eegtrigd.config.stream import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Stream
from eegtrigd.errors import ConfigError


@dataclass(frozen=True)
class Description:
    """The name, origin and format of a stream, without its channels' details."""

    name: str
    type: str
    source_id: str
    hostname: str
    channels: int
    rate_hz: float  # 0 for an irregular stream
    is_numeric: bool

    def __str__(self) -> str:
        rate = f"{self.rate_hz:g} Hz" if self.rate_hz else "irregular"
        facts = (
            f"type {self.type}" if self.type else "",
            f"source_id {self.source_id}" if self.source_id else "",
            f"{self.channels} {'channel' if self.channels == 1 else 'channels'}",
            rate if self.is_numeric else "text",
            f"on {self.hostname}" if self.hostname else "",
        )
        return f"{self.name} ({', '.join(filter(None, facts))})"

    def identity(self) -> tuple[str, ...]:
        """Return the name, type and source ID in lower case. A config chooses by these."""
        return tuple(text.strip().casefold() for text in (self.name, self.type, self.source_id))

    def matches(self, stream: Stream) -> bool:
        """Return whether it has the name, type and source ID that the config gives, if any."""
        asked = (stream.name, stream.type, stream.source_id)
        return all(
            wanted is None or wanted.strip().casefold() == own
            for wanted, own in zip(asked, self.identity(), strict=True)
        )

    def why_unusable(self) -> str | None:
        """Return why the stream cannot serve as a source of samples, or None if it can."""
        if not self.is_numeric:
            return "it carries text, not samples"
        if self.rate_hz == 0:
            return "it has no regular sample rate"
        return beyond_limits(self.channels, self.rate_hz)


def beyond_limits(channels: int, rate_hz: float) -> str | None:
    """Return in words which limit on rate or channels a source breaks, or None."""
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        return f"its rate of {rate_hz:g} Hz is outside {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz"
    if not 1 <= channels <= MAX_CHANNELS:
        return f"it has {channels} channels, and the limit is 1 to {MAX_CHANNELS}"
    return None


def choose(stream: Stream, found: Sequence[Description]) -> int | None:
    """Return the position of the one usable stream that matches, or None if there is none.

    Raise ConfigError if several are usable, or if the config names only unusable streams.
    """
    matching = [index for index, description in enumerate(found) if description.matches(stream)]
    # A connector's marker stream often shares the amplifier's name or source ID.
    usable = [index for index in matching if not found[index].why_unusable()]
    if len(usable) > 1:
        raise ConfigError(
            f"{len(usable)} streams match {selection(stream)}: "
            f"{listing([found[index] for index in usable])}. "
            f"{_how_to_choose([found[index] for index in usable])}"
        )
    if usable:
        return usable[0]
    if matching and (stream.name or stream.type or stream.source_id):
        first = found[matching[0]]
        raise ConfigError(
            f"The stream {first} cannot be used: {first.why_unusable()}. "
            f"Choose or set up another. Found: {listing(found)}."
        )
    return None


def _how_to_choose(found: Sequence[Description]) -> str:
    """Return advice on the config keys that would tell these streams apart."""
    for key in ("name", "type", "source_id"):
        values = [getattr(description, key).strip().casefold() for description in found]
        if all(values) and len(set(values)) == len(values):
            return f"Choose one by its {key}."
    if len({description.identity() for description in found}) == 1:
        return "No config can tell them apart: close all but one."
    return "Choose one by its name, type and source_id."


def selection(stream: Stream) -> str:
    """Return what the config asks for, as in `name actiCHamp and type EEG`."""
    asked = stream.model_dump(include={"name", "type", "source_id"}, exclude_none=True)
    return " and ".join(f"{key} {value}" for key, value in asked.items()) or "any name"


def listing(found: Sequence[Description]) -> str:
    """Return the streams as text for a message."""
    return "; ".join(map(str, found)) or "none"
