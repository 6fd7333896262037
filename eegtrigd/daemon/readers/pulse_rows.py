"""Takes each of the engine's pulses to the clients at once, and to the disk within 0.25 s."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from eegtrigd.boxes.interface import Confirmation, Reply
from eegtrigd.daemon.readers.outcome_measurer import OutcomeMeasurer, PendingPulse
from eegtrigd.daemon.session_log import RecordedLogbook
from eegtrigd.daemon.threads import Stopwatch, drain
from eegtrigd.engine.control import LoopControl
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.columns import PulseRow, format_row, pulse_row
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.stimulators.interface import Notice

# All from the write.
_REPLY_WITHIN_S = 0.1
_FIRST_LOOK_S = 0.07  # after the expected landing. At the second look an MEP is complete too
_LOOK_EVERY_S = 0.04
_LAST_LOOK_S = 0.2  # from here until the row is due, it looks at every step
_ROW_DUE_S = 0.225
_AFTER_A_STALL_S = 0.15


class PublishedRows:
    """The session's rows, for clients. A row is there before its evidence, and gains that later."""

    def __init__(self) -> None:
        self.rows: list[PulseRow] = []
        self._grown = threading.Condition()

    def add(self, row: PulseRow) -> None:
        with self._grown:
            self.rows.append(row)
            self._grown.notify_all()

    def wait_for_row(self, after: int | None, timeout_s: float) -> tuple[int, PulseRow] | None:
        """Return the row that follows row number `after`, and its number."""
        with self._grown:
            seen = len(self.rows) if after is None else after
            if self._grown.wait_for(lambda: len(self.rows) > seen, timeout_s):
                return seen + 1, self.rows[seen]
        return None


class RowStore(Protocol):
    def keep_pending(self, row: PulseRow) -> None:
        """Store a row at once, without its evidence, in case the process is killed."""

    def write_rows(self, rows: list[PulseRow]) -> None: ...

    def mark(self, row: PulseRow) -> None:
        """Put a marker in the recording, now that the verdict is in."""


