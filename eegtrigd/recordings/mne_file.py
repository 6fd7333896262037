"""The formats that are read through mne, such as FIF, EEGLAB, Nexstim, Curry and Neuroscan."""

import bisect
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegtrigd.errors import EegtrigdError
from eegtrigd.recordings.recording import Annotation, Recording, UnreadableError, beside

_FIFF = mne.io.constants.FIFF
_UNITS = {_FIFF.FIFF_UNIT_V: "V", _FIFF.FIFF_UNIT_T: "T", _FIFF.FIFF_UNIT_T_M: "T/m"}
_READ_ERRORS = (OSError, ValueError, RuntimeError, AssertionError, TypeError)
_EPOCHED = "it is cut into epochs, and is not continuous"


class MneRecording(Recording):
    """A file that mne reads. Of a file that was cut short, the readable samples are used."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_eeglab = path.suffix.lower() == ".set"
        warnings: list[str] = []
        self._raw = raw = self._read_raw(warnings)
        super().__init__(raw.ch_names, raw.info["sfreq"], raw.n_times)
        self.warnings = warnings
        self.state_units([self._unit(channel) for channel in raw.info["chs"]])
        if self.samples and self._is_missing(self.samples - 1):
            # Search for the first sample that cannot be read.
            self.samples = bisect.bisect(range(self.samples), False, key=self._is_missing)
            self.warnings.append(
                f"The file was cut short. The {self.duration_s:g} s that are whole were read."
            )
        self.events = [
            Annotation(float(note["onset"] - raw.first_time), float(note["duration"]), str(name))
            for note in raw.annotations
            if (name := note["description"])
        ]
        self.add_marked_breaks()

    def _read_raw(self, warnings: list[str]) -> Any:
        path, name = self._path, self._path.name.lower()
        if self._is_eeglab:
            return self._read_eeglab()
        if name.endswith((".fif", ".fif.gz")):
            return mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
        if name.endswith(".cnt"):
            return _read_neuroscan(path, warnings)
        try:
            raw = mne.io.read_raw(path, verbose="error")
        except FileNotFoundError:
            raise UnreadableError("a file that belongs to it is not beside it") from None
        if not isinstance(raw, mne.io.BaseRaw):
            raise UnreadableError(_EPOCHED)
        return raw

    def _read_eeglab(self) -> Any:
        try:
            return mne.io.read_raw_eeglab(self._path_for_mne(), verbose="error")
        except FileNotFoundError:
            raise UnreadableError("the .fdt file with its samples is not beside it") from None
        except TypeError as error:
            if "trials" in str(error):
                raise UnreadableError(_EPOCHED) from None
            raise

    def _path_for_mne(self) -> Path:
        """Return a path to the .set file from which mne will find the .fdt file.

        mne finds the .fdt file only if the case of its name is right. If it is not, both files are
        linked into a temporary folder.
        """
        samples = beside(self._path, f"{self._path.stem}.fdt")
        if samples is None or samples == self._path.with_suffix(".fdt"):
            return self._path
        folder = Path(tempfile.mkdtemp(prefix="eegtrigd-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        for target, ending in ((samples, ".fdt"), (self._path, ".set")):
            (folder / f"linked{ending}").symlink_to(target.absolute())
        return folder / "linked.set"

    def _unit(self, channel: dict[str, Any]) -> str:
        if channel["kind"] == _FIFF.FIFFV_STIM_CH:
            return "a.u."
        # mne scales Nexstim's values to microvolts, and calls them volts.
        is_in_uv = self._is_eeglab or self._path.suffix.lower() == ".nxe"
        return "uV" if is_in_uv else _UNITS.get(channel["unit"], "a.u.")

    def _is_missing(self, sample: int) -> bool:
        """Return whether mne fails to read this sample."""
        try:
            self._raw.get_data([0], sample, sample + 1, verbose="error")
        except _READ_ERRORS:
            return True
        return False

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        distinct, order = np.unique(columns, return_inverse=True)
        try:
            values = self._raw.get_data(distinct, start, stop, verbose="error")[order].T
        except _READ_ERRORS as error:
            raise EegtrigdError(
                f"{self._path} is damaged at {start / self.rate_hz:.1f} s. Copy or export it again."
            ) from error
        return values * 1e6 if self._is_eeglab else values  # mne converts EEGLAB's uV to volts


def _read_neuroscan(path: Path, warnings: list[str]) -> Any:
    try:
        return mne.io.read_raw_cnt(path, verbose="error")
    except RuntimeError:  # the header's sizes do not say how many bits a value has
        # mne can count the samples itself only in a file of under 2 GB.
        recounts = path.stat().st_size < 2e9
        raws = {
            kind: mne.io.read_raw_cnt(
                path, data_format=kind, recompute_n_samples=recounts, verbose="error"
            )
            for kind in ("int16", "int32")
        }
    kind = min(raws, key=lambda each: _roughness(raws[each]))
    warnings.append(
        f"The file does not say whether its values have 16 or 32 bits. It was read with "
        f"{kind[3:]}, which gives the smoother signal. Check the rhythm's frequency."
    )
    return raws[kind]


def _roughness(raw: Any) -> float:
    """Return the size of the steps between samples over the signal's, in the first seconds."""
    values = raw.get_data(stop=min(raw.n_times, round(4 * raw.info["sfreq"])), verbose="error")
    values = values[np.ptp(values, axis=1) > 0]
    return float(np.mean(np.diff(values).std(axis=1) / values.std(axis=1))) if values.size else 2.0
