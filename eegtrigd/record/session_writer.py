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
from eegtrigd.config.estimator_plugins import PluginEstimator, plugin_versions
from eegtrigd.config.loading import dump_config
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record import session_folder, tables
from eegtrigd.record.append_file import AppendFile, KeptFile
from eegtrigd.record.columns import PULSE_COLUMNS, PulseRow, format_row
from eegtrigd.record.session_folder import Metadata, SessionFolder
from eegtrigd.record.tables import tsv_line

_PACKAGES = ("numpy", "scipy", "numba", "pylsl", "mne")


def refuse_used_folder(path: Path) -> None:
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
    """Is a daemon writing to this folder?"""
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
    return secrets.randbits(32) if config.seed is None else config.seed


class SessionWriter:
    def __init__(
        self, path: Path, kind: Literal["live", "replay"], config: Config, seed: int
    ) -> None:
        refuse_used_folder(path)
        self.path, self._made_folder = path, not path.exists()
        self._pending: AppendFile | None = None
        self._saving = threading.Lock()
        software = {"eegtrigd": __version__, "python": platform.python_version()}
        software |= {name: packages.version(name) for name in _PACKAGES}
        for estimator in (rhythm.estimator for rhythm in config.all_rhythms()):
            if isinstance(estimator, PluginEstimator):
                software |= plugin_versions(estimator.name)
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
            self._lock = os.open(path, os.O_RDONLY)
            with contextlib.suppress(OSError):  # not every file system has locks
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._pulses = KeptFile(path / session_folder.PULSES, tsv_line(list(PULSE_COLUMNS)))
            self._timeline = AppendFile(
                path / session_folder.TIMELINE, tsv_line(tables.TIMELINE_COLUMNS)
            )
        except OSError as problem:
            raise _cannot_write(path, problem) from problem
        self.start_with(config)

    def start_with(self, config: Config) -> None:
        self.metadata.config = config.model_dump(mode="json")
        try:
            (self.path / session_folder.CONFIG).write_text(dump_config(config), "utf-8")
            self.save_metadata()
        except OSError as problem:
            raise _cannot_write(self.path, problem) from problem

    def go_on_from(self, earlier: SessionFolder) -> None:
        """Call it once the metadata hold all that is taken over: that folder is then used up."""
        self.metadata.resumed_from = str(earlier.path)
        self.metadata.resumed_from_started = earlier.metadata.started
        self.save_metadata()
        with contextlib.suppress(OSError):  # then only this folder tells of it
            (earlier.path / session_folder.RESUMED_INTO).write_text(f"{self.path}\n", "utf-8")

    def add_pulses(self, rows: Sequence[PulseRow]) -> None:
        self._pulses.write("".join(map(format_row, rows)))

    def add_pending(self, row: PulseRow) -> None:
        if self._pending is None:
            self._pending = AppendFile(
                self.path / session_folder.PENDING, tsv_line(list(PULSE_COLUMNS))
            )
        self._pending.write(format_row(row))

    def restore_pulses(self) -> bool:
        """Return whether pulses.tsv had to be written anew."""
        return self._pulses.restore()

    def sync_pulses(self) -> None:
        self._pulses.sync()

    def add_readings(self, readings: Any, rate_hz: float) -> None:
        self._timeline.write(tables.timeline_lines(readings, rate_hz))

    def save_metadata(self) -> None:
        draft = self.path / f"{session_folder.METADATA}.new"
        with self._saving:
            draft.write_text(self.metadata.model_dump_json(indent=1), "utf-8")
            draft.replace(self.path / session_folder.METADATA)

    def close(self) -> None:
        os.close(self._lock)
        self._timeline.close()
        if self._pending:
            self._pending.close()
        self._pulses.close()
        (self.path / session_folder.PENDING).unlink(missing_ok=True)
        self.metadata.ended = _now()
        self.save_metadata()

    def discard(self) -> None:
        """Take back the files of a start that failed, so that the same --out can be tried again."""
        os.close(self._lock)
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
