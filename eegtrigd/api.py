"""Sessions, configs and replays from Python. `eegtrigd` itself exports the three functions."""

import os
import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from eegtrigd.config import loading
from eegtrigd.config.schema import Config
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.columns import TRIALS_TABLE
from eegtrigd.record.session_folder import open_folder
from eegtrigd.recordings.channel_types import channel_types
from eegtrigd.recordings.recording import NOT_ACQUIRED, Recording, add_missing_spans
from eegtrigd.replay.replay_folder import load_config_for_replay, replay_to_folder
from eegtrigd.report.findings import Findings
from eegtrigd.sources.channels import MICROVOLTS

PathLike = str | os.PathLike[str]


class RecordedSession:
    """A session or a replay, with the folders that it was resumed from.

    The first use of `trials`, `raw` or `epochs` analyses it as the report does, which takes some
    seconds. Nothing is written to the folder.
    """

    def __init__(self, folder: PathLike) -> None:
        self._folder = open_folder(Path(folder))

    @property
    def trials(self) -> pd.DataFrame:
        """A row for each trial, with the columns of the report's trials.tsv. Unknown is NaN."""
        return self._findings.frame[TRIALS_TABLE].copy()

    @property
    def warnings(self) -> list[str]:
        """What could not be read or measured, as the report would say it."""
        return list(dict.fromkeys(self._findings.warnings))

    def raw(self) -> mne.io.BaseRaw:
        """Return the main stream in memory: all channels, unfiltered, with voltages in volts.

        Each trial is an annotation at the moment when it landed, named as in `epochs`. Lost
        samples are annotated as bad, and so is the joint between two folders.
        """
        raws = [self._raw_of(index, recording) for index, recording in self._recordings.items()]
        return mne.concatenate_raws(raws, verbose="error")

    def epochs(self, tmin: float = -1.0, tmax: float = 1.0) -> mne.Epochs:
        """Return an epoch for each trial, in seconds from when its first pulse landed.

        An event has its condition's name. A catch trial's is `catch_NAME`, and that of a trial
        which does not count is `rejected_NAME`. `metadata` has the rows of `trials`. No baseline
        is subtracted. mne drops an epoch that reaches lost samples or an end of the recording.
        """
        raw = self.raw()
        lengths = [recording.samples for recording in self._recordings.values()]
        first_samples = dict(zip(self._recordings, np.cumsum([0, *lengths]), strict=False))
        trials = self._events[self._events.folder_index.isin(first_samples)]
        if trials.empty:
            raise EegtrigdError(f"{self._folder.path} has no trials to cut epochs around.")
        samples = trials.folder_index.map(first_samples) + trials.landed_s * raw.info["sfreq"]
        codes, names = pd.factorize(trials.event)
        events = np.column_stack([samples.round(), np.zeros(len(trials)), codes + 1]).astype(int)
        event_ids = {name: code for code, name in enumerate(names, start=1)}
        return mne.Epochs(
            raw,
            events,
            event_ids,
            tmin,
            tmax,
            baseline=None,
            metadata=trials[TRIALS_TABLE],
            preload=True,
            verbose="error",
        )

    @cached_property
    def _findings(self) -> Findings:
        return Findings(self._folder)

    @cached_property
    def _recordings(self) -> dict[int, Recording]:
        """The recordings that can be read, by their folder's index in the session."""
        numbered = enumerate(self._findings.folders)
        if found := {index: folder.recording for index, folder in numbered if folder.recording}:
            return found
        raise EegtrigdError(f"{self._folder.path} has no EEG. {' '.join(self.warnings)}")

    @cached_property
    def _events(self) -> pd.DataFrame:
        """The frame of trials, with each trial's event name and its folder's index."""
        frame = self._findings.frame
        prefixes = np.select(
            [~frame.counts, frame.trial_type == "catch"], ["rejected_", "catch_"], ""
        )
        return frame.assign(
            event=[prefix + name for prefix, name in zip(prefixes, frame.condition, strict=True)],
            folder_index=[trial.folder_index for trial in self._findings.trials],
        )

    def _raw_of(self, folder_index: int, recording: Recording) -> mne.io.RawArray:
        types = channel_types(self._folder.config, recording.labels, recording.units, is_aux=False)
        is_voltage = (np.array(recording.units) == MICROVOLTS) & (np.array(types) != "stim")
        scales = np.where(is_voltage, 1e-6, 1.0)[:, None]
        data = np.empty((len(recording.labels), recording.samples))
        missing: list[range] = []
        for start, values_uv in recording.pieces():
            data[:, start : start + len(values_uv)] = scales * values_uv.T
            add_missing_spans(missing, start, values_uv)
        info = mne.create_info(list(recording.labels), recording.rate_hz, types, verbose="error")
        raw = mne.io.RawArray(data, info, verbose="error")

        trials = self._events[self._events.folder_index == folder_index]
        marks = mne.Annotations(trials.landed_s.to_numpy(float), 0, trials.event.tolist())
        for span in missing:
            marks.append(
                span.start / recording.rate_hz, len(span) / recording.rate_hz, NOT_ACQUIRED
            )
        for sample, _ in recording.gaps:
            marks.append(sample / recording.rate_hz, 0, "BAD_gap")
        return raw.set_annotations(marks, emit_warning=False, verbose="error")


def open_session(folder: PathLike) -> RecordedSession:
    """Open a folder that `eegtrigd run` or `eegtrigd replay` wrote, in any released format."""
    return RecordedSession(folder)


def load_config(path: PathLike) -> Config:
    """Read and check a YAML file. The result has an attribute for each key, and is read-only."""
    return loading.load_config(Path(path))


def replay_recording(
    config: Config | PathLike, recording: PathLike, out: PathLike | None = None
) -> RecordedSession:
    """Do what `eegtrigd replay` does, and return the result. No device is opened.

    `recording` is a file or a session folder, and `out` a new folder. Without `out`, a temporary
    one is used for as long as the result lives.
    """
    source = Path(recording)
    if not isinstance(config, Config):
        config = load_config_for_replay(Path(config), source)
    if out is not None:
        replay_to_folder(config, source, Path(out))
        return RecordedSession(out)

    scratch = Path(tempfile.mkdtemp(prefix="eegtrigd-"))
    try:
        session = replay_recording(config, source, scratch / "replay")
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(session, shutil.rmtree, scratch, ignore_errors=True)
    return session
