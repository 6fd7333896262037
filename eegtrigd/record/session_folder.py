"""Reads the folder that `run` or `replay` left. docs/outputs.md describes its files."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from eegtrigd.calibration.model import UsedModel, load_model
from eegtrigd.config.loading import parse_session_config
from eegtrigd.config.schema import Config
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.columns import EVIDENCE, PulseRow
from eegtrigd.record.tables import TimelineRow, read_table
from eegtrigd.record.upgrades import long_waits_of_format_1, upgrade_progress
from eegtrigd.recordings.opening import open_for, open_recording
from eegtrigd.recordings.recording import Recording
from eegtrigd.serial_ports import PortIdentity
from eegtrigd.session.blocks_and_thresholds import PastTrial
from eegtrigd.session.stored_progress import Progress
from eegtrigd.session.trial import Outcome
from eegtrigd.small_files import read_small

FORMAT_VERSION = 3

METADATA = "session.json"
_MAX_METADATA_MB = 100
CONFIG = "config.yaml"
MODEL = "model.json"  # later calibrations add model-2.json, and so on
LOG = "log.jsonl"
PULSES = "pulses.tsv"
PENDING = "pulses-pending.tsv"  # rows without evidence; only a killed session leaves this file
TIMELINE = "timeline.tsv"
COMMON_FILES = (METADATA, CONFIG, MODEL, LOG, PULSES, TIMELINE)  # the rest are live only
JOURNAL = "journal.bin"
PERMITS = "permits.jsonl"
RESUMED_INTO = "resumed-into.txt"  # names the folder in which the session went on
MARKERS = "markers.tsv"
STREAM_STEMS = ("eeg", "auxiliary")  # each has .vhdr, .vmrk, .eeg and .stamps
_STREAM_STEMS_OF_FORMAT_1 = ("eeg", "aux")  # Windows cannot copy a file called aux


class StreamFacts(BaseModel):
    """The name, channels and rate of one recorded stream."""

    name: str
    labels: list[str]
    rate_hz: float
    units: list[str] = []  # of each channel as it is stored; empty if all are microvolts
    inputs: dict[str, str] = {}  # the amplifier's input behind each label, if it reports that


class Change(BaseModel):
    """A `set` or `reload` that took effect."""

    time_s: float  # as `onset` in pulses.tsv
    config: dict[str, Any]  # the whole config from then on


class Incident(BaseModel):
    """A lasting fault, or a warning."""

    time_s: float
    message: str


class Note(BaseModel):
    """A note that the operator made during the session."""

    time_s: float
    text: str


class LapsedCue(BaseModel):
    """A cue whose time passed without a trial."""

    time_s: float  # when it was given
    condition: str
    within_s: float
    hold: str  # what kept it from firing at the end


class LateEvidence(BaseModel):
    """What became known of a pulse after its row was written."""

    trial: int
    train_pulse: int
    confirmation: str
    cells: dict[str, float | str]  # by the name of the column


class Metadata(Progress, BaseModel):
    """The content of session.json.

    The file is replaced whole whenever it changes, so a kill leaves a valid one.
    """

    format_version: int = FORMAT_VERSION
    kind: Literal["live", "replay"]
    software: dict[str, str]  # versions by package name
    started: str  # ISO 8601
    ended: str | None = None  # stays None if the process was killed
    seed: int
    config: dict[str, Any]  # as it started, with all defaults filled in
    changes: list[Change] = []
    streams: list[StreamFacts] = []  # main, then auxiliary; empty if none was ever found
    recording: str | None = None  # the file that a replay read
    stimulated: bool  # whether the EEG may hold the artefacts of these pulses
    withheld: dict[str, int] = {}  # passes of the target without a pulse, by reason
    incidents: list[Incident] = []
    # From format 2 on.
    participant: str | None = None
    resumed_from: str | None = None  # the folder that this session was resumed from
    aux_is_aligned: bool = False  # a replay read the second stream on the first one's time
    model_given: bool = False  # model.json was in use from the start
    config_file: dict[str, Any] = {}  # as it was last read, without what `set` changed
    late_evidence: list[LateEvidence] = []
    notes: list[Note] = []
    lapsed_cues: list[LapsedCue] = []
    recording_started: str | None = None  # ISO 8601, of the first sample
    # From format 3 on.
    resumed_from_started: str | None = None  # that folder's `started`, in case it is renamed
    ports: dict[str, PortIdentity] = {}  # of the `box` and the `stimulator`
    unix_offset_s: float = 0.0  # turns `lsl_time_s` into Unix time; 0 in a replay of a recording
    models_from_s: list[float] = []  # from when each of this folder's models was in use
    repeated_intervals_s: dict[str, list[float]] = {}  # of each `times_from` block, by its name

    def was_resumed_from(self, earlier: "SessionFolder") -> bool:
        """Return whether this session was resumed from `earlier`.

        Format 2 can only tell by the folder's name.
        """
        if self.resumed_from is None or self.seed != earlier.metadata.seed:
            return False
        if self.resumed_from_started:
            return self.resumed_from_started == earlier.metadata.started
        has_its_name = Path(self.resumed_from).name == earlier.path.name
        return has_its_name and self.started >= earlier.metadata.started


@dataclass(frozen=True)
class SessionFolder:
    """An opened session folder. Its methods return what it holds in the current format."""

    path: Path
    metadata: Metadata
    config: Config

    def pulses(self) -> list[PulseRow]:
        """Return the rows of pulses.tsv in the current format, with the evidence that came late."""
        if self.metadata.format_version > 1:
            rows = self._with_pending_and_late(read_table(self.path / PULSES, PulseRow))
        else:
            rows = read_table(self.path / PULSES, PulseRow, escaped=False)
            rows = long_waits_of_format_1(rows, self.config_at, self.metadata.seed)
        return [
            row
            if math.isfinite(row.delay_ms)
            else replace(row, delay_ms=self.config_at(row.onset).delay_ms)
            for row in rows
        ]

    def past_trials(self) -> list[PastTrial]:
        """Return the folder's trials as a resumed session takes them in."""
        trials = []
        for number, grouped in itertools.groupby(self.pulses(), lambda row: row.trial):
            train = list(grouped)
            # Format 1 has neither blocks nor repeats.
            planned = number if math.isnan(train[0].planned_trial) else int(train[0].planned_trial)
            outcomes = [
                Outcome(row.delivered, delay_s=row.measured_delay_ms / 1000)
                for row in train
                if row.is_pulse
            ]
            trials.append(PastTrial(number, train[0].block, planned - 1, outcomes))
        return trials

    def _with_pending_and_late(self, rows: list[PulseRow]) -> list[PulseRow]:
        """Add the rows that a kill kept from the table, and evidence that came after its row."""
        if (self.path / PENDING).exists():
            rows += read_table(self.path / PENDING, PulseRow)[len(rows) :]
        late: dict[tuple[int, int], dict[str, Any]] = {
            (each.trial, each.train_pulse): {
                name: each.cells.get(name, getattr(PulseRow, name)) for name in EVIDENCE
            }
            | {"confirmation": each.confirmation}
            for each in self.metadata.late_evidence
        }
        return [replace(row, **late.get((row.trial, row.train_pulse), {})) for row in rows]

    @cached_property
    def _configs(self) -> list[tuple[float, Config]]:
        """Return each config of the session, with the time from which it was in force."""
        changes = self.metadata.changes
        changed = [(change.time_s, parse_session_config(change.config)) for change in changes]
        return [(-math.inf, self.config), *changed]

    def config_at(self, time_s: float) -> Config:
        """Return the config that was in force at that time of the recording."""
        return next(config for since_s, config in reversed(self._configs) if since_s <= time_s)

    def with_earlier(self) -> "list[SessionFolder]":
        """Return the folders that this session was resumed from, oldest first, then its own."""
        folders = [self]
        while stored := folders[0].metadata.resumed_from:
            seen = {folder.path.resolve() for folder in folders}
            for earlier in folders[0].neighbours(Path(stored)):
                if earlier.path.resolve() not in seen and folders[0].metadata.was_resumed_from(
                    earlier
                ):
                    folders.insert(0, earlier)
                    break
            else:
                raise EegtrigdError(
                    f"{folders[0].path} goes on from {stored}, which is not there. Put that "
                    "folder beside it."
                )
        return folders

    def neighbours(self, *others: Path) -> "Iterator[SessionFolder]":
        """Yield the sessions that this one may be resumed from or into, the likeliest first.

        First come the folders beside this one that have the names of `others`, in case they were
        moved together. Then come `others` themselves, and then every session in the same parent.
        """
        parent = self.path.absolute().parent
        beside = sorted(each.parent for each in parent.glob(f"*/{METADATA}"))
        for path in dict.fromkeys([*(parent / other.name for other in others), *others, *beside]):
            try:
                folder = open_folder(path)
            except EegtrigdError:
                continue
            yield folder

    def progress(self) -> Progress:
        """Return what a resumed session takes over."""
        stored = {name: getattr(self.metadata, name) for name in Progress.model_fields}
        progress = Progress(**stored).model_copy(deep=True)
        if self.metadata.format_version < 3:
            upgrade_progress(progress, self.last_config())
        return progress

    def changed_plugins(self) -> str:
        """Say which estimator's package is no longer the version that ran, or return ""."""
        return " ".join(
            f"It ran with {package} {used}, and {installed} is installed."
            for package, installed in self.config.plugin_versions().items()
            if (used := self.metadata.software.get(package)) != installed
        )

    def stream_stems(self) -> list[Path]:
        """Return the main and the auxiliary recording's path, without an ending."""
        stems = STREAM_STEMS if self.metadata.format_version > 1 else _STREAM_STEMS_OF_FORMAT_1
        return [self.path / stem for stem in stems]

    def last_config(self) -> Config:
        """Return the config that was in force at the end."""
        return self.config_at(math.inf)

    def timeline(self) -> list[TimelineRow]:
        return read_table(self.path / TIMELINE, TimelineRow)

    def model_paths(self) -> list[Path]:
        """Return the folder's models, in the order in which they were used."""
        paths = (self.path / model_name(index) for index in itertools.count())
        return list(itertools.takewhile(Path.exists, paths))

    def models(self) -> list[UsedModel]:
        """Load the folder's models. Before format 3 there was one at most, and it has no time."""
        times_s = itertools.chain(self.metadata.models_from_s, itertools.repeat(0.0))
        return list(map(UsedModel, times_s, map(load_model, self.model_paths())))

    def recording_path(self) -> Path:
        """Return where the EEG is: in this folder, or for a replay in the source that it read."""
        return self.path if self.metadata.recording is None else Path(self.metadata.recording)

    def recording(self) -> Recording:
        """Open the EEG, with the auxiliary stream if any. Raises if there is none, or it moved."""
        source = self.recording_path()
        if not source.is_dir() or self.metadata.aux_is_aligned:
            return open_for(self.config, source)
        eeg_folder = self if source == self.path else open_folder(source)
        main, aux = (stem.with_suffix(".vhdr") for stem in eeg_folder.stream_stems())
        if not main.exists() or not main.with_suffix(".eeg").stat().st_size:
            raise EegtrigdError(f"{source} holds no EEG: the session never got any samples.")
        recording = open_recording(main)
        if aux.exists() and aux.with_suffix(".eeg").stat().st_size:
            recording.aux = open_recording(aux)  # place pulses in it by `aux_onset`
        return recording


