"""The thread that runs the compiled loop on the machine's own time."""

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

_WAIT_S = 0.0005
_CLEAR_S = 0.004
_MAX_WAITS = 4000  # waits are counted, not time: this process may have been stopped as a whole


class LiveLoop(LoopControl):
    def __init__(
        self,
        config: Config,
        layouts: Sequence[Layout],
        fits: Sequence[RhythmFit] | None,
        warn: Callable[[str], None],
    ) -> None:
        super().__init__(config, layouts, fits)
        self.loop.spin_s = config.realtime.spin_ms / 1000
        self._cpu, self._priority = (
            realtime_scheduling.cpu_for(config.realtime),
            config.realtime.priority,
        )
        self._warn, self._is_wanted = warn, False
        self._wait_for_pulses, self._plan = (
            waiter_for(self._pulse_count),
            field_views(self.state.next),
        )
        self._limits = field_views(self.state.guard.limits)
        self._thread: threading.Thread | None = None
        realtime_scheduling.touch_pages(
            self.loop, self.state, *(part for ring in self.rings for part in ring)
        )

    def start(self) -> None:
        self._is_wanted = True
        write_counter(self._mailbox.leave, 0)
        self._thread = threading.Thread(target=self._run, name="loop", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Return once the loop has left: disarmed, and with the line low."""
        self._is_wanted = False
        write_counter(self._mailbox.leave, 1)
        self._wait_until(lambda: not self.running)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the loop for a moment. It comes back disarmed."""
        was_wanted = self._is_wanted
        self.stop()
        try:
            yield
        finally:
            if was_wanted:
                self.start()

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    @property
    def rounds(self) -> int:
        return int(self.loop.rounds)

    def wait_for_pulses(self, seen: int, timeout_s: float) -> None:
        """Sleep for 10 ms, and on until there are more pulse records than that."""
        free_s = float(self._engine.trial_ended_s + self._limits.min_interval_s)
        is_barred = time.monotonic() + timeout_s < free_s and not self._plan.train_pulse
        if is_barred and self.pulse_records == seen:  # no need to look meanwhile
            time.sleep(timeout_s)
        else:
            self._wait_for_pulses(seen, timeout_s)
        self.sleep_through_next_pulse()

    def sleep_through_next_pulse(self) -> None:
        """Let a pulse that is near go first: the kernel may need a core to pass it on."""
        if 0 < (left_s := float(self._plan.due_s) - time.monotonic()) < _CLEAR_S:
            time.sleep(left_s + _WAIT_S)

    def flag_disarm(self, disarms: int) -> None:
        """Return once a write that had already passed the guard is over."""
        super().flag_disarm(disarms)
        self._wait_until(lambda: not read_counter(self._mailbox.writing))

    def _await_command(self) -> None:
        mailbox = self._mailbox
        self._wait_until(
            lambda: read_counter(mailbox.done) == mailbox.posted[0] or not self.running
        )
        if not self.running:
            super()._await_command()

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        for _ in range(_MAX_WAITS):
            if is_done():
                return
            time.sleep(_WAIT_S)
        write_counter(self._mailbox.leave, 1)  # so that it never takes the command after all
        super().flag_disarm(-1)
        raise LoopStuckError("The loop does not respond. Disarm the stimulator.")

    def _run(self) -> None:
        for problem in realtime_scheduling.lock_memory():
            self._warn(problem)
        for problem in realtime_scheduling.schedule_this_thread(self._cpu, self._priority):
            self._warn(problem)
        run_loop(self.loop, self.state, self.rings[0], self.rings[-1], math.inf)
