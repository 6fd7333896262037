"""The stream sections: which stream to read, and the facts that its metadata leaves out."""

from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from eegtrigd.config.base import CHANGEABLE, PRIVATE, AnyCase, Name, Number, Positive, Section

MIN_RATE_HZ = 100.0
MAX_RATE_HZ = 20_000.0
MAX_CHANNELS = 512

_UDP_KEYS = {"listen", "sender", "stimulus_triggers"}
# Each kind's keys, beyond those that all kinds take. A kind's code is in sources/, under its name.
KINDS = {
    "lsl": {"name", "type", "source_id"},
    "neurone": _UDP_KEYS | {"uv_per_count"},
    "turbolink": _UDP_KEYS | {"rate_hz"},
}
_TRIGGER_INPUTS = {
    "neurone": ["A", "B", "SyncBox"],
    "turbolink": [f"bit{bit}" for bit in range(32)],
}


def split_address(text: str) -> tuple[str, int | None]:
    """Return the host and the port, if any, of `HOST:PORT`. Raise ValueError on anything else."""
    host, colon, port = text.strip().partition(":")
    if colon and not (port.isdecimal() and 1 <= int(port) <= 65535):
        raise ValueError(f"{port!r} is not a port from 1 to 65535")
    try:
        return str(IPv4Address(host)), int(port) if colon else None
    except ValueError:
        raise ValueError(f"{host!r} is not an IPv4 address such as 192.168.200.221") from None


def _micro_as_u(unit: Any) -> Any:
    """Return `uV` for a unit that is written with a micro sign or a Greek mu."""
    is_micro = isinstance(unit, str) and unit.casefold() == "\N{GREEK SMALL LETTER MU}v"
    return "uV" if is_micro else unit


class Stream(Section):
    """A stream of samples. Over LSL or in an XDF file, it must match every property given."""

    kind: Annotated[Literal["lsl", "neurone", "turbolink"], AnyCase] = "lsl"
    """Where the samples come from: LSL, a Bittium NeurOne's Digital Out, or the TurboLink of an
    actiCHamp Plus, which is experimental."""
    name: Name | None = None
    """The stream's name."""
    type: Name | None = None
    """The stream's type, such as EEG."""
    source_id: Annotated[Name | None, PRIVATE] = None
    """The stream's source ID."""
    labels: list[Name] | None = Field(None, max_length=MAX_CHANNELS)
    """A name for each channel, in order. They replace the stream's own."""
    unit: Annotated[Literal["V", "mV", "uV", "nV"], BeforeValidator(_micro_as_u)] | None = None
    """The unit of the values, if the stream states none or a wrong one."""
    scale: Positive | None = None
    """How many of that unit one count is. It replaces the stream's own scaling factor."""
    listen: Annotated[Name | None, PRIVATE] = None
    """For `neurone` and `turbolink`, which need it: the address and UDP port of this machine that
    the amplifier sends to, such as `192.168.200.221:50000`."""
    sender: Annotated[Name | None, PRIVATE] = None
    """For `neurone` and `turbolink`: the amplifier's address, with or without a port. By default
    the only address that sends."""
    rate_hz: Number | None = Field(None, ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    """For `turbolink`, which does not state it: the sample rate. By default 1000."""
    uv_per_count: dict[Name, Positive] | None = Field(None, max_length=MAX_CHANNELS)
    """For `neurone`: by label, the scale of each channel whose type implies a wrong scale."""
    stimulus_triggers: list[Name] | None = Field(None, max_length=32)
    """For `neurone` and `turbolink`: the trigger inputs that the stimulator's output is wired to.
    By default those of `A`, `B` and `SyncBox` that NeurOne's protocol calls a stimulus, and for
    `turbolink` `bit0` and `bit1`."""

    def for_files(self) -> "Stream":
        """Return the settings that apply when a recording is read in place of the live stream.

        The settings of a UDP amplifier do not apply: its packets lack labels and units, but a
        recording has its own.
        """
        return self if self.kind == "lsl" else Stream()

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        given = {key for key, value in self if value is not None}
        keys_of_other_kinds = set().union(*KINDS.values()) - KINDS[self.kind]
        if not_allowed := given & keys_of_other_kinds:
            fitting = " or ".join(kind for kind, keys in KINDS.items() if min(not_allowed) in keys)
            raise ValueError(
                f"kind {self.kind} does not take {', '.join(sorted(not_allowed))}: "
                f"{min(not_allowed)} needs kind {fitting}"
            )
        if self.kind != "lsl":
            self._check_addresses()
            self._check_channels()
        return self

    def _check_addresses(self) -> None:
        example = 'this machine\'s address and port, such as listen: "192.168.200.221:50000"'
        if self.listen is None:
            raise ValueError(f"kind {self.kind} needs listen: {example}")
        for key in ("listen", "sender"):
            try:
                _, port = split_address(getattr(self, key) or self.listen)
            except ValueError as error:
                remedy = f". Give {example}" if key == "listen" else ""
                raise ValueError(f"{key}: {error}{remedy}") from None
            if key == "listen" and port is None:
                raise ValueError(f"listen has no port. Give {example}")

    def _check_channels(self) -> None:
        if self.kind == "neurone" and self.unit and not self.scale:
            raise ValueError(
                "a NeurOne sends counts, so unit needs scale. For single channels, use uv_per_count"
            )
        if unknown := [name for name in self.uv_per_count or () if name not in (self.labels or ())]:
            raise ValueError(f"uv_per_count names {', '.join(unknown)}, which labels does not")
        inputs = _TRIGGER_INPUTS[self.kind]
        if unknown := [name for name in self.stimulus_triggers or () if name not in inputs]:
            and_so_on = " and so on" if len(inputs) > 3 else ""
            raise ValueError(
                f"stimulus_triggers: {', '.join(unknown)} is not an input of kind {self.kind}, "
                f"which has {', '.join(inputs[:3])}{and_so_on}"
            )


class AuxStream(Stream):
    """A second stream, with EOG or EMG channels. It takes the keys of `stream`, and this one."""

    delay_ms: Annotated[Number | None, CHANGEABLE] = Field(None, ge=-200, le=400)
    """How much later than in `stream` the same moment is stamped here, as behind a wireless EMG
    amplifier; negative if sooner. It times the MEPs of channels that show no stimulus artefact."""