class PulseLog:
    """One thread calls `step`. The session's calls `hear`, and empties `verdicts`."""

    def __init__(
        self,
        loop: LoopControl,
        trials: Mapping[int, Trial],
        measurer: OutcomeMeasurer,
        told: PublishedRows,
        logbook: RecordedLogbook,
        *,
        box_confirms: bool,
        wake_session: Callable[[], None],
    ) -> None:
        self._replies: deque[Reply] = deque()
        self._notices: deque[tuple[int, Notice]] = deque()
        self.verdicts: deque[PendingPulse] = deque()
        self.coil_temperature_c, self.rows_written = math.nan, 0
        self._listening, self._working = Stopwatch(), Stopwatch()
        self._loop, self._reader, self._trials = loop, loop.pulse_reader(), trials
        self._measurer, self._told, self._logbook = measurer, told, logbook
        self._box_confirms, self._wake_session = box_confirms, wake_session
        self._untold: deque[PendingPulse] = deque()
        self._unwritten: deque[PendingPulse] = deque()
        self._unjudged: list[PendingPulse] = []
        self._recent: deque[PendingPulse] = deque(maxlen=256)  # of those that were sent

    @property
    def pulses_seen(self) -> int:
        return self._reader.position

    @property
    def is_idle(self) -> bool:
        has_news = (
            self._loop.pulse_records != self._reader.position or self._notices or self._replies
        )
        return not (has_news or self._unwritten or self._unjudged)

    def take_device_reports(self, replies: list[Reply], notices: dict[int, Notice]) -> None:
        """From the session's thread: the devices have been asked, and said this."""
        self._replies += replies
        self._notices += notices.items()
        self._listening.tick()

    def step(self, record: RowStore, *, last: bool = False) -> None:
        """Hand over the rows that are complete, or that have waited long enough."""
        # In this order: all that was heard by then is read, and so is every pulse that it names.
        listened_s = self._listening.elapsed_s
        replies, notices = drain(self._replies), drain(self._notices)
        batch = self._reader.read()
        self._working.tick()
        for pulse in batch.rows:
            record.keep_pending(self._open_case(pulse).row)
        for reply in replies:
            self._take_reply(reply)
        for number, notice in notices:
            self._take_notice(number, notice)
        now_s, listened_s = (math.inf, math.inf) if last else (time.monotonic(), listened_s)
        self._tell(now_s, listened_s)
        self._examine(record, now_s, listened_s)
        self._write(record, now_s if last else time.monotonic())
        if len(batch.rows) or self.verdicts:
            self._wake_session()
        if batch.missed:
            raise EegtrigdError(f"{batch.missed} pulses could not be written down in time")

    def _open_case(self, pulse: Any) -> PendingPulse:
        if pulse.catch or not self._logbook.metadata.stimulated:
            confirmation = Confirmation.NOT_SENT
        elif pulse.failed:
            confirmation = Confirmation.WRITE_FAILED
        else:
            confirmation = Confirmation.NO_REPLY if self._box_confirms else Confirmation.WRITTEN
        trial, rates_hz = (
            self._trials[pulse.permit],
            [each.rate_hz for each in self._loop.layouts],
        )
        row = pulse_row(pulse, trial, rates_hz, confirmation.value)
        row = replace(row, coil_temperature_c=self.coil_temperature_c)
        case = PendingPulse(row, trial, int(pulse.number), row.lsl_time_s - float(pulse.delay_s))
        case.is_confirmed = confirmation is not Confirmation.NO_REPLY
        self._untold.append(case)
        self._unwritten.append(case)
        case.listened_s, case.worked_s = self._listening.elapsed_s, self._working.elapsed_s
        self._unjudged.append(case)
        if row.was_sent:
            delay_s = self._measurer.expected_delay_s or pulse.delay_s
            case.look_at_s = case.written_s + min(delay_s + _FIRST_LOOK_S, _LAST_LOOK_S)
            self._recent.append(case)
        return case

    def _take_reply(self, reply: Reply) -> None:
        for case in self._recent:
            if case.number == reply.number:
                case.row, case.is_confirmed = (
                    replace(case.row, confirmation=reply.outcome),
                    reply.final,
                )
        if Confirmation.of(reply.outcome).is_failure:
            self._logbook.warn(f"The box reported a pulse as {reply.outcome}. See pulses.tsv.")

    def _take_notice(self, number: int, notice: Notice) -> None:
        for case in self._recent:
            if case.number == number:
                case.notice = notice

    def _is_due(self, case: PendingPulse, now_s: float) -> bool:
        """After a stall the row is late anyway, and its evidence gets a moment to come in."""
        has_had_time = (
            now_s == math.inf or self._working.elapsed_s > case.worked_s + _AFTER_A_STALL_S
        )
        return now_s >= case.written_s + _ROW_DUE_S and has_had_time

    def _tell(self, now_s: float, listened_s: float) -> None:
        while self._untold:
            case = self._untold[0]
            is_unanswered = listened_s >= case.listened_s + _REPLY_WITHIN_S
            if not (case.is_confirmed or is_unanswered or self._is_due(case, now_s)):
                return
            case.is_confirmed = True
            self._told.add(self._untold.popleft().row)

    def _examine(self, record: RowStore, now_s: float, listened_s: float) -> None:
        for case in [case for case in self._unjudged if now_s >= case.look_at_s]:
            age_s, heard_for_s = now_s - case.written_s, listened_s - case.listened_s
            is_urgent = _LAST_LOOK_S <= age_s < _ROW_DUE_S + _LOOK_EVERY_S
            case.look_at_s = now_s if is_urgent else now_s + _LOOK_EVERY_S
            if age_s < _LAST_LOOK_S:
                case.look_at_s = min(case.look_at_s, case.written_s + _LAST_LOOK_S)
            try:
                self._measurer.examine(case, self._recent, heard_for_s)
            except Exception as problem:  # the row must reach the disk all the same
                self._logbook.warn(f"A pulse's outcome could not be measured: {problem!r}.")
                case.outcome = Outcome()
            if case.outcome:
                self._unjudged.remove(case)
                self._close_case(record, case)
            if now_s < math.inf:  # a train's searches must not hold up a row that is due
                self._write(record, time.monotonic())

    def _close_case(self, record: RowStore, case: PendingPulse) -> None:
        row = self._measurer.row_of(case)
        self.verdicts.append(case)
        record.mark(row)
        for muscle in self._measurer.muscles if case.mep else []:
            self._logbook.warn_while(f"muscle {muscle.name}", muscle.warning(self._measurer.config))
        if case.written_row and format_row(row) != format_row(case.written_row):
            self._logbook.late(row)

    def _write(self, record: RowStore, now_s: float) -> None:
        rows = []
        while len(self._unwritten) > len(self._untold):
            case = self._unwritten[0]
            if not (case.outcome or self._is_due(case, now_s)):
                break
            with contextlib.suppress(Exception):  # `_examine` meets it too, and tells of it
                self._measurer.measure_now(case, self._recent)
            case.written_row = row = self._measurer.row_of(case)
            self._told.rows[len(self._untold) - len(self._unwritten)] = row
            self._unwritten.popleft()
            rows.append(row)
        if rows:
            record.write_rows(rows)
            self.rows_written += len(rows)
