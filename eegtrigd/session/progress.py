"""How far a study has come. It is stored in session.json, so fields are only ever added."""

from typing import Literal

from pydantic import BaseModel


class FoundThreshold(BaseModel):
    pct_mso: float | None  # None if the criterion was never reached, or never missed
    interval_pct_mso: tuple[float, float] | None  # 95 %
    replaced: bool = False  # by a later `set threshold_pct_mso`


class BlockRun(BaseModel):
    """One go at a block. A redone block has several, of which only the last counts."""

    name: str
    first_trial: int  # its rows are those from this `trial` on, up to the next run's
    start_s: float | None = None  # as `onset`; None if it did not run in this folder
    end_s: float | None = None
    outcome: Literal["open", "done", "skipped", "redone"] = "open"
    threshold: FoundThreshold | None = None
    pulses_judged: int = 0  # in a hunt, whether or not they counted
    responses: list[
        tuple[int, bool]
    ] = []  # a hunt's: each counted intensity, and if it gave an MEP
