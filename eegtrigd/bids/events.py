"""A run's events.tsv and events.json: trials, gaps, blocks, notes, changes and markers."""

import csv
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from eegtrigd.config.changes import differences
from eegtrigd.config.schema import without_private_keys
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.record.columns import (
    BY_HAND,
    COLUMNS,
    EVENT_KINDS,
    EVENTS_TABLE,
    NOT_REJECTED,
    Column,
    PulseRow,
)
from eegtrigd.record.privacy import without_private_facts
from eegtrigd.record.session_folder import MARKERS, SessionFolder
from eegtrigd.record.tables import MISSING, MarkerRow, number_cell, read_table, text_cell
from eegtrigd.recordings.recording import NOT_ACQUIRED, Recording
from eegtrigd.report.motor.meps import measure_meps
from eegtrigd.report.session.folder_data import FolderData, or_warn, read_folders
from eegtrigd.report.session.trials import LandedTrial, assemble_trials

Event = dict[str, Any]  # one row of events.tsv, by column


class JudgedRow(NamedTuple):
    """A row of pulses.tsv, with its outcome as the report's analysis finds it."""

    row: PulseRow
    rejection: str  # why the row's trial does not count; empty if it counts

    @property
    def is_redone(self) -> bool:
        return self.rejection == Rejection.REDONE


def judged_rows(stored: list[SessionFolder]) -> list[list[JudgedRow]]:
    """Return the rows of each of a session's folders, with delivery and MEPs measured anew."""
    folders = read_folders(stored, [])
    trials = assemble_trials(folders, excluded=())
    rejections = {(trial.folder_index, trial.first.trial): trial.rejection for trial in trials}
    last_rows = _with_meps(trials, folders)
    return [
        [
            JudgedRow(
                last_rows.get((folder_index, row.trial, row.train_pulse))
                or _as_landed(folder, row),
                rejections[folder_index, row.trial],
            )
            for row in folder.rows
        ]
        for folder_index, folder in enumerate(folders)
    ]


def _as_landed(folder: FolderData, row: PulseRow) -> PulseRow:
    return folder.as_landed(row).row if folder.metadata.stimulated else row


def _with_meps(
    trials: list[LandedTrial], folders: list[FolderData]
) -> dict[tuple[int, int, int], PulseRow]:
    """Return the last row of each trial with a real pulse, with the first muscle's MEP in it.

    The keys are the folder's index, the trial's number and the pulse's number in its train.
    """
    emg = folders[-1].files.config.emg
    rows = {}
    is_real = [bool(folder.recording) and folder.metadata.stimulated for folder in folders]
    if not (emg and trials and any(is_real)):
        return {}
    with or_warn([], "The daemon's own measures stand."):
        meps = measure_meps(emg.channels[0], emg, trials, folders)
        for index, trial in enumerate(trials):
            if is_real[trial.folder_index] and trial.pulse_number:
                rows[trial.folder_index, trial.last.trial, trial.last.train_pulse] = replace(
                    trial.last,
                    mep_uv=float(meps.amplitudes_uv[index]),
                    mep_latency_ms=float(meps.latencies_ms[index]),
                    mep_rejected=meps.rejections[index] or NOT_REJECTED,
                )
    return rows


def trial_events(session: SessionFolder, rows: list[JudgedRow], is_aux: bool) -> Iterator[Event]:
    """Yield an event for each row. A pulse's event is named after its condition."""
    for judged in rows:
        row, kind = judged.row, _kind(judged)
        # A condition named n/a gets a prefix too, as BIDS readers drop an event of that name.
        is_bare = kind == "pulse" and row.condition != MISSING
        name = row.block if kind == "hot_spot" else row.condition
        was_given = row.trial_type == BY_HAND or (session.metadata.stimulated and row.was_sent)
        yield asdict(row) | {
            "onset": row.aux_onset if is_aux else row.onset,
            # The prefix ends in an underscore: mne would select catch/trough along with trough.
            "trial_type": row.condition if is_bare else f"{kind}_{name}",
            "event_kind": kind,
            "stimulated": int(row.may_have_stimulated and was_given),
            "redone": int(judged.is_redone),
            "rejected": judged.rejection or NOT_REJECTED,
        }


def redone_trials(events: Path) -> set[int]:
    """Return the trials that an exported events.tsv marks as redone."""
    lines = events.read_text("utf-8-sig").splitlines()
    rows = csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
    return {int(row["trial"]) for row in rows if row.get("redone") == "1"}


def _kind(judged: JudgedRow) -> str:
    if judged.row.trial_type == "catch":
        return "catch"
    if not judged.row.may_have_stimulated:
        return "undelivered"
    return "hot_spot" if judged.rejection == Rejection.HOT_SPOT else "pulse"


