"""A stimulator with no serial link: the operator dials each intensity, and confirms it."""

import time
from collections.abc import Callable

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError
from eegtrigd.stimulators.interface import (
    CONFIRMATION_LASTS_S,
    NEVER_S,
    Owner,
    Setup,
    Stimulator,
    StimulatorReading,
)


class Manual(Stimulator):
    """A stimulator whose intensity is known only from the operator's confirmation.

    A confirmation lasts until anything else is wanted, None included, since the dial may then move.
    """

    def __init__(
        self,
        settings: StimulatorConfig,
        owner: Owner,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(owner)
        self._settings, self._clock = settings, clock
        self._confirmed_change: int | None = None  # `Request.changes` at the confirmation
        self._confirmed_at_s = NEVER_S

    @property
    def setup(self) -> Setup:
        return {"make": self._settings.make()}

    def confirm(self, intensity_pct: int) -> None:
        request = self._request
        if request.wanted_pct is None:
            raise ConfigError("There is nothing to confirm yet. Arm first, then see `status`.")
        if intensity_pct != request.wanted_pct:
            self._confirmed_change = None  # the dial is in doubt, despite any earlier confirmation
            raise ConfigError(f"{intensity_pct} % is not the intensity wanted. {self._prompt()}")
        if self._confirmed_change != request.changes:
            self._confirmed_change, self._confirmed_at_s = request.changes, self._clock()

    def reading(self) -> StimulatorReading:
        request, now_s = self._request, self._clock()
        if request.wanted_pct is None:
            return StimulatorReading(None, False, NEVER_S, "", None)
        if self._confirmed_change != request.changes:
            return StimulatorReading(None, False, NEVER_S, self._prompt(), None, request.wanted_pct)
        enabled = self._owner.may_be_enabled()
        waiting_for = ""
        if now_s < self._confirmed_at_s + self._settings.settle_s:
            waiting_for = "The stimulator is settling."
        elif now_s < request.triggered_at_s + self._settings.recharge_s:
            waiting_for = "The stimulator is recharging."
        until_s = now_s + CONFIRMATION_LASTS_S if enabled and not waiting_for else NEVER_S
        return StimulatorReading(request.wanted_pct, enabled, until_s, waiting_for, None)

    def _prompt(self) -> str:
        wanted_pct = self._request.wanted_pct
        return f"Dial {wanted_pct} %, then run `eegtrigd confirm {wanted_pct}`."


def open_device(settings: StimulatorConfig, owner: Owner) -> Stimulator:
    return Manual(settings, owner)
