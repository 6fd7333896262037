"""Runs the checks of `check --live`: it finds the streams, records briefly and judges them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from eegtrigd import progress
from eegtrigd.calibration.fitting import calibration_columns
from eegtrigd.calibration.model import Model, check_model
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.body_gate import locate
from eegtrigd.engine.rhythm.tracker import Tracker
from eegtrigd.engine.rhythm.tracker_setup import set_up_tracker, uncalibrated_fit
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig.check.finding import Finding, failure
from eegtrigd.rig.check.host import check_disk, check_host
from eegtrigd.rig.check.presence import missing_channels
from eegtrigd.rig.check.stream_quality import (
    check_muscle,
    check_signal,
    check_timing,
    dead_channels,
)
from eegtrigd.sources.interface import Source
from eegtrigd.sources.listening import Capture, capture
from eegtrigd.sources.registry import find_source
from eegtrigd.sources.suitability import input_warnings

_SEARCH_S = 1.5  # how long to look for streams
_SHORT_CAPTURE_S = 5.0  # enough to judge the timing
# What a session writes to disk for each sample: a value per channel, and the sample's timing.
_BYTES_PER_VALUE = 4
_TIMING_BYTES_PER_SAMPLE = 16


def check_live(
    config: Config, model: Model | None, seconds: float, sessions_folder: Path
) -> Iterator[Finding]:
    """Check this machine, the streams and the disk, and yield each finding as it comes.

    `sessions_folder` is the folder in which the daemon would record.
    """
    yield from check_host(config)
    sources: list[Source] = []
    with ExitStack() as stack:
        streams = list(filter(None, (config.stream, config.aux_stream)))
        if not streams or any(stream.kind == "lsl" for stream in streams):
            from eegtrigd.sources.lsl import list_streams

            yield from (Finding("found", str(found)) for found in list_streams(_SEARCH_S))
        if config.stream is None:
            advice = "The config has no stream. Add `stream: {name: NAME}`."
            yield failure("stream", ConfigError(advice))
        for stream in streams:
            progress.note("Opening the stream")
            try:
                source = find_source(stream, _SEARCH_S)
            except EegtrigdError as error:
                yield failure("stream", error)
                continue
            sources.append(source)
            stack.callback(source.close)
            yield from _describe_source(config, source, is_main=stream is config.stream)
        if config.stream and len(sources) == len(streams):
            try:
                yield from _check_streams(config, model, sources, seconds)
            except EegtrigdError as error:
                yield failure("stream", error)
    bytes_per_s = sum(
        source.rate_hz * (_BYTES_PER_VALUE * len(source.labels) + _TIMING_BYTES_PER_SAMPLE)
        for source in sources
    )
    yield check_disk(sessions_folder, bytes_per_s)


def _describe_source(config: Config, source: Source, is_main: bool) -> Iterator[Finding]:
    yield Finding("stream", f"using {source.description}")
    yield Finding("channels", ", ".join(source.labels))
    channels = source.channels
    warnings = input_warnings(config, channels, source.rate_hz) if is_main else channels.warnings
    for warning in warnings:
        yield Finding("metadata", f"{source.name} may be misread", warning)


def _check_streams(
    config: Config, model: Model | None, sources: Sequence[Source], seconds: float
) -> Iterator[Finding]:
    """Capture from each source and check its timing and channels. The EEG source is first."""
    main = sources[0]
    aux_labels = sources[1].labels if len(sources) > 1 else []
    if missing := list(missing_channels(config, main.labels, aux_labels)):
        yield from missing
        yield from check_timing(_capture_for(main, [], _SHORT_CAPTURE_S), config.safety)
        return
    try:
        if model:
            check_model(model, config, main.rate_hz)
    except ConfigError as error:
        yield failure("model", error)
        model = None
    fits = model.fits if model else [uncalibrated_fit(rhythm) for rhythm in config.all_rhythms()]
    progress.note("Compiling the signal's filters, which takes long only the first time")
    for rhythm, fit in zip(config.all_rhythms(), fits, strict=True):
        # This refuses whatever `run` would, such as a band above Nyquist.
        set_up_tracker(Tracker.new(), config, rhythm, fit, main.labels, main.rate_hz)
    if model:
        eeg_columns = sorted(
            {find_channel(name, main.labels) for fit in fits for name in fit.weights}
        )
    else:
        eeg_columns = calibration_columns(config, main.labels)
    scales_to_uv = main.channels.scales_to_uv[eeg_columns]
    scales = ", ".join(dict.fromkeys(f"{scale:g}" for scale in scales_to_uv))
    yield Finding("unit", f"a value of 1 is read as {scales} uV; listening for {seconds:g} s")
    gate_names = [name for gate in (config.eog, config.emg) if gate for name in gate.channels]
    gate_locations = [locate(name, main.labels, aux_labels) for name in gate_names]
    for source_index, source in enumerate(sources):
        gate_columns = [column for stream, column in gate_locations if stream == source_index]
        # A capture has the EOG and EMG channels first, followed by any EEG channels.
        if source is main:
            captured = _capture_for(source, [*gate_columns, *eeg_columns], seconds)
        else:
            captured = _capture_for(source, gate_columns, _SHORT_CAPTURE_S)
        for finding in check_timing(captured, config.safety):
            yield finding if source is main else finding._replace(topic=f"aux {finding.topic}")
        yield from dead_channels(
            captured.select_columns(slice(len(gate_columns))), config.artefacts.flat_uv
        )
        for name in config.emg.channels if config.emg else []:
            stream, column = locate(name, main.labels, aux_labels)
            if stream == source_index:
                emg_uv = captured.data_uv[:, gate_columns.index(column)].astype(float)
                yield from check_muscle(config, name, emg_uv, captured.rate_hz)
        if source is main:
            eeg = captured.select_columns(slice(len(gate_columns), None))
            yield from check_signal(config, fits, eeg, float(scales_to_uv[0]))


def _capture_for(source: Source, columns: Sequence[int], seconds: float) -> Capture:
    """Capture these columns for `seconds` on this machine's clock.

    There is room for twice the expected samples, because the stated rate may be wrong.
    """
    progress.note(f"Listening to {source.name}")
    captured = capture(source, columns, 2 * seconds, within_s=seconds)
    progress.note("Judging the signal")
    return captured
