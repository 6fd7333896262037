"""Why a trial, or one muscle's response in it, does not count. The values go in the tables."""

from enum import StrEnum

from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.schema import Config
from eegtrigd.outcome.mep import Mep


class Rejection(StrEnum):
    """Besides these, an MEP's own `Flaw` rejects it."""

    EXCLUDED = "excluded"
    REDONE = "block redone"
    NO_STIMULUS = "no stimulus"
    STRAY = "stray stimulus"
    REPEATED = "repeated"
    PRE_INNERVATION = "pre-innervation"
    LONG_WAIT = "long wait"


def why_mep_rejected(mep: Mep | None, config: Config, block: str, *, long_wait: bool) -> str:
    """Return "" if it counts. `mep` is None where no stimulus came."""
    if mep is None:
        return Rejection.NO_STIMULUS.value
    kind = config.block_named(block).kind
    hunt = kind if isinstance(kind, ThresholdHunt) else None
    is_tense = mep.background_uv > 0 and not mep.at_rest
    if is_tense and not (hunt and hunt.active):  # first, as it can look like any flaw
        return Rejection.PRE_INNERVATION.value
    if mep.flaw:
        return mep.flaw.value
    return Rejection.LONG_WAIT.value if long_wait and not hunt else ""
