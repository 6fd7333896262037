"""Corrects a file's labels and units, from the config and from the size of its values."""

from collections.abc import Sequence

import numpy as np

from eegtrigd.config.electrodes import matching_channels
from eegtrigd.config.stream import Stream
from eegtrigd.recordings.recording import Recording
from eegtrigd.sources.channels import (
    MICROVOLTS,
    MICROVOLTS_IN,
    eeg_size_uv,
    missing_factor,
    size_problem,
    unit_name,
)
from eegtrigd.sources.suitability import columns_of, sockets_among

_SAMPLED_SECONDS = 9  # the unit is judged on this many seconds, spread over the recording
_ENOUGH_CHANNELS = 32  # and on this many channels at most, if none is wanted by name


def rename_if_needed(
    labels: list[str], stream: Stream, wanted: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return the labels to use, and any warnings.

    `stream.labels` may describe another amplifier, so it is used only if the file's own labels do
    not identify the wanted channels.
    """
    are_found = all(len(matching_channels(name, labels)) == 1 for name in wanted)
    if not stream.labels or (are_found and not sockets_among(wanted, labels)):
        return labels, []
    if len(stream.labels) != len(labels):
        return labels, [
            f"stream.labels was not used: it has {len(stream.labels)} names, and the file has "
            f"{len(labels)} channels. Name every channel in order, trigger channels too."
        ]
    return list(stream.labels), ["The file's channels were renamed as stream.labels says."]


def override_unit(recordings: Sequence[Recording], unit: str, wanted: Sequence[str]) -> bool:
    """Read the montage's channels, and all that state the same unit, in `unit`.

    Return whether that was done. A live config may be about a stream that has another unit than the
    file, so nothing changes if values that could be EEG would no longer be. The first of
    `recordings` is the main one.
    """
    main, columns = recordings[0], _judged_columns(recordings[0], wanted)
    was_plausible = missing_factor(_size_uv(main, columns)) == 1
    stated = [(recording.scales_to_uv.copy(), list(recording.units)) for recording in recordings]
    for recording, alike in _columns_with_same_unit(recordings, columns):
        recording.scales_to_uv[alike] = MICROVOLTS_IN[unit]
        recording.units = [
            MICROVOLTS if at in alike else own for at, own in enumerate(recording.units)
        ]
    if not was_plausible or missing_factor(_size_uv(main, columns)) == 1:
        return True
    for recording, (scales_to_uv, units) in zip(recordings, stated, strict=True):
        recording.scales_to_uv, recording.units = scales_to_uv, units
    return False


def judge_unit(
    recordings: Sequence[Recording],
    wanted: Sequence[str],
    may_correct: bool,
    count_scale: float | None = None,
) -> None:
    """Warn if the values cannot be EEG. The first of `recordings` is the main one.

    A mix-up of volts and microvolts is unmistakable, so with `may_correct` it is also corrected.
    """
    main, columns = recordings[0], _judged_columns(recordings[0], wanted)
    size_uv = _size_uv(main, columns)
    factor = missing_factor(size_uv)
    if factor == 1:
        return
    scale_to_uv = float(np.median(main.scales_to_uv[columns]))
    if may_correct and {unit_name(scale_to_uv), unit_name(scale_to_uv * factor)} == {"V", "uV"}:
        for recording, alike in _columns_with_same_unit(recordings, columns):
            recording.scales_to_uv[alike] *= factor
        main.warnings.append(
            f"The file's values cannot be EEG in {unit_name(scale_to_uv)}, so they were read as "
            f"{'volts' if factor > 1 else 'microvolts'}. If that is wrong, set stream.unit."
        )
    elif problem := size_problem(size_uv, scale_to_uv, count_scale):
        main.warnings.append(problem)


def _judged_columns(recording: Recording, wanted: Sequence[str]) -> list[int]:
    """Return the columns on which the unit is judged: the wanted, or else the first voltages."""
    if wanted:
        return columns_of(wanted, recording.labels)
    voltages = [column for column, unit in enumerate(recording.units) if unit == MICROVOLTS]
    return voltages[:_ENOUGH_CHANNELS]


def _columns_with_same_unit(
    recordings: Sequence[Recording], columns: Sequence[int]
) -> list[tuple[Recording, list[int]]]:
    """Return each recording's columns that have the unit and scale of any of the main `columns`."""
    kinds = [
        list(zip(recording.units, recording.scales_to_uv.tolist(), strict=True))
        for recording in recordings
    ]
    judged = {kinds[0][column] for column in columns}
    return [
        (recording, [column for column, kind in enumerate(own) if kind in judged])
        for recording, own in zip(recordings, kinds, strict=True)
    ]


def _size_uv(recording: Recording, columns: Sequence[int]) -> float:
    """Return the typical RMS of these columns, from a few seconds across the recording."""
    second = round(recording.rate_hz)
    starts = np.unique(
        np.linspace(0, max(recording.samples // second - 1, 0), _SAMPLED_SECONDS, dtype=int)
    )
    pieces = [recording.read(start * second, (start + 1) * second, columns) for start in starts]
    return eeg_size_uv(np.concatenate(pieces), recording.rate_hz)
