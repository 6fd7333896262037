"""What the operator may do at the stimulator in a hot spot search: turn the dial, and fire by hand.

In any other block, a turn of the dial is a fault and a pulse by hand is a stray one.
"""

import math
from dataclasses import dataclass

from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.hot_spot_search import SearchRunner
from eegtrigd.session.io_interfaces import Logbook, Readers
from eegtrigd.session.permits_and_intensity import Dispatcher
from eegtrigd.session.stray_and_setup_monitor import NOTICE_WITHIN_S
from eegtrigd.session.trial import HandPulse
from eegtrigd.stimulators.interface import Notice, Stimulator

_ARTEFACT_WITHIN_S = 0.3  # after a notice, the longest wait for its artefact to come in the stream
_SPARE_PULSES = 10  # a search is warned this long before it uses pulses that later blocks need
_ARTEFACT_KEPT_S = 2.0  # after this, no notice can belong to an artefact


@dataclass
class _Artefact:
    """A TMS artefact that no trigger explains, and that no notice has been matched to."""

    at_s: float
    has_row: bool


class HandControl:
    """Follows the dial, and records each pulse by hand, while a hot spot search has begun.

    A stimulator's notice says that there was a pulse, and its artefact says exactly when. The
    artefact alone is enough only if the stimulator does not report every pulse.
    """

    def __init__(self, study: Study, dispatcher: Dispatcher, logbook: Logbook) -> None:
        self._study, self._dispatcher, self._logbook = study, dispatcher, logbook
        self._notices: list[Notice] = []  # counted, and waiting for their artefact
        self._artefacts: list[_Artefact] = []
        self._dial_pct: int | None = None  # where the dial last stood, if that is known

    @property
    def search(self) -> SearchRunner | None:
        """The current block's runner, if that is a search that has begun."""
        runner = self._study.runner
        return runner if isinstance(runner, SearchRunner) and runner.has_begun else None

    def follow_dial(
        self, stimulator: Stimulator | None, readers: Readers, *, has_fault: bool
    ) -> bool:
        """Take the intensity from the dial if it was turned. Return whether it has changed.

        A turn raises the intensity only if the dial stood at it. After a fault of the stimulator,
        or a turn beyond the cap, the search goes on with no more than its last pulse had.
        """
        search, turn, before_pct = self.search, None, self._dial_pct
        self._dial_pct = None
        if stimulator:
            stimulator.free_dial(search is not None)
            self._dial_pct = stimulator.reading().intensity_pct  # first, so it has no unseen turn
            if turn := stimulator.take_dial_turn():
                self._dial_pct = turn.intensity_pct
                readers.doubt_intensity(turn.not_before_s)
        if search is None or (intensity_pct := search.intensity_pct) is None:
            return False
        if turn and before_pct == intensity_pct:
            intensity_pct = turn.intensity_pct
        elif self._dial_pct and (turn or before_pct is None):  # it may have been turned unseen
            intensity_pct = min(intensity_pct, self._dial_pct)
        if has_fault or intensity_pct > search.cap_pct:
            intensity_pct = min(intensity_pct, search.run.end_pct_mso or intensity_pct)
        if intensity_pct == search.intensity_pct:
            return False
        self._dispatcher.revoke()
        self._study.set_search_intensity(intensity_pct)
        self._logbook.log("info", "dial", intensity_pct_mso=intensity_pct)
        return True

    def take_pulses(
        self, notices: list[Notice], stimulator: Stimulator | None, readers: Readers, now_s: float
    ) -> list[Notice]:
        """Record the pulses by hand, from these untriggered notices and the new artefacts.

        Outside a search, return the notices instead, since they are of stray pulses.
        """
        artefacts_s = readers.take_untriggered_artefacts(keep_looking=self.search is not None)
        if self.search is None:
            return notices
        for notice in notices:
            self._take_notice(notice)
        for at_s in artefacts_s:
            self._take_artefact(at_s, stimulator)
        self.stop_waiting(now_s)
        return []

    def warn_of_the_budget(self, pulses_left: int) -> None:
        """Warn while a search is about to use pulses that the later blocks need."""
        warning = None
        if self.search and pulses_left < (needed := self._study.pulses_to_come()) + _SPARE_PULSES:
            warning = (
                f"{pulses_left} pulses are left of safety.max_pulses, and the later blocks need "
                f"{needed}. End the search with `eegtrigd skip`."
            )
        self._logbook.warn_while("budget", warning)

    def _take_notice(self, notice: Notice) -> None:
        """Take in a notice that belongs to no trigger. Its pulse counts at once."""
        artefact = next((one for one in self._artefacts[::-1] if _fits(one.at_s, notice)), None)
        if artefact:
            self._artefacts.remove(artefact)
        if artefact and artefact.has_row:
            return
        self._dispatcher.count_untriggered(notice.at_s)
        if artefact:
            self._record_noticed(notice, artefact.at_s)
        else:
            self._notices.append(notice)

    def _take_artefact(self, at_s: float, stimulator: Stimulator | None) -> None:
        """Take in a TMS artefact that follows no trigger."""
        if notice := next((each for each in self._notices if _fits(at_s, each)), None):
            self._notices.remove(notice)
            self._record_noticed(notice, at_s)
            return
        is_pulse = not (stimulator and stimulator.reports_pulses)
        self._artefacts.append(_Artefact(at_s, has_row=is_pulse))
        if is_pulse:
            reading = stimulator.reading() if stimulator else None
            is_steady = reading and at_s > reading.steady_since_s
            intensity_pct = reading.intensity_pct if reading and is_steady else None
            self._dispatcher.count_untriggered(at_s)
            self._dispatcher.record_by_hand(HandPulse(at_s, is_timed=True), intensity_pct)

    def stop_waiting(self, now_s: float = math.inf) -> None:
        """Record the pulses whose artefact is overdue by then, without an exact time."""
        while self._notices and now_s > self._notices[0].at_s + _ARTEFACT_WITHIN_S:
            self._record_noticed(self._notices.pop(0), None)
        self._artefacts = [one for one in self._artefacts if now_s < one.at_s + _ARTEFACT_KEPT_S]

    def _record_noticed(self, notice: Notice, artefact_s: float | None) -> None:
        at_s = notice.at_s if artefact_s is None else artefact_s
        pulse = HandPulse(at_s, artefact_s is not None, notice.didt_a_per_us)
        self._dispatcher.record_by_hand(pulse, notice.intensity_pct)


def _fits(artefact_s: float, notice: Notice) -> bool:
    """Can this artefact and this notice be of the same pulse?"""
    return notice.not_before_s - NOTICE_WITHIN_S < artefact_s < notice.at_s + _ARTEFACT_WITHIN_S
