"""Reads XDF files, as LabRecorder writes them."""

import logging
import logging.handlers
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from eegtrigd.config.electrodes import matching_channels
from eegtrigd.config.stream import MAX_RATE_HZ, MIN_RATE_HZ, Stream
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.recordings.aux_alignment import attach_aux
from eegtrigd.recordings.recording import Annotation, Recording
from eegtrigd.recordings.xdf_chunks import whole_chunks
from eegtrigd.recordings.xdf_spools import JoinedStamps, Spool, SpooledStamps
from eegtrigd.sources.channels import Channels, describe_channels
from eegtrigd.sources.description import Description, choose, listing, selection
from eegtrigd.sources.stamps import SampleTimes, Stamps

_MARKER_TYPE = re.compile("marker|event|trigger", re.IGNORECASE)

# Two runs of a stream may seem to overlap by this much, through the jitter of their stamps.
_OVERLAP_S = 0.5


class XdfStream:
    """One stream of an XDF file: its description, its stamps, and its values or texts."""

    def __init__(
        self, loaded: dict[str, Any], spool: Spool | None, stamps_s: SpooledStamps | None
    ) -> None:
        self._info = info = loaded["info"]
        self.spool = spool
        if stamps_s is not None:
            stamps_s.take_offsets(loaded["time_stamps"])
        self.stamps_s: Stamps = loaded["time_stamps"] if stamps_s is None else stamps_s
        self._texts = loaded["time_series"]
        self.description = Description(
            **{key: _child(info, key) or "" for key in ("name", "type", "source_id", "hostname")},
            channels=int(_child(info, "channel_count")),
            rate_hz=float(_child(info, "nominal_srate")),
            is_numeric=_child(info, "channel_format") != "string",
        )

    def channels(self, stream: Stream) -> Channels:
        entries = (_child(_child(self._info, "desc"), "channels") or {}).get("channel", [])
        stated = [
            {key: text for key in entry or {} if isinstance(text := _child(entry, key), str)}
            for entry in entries
        ]
        holds_integers = _child(self._info, "channel_format").startswith("int")
        return describe_channels(stream, self.description.channels, stated, holds_integers)

    def has_channels(self, names: Sequence[str]) -> bool:
        labels = self.channels(Stream()).labels
        return all(matching_channels(name, labels) for name in names)

    def markers(self) -> list[tuple[float, str]]:
        """Return the stamp and the name of each marker. A stream of samples has none."""
        description = self.description
        if not description.is_numeric:
            return [
                (at, texts[0]) for at, texts in zip(self.stamps_s[:], self._texts, strict=False)
            ]
        is_marked = _MARKER_TYPE.search(description.type) or (
            not description.rate_hz and description.channels == 1
        )
        if not (is_marked and self.spool):
            return []
        codes = self.spool.read(0, len(self.stamps_s))[:, 0]
        # A regular stream holds a code for as long as the line is up.
        is_new = (codes != 0) & (codes != np.roll(codes, 1)) & np.isfinite(codes)
        rows = np.flatnonzero(is_new) if description.rate_hz else range(len(codes))
        return [
            (self.stamps_s[row : row + 1][0], str(codes[row]).removesuffix(".0")) for row in rows
        ]


def _child(element: Any, key: str) -> Any:
    """Return an XML element's first child of that name, from pyxdf's lists in mappings."""
    return (element.get(key) or [None])[0] if isinstance(element, dict) else None


def load_streams(path: Path) -> tuple[list[XdfStream], bool]:
    """Return the streams, and whether a part of the file was lost."""
    spools: dict[int, Spool] = {}
    stamps: dict[int, SpooledStamps] = {}

    def spool_chunk(values: Any, stamps_s: np.ndarray, header: Any, number: int) -> tuple[Any, ...]:
        if isinstance(values, np.ndarray):
            if number not in spools:
                spools[number] = Spool(values)
            spools[number].append(values)
            if len(stamps_s) and float(_child(header["info"], "nominal_srate")) >= MIN_RATE_HZ:
                if number not in stamps:
                    stamps[number] = SpooledStamps()
                stamps_s = stamps[number].append(stamps_s)
            values = np.empty((len(stamps_s), 0))
        return values, stamps_s, header

    # pyxdf reports the damage that it skips in its log alone.
    logger = logging.getLogger("pyxdf")
    errors = logging.handlers.BufferingHandler(sys.maxsize)
    logger.setLevel(logging.ERROR)
    logger.propagate, logger.handlers = False, [errors]
    with whole_chunks(path) as (file, is_damaged):
        # Dejittering would smooth away the gaps.
        loaded, _ = pyxdf.load_xdf(file, on_chunk=spool_chunk, dejitter_timestamps=False)
    by_number = {entry["info"]["stream_id"]: entry for entry in loaded}
    streams = [XdfStream(one, spools.get(at), stamps.get(at)) for at, one in by_number.items()]
    return streams, is_damaged or bool(errors.buffer)