def gap_events(recording: Recording, missing: list[range]) -> Iterator[Event]:
    """Yield the gaps between samples, and the spans of samples that have no value."""
    for span in missing:
        onset_s, lost_s = span.start / recording.rate_hz, len(span) / recording.rate_hz
        yield _event("missing", onset_s, NOT_ACQUIRED, duration=lost_s, lost_s=lost_s)
    for sample, lost_s in recording.gaps:
        # mne leaves out the epochs that overlap an event whose name starts with BAD.
        yield _event("gap", sample / recording.rate_hz, "BAD_gap", lost_s=lost_s or math.nan)


def session_events(session: SessionFolder, recording: Recording) -> Iterator[Event]:
    """Yield the blocks, notes, lapsed cues, incidents, changes of settings and markers."""
    metadata = session.metadata
    for run in metadata.blocks:
        if run.start_s is not None:
            end_s = recording.duration_s if run.end_s is None else run.end_s
            duration_s = max(min(end_s, recording.duration_s) - run.start_s, 0.0)
            cells = {"duration": duration_s, "block": run.name, "text": run.outcome}
            yield _event("block", run.start_s, f"block_{run.name}", **cells)
    for note in metadata.notes:
        yield _event("note", note.time_s, text=note.text)
    for cue in metadata.lapsed_cues:
        yield _event("lapsed_cue", cue.time_s, condition=cue.condition, text=cue.hold)
    for incident in metadata.incidents:
        yield _event(
            "incident", incident.time_s, text=without_private_facts(incident.message, session)
        )
    before = without_private_keys(metadata.config)
    for change in metadata.changes:
        after = without_private_keys(change.config)
        settings = (f"{key}={_value_at(after, key)}" for key in differences(before, after))
        yield _event("change", change.time_s, text="; ".join(settings))
        before = after
    if (session.path / MARKERS).exists():
        for row in read_table(session.path / MARKERS, MarkerRow):
            name = f"marker_{row.stream}"
            yield _event("marker", row.onset, name, text=row.text, lsl_time_s=row.lsl_time_s)
    if metadata.kind == "replay":
        for own in recording.events:
            yield _event("marker", own.onset_s, duration=own.duration_s, text=own.name)


def _event(kind: str, onset_s: float, name: str | None = None, **cells: Any) -> Event:
    return {"onset": onset_s, "duration": 0, "trial_type": name or kind, "event_kind": kind} | cells


def _value_at(settings: Any, key: str) -> str:
    """Return, as JSON, the value at a key of `differences`. A channel's name may hold dots."""
    while key and isinstance(settings, dict | list):
        entries = dict(enumerate(settings, 1)) if isinstance(settings, list) else settings
        names = (name for name in entries if f"{key}.".startswith(f"{name}."))
        if (name := max(names, key=lambda name: len(str(name)), default=None)) is None:
            return "null"
        settings, key = entries[name], key[len(str(name)) + 1 :]
    return json.dumps(settings, ensure_ascii=False)


def events_table(events: list[Event], rate_hz: float) -> str:
    """Return the text of events.tsv, in order of onset. Events with no onset are left out."""
    timed = [event for event in events if math.isfinite(event["onset"])]
    rows = []
    for event in sorted(timed, key=lambda event: event["onset"]):
        values = event | {"sample": round(event["onset"] * rate_hz)}
        rows.append([_cell(values.get(name)) for name in EVENTS_TABLE])
    return "".join("\t".join(cells) + "\n" for cells in [EVENTS_TABLE, *rows])


def events_sidecar(events: list[Event]) -> dict[str, Any]:
    """Return the content of events.json, which explains each column and each event's name."""
    levels = {
        _cell(event["trial_type"]): (
            f"A pulse of the condition {event['condition']}."
            if event["event_kind"] == "pulse"
            else EVENT_KINDS[event["event_kind"]]
        )
        for event in events
    }
    named = Column("A pulse's condition. Other events are named after their kind.", levels=levels)
    columns = COLUMNS | {"trial_type": named}
    return {name: _sidecar_entry(columns[name]) for name in EVENTS_TABLE}


def _sidecar_entry(column: Column) -> dict[str, Any]:
    entry = {"Description": column.meaning, "Units": column.unit, "Levels": column.levels}
    return {key: value for key, value in entry.items() if value is not None}


def _cell(value: Any) -> str:
    if value is None:
        return MISSING
    if not isinstance(value, str):
        return number_cell(value, 6)
    text = " ".join(value.split()) or MISSING
    # BIDS readers split at tabs and know no quoting, but R and pandas act on a leading quote.
    return f"'{text}" if text.startswith('"') else text_cell(text)
