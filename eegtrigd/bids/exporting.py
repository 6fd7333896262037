"""Exports session folders, with those that they were resumed from, to a dataset one by one."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from mne_bids import BIDSPath  # type: ignore[import-untyped]

from eegtrigd.bids import dataset
from eegtrigd.bids.dataset import (
    checked_label,
    fingerprint,
    next_run,
    origins,
    refuse_label_clashes,
    session_for,
    subjects_for,
)
from eegtrigd.bids.events import JudgedRow, judged_rows, redone_trials
from eegtrigd.bids.run import stored_recordings, write_run
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import SessionFolder, open_folder, whole_sessions


def export_sessions(
    folders: Sequence[Path],
    root: Path,
    participant: str | None = None,
    session: str | None = None,
    task: str = "tms",
) -> Iterator[str]:
    """Add a run for each folder, oldest first, and yield a line on what became of it."""
    task = checked_label(task, "task", "--task")
    session = None if session is None else checked_label(session, "ses", "--session")
    chains = _chains(folders)
    subjects = subjects_for([chain[-1] for chain in chains], participant)
    dataset.refuse_non_bids_folder(root)
    refuse_label_clashes(root, subjects, are_given=participant is not None)
    for chain in chains:
        has_eeg = [_has_eeg(folder) for folder in chain]  # each is read, to raise any error now
        if not any(has_eeg):
            raise EegtrigdError(f"{chain[-1].path} never got any samples. Leave it out.")
    try:
        with dataset.locked(root):
            for chain, (subject, code) in zip(chains, subjects, strict=True):
                yield from _export(chain, root, subject, code, session, task)
    except OSError as error:
        raise EegtrigdError(
            f"The export to {root} stopped: {error.strerror or error}. Make room there or get "
            "permission, and run it again: finished runs are kept."
        ) from error


def _chains(folders: Sequence[Path]) -> list[list[SessionFolder]]:
    """Return each session once, as the list of its folders."""
    chains = {path.resolve(): open_folder(path).with_earlier() for path in folders}
    return sorted(whole_sessions(chains.values()), key=lambda chain: chain[0].metadata.started)


def _has_eeg(folder: SessionFolder) -> bool:
    """Return whether a folder has any samples. Raise if its pulses or samples cannot be read."""
    folder.pulses()
    return bool(stored_recordings(folder))


def _export(
    chain: list[SessionFolder], root: Path, subject: str, code: str, session: str | None, task: str
) -> Iterator[str]:
    """Export each folder of one session as a run, unless the dataset has it already."""
    exported = {origin.get("Fingerprint"): path for path, origin in origins(root, subject).items()}
    bids_session = session_for(root, subject, session)
    for folder, rows in zip(chain, judged_rows(chain), strict=True):
        own_fingerprint = fingerprint(folder)
        if not _has_eeg(folder):
            yield f"{folder.path} holds no EEG, and was left out."
        elif path := exported.get(own_fingerprint):
            _refuse_outdated_run(path, rows)
            if not session and path.parents[1].name.startswith("ses-"):
                # The session's other folders belong in the same BIDS session as this folder.
                bids_session = path.parents[1].name.removeprefix("ses-")
            yield f"{folder.path} is there already, as {path}"
        else:
            run = next_run(root, subject, bids_session, task)
            origin = {"Participant": code, "Fingerprint": own_fingerprint}
            with dataset.draft_for(root) as draft:
                bids_path = BIDSPath(
                    subject, bids_session, task, run=run, datatype="eeg", root=draft
                )
                write_run(folder, rows, bids_path, origin)
                path = root / max(draft.glob("sub-*/**/*.vhdr")).relative_to(draft)
            yield f"Wrote {folder.path} as {path}"


def _refuse_outdated_run(header: Path, rows: list[JudgedRow]) -> None:
    """Raise if a run that is there already counts trials that have been redone since."""
    events = header.with_name(header.name.replace("_eeg.vhdr", "_events.tsv"))
    if events.exists() and (
        outdated := {one.row.trial for one in rows if one.is_redone} - redone_trials(events)
    ):
        raise EegtrigdError(
            f"{len(outdated)} of the trials in {events} have been redone since it was exported, "
            "and would count twice. Remove that run's files, and export again."
        )
