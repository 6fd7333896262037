"""Chooses a folder's subject, session and run in a BIDS dataset, and moves the run into it."""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import mne_bids  # type: ignore[import-untyped]

from eegtrigd import __version__
from eegtrigd.errors import ConfigError
from eegtrigd.record.session_folder import PULSES, SessionFolder
from eegtrigd.record.tables import MISSING

DESCRIPTION = "dataset_description.json"
_README = """\
EEG with transcranial magnetic stimulation (TMS) that was triggered on a brain rhythm by eegtrigd.

Each run's events.tsv has a row for each trial, named by its condition, and events.json explains
every column. The settings are under "Stimulation" in each eeg.json. The EEG is as it was received.

"""


def checked_label(text: str, entity: str, option: str) -> str:
    """Return a label without a prefix such as `sub-`. Raise if BIDS does not allow the label."""
    label = text.removeprefix(f"{entity}-")
    if not re.fullmatch("[A-Za-z0-9]+", label):
        raise ConfigError(f"BIDS allows only letters and digits in {option}, not {text!r}.")
    return label


def subjects_for(sessions: list[SessionFolder], given: str | None) -> list[tuple[str, str]]:
    """Return each session's BIDS label, and the participant's code that it was made from."""
    stored = [session.metadata.participant for session in sessions]
    if given is not None:
        if len(people := sorted(set(filter(None, stored)))) > 1:
            raise ConfigError(
                f"These sessions are of several people ({', '.join(people)}). Leave out "
                "--participant, or export each person's on their own."
            )
        label = checked_label(given, "sub", "--participant")
        return [(label, label)] * len(sessions)
    subjects: list[tuple[str, str]] = []
    for session, code in zip(sessions, stored, strict=True):
        label = re.sub(r"^sub-|[\W_]", "", code or "")
        if not code or not label or not label.isascii():
            whose = f"is of {code!r}, which is no BIDS label" if code else "names no participant"
            raise ConfigError(f"{session.path} {whose}. Add --participant ID, such as p01.")
        subjects.append((label, code))
    return subjects


def refuse_label_clashes(root: Path, subjects: list[tuple[str, str]], are_given: bool) -> None:
    """Raise if two participants, such as p1-1 and p11 or P01 and p01, would share a subject.

    `are_given` says that the labels come from `--participant`. Then only a label that differs from
    another in case alone is refused.
    """
    taken = {path.name.removeprefix("sub-") for path in root.glob("sub-*")}
    for label, code in subjects:
        others = {other for other in taken if other.lower() == label.lower()} - {label}
        if not are_given:
            others |= {other for same, other in subjects if same == label}
            others |= {one.get("Participant", code) for one in origins(root, label).values()}
            others -= {code}
        if others:
            raise ConfigError(
                f"{code} and {min(others)} would share the subject sub-{label}. Say which subject "
                "each is with --participant."
            )
        taken.add(label)


def fingerprint(session: SessionFolder) -> str:
    """Return a hash that identifies a session's folder, wherever it has been moved to."""
    facts = f"{session.metadata.started} {session.metadata.seed}".encode()
    return hashlib.sha256(facts + (session.path / PULSES).read_bytes()).hexdigest()[:16]


def origins(root: Path, subject: str) -> dict[Path, dict]:
    """Return the `Origin` entry of each of a subject's runs that we exported, by header file."""
    found = {}
    for path in sorted((root / f"sub-{subject}").rglob("*_eeg.json")):
        try:
            found[path.with_suffix(".vhdr")] = dict(json.loads(path.read_bytes())["Origin"])
        except (ValueError, KeyError, TypeError):
            continue
    return found


def session_for(root: Path, subject: str, given: str | None) -> str | None:
    """Return the BIDS session's label for a new export, or None if it is to have none.

    The choice follows the dataset, as BIDS wants all of a subject's data in sessions, or none.
    """
    inside = [path.name for path in (root / f"sub-{subject}").glob("*") if path.is_dir()]
    is_flat = any(not name.startswith(("ses-", ".")) for name in inside)
    if is_flat and given:
        raise ConfigError(f"sub-{subject} in {root} has no sessions. Leave out --session.")
    if is_flat or given or not any(root.glob("sub-*/ses-*")):
        return given
    return _next_number("ses", inside)


def next_run(root: Path, subject: str, session: str | None, task: str) -> str:
    """Return the number after the highest run of this subject, session and task."""
    folder = root / f"sub-{subject}" / (f"ses-{session}" if session else "") / "eeg"
    names = [path.name for path in folder.glob(f"*_task-{task}_*")]
    if unnumbered := [name for name in names if "_run-" not in name and "_eeg." in name]:
        # In BIDS, the sidecars of a file with no run number would apply to our runs too.
        raise ConfigError(f"{folder / unnumbered[0]} has no run number. Choose another --task.")
    return _next_number("run", names)


