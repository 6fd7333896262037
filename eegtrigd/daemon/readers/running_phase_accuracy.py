"""The running phase errors that `status` shows: of catch trials, and of all candidates."""

import math

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.rhythm import labels_of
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

    def __init__(
        self, loop: LoopControl, config: Config, rows: list[PulseRow], blank_s: float
    ) -> None:
        self.summary: ErrorSummary | None = None
        self._loop, self._rows, self._blank_s = loop, rows, blank_s
        self._rate_hz = loop.layouts[MAIN].rate_hz
        self._aimed_rhythms = config.aimed_rhythms()
        self._true_phases = [TruePhase(self._rate_hz, one.band_hz) for one in config.all_rhythms()]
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
        rhythm = self._aimed_rhythms[row.block, row.condition]
        position, reach = row.onset * self._rate_hz, self._true_phases[rhythm].reach
        start, stop = math.floor(position) - reach, math.ceil(position) + reach + 1
        if self._loop.samples(MAIN) < stop + _ROWS_KNOWN_WITHIN_S * self._rate_hz:
            return False
        start_s, stop_s = start / self._rate_hz, stop / self._rate_hz
        if not any(
            other.was_sent
            and start_s - self._blank_s < other.onset < stop_s + other.delay_ms / 1000
            for other in self._rows[max(self._next_row - _EARLIER_ROWS, 0) :]
        ):
            trace_uv = _montage_uv(self._loop, rhythm, start, stop)
            positions = np.array([position - start])
            self._errors_rad += list(
                self._true_phases[rhythm].errors_rad(trace_uv, positions, row.target_phase_deg)
            )
            summary = summarise(self._errors_rad)
            self.summary = summary if summary.count else None
        return True


class LivePhaseError:
    """Measures the phase error of the shadow schedulers' candidates, with or without pulses."""

    # For each rhythm that is aimed at, by its tracker. It is replaced whole, for other threads.
    summaries: dict[int, LiveSummary | None]
    _fed: int  # the number of the next sample to feed

    def __init__(self, loop: LoopControl, config: Config) -> None:
        self._loop, self._rhythms = loop, config.all_rhythms()
        self.labels = labels_of(self._rhythms)  # by tracker
        self._rate_hz = loop.layouts[MAIN].rate_hz
        self._candidates = loop.candidate_reader()
        self._reset()

    @property
    def warning(self) -> str | None:
        summaries = self.summaries
        warnings = [
            f"{self.labels[rhythm]}: {text}" if len(summaries) > 1 else text
            for rhythm, summary in summaries.items()
            if summary and (text := summary.warning())
        ]
        return " ".join(warnings) or None

    def step(self) -> None:
        loop = self._loop
        if loop.fits is not self._fits:
            self._reset()
        stop = loop.samples(MAIN)
        if stop - self._fed < _EVERY_S * self._rate_hz:
            return
        start = max(self._fed, stop - round(_MOST_AT_ONCE_S * self._rate_hz))
        candidates = self._candidates.read().rows
        for rhythm, accuracy in self._accuracies.items():
            own = candidates[candidates["rhythm"] == rhythm]
            accuracy.feed(start, _montage_uv(loop, rhythm, start, stop), own)
        self.summaries = {rhythm: each.summary() for rhythm, each in self._accuracies.items()}
        self._fed = stop

    def _reset(self) -> None:
        """Start again, since the errors under one model say nothing of the next."""
        self._fits = self._loop.fits
        self._accuracies = {
            rhythm: LiveAccuracy(self._rate_hz, self._rhythms[rhythm].band_hz)
            for rhythm in self._loop.aimed_rhythms()
        }
        self._candidates.read()
        self._fed = self._loop.samples(MAIN)
        self.summaries = dict.fromkeys(self._accuracies)


def _montage_uv(loop: LoopControl, rhythm: int, start: int, stop: int) -> Floats:
    columns, weights = loop.montage_of(rhythm)
    # Unlike a matrix product, einsum stays on one thread and does not warn of NaN.
    montage_uv: Floats = np.einsum("ij,j", loop.recent(MAIN, start, stop, columns), weights)
    return montage_uv
