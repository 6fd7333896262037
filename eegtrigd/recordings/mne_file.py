"""FIF and EEGLAB files, read lazily through mne."""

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


class MneRecording(Recording):
    """A FIF or EEGLAB file. Of a file that was cut short, the readable samples are used."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_eeglab = path.suffix.lower() == ".set"
        self._raw = raw = self._read_raw()
        super().__init__(raw.ch_names, raw.info["sfreq"], raw.n_times)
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

    def _read_raw(self) -> Any:
        if not self._is_eeglab:
            return mne.io.read_raw_fif(self._path, allow_maxshield="yes", verbose="error")
        try:
            return mne.io.read_raw_eeglab(self._path_for_mne(), verbose="error")
        except FileNotFoundError:
            raise UnreadableError("the .fdt file with its samples is not beside it") from None
        except TypeError as error:
            if "trials" in str(error):
                raise UnreadableError("it is cut into epochs, and is not continuous") from None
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
        return "uV" if self._is_eeglab else _UNITS.get(channel["unit"], "a.u.")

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
