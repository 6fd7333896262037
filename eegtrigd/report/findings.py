"""Gathers the figures of one session's report."""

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
from eegtrigd.report.motor.maps import grid_for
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
    """All that is found in a folder and in those that it goes on from.

    `frame` has a row for each trial and a column for all that is known of it. The tables, the
    pooled report and `eegtrigd.open_session` are cut from it. Arrays have the same rows.
    """

    def __init__(
        self, session: SessionFolder, positions: Path | None = None, excluded: Collection[int] = ()
    ) -> None:
        self.session, self.metadata = session, session.metadata
        self.warnings: list[str] = []
        self._read_folders()
        self.trials = trials = assemble_trials(self.parts, excluded)
        self.frame = trial_frame(trials, [part.folder.path.resolve().name for part in self.parts])
        self.times_s, self.counted = column_of(self.frame, "time_s"), self.frame.counts.to_numpy()
        self.config = first_config(trials, self.parts)
        self.changes = changed_keys(trials, self.parts)
        self.stages = split_into_blocks(self.frame, trials, self.parts)
        self.groups = [group for stage in self.stages for group in stage.groups]
        self.conditions = {group.label: group.counted for group in self.groups}
        self.coil = read_coil_positions(positions, trials) if positions else None
        self.warnings += self.coil.warnings if self.coil else []
        is_mapping = self.coil and self.config.emg and not self.coil.held_still
        self.map_grid = grid_for(self.coil.positions_mm) if self.coil and is_mapping else None

        self.eeg = EegFindings(Phases.unknown(len(trials)))
        if traces := [(part.start_s, part.trace) for part in self.parts if part.trace]:
            with or_warn(self.warnings, "Phases and the spectrum are left out."):
                trace = join_traces(traces)
                self.eeg = analyse_eeg(trace, self.config.band_hz, self.times_s, self.conditions)
        self._score_phases()
        self._analyse_muscles()
        self._add_phases_and_positions()
        self.hunts = hunt_traces(self.stages, self.frame, self.metadata.blocks)

    @property
    def name(self) -> str:
        return self.session.path.resolve().name

    @property
    def duration_s(self) -> float:
        return sum(part.duration_s for part in self.parts)

    @property
    def gaps(self) -> int:
        return max((row.gaps for row in self.timeline), default=0)

    @property
    def experiments(self) -> list[BlockData]:
        """The blocks of conditions: neither rest nor a threshold hunt."""
        return [
            stage for stage in self.stages if stage.groups and stage.block.kind.is_in_statistics
        ]

    @property
    def measured_lags_ms(self) -> Floats:
        """How long after its stated onset each trial's artefact began."""
        lags_ms = column_of(self.frame, "measured_delay_ms") - column_of(self.frame, "delay_ms")
        return lags_ms[self.counted & np.isfinite(lags_ms)]

    def count(self, trial_type: str, group: ConditionData | None = None) -> int:
        """Count rows of pulses.tsv, so every pulse of a train."""
        rows = [row for row in self.rows if row.trial_type == trial_type]
        return sum(
            not group or (row.block, row.condition) == (group.block, group.name) for row in rows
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
        folders = [self.session]
        with or_warn(self.warnings, "This report lacks the trials before this folder's."):
            folders = self.session.with_earlier()
        self.parts = read_folders(folders, self.warnings)
        self.timeline: list[TimelineRow] = []
        for part in self.parts:
            gaps = self.gaps
            self.timeline += [
                replace(row, time_s=part.start_s + row.time_s, gaps=gaps + row.gaps)
                for row in part.timeline
            ]
        self.rows = [row for part in self.parts for row in part.rows]

    def _score_phases(self) -> None:
        phases = self.eeg.phases
        self.basis = best_basis(phases.true_rad[self.counted], phases.estimated_rad[self.counted])
        errors_rad = self.errors_rad(self.basis)
        uncorrected = phases.estimate_errors_rad is None
        self.spread_is_understated = understated = uncorrected and self.basis == "estimated"
        self.accuracy = measure_accuracy(errors_rad, understated)
        self.accuracy_by_condition: dict[str, Accuracy | None] = {
            name: measure_accuracy(errors_rad[members], understated)
            for name, members in self.conditions.items()
        }
        self.by_amplitude, self.by_expected_error = (
            accuracy_by_quantile(column_of(self.frame, name), errors_rad)
            for name in ("amplitude_uv", "expected_error_deg")
        )
        # Beside the main figure: the real pulses of a session with catch trials, or the reverse.
        self.other_accuracy = measure_accuracy(self.errors_rad("true"))
        if self.basis == "true":
            stimulated = self.frame.stimulated.to_numpy()
            self.other_accuracy = measure_accuracy(
                self.errors_rad("estimated")[stimulated], uncorrected
            )

    def _stimuli(self) -> Stimuli:
        """Where the EEG before a pulse was not clean, the daemon's own estimate stands in."""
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
        self.stimuli, emg = self._stimuli(), self.config.emg
        self.muscles: list[MuscleFindings] = []
        if not (emg and any(t.stimulated and self.parts[t.folder].recording for t in self.trials)):
            return
        for name in emg.channels:
            with or_warn(self.warnings, f"The MEPs of {name} are left out."):
                meps = measure_meps(name, emg, self.trials, self.parts)
                self.muscles.append(
                    analyse_muscle(meps, self.trials, self.experiments, self.stimuli, self.map_grid)
                )
                if name == emg.channels[0]:
                    self.frame["mep_uv"] = first_muscles_sizes_uv(meps, self.trials, self.parts)

    def _add_phases_and_positions(self) -> None:
        frame, phases, coil = self.frame, self.eeg.phases, self.coil
        true_deg = np.degrees(phases.true_rad)
        frame["true_phase_deg"] = true_deg % 360
        frame["true_error_deg"] = (true_deg - frame.target_phase_deg + 180) % 360 - 180
        frame["offline_phase_deg"] = np.degrees(phases.estimated_rad) % 360
        frame["phase_deg"] = np.degrees(self.stimuli.phases_rad) % 360
        frame["target_error_mm"] = coil.target_error_mm if coil else np.nan
        frame["angle_error_deg"] = coil.angle_error_deg if coil else np.nan
        is_judged = frame.target_error_mm.notna() | frame.angle_error_deg.notna()
        frame["far_from_target"] = np.where(is_judged, coil.far, np.nan) if coil else np.nan
