"""XDF files, as LabRecorder writes them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegtrigd.config.stream import MAX_RATE_HZ, MIN_RATE_HZ, Stream
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.recordings.aux_alignment import attach_aux
from eegtrigd.recordings.recording import Annotation, Recording
from eegtrigd.recordings.xdf_streams import XdfStream, load_streams
from eegtrigd.sources.description import choose, listing, selection
from eegtrigd.sources.stamps import SampleTimes

_OVERLAP_S = 0.5  # the stamps of two connections differ by their jitter


class XdfRecording(Recording):
    """One sender. If it was restarted, the file holds a stream for each of its runs."""

    def __init__(self, namesakes: Sequence[XdfStream], stream: Stream) -> None:
        self._runs = runs = _consecutive_runs(namesakes)
        channels, stated_hz = runs[0].channels(stream), runs[0].description.rate_hz
        self._edges = np.cumsum([0, *(len(run.stamps_s) for run in runs)]).tolist()
        stamps_s = np.concatenate([run.stamps_s for run in runs])
        self.times = times = SampleTimes(stamps_s, stated_hz, self._edges[1:-1])
        # Otherwise the stamps are likelier to count in something other than seconds.
        is_credible = MIN_RATE_HZ / 2 <= times.rate_hz <= MAX_RATE_HZ
        super().__init__(
            channels.labels, times.rate_hz if is_credible else stated_hz, times.samples
        )
        self.scales_to_uv, self.units = channels.scales_to_uv, channels.units
        self.gaps, self.warnings = times.gaps if is_credible else [], channels.warnings
        if times.rate_hz != stated_hz:
            self.warnings.append(
                f"The stream states {stated_hz:g} Hz, but its stamps show {times.rate_hz:g} Hz. It "
                f"was read at {self.rate_hz:g} Hz. Correct the rate in the amplifier's program."
            )
        name = runs[0].description.name
        if len(runs) > 1:
            self.warnings.append(
                f"{name} was restarted. Its {len(runs)} parts were joined, with a gap between them."
            )
        if left_out := [one.description for one in namesakes if one not in runs]:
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


def _consecutive_runs(namesakes: Sequence[XdfStream]) -> list[XdfStream]:
    """Return the longest stream, and those that are the same but at other times, in order."""

    def shape(one: XdfStream) -> tuple[object, ...]:
        labels, scales_to_uv, *_ = one.channels(Stream())
        return one.description.rate_hz, labels, scales_to_uv.tolist()

    def overlap_s(one: XdfStream, other: XdfStream) -> float:
        end_s = min(one.stamps_s[-1], other.stamps_s[-1])
        return float(end_s - max(one.stamps_s[0], other.stamps_s[0]))

    longest, *others = sorted(
        namesakes, key=lambda one: -len(one.stamps_s) / one.description.rate_hz
    )
    runs = [longest]
    for one in others:
        if shape(one) == shape(longest) and all(overlap_s(one, run) < _OVERLAP_S for run in runs):
            runs.append(one)
    return sorted(runs, key=lambda run: run.stamps_s[0])


def open_xdf(
    path: Path, stream: Stream, aux_stream: Stream | None, wanted: Sequence[str]
) -> Recording:
    sources, is_damaged = load_streams(path)
    main = _pick(path, sources, stream, wanted)
    recording = XdfRecording(main, stream)
    if is_damaged:
        recording.warnings.append(
            "The file is damaged or cut short, as after a crash of the recorder. The "
            f"{recording.duration_s:.1f} s that are whole were read."
        )
    others = [one for one in sources if one not in main]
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
    matching = [one for one in sources if one.description.matches(stream)]
    candidates = [one for one in matching if len(one.stamps_s)]
    for is_better in (
        lambda one: not one.description.why_unusable(),
        lambda one: one.has_channels(wanted),
        lambda one: one.description.type.upper() == "EEG",
    ):
        candidates = list(filter(is_better, candidates)) or candidates
    senders: dict[tuple[str, ...], list[XdfStream]] = {}
    for one in candidates:
        senders.setdefault(one.description.identity(), []).append(one)
    position = choose(stream, [first.description for first, *_ in senders.values()])
    if position is not None:
        return list(senders.values())[position]
    if not matching and sources:
        raise ConfigError(
            f"{path} has no stream with {selection(stream)}. Name one of those found: "
            f"{listing([one.description for one in sources])}."
        )
    reasons = "; ".join(
        f"{one.description}: {one.description.why_unusable() if len(one.stamps_s) else 'empty'}"
        for one in matching
    )
    raise EegtrigdError(
        f"{path} holds no EEG to use: choose another file. Its streams: {reasons or 'none'}."
    )
