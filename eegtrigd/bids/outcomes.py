"""What became of each pulse, as the report finds it."""

from dataclasses import replace
from typing import NamedTuple

from eegtrigd.outcome.rejection import Rejection
from eegtrigd.record.columns import NOT_REJECTED, PulseRow
from eegtrigd.record.session_folder import SessionFolder
from eegtrigd.report.motor.meps import measure_meps
from eegtrigd.report.session.assembly import assemble_trials
from eegtrigd.report.session.part import FolderData, or_warn, read_folders
from eegtrigd.report.session.trials import LandedTrial


class JudgedRow(NamedTuple):
    row: PulseRow
    rejection: str  # of its trial

    @property
    def is_redone(self) -> bool:
        return self.rejection == Rejection.REDONE


def judged_rows(folders: list[SessionFolder]) -> list[list[JudgedRow]]:
    """Return the rows of each of a session's folders."""
    parts = read_folders(folders, [])
    trials = assemble_trials(parts, excluded=())
    rejections = {(trial.folder, trial.first.trial): trial.rejection for trial in trials}
    last_rows = _with_meps(trials, parts)
    return [
        [
            JudgedRow(
                last_rows.get((folder, row.trial, row.train_pulse)) or _as_landed(part, row),
                rejections[folder, row.trial],
            )
            for row in part.rows
        ]
        for folder, part in enumerate(parts)
    ]


def _as_landed(part: FolderData, row: PulseRow) -> PulseRow:
    return part.as_landed(row).row if part.metadata.stimulated else row


def _with_meps(
    trials: list[LandedTrial], parts: list[FolderData]
) -> dict[tuple[int, int, int], PulseRow]:
    """Return each real trial's last row, with the first muscle's MEP."""
    emg, rows = parts[-1].folder.config.emg, {}
    is_real = [bool(part.recording) and part.metadata.stimulated for part in parts]
    if not (emg and trials and any(is_real)):
        return {}
    with or_warn([], "The daemon's own measures stand."):
        meps = measure_meps(emg.channels[0], emg, trials, parts)
        for index, trial in enumerate(trials):
            if is_real[trial.folder] and trial.pulse_number:
                rows[trial.folder, trial.last.trial, trial.last.train_pulse] = replace(
                    trial.last,
                    mep_uv=float(meps.amplitudes_uv[index]),
                    mep_latency_ms=float(meps.latencies_ms[index]),
                    mep_rejected=meps.rejections[index] or NOT_REJECTED,
                )
    return rows
