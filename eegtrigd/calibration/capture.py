"""Collects the EEG for `eegtrigd calibrate`, from a file or from the live stream."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegtrigd.calibration.clean_signal import CalibrationEeg
from eegtrigd.calibration.fitting import calibration_columns
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.tracker_setup import estimator_setup, uncalibrated_fit
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.recordings.opening import open_for
from eegtrigd.recordings.recording import Annotation
from eegtrigd.sources.channels import eeg_size_uv, size_problem
from eegtrigd.sources.interface import Source
from eegtrigd.sources.listening import Capture, capture
from eegtrigd.sources.registry import find_source
from eegtrigd.sources.stamps import find_gaps
from eegtrigd.sources.suitability import input_warnings, rate_problem

_SEARCH_S = 5.0
_READ_S = 5.0
_JUDGED_AFTER_S = 8

OnProgress = Callable[[float], None]  # is told which share of the data has come


class RestingEeg(NamedTuple):
    eeg: CalibrationEeg
    events: Sequence[Annotation]
    warnings: list[str]


def from_file(config: Config, path: Path, seconds: float, report: OnProgress) -> RestingEeg:
    """Return the recording's first `seconds`, or all of it if it is shorter."""
    recording = open_for(config.model_copy(update={"aux_stream": None}), path)
    columns = _checked_columns(config, recording.labels, recording.rate_hz)
    shape = round(min(seconds, recording.duration_s) * recording.rate_hz), len(columns)
    labels = [recording.labels[column] for column in columns]
    eeg = CalibrationEeg(np.zeros(shape, np.float32), labels, recording.rate_hz)
    samples, block = len(eeg.data_uv), round(_READ_S * eeg.rate_hz)
    for start in range(0, samples, block):
        stop = min(start + block, samples)
        eeg.data_uv[start:stop] = recording.read(start, stop, columns)
        report(stop / samples)
    _mark_gaps(eeg, recording.gaps)
    return RestingEeg(eeg, recording.events, recording.warnings)


def from_stream(config: Config, seconds: float, report: OnProgress) -> RestingEeg:
    """Return the stream's next `seconds`."""
    if any(rhythm.montage.fit == "ica" for rhythm in config.all_rhythms()):
        raise ConfigError("fit: ica needs marked movements. Give a recording that has them.")
    if config.stream is None:
        raise ConfigError("The config has no stream. Add one, or give a recording to calibrate on.")
    source = find_source(config.stream, _SEARCH_S)
    with closing(source):
        eeg, stamps_s = _listen(config, source, seconds, report)
    return RestingEeg(
        eeg, (), input_warnings(config, source.channels, source.rate_hz, None, stamps_s)
    )


def _listen(
    config: Config, source: Source, seconds: float, report: OnProgress
) -> tuple[CalibrationEeg, np.ndarray]:
    columns = _checked_columns(config, source.labels, source.rate_hz)
    rate_hz, total = source.rate_hz, round(seconds * source.rate_hz)
    second, early, seen = round(rate_hz), min(_JUDGED_AFTER_S * round(rate_hz), total), 0

    def look_at(so_far: Capture) -> None:
        """Refuse a wrong unit or rate early, so that nobody sits still for nothing."""
        nonlocal seen
        before, seen = seen, len(so_far.stamps_s)
        if before < second <= seen:
            size_uv = eeg_size_uv(so_far.data_uv[:second], rate_hz)
            scale = config.stream.scale if config.stream else None
            if problem := size_problem(size_uv, source.channels.scales_to_uv[columns[0]], scale):
                raise ConfigError(problem)
        # Stamps may be nonsense, and arrivals may be held up. Together they leave no doubt.
        is_due = before < early <= seen and rate_problem(so_far.stamps_s[:early], rate_hz)
        if is_due and (problem := rate_problem(so_far.arrivals_s[:early], rate_hz)):
            raise EegtrigdError(f"Cannot calibrate. {problem}")
        report(seen / total)

    heard = capture(source, columns, seconds, look_at)
    eeg = CalibrationEeg(heard.data_uv, heard.labels, rate_hz)
    _mark_gaps(eeg, find_gaps(heard.stamps_s, rate_hz))
    return eeg, heard.stamps_s


def _checked_columns(config: Config, labels: Sequence[str], rate_hz: float) -> list[int]:
    """Refuse a missing channel or a band above Nyquist now, before anyone has sat still for it."""
    columns = calibration_columns(config, labels)
    for rhythm in config.all_rhythms():
        estimator_setup(config, rhythm, uncalibrated_fit(rhythm), rate_hz)
    return columns


def _mark_gaps(eeg: CalibrationEeg, gaps: list[tuple[int, float]]) -> None:
    for sample, _ in gaps:
        eeg.data_uv[sample : sample + 1] = np.nan  # calibration leaves its surroundings out
