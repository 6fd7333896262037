"""Writes one session folder as one run of an otherwise empty dataset, through mne-bids."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import mne_bids  # type: ignore[import-untyped]

from eegtrigd.bids import events
from eegtrigd.bids.channels import channel_types
from eegtrigd.bids.outcomes import JudgedRow
from eegtrigd.bids.recordings import copy_as_brainvision, stored_recordings
from eegtrigd.bids.stimulation import describe_stimulation, task_description
from eegtrigd.record.session_folder import SessionFolder
from eegtrigd.record.tables import MISSING
from eegtrigd.recordings.recording import Recording

_BIDS_TYPES = {"stim": "TRIG"}  # the others are mne's names in capitals
_COUNTS = {
    "EEG": "eeg",
    "EOG": "eog",
    "ECG": "ecg",
    "EMG": "emg",
    "MISC": "misc",
    "Trigger": "stim",
}


def write_run(
    session: SessionFolder, rows: list[JudgedRow], where: Any, origin: dict[str, str]
) -> None:
    """`where` is a BIDSPath. An auxiliary stream has its own rate, so it gets its own files."""
    recordings = stored_recordings(session)
    names = ["main", "aux"] if len(recordings) > 1 else [None]
    for name, recording in zip(names, recordings, strict=True):
        is_aux, path = name == "aux", where.copy().update(acquisition=name)
        _write_recording(session, recording, is_aux, path, origin)
        found = [*events.trial_events(session, rows, is_aux), *events.gap_events(recording)]
        found += [] if is_aux else events.session_events(session, recording)
        if found:
            table = events.events_table(found, recording.rate_hz)
            _beside(path, "events.tsv").write_text(table, "utf-8")
            write_json(_beside(path, "events.json"), events.events_sidecar(found))


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


def _beside(path: Any, ending: str) -> Path:
    suffix, extension = ending.split(".")
    return Path(path.copy().update(suffix=suffix, extension=f".{extension}").fpath)


def _write_recording(
    session: SessionFolder, recording: Recording, is_aux: bool, path: Any, origin: dict[str, str]
) -> None:
    copy = Path(path.root) / ("auxiliary" if is_aux else "main")
    copy_as_brainvision(session, recording, is_aux, copy)
    raw = mne.io.read_raw_brainvision(copy.with_suffix(".vhdr"), eog=(), verbose="error")
    raw.set_annotations(None)  # events.tsv is ours, since mne-bids rounds onsets to samples
    raw.info["line_freq"] = session.config.mains_hz
    # mne-bids takes no recording without EEG, as an auxiliary one is, so the types are set after.
    raw.set_channel_types({raw.ch_names[0]: "eeg"}, on_unit_change="ignore", verbose="error")
    mne_bids.write_raw_bids(raw, path, verbose="error")
    copy.with_suffix(".eeg").unlink()

    types = channel_types(session.config, recording.labels, recording.units, is_aux)
    # Its own table would claim filter limits and that every channel is good.
    rows = [("name", "type", "units")] + [
        (name, _BIDS_TYPES.get(kind, kind.upper()), " ".join(unit.split()) or MISSING)
        for name, kind, unit in zip(raw.ch_names, types, recording.units, strict=True)
    ]
    _beside(path, "channels.tsv").write_text("".join("\t".join(r) + "\n" for r in rows), "utf-8")

    sidecar, counts = json.loads(_beside(path, "eeg.json").read_bytes()), Counter(types)
    for guess in ("Manufacturer", "MiscChannelCount"):  # from the file format; an old spelling
        sidecar.pop(guess, None)
    software = session.metadata.software
    sidecar |= {f"{name}ChannelCount": counts[kind] for name, kind in _COUNTS.items()} | {
        "TaskDescription": task_description(session),
        "RecordingType": "discontinuous" if recording.gaps else "continuous",
        "SoftwareVersions": ", ".join(f"{name} {version}" for name, version in software.items()),
        "Stimulation": describe_stimulation(session),
        "Origin": origin,
    }
    write_json(_beside(path, "eeg.json"), sidecar)
