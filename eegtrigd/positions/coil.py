"""Where the coil was at each trial, and how far that was from its target."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.errors import ConfigError
from eegtrigd.positions.brainsight import is_brainsight, read_brainsight
from eegtrigd.positions.localite import is_xml, read_localite
from eegtrigd.positions.pairing import Pairing, pair_samples
from eegtrigd.positions.samples import CoilSample, PulsedTrial, SampleFile, read_text
from eegtrigd.positions.table import read_table
from eegtrigd.positions.wild_samples import wild_samples

# A coil that is further from its target than either of these is reported as far from it.
FAR_MM = 5.0
FAR_DEG = 15.0
_LISTED_SAMPLES = 5
_SHARE_HELD_STILL = 0.6  # of the trials must be within FAR_MM of the median position

# Brainsight can put each sample's EMG trace in its export.
MAX_TABLE_MB, MAX_LOCALITE_MB, MAX_BRAINSIGHT_MB = 10, 30, 200
# Positions that spread further than this are refused.
MAX_TABLE_EXTENT_MM = 300
MAX_TRACKED_EXTENT_MM = 1000  # a navigator also samples a coil that is held away from the head


def distances_from_usual_mm(positions_mm: Floats) -> Floats | None:
    """Return each distance from the median position, or None if the coil was moved about."""
    distances_mm = np.linalg.norm(positions_mm - np.nanmedian(positions_mm, axis=0), axis=1)
    near = distances_mm[np.isfinite(distances_mm)] < FAR_MM
    return distances_mm if near.mean() >= _SHARE_HELD_STILL else None


def turns_from_usual_deg(twists_deg: Floats, targets: list[str]) -> Floats:
    """Return how far each twist is from the usual twist at its target.

    The twist itself is not an error, as a target need not state a direction.
    """
    turns_deg = np.full(len(targets), np.nan)
    for target in set(targets):
        own = np.isfinite(twists_deg) & [one == target for one in targets]
        if own.any():
            unit_vectors = np.exp(1j * np.radians(twists_deg[own]))
            around_deg = np.angle(unit_vectors * unit_vectors.mean().conjugate(), deg=True)
            turns_deg[own] = np.abs(around_deg - np.median(around_deg))
    return turns_deg


@dataclass(frozen=True)
class CoilPositions:
    """The coil's position and its error at each trial, and how the samples were matched.

    Each array has an entry for each trial, which is NaN or False where nothing is known.
    """

    kind: str  # "Brainsight", "Localite" or "table"
    coordinate_system: str  # as the file names it, if it does
    positions_mm: Floats  # (trials, 2 or 3)
    held_still: bool  # most trials were at one place, so there is nothing to map
    target_error_mm: Floats
    angle_error_deg: Floats  # the larger of tilt and twist
    target_is_median: bool  # the file names no target, so the median position stands for it
    matched_by: str  # "intervals", "pulse", "trial" or "order"
    jitter_ms: float  # of the samples' times about the pulses', if matched by intervals
    pulsed_trials: int
    matched_trials: int
    untracked_trials: int  # matched, but their sample has no position
    spare_samples: int  # samples that belong to no pulse
    warnings: list[str]

    @property
    def far(self) -> np.ndarray:
        """Which trials were over `FAR_MM` or `FAR_DEG` from their target."""
        return (self.target_error_mm > FAR_MM) | (self.angle_error_deg > FAR_DEG)

    def describe(self) -> str:
        """Return a few sentences on the match, for the reader of a report."""
        source = "a table" if self.kind == "table" else self.kind
        jitter = f", to within {self.jitter_ms:.0f} ms (RMS)" if self.jitter_ms >= 0 else ""
        text = (
            f"Coil positions from {source} were matched by {self.matched_by} to "
            f"{self.matched_trials} of {self.pulsed_trials} trials with a pulse{jitter}. "
            f"Untracked: {self.untracked_trials}. Samples without a pulse: {self.spare_samples}."
        )
        if not (judged := np.isfinite(self.target_error_mm).sum()):
            return text
        angle = f" or {FAR_DEG:g}°" if np.isfinite(self.angle_error_deg).any() else ""
        target = "the median position" if self.target_is_median else "the target"
        return f"{text} Over {FAR_MM:g} mm{angle} from {target}: {self.far.sum()} of {judged}."


def read_coil_positions(path: Path, trials: Sequence[PulsedTrial]) -> CoilPositions:
    """Read a file of any known kind. `trials` are all of a session's, in order."""
    try:
        text = read_text(path, _limit_mb)
        if is_xml(text):
            file = read_localite(text)
        elif is_brainsight(text):
            file = read_brainsight(text)
        else:
            file = read_table(text)
        return _positions_by_trial(file, pair_samples(file, trials), trials)
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    except (ValueError, csv.Error) as error:
        raise ConfigError(f"The positions in {path} cannot be used: {error}.") from error


