"""Writes one session folder as one run of an otherwise empty dataset, through mne-bids."""

import json
import math
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

import mne
import mne_bids  # type: ignore[import-untyped]
import numpy as np

from eegtrigd import progress
from eegtrigd.bids import events
from eegtrigd.bids.events import JudgedRow
from eegtrigd.config.schema import without_private_keys
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.brainvision import BrainVisionWriter, Segment
from eegtrigd.record.session_folder import SessionFolder, StreamFacts
from eegtrigd.record.tables import MISSING
from eegtrigd.recordings.channel_types import channel_types
from eegtrigd.recordings.recording import Recording, add_missing_spans, mapped
from eegtrigd.sources.stamps import SampleTimes, StampFile

# A condition's description has these keys only if they differ from its block's.
_ONLY_IF_OWN = ("catch_share", "max_expected_error_deg", "best_moment_within_s")

_BIDS_TYPES = {"stim": "TRIG"}  # the others are mne's names in capitals
_COUNTS = {  # how the sidecar's ...ChannelCount fields begin, and mne's type for each
    "EEG": "eeg",
    "EOG": "eog",
    "ECG": "ecg",
    "EMG": "emg",
    "MISC": "misc",
    "Trigger": "stim",
}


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
    """Open a stream that the daemon recorded, as stored. Return None if it has under 2 samples.

    The general readers would correct units and rescale, and an export must change no value.
    """
    data, stamps = stem.with_suffix(".eeg"), stem.with_suffix(".stamps")
    if not data.exists():
        raise EegtrigdError(f"{data} is missing. Export the whole folder, as `run` left it.")
    samples = data.stat().st_size // (4 * len(facts.labels))  # 32-bit floats
    if samples < 2:
        return None
    recording = _StoredRecording(data, facts, samples)
    if stamps.exists():
        recording.gaps = SampleTimes(StampFile(stamps, samples), facts.rate_hz).gaps
    return recording


class _StoredRecording(Recording):
    """A stream as the daemon wrote it: 32-bit floats, sample by sample."""

    def __init__(self, path: Path, facts: StreamFacts, samples: int) -> None:
        super().__init__(facts.labels, facts.rate_hz, samples)
        self._path, self.units = path, facts.units or self.units

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        table = mapped(self._path, "<f4", 0, (self.samples, len(self.labels)))
        return np.asarray(table[start:stop, columns])


def copy_as_brainvision(
    session: SessionFolder, recording: Recording, is_aux: bool, stem: Path
) -> list[range]:
    """Write the recording as new BrainVision files at `stem`, with its gaps and trials marked.

    The files cannot simply be copied: they may be in any format, lack markers, or have been cut
    short when the daemon was killed. Return the spans of samples that have no value.
    """
    facts = StreamFacts(
        name=stem.name, labels=recording.labels, rate_hz=recording.rate_hz, units=recording.units
    )
    writer = BrainVisionWriter(stem, facts, _started(session))
    missing: list[range] = []
    try:
        for start, values_uv in recording.pieces():
            progress.note(f"Copying {session.path.name}", start / recording.samples)
            writer.add_samples(values_uv.astype("f4"), np.zeros(0))
            add_missing_spans(missing, start, values_uv)
        lost_s = 0.0
        for sample, gap_s in recording.gaps:
            lost_s += gap_s or math.nan  # 0 means that the gap's length is not known
            writer.add_segment(Segment(sample, sample / recording.rate_hz + lost_s))
        if session.metadata.kind == "live":
            for row in session.pulses():
                writer.add_trial(row, row.aux_onset if is_aux else row.onset)
    finally:
        writer.close()
    return missing


def _started(session: SessionFolder) -> datetime | None:
    metadata = session.metadata
    if metadata.kind == "replay":  # a replay's date is not the recording's
        return None
    return datetime.fromisoformat(metadata.recording_started or metadata.started)


def task_description(session: SessionFolder) -> str:
    rhythms, aimed = session.config.all_rhythms(), session.config.aimed_rhythms().values()
    bands = dict.fromkeys("{:g} to {:g} Hz".format(*rhythms[at].band_hz) for at in aimed or [0])
    rhythm = f"the {' or '.join(bands)} rhythm of the EEG, by eegtrigd"
    if session.metadata.stimulated:
        return f"Transcranial magnetic stimulation, triggered in real time on {rhythm}."
    kind = "A replay" if session.metadata.kind == "replay" else "A dry run"
    return f"{kind}: moments were chosen on {rhythm}, but no stimulus was given at them."


def describe_stimulation(session: SessionFolder) -> dict[str, Any]:
    """Return the sidecar's `Stimulation` entry. BIDS has no fields for TMS, so these are ours."""
    config, metadata = session.config, session.metadata
    return {
        "Type": "TMS",
        "Stimulated": metadata.stimulated,
        "Stimulator": config.stimulator.kind if config.stimulator else "n/a",
        "StimulatorModel": (config.stimulator and config.stimulator.model) or "n/a",
        "StimulatorSetup": metadata.stimulator_setup or "n/a",
        "Software": metadata.software,
        "MotorThresholdPercentMSO": metadata.threshold_pct_mso or "n/a",
        "Thresholds": [
            {"block": run.name, "outcome": run.outcome} | run.threshold.model_dump(mode="json")
            for run in metadata.blocks
            if run.threshold
        ],
        "Conditions": _conditions(session),
        "Seed": metadata.seed,
        "SettingsAtStart": without_private_keys(metadata.config),
    }


