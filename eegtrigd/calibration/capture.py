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

_SEARCH_S = 5.0  # how long to look for the stream
_READ_S = 5.0  # how much of a file is read at once
_CHECK_RATE_AFTER_S = 8  # the stream's real rate is checked once this much has come

OnProgress = Callable[[float], None]  # is called with the share of the data that has come


class RestingEeg(NamedTuple):
    """The EEG that was collected, with its events and any warnings about its source."""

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
    samples = len(eeg.data_uv)
    block = round(_READ_S * eeg.rate_hz)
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
        eeg, stamps_s = _record(config, source, seconds, report)
    return RestingEeg(
        eeg, (), input_warnings(config, source.channels, source.rate_hz, None, stamps_s)
    )


def _record(
    config: Config, source: Source, seconds: float, report: OnProgress
) -> tuple[CalibrationEeg, np.ndarray]:
    """Return the next `seconds` of the source, and their time stamps."""
    columns = _checked_columns(config, source.labels, source.rate_hz)
    rate_hz = source.rate_hz
    total = round(seconds * rate_hz)
    # The unit and the rate are checked once so many samples have come.
    unit_samples = round(rate_hz)
    rate_samples = min(_CHECK_RATE_AFTER_S * round(rate_hz), total)
    seen = 0

    def check_progress(so_far: Capture) -> None:
        """Refuse a wrong unit or rate early, so that nobody sits still for nothing."""
        nonlocal seen
        before, seen = seen, len(so_far.stamps_s)
        if before < unit_samples <= seen:
            size_uv = eeg_size_uv(so_far.data_uv[:unit_samples], rate_hz)
            scale = config.stream.scale if config.stream else None
            if problem := size_problem(size_uv, source.channels.scales_to_uv[columns[0]], scale):
                raise ConfigError(problem)
        # Stamps may be nonsense and arrivals may be held up, so both must show the wrong rate.
        is_due = before < rate_samples <= seen
        if (
            is_due
            and rate_problem(so_far.stamps_s[:rate_samples], rate_hz)
            and (problem := rate_problem(so_far.arrivals_s[:rate_samples], rate_hz))
        ):
            raise EegtrigdError(f"Cannot calibrate. {problem}")
        report(seen / total)

    captured = capture(source, columns, seconds, check_progress)
    eeg = CalibrationEeg(captured.data_uv, captured.labels, rate_hz)
    _mark_gaps(eeg, find_gaps(captured.stamps_s, rate_hz))
    return eeg, captured.stamps_s


def _checked_columns(config: Config, labels: Sequence[str], rate_hz: float) -> list[int]:
    """Return the columns that calibration needs.

    A missing channel or a band above Nyquist is refused here, before anyone has sat still for it.
    """
    columns = calibration_columns(config, labels)
    for rhythm in config.all_rhythms():
        estimator_setup(config, rhythm, uncalibrated_fit(rhythm), rate_hz)
    return columns


def _mark_gaps(eeg: CalibrationEeg, gaps: list[tuple[int, float]]) -> None:
    for sample, _ in gaps:
        eeg.data_uv[sample : sample + 1] = np.nan  # calibration leaves out the samples around NaN
