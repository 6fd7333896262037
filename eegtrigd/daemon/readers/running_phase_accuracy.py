"""The running phase errors that `status` shows: of catch trials, and of all candidates."""

import math

import numpy as np

from eegtrigd.config.schema import Config
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.phase.circular import ErrorSummary, summarise
from eegtrigd.phase.live_accuracy import LiveAccuracy, LiveSummary
from eegtrigd.phase.true_phase import TruePhase
from eegtrigd.record.columns import PulseRow

_ROWS_KNOWN_WITHIN_S = 0.5  # every pulse's row has been published this long after the pulse
_EARLIER_ROWS = 200  # how many rows before a catch trial are searched for a pulse nearby

_EVERY_S = 1.0  # the live error is updated once this much new signal has come
_MOST_AT_ONCE_S = 4.0  # the most signal in one update: after a stall, older samples leave the ring


class CatchScore:
    """Measures the phase error of each trial that sent no pulse, once its later samples are in."""

    def __init__(self, loop: LoopControl, rows: list[PulseRow], blank_s: float) -> None:
        self.summary: ErrorSummary | None = None
        self._loop, self._rows, self._blank_s = loop, rows, blank_s
        self._rate_hz = loop.layouts[MAIN].rate_hz
        tracker = loop.state.trackers[0]
        self._true_phase = TruePhase(self._rate_hz, (float(tracker.low_hz), float(tracker.high_hz)))
        self._next_row = 0
        self._errors_rad: list[float] = []

    def step(self) -> None:
        while self._next_row < len(self._rows):
            row = self._rows[self._next_row]
            scorable = not row.was_sent and math.isfinite(row.target_phase_deg)
            if scorable and row.train_pulse == 1 and not self._score(row):
                return
            self._next_row += 1

    def _score(self, row: PulseRow) -> bool:
        """Add the trial's phase error to the summary, unless a real pulse was near.

        Return False if the samples after the trial are not all there yet.
        """
        position, reach = row.onset * self._rate_hz, self._true_phase.reach
        start, stop = math.floor(position) - reach, math.ceil(position) + reach + 1
        if self._loop.samples(MAIN) < stop + _ROWS_KNOWN_WITHIN_S * self._rate_hz:
            return False
        start_s, stop_s = start / self._rate_hz, stop / self._rate_hz
        if not any(
            other.was_sent
            and start_s - self._blank_s < other.onset < stop_s + other.delay_ms / 1000
            for other in self._rows[max(self._next_row - _EARLIER_ROWS, 0) :]
        ):
            tracker = self._loop.state.trackers[0]
            rows_uv = self._loop.recent(MAIN, start, stop, tracker.columns[: tracker.channels])
            trace_uv = np.einsum("ij,j", rows_uv, tracker.weights[: tracker.channels])
            positions = np.array([position - start])
            self._errors_rad += list(
                self._true_phase.errors_rad(trace_uv, positions, row.target_phase_deg)
            )
            summary = summarise(self._errors_rad)
            self.summary = summary if summary.count else None
        return True


class LivePhaseError:
    """Measures the phase error of the shadow scheduler's candidates, with or without pulses."""

    summary: LiveSummary | None
    _fed: int  # the number of the next sample to feed

    def __init__(self, loop: LoopControl, config: Config) -> None:
        self._loop, self._band_hz = loop, config.band_hz
        self._rate_hz = loop.layouts[MAIN].rate_hz
        self._candidates = loop.candidate_reader()
        self._reset()

    @property
    def warning(self) -> str | None:
        summary = self.summary  # read it once: another thread may replace it
        return summary.warning() if summary else None

    def step(self) -> None:
        loop = self._loop
        if loop.fits is not self._fits:
            self._reset()
        stop = loop.samples(MAIN)
        if stop - self._fed < _EVERY_S * self._rate_hz:
            return
        start = max(self._fed, stop - round(_MOST_AT_ONCE_S * self._rate_hz))
        rows_uv = loop.recent(MAIN, start, stop, self._columns)
        # Unlike a matrix product, einsum stays on one thread and does not warn of NaN.
        montage_uv = np.einsum("ij,j", rows_uv, self._weights)
        self._accuracy.feed(start, montage_uv, self._candidates.read().rows)
        self.summary = self._accuracy.summary()
        self._fed = stop

    def _reset(self) -> None:
        """Start again, since the errors under one model say nothing of the next."""
        self._fits = self._loop.fits
        tracker = self._loop.state.trackers[0]
        self._columns = tracker.columns[: tracker.channels].copy()
        self._weights = tracker.weights[: tracker.channels].copy()
        self._accuracy = LiveAccuracy(self._rate_hz, self._band_hz)
        self._candidates.read()
        self._fed = self._loop.samples(MAIN)
        self.summary = None
