"""Which subject, session and run of the dataset a folder becomes."""

import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

from eegtrigd.errors import ConfigError
from eegtrigd.record.session_folder import PULSES, SessionFolder


def checked_label(text: str, entity: str, option: str) -> str:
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
        return [(checked_label(given, "sub", "--participant"),) * 2] * len(sessions)
    subjects: list[tuple[str, str]] = []
    for session, code in zip(sessions, stored, strict=True):
        label = re.sub(r"^sub-|[\W_]", "", code or "")
        if not code or not label or not label.isascii():
            whose = f"is of {code!r}, which is no BIDS label" if code else "names no participant"
            raise ConfigError(f"{session.path} {whose}. Add --participant ID, such as p01.")
        subjects.append((label, code))
    return subjects


def refuse_namesakes(root: Path, subjects: list[tuple[str, str]], are_given: bool) -> None:
    """Keep p1-1 and p11, or P01 and p01, from ending in one folder."""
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
    """Return what tells a folder from all others, wherever it has been moved to."""
    facts = f"{session.metadata.started} {session.metadata.seed}".encode()
    return hashlib.sha256(facts + (session.path / PULSES).read_bytes()).hexdigest()[:16]


def origins(root: Path, subject: str) -> dict[Path, dict]:
    """Return, by header file, where those of a subject's recordings that we wrote came from."""
    found = {}
    for path in sorted((root / f"sub-{subject}").rglob("*_eeg.json")):
        try:
            found[path.with_suffix(".vhdr")] = dict(json.loads(path.read_bytes())["Origin"])
        except (ValueError, KeyError, TypeError):
            continue
    return found


def session_for(root: Path, subject: str, given: str | None) -> str | None:
    """Follow the dataset: BIDS wants a subject's data either all in sessions, or none."""
    inside = [path.name for path in (root / f"sub-{subject}").glob("*") if path.is_dir()]
    is_flat = any(not name.startswith(("ses-", ".")) for name in inside)
    if is_flat and given:
        raise ConfigError(f"sub-{subject} in {root} has no sessions. Leave out --session.")
    if is_flat or given or not any(root.glob("sub-*/ses-*")):
        return given
    return _next_number("ses", inside)


def next_run(root: Path, subject: str, session: str | None, task: str) -> str:
    folder = root / f"sub-{subject}" / (f"ses-{session}" if session else "") / "eeg"
    names = [path.name for path in folder.glob(f"*_task-{task}_*")]
    if unnumbered := [name for name in names if "_run-" not in name and "_eeg." in name]:
        # Its sidecars would apply to our runs too.
        raise ConfigError(f"{folder / unnumbered[0]} has no run number. Choose another --task.")
    return _next_number("run", names)


def _next_number(entity: str, names: Iterable[str]) -> str:
    used = (int(number) for name in names for number in re.findall(rf"{entity}-(\d+)", name))
    return f"{max(used, default=0) + 1:02d}"
