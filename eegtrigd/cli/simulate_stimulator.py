"""The stimulator's part of `eegtrigd simulate`: its flags, its config keys, and its panel."""

from typing import TYPE_CHECKING, Any

import typer
from pydantic import ValidationError

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError
from eegtrigd.simulator.settings import FAULTS, Stimulation
from eegtrigd.simulator.typed_lines import TypedLines

if TYPE_CHECKING:
    from eegtrigd.simulator.far_end import FarEnd

# For --stimulator: the kind and the model.
KINDS = {
    "magventure": ("magventure", "200"),
    "magstim": ("magstim", "200"),
    "bistim": ("magstim", "bistim"),
    "rapid": ("magstim", "rapid"),
    "manual": ("manual", "200"),
}
_CAP_PCT = 80
_STANDARD_INPUT = 0


def stimulation(name: str | None, unlock_code: str | None, faults: list[str]) -> Stimulation:
    if name is not None and name not in KINDS:
        raise ConfigError(f"--stimulator must be one of {', '.join(KINDS)}, not {name!r}.")
    kind, model = KINDS[name or "manual"]
    try:
        if unlock_code is not None:
            StimulatorConfig.model_validate(
                {"kind": kind, "port": "pty", "model": model, "unlock_code": unlock_code}
            )
    except ValidationError:
        raise ConfigError(
            "--unlock-code needs --stimulator rapid, and the form xxxx-xxxxxxxx-xx."
        ) from None
    return Stimulation(kind, model, unlock_code, faults=tuple(map(_fault, faults)))


def _fault(text: str) -> tuple[int, str]:
    name, _, triggers = text.partition("@")
    if name not in FAULTS or not triggers.isdecimal():
        choices = "".join(f"\n  {name}: {meaning}" for name, meaning in FAULTS.items())
        raise ConfigError(f"--fault takes NAME@N, such as overheat@5, not {text!r}:{choices}")
    return int(triggers), name


def config_keys(settings: Stimulation, far_end: "FarEnd") -> dict[str, Any]:
    stimulator = {
        "kind": settings.kind,
        "port": far_end.stimulator_port,
        "model": settings.model if settings.kind == "magstim" else None,
        "unlock_code": settings.unlock_code,
    }
    return {
        "stimulator": {key: value for key, value in stimulator.items() if value},
        "intensity_pct_mso": settings.intensity_pct,
        "safety": {"max_intensity_pct_mso": max(_CAP_PCT, settings.intensity_pct)},
    }


class Operator:
    """Passes what is typed to the simulated stimulator."""

    def __init__(self, far_end: "FarEnd") -> None:
        self._far_end, self._lines = far_end, TypedLines(_STANDARD_INPUT)
        if far_end.stimulator_port:
            typer.echo(f"The stimulator is on {far_end.stimulator_port}.", err=True)
        self._explain()

    def attend(self) -> None:
        for line in self._lines.take():
            if line in FAULTS or (line.isdecimal() and int(line) <= 100):
                self._far_end.operate(line)
            else:
                self._explain()

    def _explain(self) -> None:
        faults = ", ".join(FAULTS)
        typer.echo(f"Type a number up to 100 to turn its dial, or one of: {faults}.", err=True)
