"""Runs every analysis of one session, and holds the results for its report."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegtrigd.compiled.kernels import Floats
from eegtrigd.positions.coil import read_coil_positions
from eegtrigd.record.columns import NOT_REJECTED
from eegtrigd.record.session_folder import SessionFolder
from eegtrigd.record.tables import TimelineRow
from eegtrigd.report.eeg.analysis import EegFindings, analyse_eeg
from eegtrigd.report.eeg.montage_trace import join_traces
from eegtrigd.report.eeg.phases import Phases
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
from eegtrigd.report.session.trials import assemble_trials, column_of, trial_frame
from eegtrigd.report.statistics.accuracy import (
    Accuracy,
    Basis,
    accuracy_by_quantile,
    best_basis,
    measure_accuracy,
    possible_phases_rad,
)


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
        self.frame = trial_frame(
            trials, [folder.files.path.resolve().name for folder in self.folders]
        )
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

        self.eeg = EegFindings(Phases.unknown(len(trials)))
        if traces := [(folder.start_s, folder.trace) for folder in self.folders if folder.trace]:
            with or_warn(self.warnings, "Phases and the spectrum are left out."):
                trace = join_traces(traces)
                self.eeg = analyse_eeg(
                    trace, self.config.band_hz, self.times_s, self.counted_by_condition
                )
        self._score_phases()
        self._analyse_muscles()
        self._add_phases_and_positions()
        self.hunts = hunt_traces(self.blocks, self.frame, self.metadata.blocks)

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
        return possible_phases_rad(self.eeg.phases, basis) - np.radians(targets_deg)[:, None]

    def _read_folders(self) -> None:
        stored = [self.session]
        with or_warn(self.warnings, "This report lacks the trials before this folder's."):
            stored = self.session.with_earlier()
        self.folders = read_folders(stored, self.warnings)
        self.timeline: list[TimelineRow] = []
        for folder in self.folders:
            gaps = self.gaps
            self.timeline += [
                replace(row, time_s=folder.start_s + row.time_s, gaps=gaps + row.gaps)
                for row in folder.timeline
            ]
        self.rows = [row for folder in self.folders for row in folder.rows]

    def _score_phases(self) -> None:
        """Measure the accuracy: overall, by condition, by amplitude and by expected error."""
        phases = self.eeg.phases
        self.basis = best_basis(phases.true_rad[self.counted], phases.estimated_rad[self.counted])
        errors_rad = self.errors_rad(self.basis)
        uncorrected = phases.estimate_errors_rad is None
        self.spread_is_understated = understated = uncorrected and self.basis == "estimated"
        self.accuracy = measure_accuracy(errors_rad, understated)
        self.accuracy_by_condition: dict[str, Accuracy | None] = {
            name: measure_accuracy(errors_rad[members], understated)
            for name, members in self.counted_by_condition.items()
        }
        self.by_amplitude, self.by_expected_error = (
            accuracy_by_quantile(column_of(self.frame, name), errors_rad)
            for name in ("amplitude_uv", "expected_error_deg")
        )
        # The accuracy on the other basis: of the trials with a true phase if the main figure is
        # estimated, and of the real pulses if the main figure is true.
        self.other_accuracy = measure_accuracy(self.errors_rad("true"))
        if self.basis == "true":
            stimulated = self.frame.stimulated.to_numpy()
            self.other_accuracy = measure_accuracy(
                self.errors_rad("estimated")[stimulated], uncorrected
            )

    def _stimuli(self) -> Stimuli:
        """Return each trial's phase and intensity, for the analysis of MEPs.

        The phase is the offline estimate. Where the EEG before a pulse was not clean, the daemon's
        own estimate is used, moved on to the moment at which the pulse landed.
        """
        phases, spectrum = self.eeg.phases, self.eeg.spectrum
        peak_hz = spectrum.peak_hz if spectrum else sum(self.config.band_hz) / 2
        online_rad = np.radians(column_of(self.frame, "estimated_phase_deg"))
        online_rad += 2 * np.pi * peak_hz * np.array([trial.lags_s[0] for trial in self.trials])
        reliabilities = np.full(len(self.trials), np.nan)
        if phases.estimate_errors_rad is not None:
            reliabilities = np.cos(phases.estimate_errors_rad).mean(axis=1)
        is_offline = np.isfinite(phases.estimated_rad)
        return Stimuli(
            np.where(is_offline, phases.estimated_rad, online_rad),
            np.where(is_offline, reliabilities, np.nan),
            column_of(self.frame, "intensity_pct_mso"),
        )

    def _analyse_muscles(self) -> None:
        self.stimuli = self._stimuli()
        self.muscles: list[MuscleFindings] = []
        emg = self.config.emg
        has_recorded_stimuli = any(
            trial.stimulated and self.folders[trial.folder_index].recording for trial in self.trials
        )
        if not (emg and has_recorded_stimuli):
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
        frame, phases, coil = self.frame, self.eeg.phases, self.coil
        true_deg = np.degrees(phases.true_rad)
        frame["true_phase_deg"] = true_deg % 360
        frame["true_error_deg"] = (true_deg - frame.target_phase_deg + 180) % 360 - 180
        frame["offline_phase_deg"] = np.degrees(phases.estimated_rad) % 360
        frame["phase_deg"] = np.degrees(self.stimuli.phases_rad) % 360
        frame["target_error_mm"] = coil.target_error_mm if coil else np.nan
        frame["angle_error_deg"] = coil.angle_error_deg if coil else np.nan
        has_target = frame.target_error_mm.notna() | frame.angle_error_deg.notna()
        frame["far_from_target"] = np.where(has_target, coil.far, np.nan) if coil else np.nan
