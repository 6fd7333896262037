"""Runs every analysis of one session, and holds the results for its report."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eegtrigd import progress
from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.positions.coil import read_coil_positions
from eegtrigd.record.columns import NOT_REJECTED
from eegtrigd.record.session_folder import SessionFolder
from eegtrigd.record.tables import TimelineRow
from eegtrigd.report.eeg.rhythms import analyse_rhythms, phases_of_trials
from eegtrigd.report.motor.before_and_after import measure_changes
from eegtrigd.report.motor.hunts import hunt_traces
from eegtrigd.report.motor.maps import MapGrid, grid_for
from eegtrigd.report.motor.meps import first_muscles_sizes_uv, measure_meps
from eegtrigd.report.motor.muscles import MuscleFindings, Stimuli, analyse_muscle
from eegtrigd.report.session.blocks import (
    BlockData,
    ConditionData,
    changed_keys,
    first_config,
    split_into_blocks,
)
from eegtrigd.report.session.folder_data import or_warn, read_folders
from eegtrigd.report.session.kept_times import kept_times
from eegtrigd.report.session.trials import assemble_trials, column_of, trial_frame
from eegtrigd.report.statistics.accuracy import (
    Accuracy,
    Basis,
    accuracy_by_quantile,
    best_basis,
    measure_accuracy,
    possible_phases_rad,
)

if TYPE_CHECKING:
    from eegtrigd.report.eeg.evoked import Teps


class Findings:
    """The results of analysing a session's folder, with the folders that it was resumed from.

    `frame` has a row for each trial and a column for everything that is known of it. The tables,
    the pooled report and `eegtrigd.open_session` are made from it. Arrays have the same rows.
    """

    def __init__(
        self, session: SessionFolder, positions: Path | None = None, excluded: Collection[int] = ()
    ) -> None:
        self.session = session  # the last folder, if the session was resumed
        self.metadata = session.metadata
        self.warnings: list[str] = []
        self._read_folders()
        self.trials = trials = assemble_trials(self.folders, excluded)
        self.frame = trial_frame(trials, self.folders)
        self.times_s = column_of(self.frame, "time_s")
        self.counted = self.frame.counts.to_numpy()  # the trials that are not rejected
        self.config = first_config(trials, self.folders)
        self.changes = changed_keys(trials, self.folders)
        self.blocks = split_into_blocks(self.frame, trials, self.folders)
        self.conditions = [condition for block in self.blocks for condition in block.conditions]
        # By each condition's label: which of the session's trials count for that condition.
        self.counted_by_condition = {
            condition.label: condition.counted for condition in self.conditions
        }
        self.coil = read_coil_positions(positions, trials) if positions else None
        self.map_grid: MapGrid | None = None
        if self.coil:
            self.warnings += self.coil.warnings
            if self.config.emg and not self.coil.held_still:
                self.map_grid = grid_for(self.coil.positions_mm)

        progress.note(f"Measuring the phases and MEPs of {self.name}")
        self.rhythms = analyse_rhythms(self.folders, self.conditions, self.times_s, self.warnings)
        self.phases = phases_of_trials(self.rhythms)
        self.averages = {  # by the condition's label
            label: average for one in self.rhythms for label, average in one.eeg.averages.items()
        }
        self._score_phases()
        self._analyse_muscles()
        self._add_phases_and_positions()
        self.hunts = hunt_traces(self.blocks, self.frame, self.metadata.blocks)
        self.mep_changes = {  # by muscle
            one.meps.muscle: measure_changes(
                one.meps, self.blocks, self.frame, self.metadata.blocks
            )
            for one in self.muscles
        }
        self.kept_times = {  # by block
            block: kept
            for block, planned_s in self.metadata.repeated_intervals_s.items()
            if (kept := kept_times(self.frame, block, planned_s))
        }

    @cached_property
    def teps(self) -> "Teps | None":
        """The TMS-evoked potentials, if the config asks for them and there are any."""
        if not (self.config.tep and self._has_recorded_stimuli):
            return None
        from eegtrigd.report.eeg.evoked import measure_teps  # imports mne

        conditions = [one for block in self.experimental_blocks for one in block.conditions]
        with or_warn(self.warnings, "The TMS-evoked potentials are left out."):
            return measure_teps(self.config, conditions, self.trials, self.folders)
        return None

    @property
    def _has_recorded_stimuli(self) -> bool:
        return any(
            trial.stimulated and self.folders[trial.folder_index].recording for trial in self.trials
        )

    @property
    def name(self) -> str:
        return self.session.path.resolve().name

    @property
    def duration_s(self) -> float:
        return sum(folder.duration_s for folder in self.folders)

    @property
    def gaps(self) -> int:
        """How many gaps the stream had, over all folders."""
        return max((row.gaps for row in self.timeline), default=0)

    @property
    def experimental_blocks(self) -> list[BlockData]:
        """The blocks whose conditions are compared: not a rest, a search or a threshold hunt."""
        return [
            block
            for block in self.blocks
            if block.conditions and block.settings.kind.is_in_statistics
        ]

    @property
    def measured_lags_ms(self) -> Floats:
        """How long after its stated onset each trial's artefact began."""
        lags_ms = column_of(self.frame, "measured_delay_ms") - column_of(self.frame, "delay_ms")
        return lags_ms[self.counted & np.isfinite(lags_ms)]

    def count(self, trial_type: str, condition: ConditionData | None = None) -> int:
        """Count the pulses, or the catch trials. Pulses by hand and within trains count too."""
        rows = [row for row in self.rows if row.is_pulse == (trial_type == "pulse")]
        return sum(
            not condition or (row.block, row.condition) == (condition.block, condition.name)
            for row in rows
        )

    def mep_frame(self) -> pd.DataFrame:
        """Return the frame with a row for each muscle and trial, and that muscle's MEP in it."""
        frames = [
            self.frame.assign(
                muscle=muscle.meps.muscle,
                mep_uv=muscle.meps.amplitudes_uv,
                background_uv=muscle.meps.background_uv,
                mep_rejected=[why or NOT_REJECTED for why in muscle.meps.rejections],
                mep_latency_ms=muscle.meps.latencies_ms,
                log_mep=muscle.log_meps,
            )
            for muscle in self.muscles
        ]
        if frames:
            return pd.concat(frames)
        unknown = ("muscle", "background_uv", "mep_rejected", "mep_latency_ms", "log_mep")
        return self.frame.assign(**dict.fromkeys(unknown, np.nan))

    def errors_rad(self, basis: Basis) -> Floats:
        """Return (trials, draws) of phase minus target; NaN for the trials that do not count."""
        targets_deg = np.where(self.counted, column_of(self.frame, "target_phase_deg"), np.nan)
        return possible_phases_rad(self.phases, basis) - np.radians(targets_deg)[:, None]

    def _read_folders(self) -> None:
        stored = [self.session]
        with or_warn(self.warnings, "This report lacks the trials before this folder's."):
            stored = self.session.with_earlier()
        self.folders = read_folders(stored, self.warnings)
        self.timeline: list[TimelineRow] = list(self.folders[0].timeline)
        for folder in self.folders[1:]:
            gaps = self.gaps
            self.timeline += [
                replace(row, time_s=folder.start_s + row.time_s, gaps=gaps + row.gaps)
                for row in folder.timeline
            ]
        self.rows = [row for folder in self.folders for row in folder.rows]

    def _score_phases(self) -> None:
        """Measure the accuracy: overall, and by rhythm, condition, amplitude and expected error.

        The controls at a random phase only get their own, unless the session has nothing else.
        """
        phases, frame = self.phases, self.frame
        controls = [one.members for one in self.conditions if not one.is_phase_locked]
        aimed = self.counted & frame.target_phase_deg.notna().to_numpy()
        locked = aimed & ~np.any(controls, axis=0)
        self.scored = scored = locked if locked.any() else aimed
        # The true phase is used only if each rhythm has enough trials with one.
        judged = scored if scored.any() else self.counted
        bases = {
            best_basis(
                phases.true_rad[judged & one.members], phases.estimated_rad[judged & one.members]
            )
            for one in self.rhythms
        }
        self.basis: Basis = "estimated" if "estimated" in bases else "true"
        errors_rad = self.errors_rad(self.basis)
        # The trials whose estimate lacks its own error, as their rhythm has too little clean EEG.
        self._is_uncorrected = np.zeros(len(frame), bool)
        for rhythm in self.rhythms:
            self._is_uncorrected[rhythm.members] = rhythm.eeg.phases.estimate_errors_rad is None
        self.has_uncorrected_estimates = bool(self._is_uncorrected[judged].any())
        self.spread_is_understated = self.has_uncorrected_estimates and self.basis == "estimated"
        self.accuracy = self._accuracy_of(scored, self.basis)
        self.accuracy_by_rhythm = {
            one.label: self._accuracy_of(scored & one.members, self.basis) for one in self.rhythms
        }
        self.accuracy_by_condition = {
            name: self._accuracy_of(members, self.basis)
            for name, members in self.counted_by_condition.items()
        }
        self.by_amplitude, self.by_expected_error = (
            accuracy_by_quantile(column_of(frame, name)[scored], errors_rad[scored])
            for name in ("amplitude_uv", "expected_error_deg")
        )
        # The accuracy on the other basis: of the trials with a true phase if the main figure is
        # estimated, and of the real pulses if the main figure is true.
        if self.basis == "true":
            self.other_accuracy = self._accuracy_of(
                scored & frame.stimulated.to_numpy(), "estimated"
            )
        else:
            self.other_accuracy = self._accuracy_of(scored, "true")

    def _accuracy_of(self, trials: Bools, basis: Basis) -> Accuracy | None:
        is_understated = basis == "estimated" and bool(self._is_uncorrected[trials].any())
        return measure_accuracy(self.errors_rad(basis)[trials], is_understated)

    def _stimuli(self) -> Stimuli:
        """Return each trial's phase and intensity, for the analysis of MEPs.

        The phase is the offline estimate. Where the EEG before a pulse was not clean, the daemon's
        own estimate is used, moved on to the moment at which the pulse landed.
        """
        phases = self.phases
        peaks_hz = np.select(
            [one.members for one in self.rhythms], [one.peak_hz for one in self.rhythms]
        )
        online_rad = np.radians(column_of(self.frame, "estimated_phase_deg"))
        online_rad += 2 * np.pi * peaks_hz * np.array([trial.lags_s[0] for trial in self.trials])
        reliabilities = np.full(len(self.trials), np.nan)
        if phases.estimate_errors_rad is not None:
            reliabilities = np.cos(phases.estimate_errors_rad).mean(axis=1)
        is_offline = np.isfinite(phases.estimated_rad)
        return Stimuli(
            np.where(is_offline, phases.estimated_rad, online_rad),
            np.where(is_offline & ~self._is_uncorrected, reliabilities, np.nan),
            column_of(self.frame, "intensity_pct_mso"),
            {one.label: one.members for one in self.rhythms},
        )

    def _analyse_muscles(self) -> None:
        self.stimuli = self._stimuli()
        self.muscles: list[MuscleFindings] = []
        emg = self.config.emg
        if not (emg and self._has_recorded_stimuli):
            return
        for name in emg.channels:
            with or_warn(self.warnings, f"The MEPs of {name} are left out."):
                meps = measure_meps(name, emg, self.trials, self.folders)
                self.muscles.append(
                    analyse_muscle(
                        meps, self.trials, self.experimental_blocks, self.stimuli, self.map_grid
                    )
                )
                if name == emg.channels[0]:
                    self.frame["mep_uv"] = first_muscles_sizes_uv(meps, self.trials, self.folders)

    def _add_phases_and_positions(self) -> None:
        """Add the columns on phase and on the coil's position to `frame`."""
        frame, phases, coil = self.frame, self.phases, self.coil
        true_deg = np.degrees(phases.true_rad)
        frame["true_phase_deg"] = true_deg % 360
        frame["true_error_deg"] = (true_deg - frame.target_phase_deg + 180) % 360 - 180
        frame["offline_phase_deg"] = np.degrees(phases.estimated_rad) % 360
        frame["phase_deg"] = np.degrees(self.stimuli.phases_rad) % 360
        frame["target_error_mm"] = coil.target_error_mm if coil else np.nan
        frame["angle_error_deg"] = coil.angle_error_deg if coil else np.nan
        has_target = frame.target_error_mm.notna() | frame.angle_error_deg.notna()
        frame["far_from_target"] = np.where(has_target, coil.far, np.nan) if coil else np.nan
