"""Warns when pulses are not delivered, and has the engine aim with the measured delay."""

import math
from collections import deque

from eegtrigd.config.schema import Config
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.delay_tracking import DelayTracker
from eegtrigd.session.io_interfaces import Logbook, MeasuredPulse

_MEPS_SHOWN = 5
_WARN_AFTER_PULSES = 3  # in a row


class DeliveryMonitor:
    """Keeps the operator's warnings on delivery and delay up to date, and follows the delay."""

    def __init__(self, logbook: Logbook, delay_ms: float) -> None:
        self.delays = DelayTracker()
        self.delay_ms = delay_ms  # the delay that the engine aims with
        self.recent_meps_uv: deque[float] = deque(maxlen=_MEPS_SHOWN)
        self._logbook = logbook
        self._undelivered = self._unconfirmed = 0  # counts of such pulses in a row

    def take(self, measured: MeasuredPulse, *, expects_stimulus: bool) -> None:
        """Take in one pulse's outcome, and update the warnings on delivery.

        With `expects_stimulus`, pulses that show no sign of a stimulus are a warning too.
        """
        outcome = measured.outcome
        if math.isfinite(outcome.mep_uv):
            self.recent_meps_uv.append(outcome.mep_uv)
        if measured.serial < 0:  # a pulse by hand says nothing of the triggers
            return
        if measured.train_pulse > 1:
            if outcome.delivered == 0:
                self._logbook.warn(
                    "A later pulse of a train was not delivered. The stimulator may not recharge "
                    "within train.interval_ms at this intensity."
                )
            return
        self.delays.add(outcome.delay_s)
        self._undelivered = self._undelivered + 1 if outcome.delivered == 0 else 0
        self._unconfirmed = 0 if outcome.shows_stimulus else self._unconfirmed + 1
        warning = None
        if self._undelivered >= _WARN_AFTER_PULSES:
            warning = "The last pulses were not delivered."
        elif self._unconfirmed >= _WARN_AFTER_PULSES and expects_stimulus:
            warning = "Nothing shows that the last pulses were delivered, not even an artefact."
        remedy = "Check that the stimulator is enabled and fires, and its trigger cable."
        self._logbook.warn_while("delivery", f"{warning} {remedy}" if warning else None)

    def review_delay(self, config: Config, engine: LoopControl) -> None:
        """Send the engine the measured delay if the config follows it, and update the warning."""
        rate_hz = engine.layouts[MAIN].rate_hz
        # A wrong delay costs the fastest rhythm most.
        peak_hz = max(engine.fits[rhythm].peak_hz for rhythm in engine.aimed_rhythms())
        followed_ms = self.delays.to_follow_ms(config.delay_ms, peak_hz)
        if config.delivery.follow_delay and followed_ms is not None:
            microseconds = round(1000 * followed_ms)
            if microseconds != round(1000 * self.delay_ms):
                engine.send(EngineEvent.DELAY, microseconds)
                self.delay_ms = microseconds / 1000
        warning = self.delays.warning(config.delay_ms, rate_hz, peak_hz, self.delay_ms)
        self._logbook.warn_while("delay", warning)
