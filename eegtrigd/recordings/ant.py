"""Reads the .cnt files of ANT Neuro's amplifiers, through antio.

mne is not used: it asks antio for the patient's details, which crashes if the file has none.
"""

from pathlib import Path

import numpy as np
from antio import parser, read_cnt  # type: ignore[import-untyped]

from eegtrigd.errors import EegtrigdError
from eegtrigd.recordings.recording import Annotation, Recording


class AntRecording(Recording):
    """An ANT recording. The amplifier's disconnections and impedance checks are its gaps."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, read_cnt(path)
        labels, units, *_ = parser.read_info(self._file, encoding="latin-1")
        super().__init__(labels, self._file.get_sample_frequency(), self._file.get_sample_count())
        self.state_units([{"uv": "uV", "mv": "mV", "v": "V"}.get(unit, unit) for unit in units])
        samples, lengths, names, _, disconnections = parser.read_triggers(self._file)
        self.events = sorted(
            Annotation(sample / self.rate_hz, length / self.rate_hz, name)
            for sample, length, name in zip(samples, lengths, names, strict=True)
        )
        breaks = {*disconnections["start"], *disconnections["stop"]}
        breaks |= {
            at for at, name in zip(samples, names, strict=True) if name.lower() == "impedance"
        }
        self.gaps = [(sample, 0.0) for sample in sorted(breaks) if 1 < sample < self.samples]

    def _read_values(self, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        try:
            values: np.ndarray = parser.read_data(self._file, start, stop)[columns].T
        except RuntimeError as error:
            raise EegtrigdError(
                f"{self._path} is damaged at {start / self.rate_hz:.1f} s. Copy or export it again."
            ) from error
        return values