def _next_number(entity: str, names: Iterable[str]) -> str:
    used = (int(number) for name in names for number in re.findall(rf"{entity}-(\d+)", name))
    return f"{max(used, default=0) + 1:02d}"


def refuse_non_bids_folder(root: Path) -> None:
    """Raise unless `root` is new, is a BIDS dataset, or holds only files that belong in one."""
    if root.exists() and not root.is_dir():
        raise ConfigError(f"{root} is a file. Give --bids a new folder or a BIDS dataset.")
    if not root.exists() or (root / DESCRIPTION).exists():
        return
    bids_prefixes = (
        ".",
        "sub-",
        "README",
        "LICENSE",
        "CHANGES",
        "participants.",
        "code",
        "sourcedata",
    )
    if foreign := sorted(p.name for p in root.iterdir() if not p.name.startswith(bids_prefixes)):
        raise ConfigError(
            f"{root} holds {foreign[0]} but no {DESCRIPTION}, so it is not a BIDS dataset. Give "
            "--bids a new or empty folder, or the top folder of a dataset."
        )


@contextlib.contextmanager
def locked(root: Path) -> Iterator[None]:
    """Lock the dataset, so that a second export waits and does not choose the same run."""
    root.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(root, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network drives have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def draft_for(root: Path) -> Iterator[Path]:
    """Yield an empty dataset, and add its run to `root` if all went well."""
    with tempfile.TemporaryDirectory(prefix=".export-", dir=root) as name:
        yield Path(name)
        _merge(Path(name), root)


def _merge(draft: Path, root: Path) -> None:
    """Move the draft's run into the dataset, and add it to the dataset's tables."""
    (subject,) = draft.glob("sub-*")
    (scans,) = subject.rglob("*_scans.tsv")
    # The eeg.json sidecars are moved last, since they mark a session as exported.
    files = sorted(subject.rglob("eeg/sub-*"), key=lambda path: path.name.endswith("_eeg.json"))
    moves = {file: root / file.relative_to(draft) for file in files if file.suffix != ".lock"}
    if taken := next((target for target in moves.values() if os.path.lexists(target)), None):
        raise ConfigError(f"{taken} exists already. Choose another --session or --task.")
    header, *rows = (line.split("\t") for line in scans.read_text("utf-8-sig").splitlines())
    tables = {
        root / "participants.tsv": [{"participant_id": subject.name}],
        root / scans.relative_to(draft): [dict(zip(header, row, strict=True)) for row in rows],
    }
    additions = {path: _text_to_append(path, rows) for path, rows in tables.items()}
    _add_descriptions(draft, root)
    for file, target in moves.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(file, target)
    for path, text in additions.items():
        with path.open("ab") as table:
            table.write(text.encode())


def _text_to_append(path: Path, rows: list[dict[str, str]]) -> str:
    """Return the text that adds the rows that a table lacks, in its own columns and line ends."""
    old = path.read_bytes().decode("utf-8-sig", "replace") if path.exists() else ""
    end = "\r\n" if "\r\n" in old else "\n"
    key = next(iter(rows[0]))
    lines = [[cell.strip(' "') for cell in line.split("\t")] for line in old.splitlines()]
    columns = lines[0] if lines else list(rows[0])
    if columns[0] != key:
        raise ConfigError(
            f"{path} does not begin with the column {key}. Save it as UTF-8, with tabs."
        )
    known = {cells[0] for cells in lines}
    new = [[row.get(name, MISSING) for name in columns] for row in rows if row[key] not in known]
    text = "".join("\t".join(cells) + end for cells in (new if lines else [columns, *new]))
    return end + text if text and old and not old.endswith("\n") else text


def _add_descriptions(draft: Path, root: Path) -> None:
    """Give the dataset a README and a dataset_description.json, unless it has them."""
    if not any(root.glob("README*")):
        references = (draft / "README").read_text("utf-8-sig")
        (root / "README").write_text(_README + references, "utf-8")
    if not (root / DESCRIPTION).exists():
        mne_bids.make_dataset_description(
            path=draft,
            name=root.resolve().name,
            generated_by=[
                {"Name": "eegtrigd", "Version": __version__},
                {"Name": "MNE-BIDS", "Version": mne_bids.__version__},
            ],
            overwrite=True,
            verbose="error",
        )
        shutil.move(draft / DESCRIPTION, root / DESCRIPTION)
