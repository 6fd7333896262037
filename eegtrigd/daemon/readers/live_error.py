"""Feeds the live accuracy from the engine's rings."""

import numpy as np

from eegtrigd.config.schema import Config
from eegtrigd.engine.runner import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.phase.live_accuracy import LiveAccuracy, LiveSummary

_EVERY_S = 1.0
_MOST_AT_ONCE_S = 4.0  # after a stall, older samples have left the ring


class LiveError:
    summary: LiveSummary | None
    _fed: int  # the number of the next sample

    def __init__(self, runner: LoopControl, config: Config) -> None:
        self._runner, self._band_hz = runner, config.band_hz
        self._rate_hz = runner.layouts[MAIN].rate_hz
        self._candidates = runner.candidate_reader()
        self._start_afresh()

    @property
    def warning(self) -> str | None:
        summary = self.summary  # other threads ask
        return summary.warning() if summary else None

    def step(self) -> None:
        runner = self._runner
        if runner.fits is not self._fits:
            self._start_afresh()
        stop = runner.samples(MAIN)
        if stop - self._fed < _EVERY_S * self._rate_hz:
            return
        start = max(self._fed, stop - round(_MOST_AT_ONCE_S * self._rate_hz))
        rows_uv = runner.recent(MAIN, start, stop, self._columns)
        montage_uv = np.einsum("ij,j", rows_uv, self._weights)  # on one thread, and quiet on NaN
        self._live.feed(start, montage_uv, self._candidates.read().rows)
        self._fed, self.summary = stop, self._live.summary()

    def _start_afresh(self) -> None:
        """The errors under one model say nothing of the next."""
        self._fits = self._runner.fits
        tracker = self._runner.state.trackers[0]
        self._columns = tracker.columns[: tracker.channels].copy()
        self._weights = tracker.weights[: tracker.channels].copy()
        self._live = LiveAccuracy(self._rate_hz, self._band_hz)
        self._candidates.read()
        self._fed = self._runner.samples(MAIN)
        self.summary = None
