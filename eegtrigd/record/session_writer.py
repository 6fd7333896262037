"""Writes what live and replay folders have in common."""

import contextlib
import fcntl
import os
import platform
import secrets
import threading
from collections.abc import Sequence
from datetime import datetime
from importlib import metadata as packages
from pathlib import Path
from typing import Any, Literal

from eegtrigd import __version__
from eegtrigd.config.loading import dump_config
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record import session_folder, tables
from eegtrigd.record.append_file import AppendFile, RestorableFile
from eegtrigd.record.columns import PULSE_COLUMNS, PulseRow, format_row
from eegtrigd.record.session_folder import Metadata, SessionFolder
from eegtrigd.record.tables import tsv_line

_PACKAGES = ("numpy", "scipy", "numba", "pylsl", "mne")  # session.json records their versions


def refuse_used_folder(path: Path) -> None:
    """Raise ConfigError unless the path is free or an empty folder."""
    try:
        used = path.exists() and (not path.is_dir() or any(path.iterdir()))
    except OSError as problem:
        raise _cannot_write(path, problem) from problem
    if used:
        raise ConfigError(
            f"{path} already exists and is not an empty folder. Output is never overwritten: "
            "choose another --out."
        )


def is_in_use(path: Path) -> bool:
    """Return whether a `SessionWriter` has locked this folder and is still writing to it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as problem:
        return isinstance(problem, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


def _cannot_write(path: Path, problem: OSError) -> EegtrigdError:
    return EegtrigdError(f"Cannot write to {path}: {problem.strerror}. Choose another --out.")


def seed_for(config: Config) -> int:
    """Return the config's seed, or a random one if it has none."""
    return secrets.randbits(32) if config.seed is None else config.seed


class SessionWriter:
    """Makes and locks a session folder, and writes its config, metadata, pulses and timeline."""

    def __init__(
        self, path: Path, kind: Literal["live", "replay"], config: Config, seed: int
    ) -> None:
        refuse_used_folder(path)
        self.path = path
        self._made_folder = not path.exists()
        self._pending: AppendFile | None = None
        self._metadata_lock = threading.Lock()
        software = {"eegtrigd": __version__, "python": platform.python_version()}
        software |= {name: packages.version(name) for name in _PACKAGES}
        software |= config.plugin_versions()
        self.metadata = Metadata(
            kind=kind,
            software=software,
            started=_now(),
            seed=seed,
            config={},
            participant=config.participant,
            stimulated=kind == "live" and not config.is_dry_run(),
        )
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._folder_descriptor = os.open(path, os.O_RDONLY)
            with contextlib.suppress(OSError):  # not every file system has locks
                fcntl.flock(self._folder_descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._pulses = RestorableFile(
                path / session_folder.PULSES, tsv_line(list(PULSE_COLUMNS))
            )
            self._timeline = AppendFile(
                path / session_folder.TIMELINE, tsv_line(tables.TIMELINE_COLUMNS)
            )
        except OSError as problem:
            raise _cannot_write(path, problem) from problem
        self.start_with(config)

    def start_with(self, config: Config) -> None:
        """Store this config as the one that the session starts with."""
        self.metadata.config = config.model_dump(mode="json")
        try:
            (self.path / session_folder.CONFIG).write_text(dump_config(config), "utf-8")
            self.save_metadata()
        except OSError as problem:
            raise _cannot_write(self.path, problem) from problem

    def resume_from(self, earlier: SessionFolder) -> None:
        """Record in both folders that this session resumes `earlier`.

        Call it once the metadata hold all that is taken over: `earlier` cannot be resumed again.
        """
        self.metadata.resumed_from = str(earlier.path)
        self.metadata.resumed_from_started = earlier.metadata.started
        self.save_metadata()
        with contextlib.suppress(OSError):  # if this fails, only the new folder records the link
            (earlier.path / session_folder.RESUMED_INTO).write_text(f"{self.path}\n", "utf-8")

    def add_pulses(self, rows: Sequence[PulseRow]) -> None:
        self._pulses.write("".join(map(format_row, rows)))

    def add_pending(self, row: PulseRow) -> None:
        """Store a row that still waits for its evidence, so that a kill does not lose it."""
        if self._pending is None:
            self._pending = AppendFile(
                self.path / session_folder.PENDING, tsv_line(list(PULSE_COLUMNS))
            )
        self._pending.write(format_row(row))

    def restore_pulses(self) -> bool:
        """Write pulses.tsv again if another program has changed it. Return whether one had."""
        return self._pulses.restore()

    def sync_pulses(self) -> None:
        self._pulses.sync()

    def add_readings(self, readings: Any, rate_hz: float) -> None:
        """Add the engine's `Reading` records to timeline.tsv."""
        self._timeline.write(tables.timeline_lines(readings, rate_hz))

    def save_metadata(self) -> None:
        """Replace session.json in one step, so that a kill never leaves half of it."""
        draft = self.path / f"{session_folder.METADATA}.new"
        with self._metadata_lock:
            draft.write_text(self.metadata.model_dump_json(indent=1), "utf-8")
            draft.replace(self.path / session_folder.METADATA)

    def close(self) -> None:
        try:
            self._timeline.close()
            if self._pending:
                self._pending.close()
            self._pulses.close()
            (self.path / session_folder.PENDING).unlink(missing_ok=True)
            self.metadata.ended = _now()
            self.save_metadata()
        finally:  # the lock goes last, so that nobody resumes from a half-written folder
            os.close(self._folder_descriptor)

    def discard(self) -> None:
        """Remove the files of a start that failed, so that the same --out can be tried again."""
        os.close(self._folder_descriptor)
        self._timeline.close()
        with contextlib.suppress(OSError):
            self._pulses.close()
            for name in session_folder.COMMON_FILES:
                (self.path / name).unlink(missing_ok=True)
            if earlier := self.metadata.resumed_from:
                Path(earlier, session_folder.RESUMED_INTO).unlink(missing_ok=True)
            if self._made_folder:
                self.path.rmdir()


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
