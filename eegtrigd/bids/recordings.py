"""A session's samples, exactly as they were stored, and their copy with today's markers."""

import math
from datetime import datetime
from pathlib import Path

import numpy as np

from eegtrigd.errors import EegtrigdError
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.gap_watch import Segment
from eegtrigd.record.session_folder import SessionFolder, StreamFacts
from eegtrigd.recordings.recording import ArrayRecording, Recording
from eegtrigd.sources.stamps import find_gaps

_VALUES_AT_ONCE = 2_000_000


def stored_recordings(session: SessionFolder) -> list[Recording]:
    """Return the main and the auxiliary recording, as far as they hold samples."""
    if session.metadata.recording is not None:
        main = session.recording()
        return [main] if main.aux is None else [main, main.aux]
    recordings = []
    for stem, facts in zip(session.stream_stems(), session.metadata.streams, strict=False):
        if (recording := _own_recording(stem, facts)) is None:
            break
        recordings.append(recording)
    return recordings


def _own_recording(stem: Path, facts: StreamFacts) -> Recording | None:
    """The general readers would correct units and rescale, and an export must change no value."""
    data, stamps = stem.with_suffix(".eeg"), stem.with_suffix(".stamps")
    if not data.exists():
        raise EegtrigdError(f"{data} is missing. Export the whole folder, as `run` left it.")
    samples = data.stat().st_size // (4 * len(facts.labels))
    if samples < 2:
        return None
    values = np.memmap(data, "<f4", "r", shape=(samples, len(facts.labels)))
    recording = ArrayRecording(values, facts.labels, facts.rate_hz)
    recording.units = facts.units or recording.units
    if stamps.exists():
        recording.gaps = find_gaps(np.fromfile(stamps, "<f8")[:samples], facts.rate_hz)
    return recording


def copy_as_brainvision(
    session: SessionFolder, recording: Recording, is_aux: bool, stem: Path
) -> None:
    """Write it afresh: it may be in any format, lack markers, or have been cut short by a kill."""
    facts = StreamFacts(
        name=stem.name, labels=recording.labels, rate_hz=recording.rate_hz, units=recording.units
    )
    writer = BrainVisionWriter(stem, facts, _started(session))
    try:
        step = _VALUES_AT_ONCE // len(recording.labels)
        for start in range(0, recording.samples, step):
            writer.add_samples(recording.read(start, start + step).astype("f4"), np.zeros(0))
        lost_s = 0.0
        for sample, gap_s in recording.gaps:
            lost_s += gap_s or math.nan
            writer.add_segment(Segment(sample, sample / recording.rate_hz + lost_s))
        for row in session.pulses() if session.metadata.kind == "live" else []:
            writer.add_trial(row, row.aux_onset if is_aux else row.onset)
    finally:
        writer.close()


def _started(session: SessionFolder) -> datetime | None:
    metadata = session.metadata
    if metadata.kind == "replay":  # its own date is not the recording's
        return None
    return datetime.fromisoformat(metadata.recording_started or metadata.started)
