"""The running phase error of the trials that left no artefact: catch trials, and dry runs."""

import math

import numpy as np

from eegtrigd.engine.runner import Runner
from eegtrigd.engine.state import MAIN
from eegtrigd.phase.circular import Summary, summarise
from eegtrigd.record.columns import PulseRow


class CatchScore:
    def __init__(self, runner: Runner, rows: list[PulseRow], blank_s: float) -> None:
        self.summary: Summary | None = None
        self._runner, self._rows, self._blank_s = runner, rows, blank_s
        self._rate_hz = runner.layouts[MAIN].rate_hz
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
        """Return False if the samples after it are not all there yet."""
        from eegtrigd.phase import true_phase  # it imports scipy

        tracker = self._runner.state.trackers[0]
        band_hz = (float(tracker.low_hz), float(tracker.high_hz))
        reach_s = true_phase.reach_s(band_hz)
        start_s, stop_s = row.onset - 2 * reach_s, row.onset + 2 * reach_s
        written = self._runner.samples(MAIN)
        if written < (stop_s + 0.5) * self._rate_hz:  # by then the rows that follow are known too
            return False
        for other in self._rows[max(self._next_row - 200, 0) :]:
            if other.was_sent and other.onset < row.onset:
                start_s = max(start_s, other.onset + self._blank_s)
            elif other.was_sent:
                stop_s = min(stop_s, other.onset - other.delay_ms / 1000)
        start, stop = math.ceil(start_s * self._rate_hz), math.floor(stop_s * self._rate_hz)
        if min(row.onset - start_s, stop_s - row.onset) >= reach_s:
            rows_uv = self._runner.recent(MAIN, start, stop, tracker.columns[: tracker.channels])
            trace_uv = rows_uv @ tracker.weights[: tracker.channels]
            if np.isfinite(trace_uv).all():
                at_s = row.onset - start / self._rate_hz
                phase_rad = true_phase.true_phase_at(trace_uv, self._rate_hz, band_hz, [at_s])[0]
                self._errors_rad.append(phase_rad - math.radians(row.target_phase_deg))
                self.summary = summarise(self._errors_rad)
        return True
