"""The `stimulator` section: the stimulator whose intensity the daemon sets."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from eegtrigd.config.base import PRIVATE, Name, Number, Section, lower_case

# The keys that each kind takes. A kind's driver is the file of that name in stimulators/.
KINDS = {
    "magventure": {"port", "max_coil_temperature_c"},
    "magstim": {"port", "model", "unlock_code", "max_coil_temperature_c"},
    "manual": set(),
}
_COMMON_KEYS = {"kind", "settle_s", "recharge_s"}
_UNLOCK_CODE_GROUP_LENGTHS = [4, 8, 2]

MagstimModel = Annotated[
    Literal["200", "bistim", "rapid"], BeforeValidator(lambda value: lower_case(str(value)))
]


class StimulatorConfig(Section):
    """The stimulator's control link. Pulses still go through the trigger box alone."""

    kind: Literal["magventure", "magstim", "manual"]
    """The make. With `manual`, the operator dials each intensity and confirms it."""
    port: Annotated[Name | None, PRIVATE] = None
    """The stimulator's serial port, best under /dev/serial/by-id/."""
    model: MagstimModel | None = None
    """For `magstim`: the model. By default `200`."""
    unlock_code: Annotated[Name | None, PRIVATE] = None
    """For a Rapid with software 9 or later: the code that Magstim gave you for it, in the form
    `xxxx-xxxxxxxx-xx`."""
    settle_s: Number = Field(0.5, ge=0, le=60)
    """The least wait after enabling the stimulator or changing its intensity. The wait is longer
    where a Magstim is known to need more."""
    recharge_s: Number = Field(0.2, ge=0, le=60)
    """The least wait after a trial's last pulse. The wait is longer where a Magstim is known to
    need more."""
    max_coil_temperature_c: Number | None = Field(None, ge=20, le=45)
    """For `magventure` and `magstim`: a coil this warm is a fault. By default 40."""

    def make(self) -> str:
        """Return the stimulator's make, with the model for a Magstim, such as `magstim rapid`."""
        return f"magstim {self.model or 200}" if self.kind == "magstim" else self.kind

    def coil_limit_c(self) -> float:
        return self.max_coil_temperature_c or 40.0

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        given = {key for key, value in self if value is not None} - _COMMON_KEYS
        if not_allowed := given - KINDS[self.kind]:
            raise ValueError(f"kind {self.kind} does not take {', '.join(sorted(not_allowed))}")
        if "port" in KINDS[self.kind] and not self.port:
            raise ValueError(f"kind {self.kind} needs a port")
        if self.unlock_code is not None:
            if self.model != "rapid":
                raise ValueError("only model rapid takes an unlock_code")
            groups = self.unlock_code.split("-")
            if list(map(len, groups)) != _UNLOCK_CODE_GROUP_LENGTHS or not all(
                group.isascii() and group.isalnum() for group in groups
            ):
                raise ValueError("unlock_code must be letters and digits, as xxxx-xxxxxxxx-xx")
        return self