class XdfRecording(Recording):
    """The samples of one sender in an XDF file.

    If the sender was restarted, the file holds a stream for each of its runs, and they are joined.
    """

    def __init__(self, sender_streams: Sequence[XdfStream], stream: Stream) -> None:
        self._runs = runs = _consecutive_runs(sender_streams)
        channels, stated_hz = runs[0].channels(stream), runs[0].description.rate_hz
        stamps_s = JoinedStamps([run.stamps_s for run in runs])
        self._edges = stamps_s.edges
        self.times = times = SampleTimes(stamps_s, stated_hz, self._edges[1:-1])
        # A rate outside this range more likely means that the stamps are not in seconds.
        is_credible = MIN_RATE_HZ / 2 <= times.rate_hz <= MAX_RATE_HZ
        super().__init__(
            channels.labels, times.rate_hz if is_credible else stated_hz, times.samples
        )
        self.scales_to_uv, self.units = channels.scales_to_uv, channels.units
        self.gaps = times.gaps if is_credible else []
        self.warnings = channels.warnings
        if times.rate_hz != stated_hz:
            self.warnings.append(
                f"The stream states {stated_hz:g} Hz, but its stamps show {times.rate_hz:g} Hz. It "
                f"was read at {self.rate_hz:g} Hz. Correct the rate in the amplifier's program."
            )
        name = runs[0].description.name
        if times.restarts:
            self.warnings.append(
                f"The stamps of {name} start again at {times.restarts[0] / self.rate_hz:.1f} s, "
                "which was taken for a gap. Markers and other streams are left out wherever their "
                "time fits the EEG twice, or not at all."
            )
        if len(runs) > 1:
            self.warnings.append(
                f"{name} was restarted. Its {len(runs)} parts were joined, with a gap between them."
            )
        if left_out := [source.description for source in sender_streams if source not in runs]:
            self.warnings.append(
                f"Several streams are called {name}, and overlap or differ in their channels or "
                f"rate. The longest was read, which is {runs[0].description}. Left out: "
                f"{listing(left_out)}."
            )

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        pieces = [
            run.spool.read(max(start, first) - first, min(stop, last) - first)[:, columns]
            for run, first, last in zip(self._runs, self._edges, self._edges[1:], strict=False)
            if run.spool and first < stop and start < last
        ]
        return np.concatenate(pieces)


def _consecutive_runs(sender_streams: Sequence[XdfStream]) -> list[XdfStream]:
    """Return the longest stream, and those that are alike but at other times, in order of time.

    A stream is alike if it has the same rate, labels and scales.
    """

    def shape(source: XdfStream) -> tuple[object, ...]:
        labels, scales_to_uv, *_ = source.channels(Stream())
        return source.description.rate_hz, labels, scales_to_uv.tolist()

    def overlap_s(source: XdfStream, other: XdfStream) -> float:
        end_s = min(source.stamps_s[-1:][0], other.stamps_s[-1:][0])
        return float(end_s - max(source.stamps_s[:1][0], other.stamps_s[:1][0]))

    longest, *others = sorted(
        sender_streams, key=lambda source: -len(source.stamps_s) / source.description.rate_hz
    )
    runs = [longest]
    for source in others:
        if shape(source) == shape(longest) and all(
            overlap_s(source, run) < _OVERLAP_S for run in runs
        ):
            runs.append(source)
    return sorted(runs, key=lambda run: run.stamps_s[:1][0])


def open_xdf(
    path: Path, stream: Stream, aux_stream: Stream | None, wanted: Sequence[str]
) -> Recording:
    """Open the main stream, with the markers of the others as events, and any auxiliary stream."""
    sources, is_damaged = load_streams(path)
    main = _pick(path, sources, stream, wanted)
    recording = XdfRecording(main, stream)
    if is_damaged:
        recording.warnings.append(
            "The file is damaged or cut short, as after a crash of the recorder. The "
            f"{recording.duration_s:.1f} s that are whole were read."
        )
    others = [source for source in sources if source not in main]
    if markers := [marker for source in others for marker in source.markers()]:
        stamps_s, names = zip(*markers, strict=True)
        samples, exists = recording.times.nearest(np.array(stamps_s))
        recording.events = sorted(
            Annotation(int(sample) / recording.rate_hz, 0.0, name)
            for sample, is_within, name in zip(samples, exists, names, strict=True)
            if is_within or 0 < sample < recording.samples
        )
    if aux_stream:
        aux = XdfRecording(_pick(path, others, aux_stream, ()), aux_stream)
        attach_aux(recording, recording.times, aux, aux.times)
    return recording


def _pick(
    path: Path, sources: list[XdfStream], stream: Stream, wanted: Sequence[str]
) -> list[XdfStream]:
    """Return the streams of the sender that the config names, or else that has the channels."""
    matching = [source for source in sources if source.description.matches(stream)]
    candidates = [source for source in matching if len(source.stamps_s)]
    # Each preference in turn narrows the choice, unless no stream meets it.
    for is_better in (
        lambda source: not source.description.why_unusable(),
        lambda source: source.has_channels(wanted),
        lambda source: source.description.type.upper() == "EEG",
    ):
        candidates = list(filter(is_better, candidates)) or candidates
    senders: dict[tuple[str, ...], list[XdfStream]] = {}
    for source in candidates:
        senders.setdefault(source.description.identity(), []).append(source)
    position = choose(stream, [first.description for first, *_ in senders.values()])
    if position is not None:
        return list(senders.values())[position]
    if not matching and sources:
        raise ConfigError(
            f"{path} has no stream with {selection(stream)}. Name one of those found: "
            f"{listing([source.description for source in sources])}."
        )
    reasons = "; ".join(
        f"{source.description}: "
        f"{source.description.why_unusable() if len(source.stamps_s) else 'empty'}"
        for source in matching
    )
    raise EegtrigdError(
        f"{path} holds no EEG to use: choose another file. Its streams: {reasons or 'none'}."
    )
