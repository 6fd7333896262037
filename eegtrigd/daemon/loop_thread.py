"""Runs the compiled loop in a real-time thread."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from eegtrigd.compiled.kernels import field_views
from eegtrigd.compiled.ring import read_counter, waiter_for, write_counter
from eegtrigd.config.schema import Config
from eegtrigd.daemon import realtime_scheduling
from eegtrigd.engine.control import Layout, LoopControl
from eegtrigd.engine.loop import run_loop
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.errors import LoopStuckError

_WAIT_S = 0.0005  # between two checks of the loop
_PULSE_IS_NEAR_S = 0.004  # Python threads sleep through a pulse that is due sooner than this
# The loop is stuck after this many waits. A time limit would also run out if the whole process had
# been suspended.
_MAX_WAITS = 4000


class LiveLoop(LoopControl):
    """Starts and stops the loop's thread, and waits for it to carry out each command."""

    def __init__(
        self,
        config: Config,
        layouts: Sequence[Layout],
        fits: Sequence[RhythmFit] | None,
        warn: Callable[[str], None],
    ) -> None:
        super().__init__(config, layouts, fits)
        self.loop.spin_s = config.realtime.spin_ms / 1000
        self._cpu = realtime_scheduling.cpu_for(config.realtime)
        self._priority = config.realtime.priority
        self._warn = warn
        self._should_run = False  # from `start` to `stop`, even if a fault has ended the thread
        self._wait_for_pulses = waiter_for(self._pulse_count)
        self._plan = field_views(self.state.next)  # the engine's next planned pulse
        self._limits = field_views(self.state.guard.limits)
        self._thread: threading.Thread | None = None
        realtime_scheduling.touch_pages(
            self.loop, self.memory_in_use(), *(array for ring in self.rings for array in ring)
        )

    def start(self) -> None:
        self._should_run = True
        write_counter(self._mailbox.stop_requested, 0)
        self._thread = threading.Thread(target=self._run, name="loop", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop the loop, and return once its thread has ended: disarmed, and with the line low."""
        self._should_run = False
        write_counter(self._mailbox.stop_requested, 1)
        self._wait_until(lambda: not self.running)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the loop for the length of a `with` block. The loop comes back disarmed."""
        should_restart = self._should_run
        self.stop()
        try:
            yield
        finally:
            if should_restart:
                self.start()

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    @property
    def rounds(self) -> int:
        return int(self.loop.rounds)

    def wait_for_pulses(self, seen: int, timeout_s: float) -> None:
        """Sleep until there are more than `seen` pulse records, or the timeout ends.

        The sleep lasts at least 10 ms.
        """
        next_allowed_s = float(self._engine.trial_ended_s + self._limits.min_interval_s)
        cannot_fire = time.monotonic() + timeout_s < next_allowed_s and not self._plan.train_pulse
        if cannot_fire and self.pulse_records == seen:  # no pulse can come, so do not poll
            time.sleep(timeout_s)
        else:
            self._wait_for_pulses(seen, timeout_s)
        self.sleep_through_next_pulse()

    def sleep_through_next_pulse(self) -> None:
        """Sleep until an imminent pulse is out, since Linux may need a core to pass it on."""
        if 0 < (left_s := float(self._plan.due_s) - time.monotonic()) < _PULSE_IS_NEAR_S:
            time.sleep(left_s + _WAIT_S)

    def sleep_through_next_target(self, within_s: float) -> None:
        """Sleep past the target if that is due so soon, since a pulse may yet be planned for it."""
        if 0 < (left_s := float(self._engine.crossing_s) - time.monotonic()) < within_s:
            time.sleep(left_s + _PULSE_IS_NEAR_S)

    def flag_disarm(self, disarms: int) -> None:
        """Flag a disarm, and return once any write that had already passed the guard is over."""
        super().flag_disarm(disarms)
        self._wait_until(lambda: not read_counter(self._mailbox.writing))

    def flag_gate(self, gate: int, open_until_s: float) -> None:
        """Flag the gate's time, and return once any write that had passed the guard is over."""
        super().flag_gate(gate, open_until_s)
        self._wait_until(lambda: not read_counter(self._mailbox.writing))

    def _await_command(self) -> None:
        """Wait for the loop to carry out the command.

        If it is not running, do so in this thread.
        """
        mailbox = self._mailbox
        self._wait_until(
            lambda: read_counter(mailbox.done) == mailbox.posted[0] or not self.running
        )
        if not self.running:
            super()._await_command()

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        """Wait for a condition. If the loop is stuck, flag it to disarm and exit, and raise."""
        for _ in range(_MAX_WAITS):
            if is_done():
                return
            time.sleep(_WAIT_S)
        write_counter(self._mailbox.stop_requested, 1)  # so the loop cannot obey the command late
        super().flag_disarm(-1)
        raise LoopStuckError("The loop does not respond. Disarm the stimulator.")

    def _run(self) -> None:
        for problem in realtime_scheduling.lock_memory():
            self._warn(problem)
        for problem in realtime_scheduling.schedule_this_thread(self._cpu, self._priority):
            self._warn(problem)
        run_loop(self.loop, self.state, self.rings[0], self.rings[-1], math.inf)
