"""Keeps the latest MEP of each muscle as a sweep, with the one before and the running mean."""

import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from eegtrigd.client import MuscleSweep, Sweeps
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.daemon.json_values import finite_or_none, listed
from eegtrigd.daemon.readers.delivery_and_mep import OutcomeMeasurer, PendingPulse
from eegtrigd.outcome.mep import SWEEP_AFTER_MS, SWEEP_BEFORE_MS
from eegtrigd.outcome.mep_timing import Muscle, Response
from eegtrigd.record.columns import NOT_REJECTED
from eegtrigd.session.io_interfaces import Logbook
from eegtrigd.session.snapshot import BlockSnapshot

_STEP_MS = 0.5  # between the points of a sweep
_IDLE_S = 0.05  # the longest wait for a pulse, so that the thread can be stopped
_SAMPLES_WITHIN_S = 0.3  # the longest wait for a further muscle's samples
_RETRY_S = 0.02
_REST_OVER_WORK = 2  # after measuring a muscle, the thread leaves the GIL alone this much longer


@dataclass
class _MuscleHistory:
    """One muscle's last sweep, and the sums of those that count towards its running mean."""

    last_uv: Floats | None = None
    count: int = 0
    sum_uv: Floats | float = 0.0
    sum_of_sizes_uv: float = 0.0


class SweepLog:
    """Measures the further muscles after each trial, and publishes the sweeps of all muscles.

    The first muscle has been measured for the pulse's row. The others are measured in the thread
    that calls `step`, so that they delay no row. If pulses come too fast, some are passed over.
    """

    def __init__(
        self,
        measurer: OutcomeMeasurer,
        logbook: Logbook,
        current_block: Callable[[], BlockSnapshot | None],
    ) -> None:
        self._measurer, self._logbook, self._current_block = measurer, logbook, current_block
        self._jobs: queue.SimpleQueue[tuple[PendingPulse, list[PendingPulse]]] = queue.SimpleQueue()
        self._histories = [_MuscleHistory() for _ in measurer.muscles]
        self._series: Hashable = None  # what the pulses of the running mean have in common
        self._first_trial = 0  # of the block's run or the spot that the latest pulse belongs to
        self._latest: Sweeps | None = None
        self._published = threading.Condition()

    def add(self, pending: PendingPulse, recent: list[PendingPulse]) -> None:
        """Queue a judged pulse. Only a trial's last pulse gets sweeps."""
        row = pending.row
        if self._histories and row.was_sent and row.train_pulse == pending.trial.train_pulses:
            self._jobs.put((pending, recent))
        else:
            pending.response = None

    def wait_for(self, after: int, timeout_s: float) -> Sweeps | None:
        """Return the latest sweeps once they are of a later trial than `after`, or else None."""
        with self._published:
            is_new = self._published.wait_for(
                lambda: self._latest and self._latest["trial"] > after, timeout_s
            )
            return self._latest if is_new else None

    def step(self) -> None:
        with contextlib.suppress(queue.Empty):
            pending, recent = self._jobs.get(timeout=_IDLE_S)
            first, pending.response = pending.response, None  # the pulse is kept for a while
            if self._jobs.empty():
                others = self._measurer.muscles[1:]
                responses = [first and self._measure(each, pending, recent) for each in others]
                self._publish(pending, [first, *responses])

    def _measure(
        self, muscle: Muscle, pending: PendingPulse, recent: list[PendingPulse]
    ) -> Response:
        deadline_s, response = time.monotonic() + _SAMPLES_WITHIN_S, None
        while response is None:
            start_s = time.monotonic()
            response = self._measurer.response_of(
                muscle, pending, recent, may_wait=start_s < deadline_s
            )
            time.sleep(_REST_OVER_WORK * (time.monotonic() - start_s) if response else _RETRY_S)
        self._logbook.warn_while(f"muscle {muscle.name}", muscle.warning(self._measurer.config))
        return response

    def _publish(self, pending: PendingPulse, responses: list[Response | None]) -> None:
        config, row = self._measurer.config, pending.row
        assert config.emg
        window_ms, block = config.emg.mep_window_ms, config.block_named(row.block)
        current = self._current_block()
        if current and current.name == row.block and current.first_trial <= row.trial:
            self._first_trial = current.first_trial
        # In a hot spot search, each spot has a mean for each intensity.
        series = (row.block, self._first_trial, window_ms, block.hotspot and pending.intensity_pct)
        if series != self._series:
            self._series = series
            self._histories = [_MuscleHistory(each.last_uv) for each in self._histories]
        times_ms = np.arange(-SWEEP_BEFORE_MS, window_ms[1] + SWEEP_AFTER_MS, _STEP_MS)
        muscles = zip(self._measurer.muscles, responses, self._histories, strict=True)
        sweeps = Sweeps(
            trial=row.trial,
            lsl_time_s=row.lsl_time_s,
            intensity_pct_mso=pending.intensity_pct,
            time_ms=times_ms.tolist(),
            window_ms=list(window_ms),
            criterion_uv=(block.threshold or ThresholdHunt()).mep_criterion_uv(),
            muscles=[self._sweep(pending, times_ms, *each) for each in muscles],
        )
        with self._published:
            self._latest = sweeps
            self._published.notify_all()

    def _sweep(
        self,
        pending: PendingPulse,
        times_ms: Floats,
        muscle: Muscle,
        response: Response | None,
        history: _MuscleHistory,
    ) -> MuscleSweep:
        """Return one muscle's sweep, and add it to the muscle's history."""
        mep = response.mep if response else None
        rejected = self._measurer.mep_rejected_cell(mep, pending)
        sweep_uv = np.full(times_ms.size, np.nan)
        if response and response.clean_uv.size:
            rows = response.stimulus_at + times_ms * muscle.rate_hz / 1000
            known = np.arange(response.clean_uv.size)
            sweep_uv = np.interp(rows, known, response.clean_uv, left=np.nan, right=np.nan)
        previous_uv, history.last_uv = history.last_uv, sweep_uv
        if mep and rejected == NOT_REJECTED:
            history.count += 1
            history.sum_uv = history.sum_uv + sweep_uv
            history.sum_of_sizes_uv += mep.size_uv
        count = history.count
        return MuscleSweep(
            name=muscle.name,
            mep_uv=finite_or_none(mep.size_uv if mep else math.nan),
            latency_ms=finite_or_none(mep.latency_ms if mep else math.nan),
            rejected=None if rejected == NOT_REJECTED else rejected,
            sweep_uv=listed(sweep_uv, 1),
            previous_uv=[] if previous_uv is None else listed(previous_uv, 1),
            mean_uv=listed(history.sum_uv / count, 1) if count else [],
            mean_mep_uv=history.sum_of_sizes_uv / count if count else None,
            mean_count=count,
        )
