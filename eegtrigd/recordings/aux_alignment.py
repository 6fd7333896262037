"""Aligns an auxiliary stream, such as a second amplifier's EMG, with the main recording."""

import math

import numpy as np

from eegtrigd.recordings.recording import Recording
from eegtrigd.sources.stamps import SampleTimes


class _Aligned(Recording):
    """An auxiliary recording that keeps in step with the main one across the gaps of both.

    Where the main stream has a gap, the auxiliary samples are left out. Where the auxiliary stream
    has a gap, its samples are NaN.
    """

    def __init__(self, aux: Recording, own: SampleTimes, main: SampleTimes, main_hz: float) -> None:
        self._aux, self._own, self._main = aux, own, main
        self._step = own.period_s / main.period_s  # one own period, in main samples
        own_start_s, main_start_s = own.time_s(np.zeros(1)), main.time_s(np.zeros(1))
        # `start` is the position of the first own sample, counted in the main stream's samples.
        if own_start_s < main_start_s:
            self.start = float((own_start_s - main_start_s)[0] / main.period_s)
        else:
            sample, exists = main.nearest(own_start_s)
            fraction = exists * (own_start_s - main.time_s(sample)) / main.period_s
            self.start = float((sample + fraction)[0])
        samples = max(1, math.ceil((main.samples - self.start) / self._step - 0.01))
        # Two amplifiers drift apart, so the rate is stated on the main amplifier's clock.
        super().__init__(aux.labels, main_hz / self._step, samples)
        self.units = aux.units
        self.gaps = [
            (math.ceil((sample - self.start) / self._step - 0.01), lost_s)
            for sample, lost_s in main.gaps
            if sample > self.start
        ]

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        positions = self.start + (np.arange(start, stop) + 0.001) * self._step
        samples, exists = self._own.nearest(self._main.time_s(positions))
        values = np.full((stop - start, len(columns)), np.nan)
        rows = np.flatnonzero(exists)
        # Read each run of nearly consecutive samples in one piece.
        for run in np.split(rows, np.flatnonzero(np.abs(np.diff(samples[rows])) > 2) + 1):
            if run.size:
                first, last = samples[run].min(), samples[run].max()
                piece = self._aux.read(first, last + 1, columns.tolist())
                values[run] = piece[samples[run] - first]
        return values


def attach_aux(main: Recording, times: SampleTimes, aux: Recording, aux_times: SampleTimes) -> None:
    """Give a recording its second stream, in step with it across the gaps of both."""
    main.aux = aligned = _Aligned(aux, aux_times, times, main.rate_hz)
    main.aux_start_s = aligned.start / main.rate_hz
    main.warnings += [f"The auxiliary stream: {warning}" for warning in aux.warnings]
    if aux_times.gaps:
        lost_s = sum(seconds for _, seconds in aux_times.gaps)
        main.warnings.append(
            f"The auxiliary stream lacks {lost_s:.3g} s, during which its gates hold pulses."
        )
