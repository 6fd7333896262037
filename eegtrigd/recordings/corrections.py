"""What the config, and the values themselves, correct in a file's labels and units."""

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

_PROBES = 9  # seconds, spread over the recording
_ENOUGH_CHANNELS = 32


def rename_if_needed(
    labels: list[str], stream: Stream, wanted: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return labels and warnings. `stream.labels` may describe another amplifier, so they are
    used only if the file's own fail."""
    are_found = all(len(matching_channels(name, labels)) == 1 for name in wanted)
    if not stream.labels or (are_found and not sockets_among(wanted, labels)):
        return labels, []
    if len(stream.labels) != len(labels):
        return labels, [
            f"stream.labels was not used: it has {len(stream.labels)} names, and the file has "
            f"{len(labels)} channels. Name every channel in order, trigger channels too."
        ]
    return list(stream.labels), ["The file's channels were renamed as stream.labels says."]


def override_unit(parts: Sequence[Recording], unit: str, wanted: Sequence[str]) -> bool:
    """Read the montage's channels, and all that state the same unit, in `unit`.

    A live config may be about a stream that has another unit than the file. So return False,
    and change nothing, if it would make nonsense of sound values.
    """
    main, columns = parts[0], _judged_columns(parts[0], wanted)
    was_sound = missing_factor(_size_uv(main, columns)) == 1
    stated = [(part.scales_to_uv.copy(), list(part.units)) for part in parts]
    for part, alike in _stated_like(parts, columns):
        part.scales_to_uv[alike] = MICROVOLTS_IN[unit]
        part.units = [MICROVOLTS if at in alike else own for at, own in enumerate(part.units)]
    if not was_sound or missing_factor(_size_uv(main, columns)) == 1:
        return True
    for part, (scales_to_uv, units) in zip(parts, stated, strict=True):
        part.scales_to_uv, part.units = scales_to_uv, units
    return False


def judge_unit(
    parts: Sequence[Recording],
    wanted: Sequence[str],
    may_mend: bool,
    count_scale: float | None = None,
) -> None:
    """Warn of values that cannot be EEG. Mend a mix-up of volts and microvolts, which is sure."""
    main, columns = parts[0], _judged_columns(parts[0], wanted)
    size_uv = _size_uv(main, columns)
    factor = missing_factor(size_uv)
    if factor == 1:
        return
    scale_to_uv = float(np.median(main.scales_to_uv[columns]))
    if may_mend and {unit_name(scale_to_uv), unit_name(scale_to_uv * factor)} == {"V", "uV"}:
        for part, alike in _stated_like(parts, columns):
            part.scales_to_uv[alike] *= factor
        main.warnings.append(
            f"The file's values cannot be EEG in {unit_name(scale_to_uv)}, so they were read as "
            f"{'volts' if factor > 1 else 'microvolts'}. If that is wrong, set stream.unit."
        )
    else:
        main.warnings += filter(None, [size_problem(size_uv, scale_to_uv, count_scale)])


def _judged_columns(recording: Recording, wanted: Sequence[str]) -> list[int]:
    if wanted:
        return columns_of(wanted, recording.labels)
    return [column for column, unit in enumerate(recording.units) if unit == MICROVOLTS][
        :_ENOUGH_CHANNELS
    ]


def _stated_like(
    parts: Sequence[Recording], columns: Sequence[int]
) -> list[tuple[Recording, list[int]]]:
    """Return each part's columns that state the same unit as one of the first part's `columns`."""
    kinds = [list(zip(part.units, part.scales_to_uv.tolist(), strict=True)) for part in parts]
    judged = {kinds[0][column] for column in columns}
    return [
        (part, [column for column, kind in enumerate(own) if kind in judged])
        for part, own in zip(parts, kinds, strict=True)
    ]


def _size_uv(recording: Recording, columns: Sequence[int]) -> float:
    second = round(recording.rate_hz)
    starts = np.unique(np.linspace(0, max(recording.samples // second - 1, 0), _PROBES, dtype=int))
    pieces = [recording.read(start * second, (start + 1) * second, columns) for start in starts]
    return eeg_size_uv(np.concatenate(pieces), recording.rate_hz)
