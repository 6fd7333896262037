"""Finds the config's streams, listens to them, and judges what it hears."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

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

_SEARCH_S = 1.5
_BRIEF_S = 5.0  # enough to judge the timing
_BYTES_PER_VALUE = 4
_TIMING_BYTES_PER_SAMPLE = 16


def check_live(
    config: Config, model: Model | None, seconds: float, sessions: Path
) -> Iterator[Finding]:
    """Yield findings as they come. `sessions` is the folder in which the daemon would record."""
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
            try:
                sources.append(source := find_source(stream, _SEARCH_S))
            except EegtrigdError as error:
                yield failure("stream", error)
                continue
            stack.callback(source.close)
            yield from _describe(config, source, is_main=stream is config.stream)
        if config.stream and len(sources) == len(streams):
            try:
                yield from _listen(config, model, sources, seconds)
            except EegtrigdError as error:
                yield failure("stream", error)
    bytes_per_s = sum(
        source.rate_hz * (_BYTES_PER_VALUE * len(source.labels) + _TIMING_BYTES_PER_SAMPLE)
        for source in sources
    )
    yield check_disk(sessions, bytes_per_s)


def _describe(config: Config, source: Source, is_main: bool) -> Iterator[Finding]:
    yield Finding("stream", f"using {source.description}")
    yield Finding("channels", ", ".join(source.labels))
    channels = source.channels
    for warning in (
        input_warnings(config, channels, source.rate_hz) if is_main else channels.warnings
    ):
        yield Finding("metadata", f"{source.name} may be misread", warning)


def _listen(
    config: Config, model: Model | None, sources: Sequence[Source], seconds: float
) -> Iterator[Finding]:
    main, aux_labels = sources[0], sources[1].labels if len(sources) > 1 else []
    if missing := list(missing_channels(config, main.labels, aux_labels)):
        yield from missing
        yield from check_timing(_listen_for(main, [], _BRIEF_S), config.safety)
        return
    try:
        if model:
            check_model(model, config, main.rate_hz)
    except ConfigError as error:
        yield failure("model", error)
        model = None
    fits = model.fits if model else [uncalibrated_fit(rhythm) for rhythm in config.all_rhythms()]
    for rhythm, fit in zip(config.all_rhythms(), fits, strict=True):
        # This refuses whatever `run` would, such as a band above Nyquist.
        set_up_tracker(Tracker.new(), config, rhythm, fit, main.labels, main.rate_hz)
    if model:
        eeg = sorted({find_channel(name, main.labels) for fit in fits for name in fit.weights})
    else:
        eeg = calibration_columns(config, main.labels)
    scales_to_uv = main.channels.scales_to_uv[eeg]
    scales = ", ".join(dict.fromkeys(f"{scale:g}" for scale in scales_to_uv))
    yield Finding("unit", f"a value of 1 is read as {scales} uV; listening for {seconds:g} s")
    gate_names = [name for gate in (config.eog, config.emg) if gate for name in gate.channels]
    places = [locate(name, main.labels, aux_labels) for name in gate_names]
    for number, source in enumerate(sources):
        watched = [column for stream, column in places if stream == number]
        if source is main:
            heard = _listen_for(source, [*watched, *eeg], seconds)
        else:
            heard = _listen_for(source, watched, _BRIEF_S)
        for finding in check_timing(heard, config.safety):
            yield finding if source is main else finding._replace(topic=f"aux {finding.topic}")
        yield from dead_channels(heard.part(slice(len(watched))), config.artefacts.flat_uv)
        for name in config.emg.channels if config.emg else []:
            stream, column = locate(name, main.labels, aux_labels)
            if stream == number:
                emg_uv = heard.data_uv[:, watched.index(column)].astype(float)
                yield from check_muscle(config, name, emg_uv, heard.rate_hz)
        if source is main:
            montages = heard.part(slice(len(watched), None))
            yield from check_signal(config, fits, montages, float(scales_to_uv[0]))


def _listen_for(source: Source, columns: Sequence[int], seconds: float) -> Capture:
    """Go by the clock, and leave room for more samples: the stated rate may be wrong."""
    return capture(source, columns, 2 * seconds, within_s=seconds)
