"""Writes and reads permits.jsonl, which holds each trial that the engine took a permit for.

The journal refers to the permits by their serial numbers.
"""

import json
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from eegtrigd.compiled.kernels import as_dict
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.power_limits import PlainPowerLimits
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.trial import Trial

_RhythmGate = tuple[bool, int, PlainPowerLimits, float, float, bool]


class StoredPermit(BaseModel):
    """One line of permits.jsonl, which session formats 2 and 3 have.

    The names are those of the file. A key that is added needs a default, which older lines get.
    If a field of `Permit` is renamed, its key here stays, as an alias.
    """

    model_config = ConfigDict(extra="forbid", validate_by_name=True, serialize_by_alias=True)

    serial: int
    target_deg: float
    catch: bool
    marker_code: int
    train_pulses: int
    train_interval_s: float
    power: PlainPowerLimits  # lower and upper: value, is a percentile
    max_expected_error_deg: float
    muscles_may_move: bool
    pause_s: float
    choose_within_s: float
    earliest_s: float
    latest_s: float
    long_wait_s: float
    blank_s: float
    block: str
    condition: str
    planned: int
    intensity_pct: int | None
    # From format 3 on. Format 2 aimed at one rhythm, and took the further ones from the config.
    rhythm: int = 0
    further_rhythms: list[_RhythmGate] = []  # the fields of each `RhythmGate` that is in use
    external_gates: int = 0

    def as_trial(self) -> Trial:
        values = {name: getattr(self, name) for name in Permit.__annotations__}
        gates = values.pop("further_rhythms")
        permit = Permit.new(**values)
        permit.further_rhythms[: len(gates)] = gates
        return Trial(permit, self.block, self.condition, self.planned, self.intensity_pct)


def permit_line(trial: Trial) -> str:
    """Return the trial as a line of permits.jsonl.

    Numbers keep every digit. What is not finite is written as Python's json module does.
    """
    values = as_dict(trial.permit)
    values["further_rhythms"] = [gate for gate in values["further_rhythms"] if gate[0]]
    stored = StoredPermit(
        **values,
        block=trial.block,
        condition=trial.condition,
        planned=trial.planned,
        intensity_pct=trial.intensity_pct,
    )
    return json.dumps(stored.model_dump()) + "\n"


def read_permits(path: Path) -> dict[int, Trial]:
    """Return the trials by their permit's serial, without a last line that a kill cut short."""
    try:
        lines = path.read_bytes().split(b"\n")[:-1]
        trials = [StoredPermit.model_validate(json.loads(line)).as_trial() for line in lines]
    except (OSError, ValueError) as problem:
        raise EegtrigdError(
            f"{path} cannot be read ({problem!r}). Use the file as eegtrigd wrote it."
        ) from problem
    return {trial.serial: trial for trial in trials}
