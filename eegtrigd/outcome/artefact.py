"""Finding a pulse in the signal, for the daemon and the report alike."""

import re
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.outcome.eeg_scan import scan_eeg
from eegtrigd.outcome.search import AFTER_S, BEFORE_S, SEARCH_S, UNKNOWN, Evidence, search
from eegtrigd.outcome.trigger_scan import scan_trigger

__all__ = [
    "AFTER_S",
    "BEFORE_S",
    "SEARCH_S",
    "UNKNOWN",
    "Evidence",
    "artefact_columns",
    "find_artefact",
    "find_trigger",
]

_MOST_CHANNELS = 16
_NOT_EEG = re.compile(r"e[mock]g|trig|stat|^sti|mark|count|^acc|^gyr|aux", re.IGNORECASE)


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
        _spread(sorted(montage), _MOST_CHANNELS) + _spread(others, _MOST_CHANNELS - len(montage))
    )


def _spread(columns: list[int], most: int) -> list[int]:
    count = min(len(columns), most)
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
