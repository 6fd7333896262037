"""Looks for each pulse's trace where the config says: in the EEG, or on a trigger channel."""

import math
from collections.abc import Iterable, Sequence

from eegtrigd.config.electrodes import find_channel, matching_channels
from eegtrigd.config.schema import Config
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome import artefact
from eegtrigd.outcome.pulse import Signal, find_in
from eegtrigd.outcome.search import UNKNOWN, Evidence

_NEIGHBOURS_S = 1.0


class StimulusFinder:
    def __init__(self, config: Config, signals: Sequence[Signal], montage: Iterable[str]) -> None:
        if name := config.delivery.trigger_channel:
            self.stream, column = find_in(signals, name)
            self._columns, self._find = [column], artefact.find_trigger
        else:
            labels = signals[MAIN].labels
            body = [name for gate in (config.emg, config.eog) if gate for name in gate.channels]
            self.stream, self._find = MAIN, artefact.find_artefact
            self._columns = artefact.artefact_columns(
                labels,
                [find_channel(name, labels) for name in montage],
                [column for name in body for column in matching_channels(name, labels)],
            )
        self._signal = signals[self.stream]
        self.rate_hz = self._signal.rate_hz

    def after(
        self, write_s: float, writes_s: Iterable[float], expected_delay_s: float | None
    ) -> Evidence:
        """Return what follows one write, given all that were sent. Times are in its `stream`."""
        if not math.isfinite(write_s):
            return UNKNOWN
        start = max(math.floor((write_s - artefact.BEFORE_S) * self.rate_hz), 0)
        stop = math.ceil((write_s + artefact.AFTER_S) * self.rate_hz)
        own = write_s * self.rate_hz - start
        others = [
            at_s * self.rate_hz - start for at_s in writes_s if abs(at_s - write_s) < _NEIGHBOURS_S
        ]
        return self._find(
            self._signal.read(start, stop, self._columns),
            self.rate_hz,
            own,
            [at for at in others if at < own],
            expected_delay_s,
            [at for at in others if at > own],
        )