def _limit_mb(start: str) -> int:
    if is_xml(start):
        return MAX_LOCALITE_MB
    return MAX_BRAINSIGHT_MB if is_brainsight(start) else MAX_TABLE_MB


def _positions_by_trial(
    file: SampleFile, pairing: Pairing, trials: Sequence[PulsedTrial]
) -> CoilPositions:
    no_sample = CoilSample("", (math.nan,) * len(file.samples[0].position_mm))
    samples = [pairing.samples.get(index, no_sample) for index in range(len(trials))]
    positions_mm = np.array([sample.position_mm for sample in samples])
    has_position = np.isfinite(positions_mm).all(axis=-1)
    positions_mm[~has_position] = np.nan
    if not has_position.any():
        raise ValueError("no trial has a whole position in it")
    from_usual_mm = distances_from_usual_mm(positions_mm)
    is_wild = wild_samples(positions_mm, is_for_a_map=from_usual_mm is None)
    positions_mm[is_wild] = np.nan
    _check_extent(positions_mm[has_position & ~is_wild], file.kind)
    warnings = list(pairing.warnings)
    if wild := [samples[index].location for index in np.flatnonzero(is_wild)]:
        listed = ", ".join(wild[:_LISTED_SAMPLES]) + (" and more" if wild[_LISTED_SAMPLES:] else "")
        warnings.append(
            f"{len(wild)} of the coil's positions are far from all the others, and are left out of "
            f"any map ({listed}). The tracker may have failed, or the coil was off the head."
        )

    def column(name: str) -> Floats:
        return np.where(has_position, [getattr(sample, name) for sample in samples], np.nan)

    errors_mm = column("target_error_mm")
    target_is_median = False
    if np.isnan(errors_mm).all() and from_usual_mm is not None:
        errors_mm = from_usual_mm
        target_is_median = True
    turns_deg = turns_from_usual_deg(column("twist_deg"), [sample.target for sample in samples])
    return CoilPositions(
        kind=file.kind,
        coordinate_system=file.coordinate_system,
        positions_mm=positions_mm,
        held_still=from_usual_mm is not None,
        target_error_mm=errors_mm,
        angle_error_deg=np.fmax(np.abs(column("tilt_deg")), turns_deg),
        target_is_median=target_is_median,
        matched_by=pairing.method,
        jitter_ms=1000 * pairing.jitter_s,
        pulsed_trials=sum(trial.pulse_number is not None for trial in trials),
        matched_trials=sum(trials[index].pulse_number is not None for index in pairing.samples),
        untracked_trials=len(pairing.samples) - int(has_position.sum()),
        spare_samples=pairing.spare,
        warnings=warnings,
    )


def _check_extent(positions_mm: Floats, kind: str) -> None:
    """Raise ValueError if the positions' spread suggests a wrong unit."""
    extent_mm = np.ptp(positions_mm, axis=0).max()
    # Only a table can be in a wrong unit, so only a table can spread too little.
    least_mm, most_mm = (1, MAX_TABLE_EXTENT_MM) if kind == "table" else (0, MAX_TRACKED_EXTENT_MM)
    if not least_mm <= extent_mm <= most_mm:
        raise ValueError(
            f"they spread over {extent_mm:g} mm, and a map needs 1 to {most_mm}. Check "
            "that they are in millimetres, and that no decimal mark was lost"
        )
