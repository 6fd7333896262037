"""Takes turns with a device: one frame at a time, and a status request when nothing else waits."""

import typing
from collections import deque
from collections.abc import Callable

from eegtrigd.stimulators.interface import NEVER_S
from eegtrigd.stimulators.protocol import Frames, Report, StimulatorProtocol

SILENCE_S = 2
_ASK_EVERY_S = 0.2
_ASK_AGAIN_S = 0.3
_REPLY_S = 0.1  # the next frame waits this long for the reply to the last
_LONGEST_STEP_S = 0.1


class ByteLink(typing.Protocol):
    """A serial port, or a stand-in. Neither method blocks; both may raise EegtrigdError."""

    @property
    def written_at_s(self) -> float: ...
    def read(self) -> bytes: ...
    def write(self, frame: bytes) -> None: ...


class SerialPoller:
    def __init__(
        self, protocol: StimulatorProtocol, line: ByteLink, clock: Callable[[], float]
    ) -> None:
        self._protocol, self._line, self._clock = protocol, line, clock
        self._outbox: deque[bytes] = deque()
        self._free_at_s = self._asked_last_s = NEVER_S
        self._unanswered_since_s: float | None = None
        self._ordered_since_asking = False
        self._heard_awake_s = 0.0
        self._lapsed = False
        self._routine = deque(protocol.routine)
        self._menus_asked_at_s = dict.fromkeys(protocol.menus, NEVER_S)
        self._pending_status_asked_s = NEVER_S
        self.listened_at_s = clock()
        self.active_time_s = 0.0  # time that does not count this process's own stalls
        self.asked_at_s = NEVER_S  # for the latest answer, which is thus no older than this
        self.status_asked_s = NEVER_S  # the same, or earlier if a menu was last read before that
        self.is_current = False  # that answer was asked for after the last order went out

    def listen(self) -> list[Report]:
        now_s = self._clock()
        self.active_time_s += min(now_s - self.listened_at_s, _LONGEST_STEP_S)
        self.listened_at_s = now_s
        reports = self._protocol.read(self._line.read())
        if reports and self._unanswered_since_s is None:
            self._free_at_s = NEVER_S
        return reports

    def note_answer(self) -> None:
        self._heard_awake_s = self.active_time_s
        self.is_current = False
        if self._unanswered_since_s is not None:
            self.is_current = not self._ordered_since_asking
            self.asked_at_s, self._unanswered_since_s = self._unanswered_since_s, None
            self.status_asked_s, self._free_at_s = self._pending_status_asked_s, NEVER_S
            if not self._outbox:
                self._outbox += self._routine[0]
                self._routine.rotate()

    def is_silent(self) -> bool:
        return self.active_time_s - self._heard_awake_s > SILENCE_S

    def is_free(self) -> bool:
        return not self._outbox and self._clock() >= self._free_at_s

    def pop_keepalive_timeout(self) -> bool:
        """Return whether this process has left the device alone for too long, since last asked."""
        lapsed, self._lapsed = self._lapsed or self._is_lapsing(), False
        return lapsed

    def order(self, frames: Frames, at_once: bool = False) -> None:
        """Send these in place of whatever waits."""
        self._outbox = deque(frames)
        self._ordered_since_asking, self.is_current = True, False
        if at_once:
            self._write(self._outbox.popleft(), _REPLY_S)
            self._lapsed = self._lapsed and frames != self._protocol.greeting

    def speak(self, ask_now: bool) -> None:
        now_s = self._clock()
        if now_s < self._free_at_s:
            return
        if self._outbox:
            self._write(self._outbox.popleft(), _REPLY_S)
        elif ask_now or now_s >= self._asked_last_s + _ASK_EVERY_S:
            # Answers carry no number, so the next is taken to belong to the oldest request.
            if self._unanswered_since_s is None:
                self._unanswered_since_s, self._ordered_since_asking = now_s, False
                # It answers in order, so the menus' replies come before this one's.
                self._pending_status_asked_s = min(self._menus_asked_at_s.values(), default=now_s)
            self._asked_last_s = now_s
            self._write(self._protocol.status, _ASK_AGAIN_S)

    def _write(self, frame: bytes, wait_s: float) -> None:
        self._lapsed |= self._is_lapsing()
        self._free_at_s = self._clock() + wait_s
        if frame in self._menus_asked_at_s:
            self._menus_asked_at_s[frame] = self._clock()
        self._line.write(frame)

    def _is_lapsing(self) -> bool:
        return self._clock() - self._line.written_at_s > self._protocol.lapse_s
