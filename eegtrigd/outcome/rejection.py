"""Why a trial, or one muscle's response in it, does not count. The values go in the tables."""

from enum import StrEnum

from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.schema import Config
from eegtrigd.outcome.mep import Mep


class Rejection(StrEnum):
    """A reason to leave out a trial or an MEP. An MEP's own `Flaw` is a reason too."""

    EXCLUDED = "excluded"
    REDONE = "block redone"
    NO_STIMULUS = "no stimulus"
    STRAY = "stray stimulus"
    REPEATED = "repeated"
    PRE_INNERVATION = "pre-innervation"
    LONG_WAIT = "long wait"
    HOT_SPOT = "hot spot search"
    UNTIMED = "time unknown"  # a pulse by hand that left no artefact


def why_mep_rejected(mep: Mep | None, config: Config, block: str, *, long_wait: bool) -> str:
    """Return why the MEP does not count, or "" if it does. `mep` is None if no stimulus came."""
    if mep is None:
        return Rejection.NO_STIMULUS.value
    kind = config.block_named(block).kind
    hunt = kind if isinstance(kind, ThresholdHunt) else None
    is_tense = mep.background_uv > 0 and not mep.at_rest
    # Pre-innervation is checked first, because it can look like any flaw.
    if is_tense and not (hunt and hunt.active):
        return Rejection.PRE_INNERVATION.value
    if mep.flaw:
        return mep.flaw.value
    return Rejection.LONG_WAIT.value if long_wait and not hunt else ""
