"""Finds each pulse in the signal: by its artefact in the EEG, or on a trigger channel."""

import math
import re
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.electrodes import find_channel, matching_channels
from eegtrigd.config.schema import Config
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.artefact_search import AFTER_S, BEFORE_S, UNKNOWN, Evidence, search
from eegtrigd.outcome.eeg_artefact import scan_eeg
from eegtrigd.outcome.signal_interface import Signal, find_in
from eegtrigd.outcome.trigger_channel import scan_trigger

_MAX_CHANNELS = 16  # no more are searched for the artefact
# The labels of channels that are not EEG: EMG, EOG, ECG, triggers, counters, motion sensors.
_NOT_EEG = re.compile(r"e[mock]g|trig|stat|^sti|mark|count|^acc|^gyr|aux", re.IGNORECASE)
_NEIGHBOURS_S = 1.0  # writes this close to a pulse's own are taken into account in its search


def artefact_columns(
    labels: Sequence[str], montage_columns: Iterable[int], excluded_columns: Iterable[int] = ()
) -> list[int]:
    """Return the columns to search: the montage's, and others spread over the rest.

    `excluded_columns` are those known not to be EEG, such as the muscles'.
    """
    montage = {int(column) for column in montage_columns}
    taken = montage | set(excluded_columns)
    others = [
        column
        for column, label in enumerate(labels)
        if column not in taken and not _NOT_EEG.search(label)
    ]
    return sorted(
        _spread(sorted(montage), _MAX_CHANNELS) + _spread(others, _MAX_CHANNELS - len(montage))
    )


def _spread(columns: list[int], max_count: int) -> list[int]:
    """Return up to `max_count` of the columns, evenly spaced."""
    count = min(len(columns), max_count)
    return [columns[index * len(columns) // count] for index in range(count)]


def find_artefact(
    data_uv: Floats,
    rate_hz: float,
    write_at: float,
    earlier_writes: Iterable[float] = (),
    expected_delay_s: float | None = None,
    later_writes: Iterable[float] = (),
) -> Evidence:
    """Find the TMS artefact of the write at the fractional row `write_at` of (samples, channels).

    The data should begin `BEFORE_S` before the write, and have NaN where samples were lost. They
    may end anywhere: once the answer is found or absent, more data do not change it.
    `earlier_writes` should reach back `SEARCH_S` before the data, as negative rows.
    `expected_delay_s` only serves to tell apart the artefacts of writes that are close together.
    """
    data_uv = np.asarray(data_uv)
    if data_uv.ndim != 2:
        raise ValueError(f"data_uv must be (samples, channels), not of shape {data_uv.shape}")
    if data_uv.dtype.kind != "f":
        data_uv = data_uv.astype(float)
    scan = partial(scan_eeg, data_uv, rate_hz)
    return search(scan, rate_hz, write_at, [*earlier_writes, *later_writes], expected_delay_s)


def find_trigger(
    data_uv: Floats,
    rate_hz: float,
    write_at: float,
    earlier_writes: Iterable[float] = (),
    expected_delay_s: float | None = None,
    later_writes: Iterable[float] = (),
) -> Evidence:
    """As `find_artefact`, for the stimulator's trigger output in (samples,) or (samples, 1)."""
    scan = partial(scan_trigger, np.reshape(data_uv, len(data_uv)), rate_hz)
    return search(scan, rate_hz, write_at, [*earlier_writes, *later_writes], expected_delay_s)


class StimulusFinder:
    """Searches a session's signals for its pulses, on the trigger channel or else in the EEG."""

    def __init__(self, config: Config, signals: Sequence[Signal], montage: Iterable[str]) -> None:
        if name := config.delivery.trigger_channel:
            self.stream, column = find_in(signals, name)
            self._columns = [column]
            self._find = find_trigger
        else:
            labels = signals[MAIN].labels
            body_channels = [
                name for gate in (config.emg, config.eog) if gate for name in gate.channels
            ]
            self.stream = MAIN
            self._find = find_artefact
            self._columns = artefact_columns(
                labels,
                [find_channel(name, labels) for name in montage],
                [column for name in body_channels for column in matching_channels(name, labels)],
            )
        self._signal = signals[self.stream]
        self.rate_hz = self._signal.rate_hz

    def after(
        self, trigger_time_s: float, writes_s: Iterable[float], expected_delay_s: float | None
    ) -> Evidence:
        """Return the evidence of a stimulus after the write at `trigger_time_s`.

        `writes_s` are all the writes that were sent. Times are in the seconds of `self.stream`.
        """
        if not math.isfinite(trigger_time_s):
            return UNKNOWN
        start = max(math.floor((trigger_time_s - BEFORE_S) * self.rate_hz), 0)
        stop = math.ceil((trigger_time_s + AFTER_S) * self.rate_hz)
        own = trigger_time_s * self.rate_hz - start
        others = [
            at_s * self.rate_hz - start
            for at_s in writes_s
            if abs(at_s - trigger_time_s) < _NEIGHBOURS_S
        ]
        return self._find(
            self._signal.read(start, stop, self._columns),
            self.rate_hz,
            own,
            [at for at in others if at < own],
            expected_delay_s,
            [at for at in others if at > own],
        )
