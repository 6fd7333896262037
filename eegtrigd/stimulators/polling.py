"""Paces the traffic to a stimulator: one frame at a time, and status queries in between."""

import typing
from collections import deque
from collections.abc import Callable

from eegtrigd.stimulators.interface import NEVER_S
from eegtrigd.stimulators.protocol import Frames, Report, StimulatorProtocol

SILENCE_S = 2  # a device that gives no status for this long is lost
_ASK_EVERY_S = 0.2  # the usual time between status queries
_ASK_AGAIN_S = 0.3  # the next frame waits up to this long for the answer to a status query
_REPLY_S = 0.1  # the next frame waits up to this long for the reply to any other frame
_LONGEST_STEP_S = 0.1  # time between two reads beyond this counts as a stall of this process


class ByteLink(typing.Protocol):
    """A serial port, real or simulated. Neither method blocks; both may raise EegtrigdError."""

    @property
    def written_at_s(self) -> float: ...
    def read(self) -> bytes: ...
    def write(self, frame: bytes) -> None: ...


class SerialPoller:
    """Sends a driver's orders and regular status queries, and tracks how old the answers are.

    An order is a group of frames from the driver, such as those that set or enable the device. An
    answer is a status message. Names that end in `_active_s` are on the clock `active_time_s`.
    """

    def __init__(
        self, protocol: StimulatorProtocol, line: ByteLink, clock: Callable[[], float]
    ) -> None:
        self._protocol, self._line, self._clock = protocol, line, clock
        self._send_queue: deque[bytes] = deque()
        self._free_at_s = NEVER_S  # the next frame may be written from then on
        self._last_query_at_s = NEVER_S  # when the latest status query was sent
        self._unanswered_since_s: float | None = None  # when the oldest open status query was sent
        self._ordered_since_asking = False  # whether an order was given after that query
        self._answered_active_s = 0.0  # when the latest status arrived
        self._timed_out = False  # whether a write has come later than the keep-alive allows
        self._routine = deque(protocol.routine)
        self._menu_query_at_s = dict.fromkeys(protocol.menus, NEVER_S)  # when each was last sent
        self._pending_oldest_query_at_s = NEVER_S  # `oldest_query_at_s`, once the answer comes
        self.read_at_s = clock()  # when the port was last read
        self.active_time_s = 0.0  # a clock that does not count this process's own stalls
        # When the latest answered status query was sent. The answer is no older than this.
        self.status_query_at_s = NEVER_S
        # The earliest of `status_query_at_s` and the times at which each menu was last asked for
        # before it. The device counts as ready for at most CONFIRMATION_LASTS_S after this time.
        self.oldest_query_at_s = NEVER_S
        self.is_current = False  # whether the latest status was asked for after the latest order

    def read_reports(self) -> list[Report]:
        """Return the messages that have arrived since the last call. Advance the active time."""
        now_s = self._clock()
        self.active_time_s += min(now_s - self.read_at_s, _LONGEST_STEP_S)
        self.read_at_s = now_s
        reports = self._protocol.read(self._line.read())
        if reports and self._unanswered_since_s is None:
            self._free_at_s = NEVER_S  # the reply has come, so the next frame need not wait
        return reports

    def note_answer(self) -> None:
        """Record that a status has arrived, and queue the next routine frames if nothing waits.

        A status for which no query was open ends a silence, but does not renew the query times.
        """
        self._answered_active_s = self.active_time_s
        self.is_current = False
        if self._unanswered_since_s is not None:
            self.is_current = not self._ordered_since_asking
            self.status_query_at_s = self._unanswered_since_s
            self._unanswered_since_s = None
            self.oldest_query_at_s = self._pending_oldest_query_at_s
            self._free_at_s = NEVER_S
            if not self._send_queue:
                self._send_queue += self._routine[0]
                self._routine.rotate()

    def is_silent(self) -> bool:
        """Return whether no status has arrived for SILENCE_S of active time."""
        return self.active_time_s - self._answered_active_s > SILENCE_S

    def is_free(self) -> bool:
        """Return whether no frame is queued, and the wait for the last frame's reply is over."""
        return not self._send_queue and self._clock() >= self._free_at_s

    def pop_keep_alive_timeout(self) -> bool:
        """Return whether the device went too long without a frame, since the last call."""
        timed_out = self._timed_out or self._is_keep_alive_overdue()
        self._timed_out = False
        return timed_out

    def order(self, frames: Frames, at_once: bool = False) -> None:
        """Queue these frames in place of any that wait. With `at_once`, write the first now."""
        self._send_queue = deque(frames)
        self._ordered_since_asking = True
        self.is_current = False
        if at_once:
            self._write(self._send_queue.popleft(), _REPLY_S)
            if frames == self._protocol.greeting:  # a greeting takes control again
                self._timed_out = False

    def send_next(self, ask_now: bool) -> None:
        """Write the next queued frame, or else a status query if that is due or `ask_now` is set.

        Nothing is written while the reply to the last frame is still awaited.
        """
        now_s = self._clock()
        if now_s < self._free_at_s:
            return
        if self._send_queue:
            self._write(self._send_queue.popleft(), _REPLY_S)
        elif ask_now or now_s >= self._last_query_at_s + _ASK_EVERY_S:
            # Answers carry no number, so the next answer is assigned to the oldest open query.
            if self._unanswered_since_s is None:
                self._unanswered_since_s = now_s
                self._ordered_since_asking = False
                # The device answers in order, so the menus' replies come before this status.
                self._pending_oldest_query_at_s = min(self._menu_query_at_s.values(), default=now_s)
            self._last_query_at_s = now_s
            self._write(self._protocol.status, _ASK_AGAIN_S)

    def _write(self, frame: bytes, wait_s: float) -> None:
        """Write a frame, and hold the next frame back for up to `wait_s`."""
        self._timed_out |= self._is_keep_alive_overdue()
        self._free_at_s = self._clock() + wait_s
        if frame in self._menu_query_at_s:
            self._menu_query_at_s[frame] = self._clock()
        self._line.write(frame)

    def _is_keep_alive_overdue(self) -> bool:
        return self._clock() - self._line.written_at_s > self._protocol.keep_alive_timeout_s