def model_name(index: int) -> str:
    """Return the file name of a folder's model. The first has the index 0."""
    return f"model-{index + 1}.json" if index else MODEL


def open_folder(path: Path) -> SessionFolder:
    """Open a session folder. Raise EegtrigdError if it is none, is damaged, or is too new."""
    try:
        text = read_small(path / METADATA, _MAX_METADATA_MB)
        version = _Versioned.model_validate_json(text).format_version
        if version > FORMAT_VERSION:
            raise EegtrigdError(
                f"{path} is in session format {version}, and this eegtrigd reads up to "
                f"{FORMAT_VERSION}. Upgrade eegtrigd."
            )
        metadata = Metadata.model_validate_json(text)
    except OSError as problem:
        raise EegtrigdError(
            f"{path} is not a folder from `run` or `replay`: {METADATA}: {problem.strerror}."
        ) from problem
    except ValidationError as problem:
        cause = problem.errors()[0]["msg"]
        raise EegtrigdError(f"{path / METADATA} is damaged: {cause}.") from problem
    return SessionFolder(path, metadata, parse_session_config(metadata.config))


class _Versioned(BaseModel):
    """Only the version in session.json, which can be read whatever the format of the rest."""

    format_version: int


def whole_sessions(chains: Iterable[list[SessionFolder]]) -> list[list[SessionFolder]]:
    """Return the lists of folders that no other list goes on from, so each session comes once.

    A folder is known by its content, since it may be a copy under another name.
    """
    chains = list(chains)
    earlier = [folder.metadata for chain in chains for folder in chain[:-1]]
    return [chain for chain in chains if chain[-1].metadata not in earlier]
