"""Makes a row of each pulse, publishes it once the box has replied, and writes it in 0.25 s."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from eegtrigd.boxes.interface import Confirmation, Reply
from eegtrigd.daemon.readers.delivery_and_mep import OutcomeMeasurer, PendingPulse
from eegtrigd.daemon.readers.mep_sweeps import SweepLog
from eegtrigd.daemon.session_json_logbook import RecordedLogbook
from eegtrigd.daemon.threads import Stopwatch, drain
from eegtrigd.engine.control import LoopControl
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.columns import PulseRow, format_row, pulse_row
from eegtrigd.session.trial import Outcome, Trial
from eegtrigd.stimulators.interface import Notice

# A row is published without the box's reply once the devices have been polled for this long.
_REPLY_WITHIN_S = 0.1
# A pulse is first examined this long after its expected stimulus, and then at intervals. By the
# second time, an MEP is complete too.
_FIRST_EXAMINE_S = 0.07
_EXAMINE_EVERY_S = 0.04
# These two count from the trigger's write.
_URGENT_FROM_S = 0.2  # from here until its row is due, a pulse is examined at every step
_ROW_DUE_S = 0.225  # the row is then written, with or without its outcome
# Even an overdue row waits until `step` has been running for this long since it saw the pulse.
_AFTER_A_STALL_S = 0.15


class PublishedRows:
    """Holds the session's rows for clients.

    A row appears before its evidence is in, and is replaced by the fuller row when that is written.
    """

    def __init__(self) -> None:
        self.rows: list[PulseRow] = []
        self._grown = threading.Condition()

    def add(self, row: PulseRow) -> None:
        with self._grown:
            self.rows.append(row)
            self._grown.notify_all()

    def wait_for_row(self, after: int | None, timeout_s: float) -> tuple[int, PulseRow] | None:
        """Return the number and the row that follow row number `after`, or None on a timeout.

        Rows count from 1. If `after` is None, wait for the next new row.
        """
        with self._grown:
            seen = len(self.rows) if after is None else after
            if self._grown.wait_for(lambda: len(self.rows) > seen, timeout_s):
                return seen + 1, self.rows[seen]
        return None


class RowStore(Protocol):
    """Stores the rows that a `PulseLog` makes."""

    def keep_pending(self, row: PulseRow) -> None:
        """Store a row at once, without its evidence, in case the process is killed."""

    def write_rows(self, rows: list[PulseRow]) -> None:
        """Add rows to pulses.tsv."""

    def mark(self, row: PulseRow) -> None:
        """Put a marker in the recording, now that the verdict is in."""


class PulseLog:
    """Takes each of the engine's pulse records through publishing, judging and writing.

    A row is published once the box has replied, or has had time to. It is written once its outcome
    is in, or at its deadline without it. Evidence that comes later goes to session.json.

    One thread calls `step`. The session's thread calls `take_device_reports` and empties
    `verdicts`.
    """

    def __init__(
        self,
        loop: LoopControl,
        trials: Mapping[int, Trial],
        measurer: OutcomeMeasurer,
        sweeps: SweepLog,
        published_rows: PublishedRows,
        logbook: RecordedLogbook,
        *,
        box_confirms: bool,
        wake_session: Callable[[], None],
    ) -> None:
        # The session's thread fills these two queues, and `step` empties them.
        self._replies: deque[Reply] = deque()
        self._notices: deque[tuple[int, Notice]] = deque()  # each with its pulse's number
        self._doubts_s: deque[float] = deque()  # since when pulses had an unknown intensity
        self.verdicts: deque[PendingPulse] = deque()  # judged pulses, for the session to take
        self.coil_temperature_c = math.nan  # the latest reading, which new rows get
        self.rows_written = 0
        # Waits for evidence are timed on these stopwatches, so that a stall does not use them up.
        self._polling_time = Stopwatch()  # runs while the session polls the devices
        self._stepping_time = Stopwatch()  # runs while `step` is being called
        self._loop, self._trials, self._sweeps = loop, trials, sweeps
        self._reader = loop.pulse_reader()
        self._measurer, self._published_rows, self._logbook = measurer, published_rows, logbook
        self._box_confirms, self._wake_session = box_confirms, wake_session
        # Each new pulse joins all three. Rows are published in order, and then written in order,
        # so `_unpublished` is always the tail of `_unwritten`.
        self._unpublished: deque[PendingPulse] = deque()
        self._unwritten: deque[PendingPulse] = deque()
        self._unjudged: list[PendingPulse] = []
        self._recent: deque[PendingPulse] = deque(maxlen=256)  # the latest pulses that were sent

    @property
    def pulses_seen(self) -> int:
        return self._reader.position

    @property
    def is_idle(self) -> bool:
        has_input = (
            self._loop.pulse_records != self._reader.position
            or self._notices
            or self._replies
            or self._doubts_s
        )
        return not (has_input or self._unwritten or self._unjudged)

    def take_device_reports(self, replies: list[Reply], notices: dict[int, Notice]) -> None:
        """Queue what the devices reported. The session's thread calls this after every poll."""
        self._replies += replies
        self._notices += notices.items()
        self._polling_time.tick()

    def doubt_intensity(self, since_s: float) -> None:
        """Queue that the dial was turned at some time since then. The session's thread calls it."""
        self._doubts_s.append(since_s)

    def step(self, store: RowStore, *, last: bool = False) -> None:
        """Read new pulses and reports, then publish, examine and write whatever is ready.

        With `last`, wait for nothing more, since the session is closing.
        """
        # Keep this order. Every report that came by `polled_s` is then taken, and so is every
        # pulse that those reports name.
        polled_s = self._polling_time.elapsed_s
        replies, notices = drain(self._replies), drain(self._notices)
        doubts_s = drain(self._doubts_s)
        batch = self._reader.read()
        self._stepping_time.tick()
        for pulse in batch.rows:
            store.keep_pending(self._add_pulse(pulse).row)
        for reply in replies:
            self._take_reply(reply)
        for number, notice in notices:
            self._take_notice(number, notice)
        if doubts_s:
            self._forget_intensities(min(doubts_s))
        if last:  # every time limit has run out
            now_s = polled_s = math.inf
        else:
            now_s = time.monotonic()
        self._publish(now_s, polled_s)
        self._examine(store, now_s, polled_s)
        self._write(store, now_s if last else time.monotonic())
        if len(batch.rows) or self.verdicts:
            self._wake_session()
        if batch.missed:
            raise EegtrigdError(f"{batch.missed} pulses could not be written down in time")

    def _add_pulse(self, pulse: Any) -> PendingPulse:
        """Make the first row for one of the engine's pulse records, and start to track it."""
        trial = self._trials[pulse.permit]
        if trial.by_hand:
            confirmation = Confirmation.BY_HAND
        elif pulse.catch or not self._logbook.metadata.stimulated:
            confirmation = Confirmation.NOT_SENT
        elif pulse.failed:
            confirmation = Confirmation.WRITE_FAILED
        else:
            confirmation = Confirmation.NO_REPLY if self._box_confirms else Confirmation.WRITTEN
        rates_hz = [each.rate_hz for each in self._loop.layouts]
        row = pulse_row(pulse, trial, rates_hz, confirmation.value)
        row = replace(row, coil_temperature_c=self.coil_temperature_c)
        pending = PendingPulse(row, trial, int(pulse.number), row.lsl_time_s - float(pulse.delay_s))
        pending.reply_wait_is_over = confirmation is not Confirmation.NO_REPLY
        self._unpublished.append(pending)
        self._unwritten.append(pending)
        pending.polled_s = self._polling_time.elapsed_s
        pending.stepped_s = self._stepping_time.elapsed_s
        self._unjudged.append(pending)
        if row.was_sent:
            delay_s = self._measurer.expected_delay_s or pulse.delay_s
            pending.examine_at_s = pending.written_s + min(
                delay_s + _FIRST_EXAMINE_S, _URGENT_FROM_S
            )
            self._recent.append(pending)
        return pending

    def _take_reply(self, reply: Reply) -> None:
        for pending in self._recent:
            if pending.number == reply.number:
                pending.row = replace(pending.row, confirmation=reply.outcome)
                pending.reply_wait_is_over = reply.final
        if Confirmation.of(reply.outcome).is_failure:
            self._logbook.warn(f"The box reported a pulse as {reply.outcome}. See pulses.tsv.")

    def _take_notice(self, number: int, notice: Notice) -> None:
        for pending in self._recent:
            if pending.number == number:
                pending.notice = notice

    def _forget_intensities(self, since_s: float) -> None:
        """Record that the pulses since then may have had another intensity than was asked for."""
        for pending in self._recent:
            if pending.written_s > since_s and pending.trial.intensity_pct:
                pending.trial = replace(pending.trial, intensity_pct=None)
                if pending.outcome and pending.written_row:
                    self._logbook.add_late_evidence(self._measurer.row_of(pending))

    def _is_due(self, pending: PendingPulse, now_s: float) -> bool:
        """Must this row be written now, with or without its outcome?

        After a stall the row is late anyway, so its evidence gets a moment to come in.
        """
        has_had_time = (
            now_s == math.inf
            or self._stepping_time.elapsed_s > pending.stepped_s + _AFTER_A_STALL_S
        )
        return now_s >= pending.written_s + _ROW_DUE_S and has_had_time

    def _publish(self, now_s: float, polled_s: float) -> None:
        """Publish rows in order, up to the first that still waits for the box's reply."""
        while self._unpublished:
            pending = self._unpublished[0]
            is_unanswered = polled_s >= pending.polled_s + _REPLY_WITHIN_S
            if not (pending.reply_wait_is_over or is_unanswered or self._is_due(pending, now_s)):
                return
            pending.reply_wait_is_over = True
            self._published_rows.add(self._unpublished.popleft().row)

    def _examine(self, store: RowStore, now_s: float, polled_s: float) -> None:
        """Have the measurer examine each pulse whose turn it is, and schedule its next turn."""
        for pending in [pending for pending in self._unjudged if now_s >= pending.examine_at_s]:
            age_s = now_s - pending.written_s
            polled_for_s = polled_s - pending.polled_s
            is_urgent = _URGENT_FROM_S <= age_s < _ROW_DUE_S + _EXAMINE_EVERY_S
            pending.examine_at_s = now_s if is_urgent else now_s + _EXAMINE_EVERY_S
            if age_s < _URGENT_FROM_S:
                pending.examine_at_s = min(pending.examine_at_s, pending.written_s + _URGENT_FROM_S)
            try:
                self._measurer.examine(pending, self._recent, polled_for_s)
            except Exception as problem:  # the row must reach the disk all the same
                self._logbook.warn(f"A pulse's outcome could not be measured: {problem!r}.")
                pending.outcome = Outcome()
            if pending.outcome:
                self._unjudged.remove(pending)
                self._finish_pulse(store, pending)
            if now_s < math.inf:  # examining a train's pulses must not delay a row that is due
                self._write(store, time.monotonic())

    def _finish_pulse(self, store: RowStore, pending: PendingPulse) -> None:
        """Hand a judged pulse to the session, mark it in the recording, and keep late evidence."""
        row = self._measurer.row_of(pending)
        self.verdicts.append(pending)
        store.mark(row)
        if pending.mep:
            muscle = self._measurer.muscles[0]
            self._logbook.warn_while(f"muscle {muscle.name}", muscle.warning(self._measurer.config))
        self._sweeps.add(pending, list(self._recent))
        if pending.written_row and format_row(row) != format_row(pending.written_row):
            self._logbook.add_late_evidence(row)

    def _write(self, store: RowStore, now_s: float) -> None:
        """Write published rows in order, up to the first that is neither judged nor due."""
        rows = []
        while len(self._unwritten) > len(self._unpublished):
            pending = self._unwritten[0]
            if not (pending.outcome or self._is_due(pending, now_s)):
                break
            with contextlib.suppress(Exception):  # `_examine` warns of the same error
                self._measurer.measure_now(pending, self._recent)
            pending.written_row = row = self._measurer.row_of(pending)
            # The published rows that are not yet written end the list, and this is their first.
            published_unwritten = len(self._unwritten) - len(self._unpublished)
            self._published_rows.rows[-published_unwritten] = row
            self._unwritten.popleft()
            rows.append(row)
        if rows:
            store.write_rows(rows)
            self.rows_written += len(rows)
