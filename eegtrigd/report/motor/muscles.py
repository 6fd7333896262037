"""Everything that the report says about one muscle."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.report.motor.effects import Effects, Stimuli, measure_effects
from eegtrigd.report.motor.maps import MapGrid, MotorMap, make_map, without_position_effect
from eegtrigd.report.motor.meps import Meps
from eegtrigd.report.session.groups import BlockData
from eegtrigd.report.session.trials import LandedTrial
from eegtrigd.report.statistics.means import Mean, MepMean, mean_of, mep_mean
from eegtrigd.report.statistics.modulation import Modulation


@dataclass(frozen=True)
class MuscleFindings:
    meps: Meps
    rejected: dict[str, int]  # trials with a pulse, by reason
    means: dict[str, MepMean]  # by the condition's label, as are the next two
    mean_traces_uv: dict[str, Floats]
    maps: dict[str, MotorMap]
    log_meps: Floats  # what was tested; NaN for the trials left out
    effects: dict[str, Effects]  # by block
    latencies_ms: dict[str, Mean]  # by the condition's label

    @property
    def modulation(self) -> Modulation | None:
        """That of the block with the most trials."""
        fits = [effects.modulation for effects in self.effects.values() if effects.modulation]
        return max(fits, key=lambda fit: fit.trials, default=None)


def analyse_muscle(
    meps: Meps,
    trials: list[LandedTrial],
    stages: list[BlockData],
    stimuli: Stimuli,
    sheet: MapGrid | None,
) -> MuscleFindings:
    """`stages` are the blocks of conditions, without rest and threshold hunts."""
    usable = meps.used
    used = {group.label: group.members & usable for stage in stages for group in stage.groups}
    log_meps, maps = np.log(np.where(usable, meps.amplitudes_uv, np.nan)), {}
    if sheet:
        for members in (stage.members for stage in stages):
            levelled = without_position_effect(sheet, meps.amplitudes_uv, usable & members)
            log_meps[members] = levelled[members]
        for name, members in used.items():
            if motor_map := make_map(sheet, meps.amplitudes_uv, members):
                maps[name] = motor_map
    reasons = zip(trials, meps.rejections, strict=True)
    return MuscleFindings(
        meps=meps,
        rejected=dict(Counter(why for trial, why in reasons if why and trial.pulse_number)),
        means={name: mep_mean(meps.amplitudes_uv[members]) for name, members in used.items()},
        mean_traces_uv={
            name: np.ma.masked_invalid(meps.traces_uv[members]).mean(axis=0).filled(np.nan)
            for name, members in used.items()
            if members.any()
        },
        maps=maps,
        log_meps=log_meps,
        effects={stage.name: measure_effects(stage, log_meps, stimuli) for stage in stages},
        latencies_ms={name: mean_of(meps.latencies_ms[members]) for name, members in used.items()},
    )