def _conditions(session: SessionFolder) -> list[dict[str, Any]]:
    """Return each condition with what it inherits, as it was at its block's first pulse here."""
    described = []
    first_onsets_s = {row.block: row.onset for row in reversed(session.pulses())}
    for block in session.config.firing_blocks():
        config = session.config_at(first_onsets_s.get(block.name, math.inf))
        block_config = config.in_block(config.block_named(block.name))
        for condition in block_config.full_conditions():
            omitted = {
                key for key in _ONLY_IF_OWN if getattr(condition, key) == getattr(block_config, key)
            }
            if (
                not block_config.conditions
            ):  # without listed conditions, the number of trials has no limit
                omitted.add("trials")
            keys = condition.model_dump(mode="json", exclude_none=True, exclude=omitted)
            described.append(
                {"block": block.name, "refractory_s": block_config.refractory_s} | keys
            )
    return described


def write_run(
    session: SessionFolder, rows: list[JudgedRow], bids_path: Any, origin: dict[str, str]
) -> None:
    """Write a folder's recordings and events at `bids_path`, which is a BIDSPath.

    An auxiliary stream has its own rate, so it gets its own files.
    """
    recordings = stored_recordings(session)
    names = ["main", "aux"] if len(recordings) > 1 else [None]
    for name, recording in zip(names, recordings, strict=True):
        is_aux = name == "aux"
        path = bids_path.copy().update(acquisition=name)
        missing = _write_recording(session, recording, is_aux, path, origin)
        found = [
            *events.trial_events(session, rows, is_aux),
            *events.gap_events(recording, missing),
        ]
        if not is_aux:
            found += events.session_events(session, recording)
        if found:
            table = events.events_table(found, recording.rate_hz)
            _beside(path, "events.tsv").write_text(table, "utf-8")
            write_json(_beside(path, "events.json"), events.events_sidecar(found))


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


def _beside(path: Any, ending: str) -> Path:
    """Return the path of the run's file with this ending, such as `events.tsv`."""
    suffix, extension = ending.split(".")
    return Path(path.copy().update(suffix=suffix, extension=f".{extension}").fpath)


def _write_recording(
    session: SessionFolder, recording: Recording, is_aux: bool, path: Any, origin: dict[str, str]
) -> list[range]:
    """Write one recording through mne-bids, and then correct its channels.tsv and eeg.json.

    Return the spans of samples that have no value.
    """
    copy = Path(path.root) / ("auxiliary" if is_aux else "main")
    missing = copy_as_brainvision(session, recording, is_aux, copy)
    progress.note("Writing the dataset")
    # mne-bids would copy the samples again, and list each one's time in memory. So it gets a stub.
    stub, whole = copy.with_suffix(".eeg"), copy.with_suffix(".whole")
    with stub.rename(whole).open("rb") as file:
        stub.write_bytes(file.read(2 * 4 * len(recording.labels)))
    raw = mne.io.read_raw_brainvision(copy.with_suffix(".vhdr"), eog=(), verbose="error")
    raw.set_annotations(None)  # we write events.tsv, since mne-bids rounds onsets to samples
    raw.info["line_freq"] = session.config.mains_hz
    # mne-bids refuses a recording without EEG, such as an auxiliary one. So the first channel is
    # called EEG here, and the real types are written below.
    raw.set_channel_types({raw.ch_names[0]: "eeg"}, on_unit_change="ignore", verbose="error")
    mne_bids.write_raw_bids(raw, path, verbose="error")
    stub.unlink()
    whole.replace(_beside(path, "eeg.eeg"))

    types = channel_types(session.config, recording.labels, recording.units, is_aux)
    # The channels.tsv from mne-bids would claim filter limits, and that every channel is good.
    rows = [("name", "type", "units")] + [
        (name, _BIDS_TYPES.get(kind, kind.upper()), " ".join(unit.split()) or MISSING)
        for name, kind, unit in zip(raw.ch_names, types, recording.units, strict=True)
    ]
    _beside(path, "channels.tsv").write_text("".join("\t".join(r) + "\n" for r in rows), "utf-8")

    sidecar = json.loads(_beside(path, "eeg.json").read_bytes())
    sidecar.pop("Manufacturer", None)  # mne-bids guesses it from the file format
    sidecar.pop("MiscChannelCount", None)  # an old spelling of MISCChannelCount
    counts = Counter(types)
    sidecar |= {f"{name}ChannelCount": counts[kind] for name, kind in _COUNTS.items()} | {
        "TaskDescription": task_description(session),
        "RecordingDuration": (recording.samples - 1) / recording.rate_hz,
        "RecordingType": "discontinuous" if recording.gaps else "continuous",
        "Stimulation": describe_stimulation(session),
        "Origin": origin,
    }
    write_json(_beside(path, "eeg.json"), sidecar)
    return missing
