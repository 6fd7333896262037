"""Analyses each rhythm that was aimed at on its own, and gives each trial its rhythm's phase."""

from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.rhythm import Rhythm, labels_of
from eegtrigd.report.eeg.analysis import EegFindings, analyse_eeg
from eegtrigd.report.eeg.montage_trace import join_traces
from eegtrigd.report.eeg.phases import Phases
from eegtrigd.report.session.blocks import ConditionData
from eegtrigd.report.session.folder_data import FolderData, or_warn


@dataclass(frozen=True)
class RhythmFindings:
    """What the EEG shows of one rhythm, at the trials that aimed at it."""

    position: int  # in `Config.all_rhythms`
    label: str
    settings: Rhythm
    members: Bools  # those trials, among all of the session's
    eeg: EegFindings  # its phases have a row for each of the members

    @property
    def peak_hz(self) -> float:
        return self.eeg.spectrum.peak_hz if self.eeg.spectrum else sum(self.settings.band_hz) / 2


def analyse_rhythms(
    folders: list[FolderData], conditions: list[ConditionData], times_s: Floats, warnings: list[str]
) -> list[RhythmFindings]:
    """Return the findings of each rhythm that has trials, or else of the first."""
    tracked = folders[-1].files.config.all_rhythms()
    with_trials = sorted({one.rhythm for one in conditions if one.members.any()})
    rhythms = []
    for position in with_trials or [0]:
        own = [one for one in conditions if one.rhythm == position]
        members = np.any([np.zeros(times_s.size, bool), *(one.members for one in own)], axis=0)
        eeg = EegFindings(Phases.unknown(int(members.sum())))
        with or_warn(warnings, "Phases and the spectrum are left out."):
            traces = [(one.start_s, one.trace_of(position)) for one in folders if one.trace_rate_hz]
            if known := [(start_s, trace) for start_s, trace in traces if trace]:
                counted = {one.label: one.counted[members] for one in own}
                band_hz = tracked[position].band_hz
                rest_until_s = times_s.min(initial=np.inf)
                eeg = analyse_eeg(
                    join_traces(known), band_hz, times_s[members], counted, rest_until_s
                )
        label = labels_of(tracked)[position]
        rhythms.append(RhythmFindings(position, label, tracked[position], members, eeg))
    return rhythms


def phases_of_trials(rhythms: list[RhythmFindings]) -> Phases:
    """Return the phases of all trials. An estimate whose errors are not known gets none."""
    trials = rhythms[0].members.size
    true_rad, estimated_rad = np.full((2, trials), np.nan)
    errors_rad = None
    for rhythm in rhythms:
        own = rhythm.eeg.phases
        true_rad[rhythm.members], estimated_rad[rhythm.members] = own.true_rad, own.estimated_rad
        if own.estimate_errors_rad is not None:
            if errors_rad is None:
                errors_rad = np.zeros((trials, own.estimate_errors_rad.shape[1]))
            errors_rad[rhythm.members] = own.estimate_errors_rad
    uncertainties_deg = (one.eeg.phases.true_uncertainty_deg for one in rhythms)
    largest_deg = max((each for each in uncertainties_deg if each is not None), default=None)
    return Phases(true_rad, estimated_rad, errors_rad, largest_deg)
