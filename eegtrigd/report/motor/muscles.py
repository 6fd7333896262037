"""All that the report says of one muscle: its MEPs by condition, phase and intensity."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.trial import NO_INTENSITY, TrialSettings
from eegtrigd.report.motor.maps import MapGrid, MotorMap, make_map, without_position_effect
from eegtrigd.report.motor.meps import Meps
from eegtrigd.report.session.blocks import BlockData, ConditionData
from eegtrigd.report.session.trials import LandedTrial
from eegtrigd.report.statistics.contrasts import Contrast, as_family, between_trials
from eegtrigd.report.statistics.input_output import Sigmoid, fit_sigmoid
from eegtrigd.report.statistics.means import Mean, MepMean, mean_of, mep_mean
from eegtrigd.report.statistics.modulation import Modulation, measure_modulation

_LEAST_CURVE_POINTS = 3
_MUST_MATCH_ON_A_CURVE = [
    key
    for key in TrialSettings.model_fields
    if key not in (*NO_INTENSITY, "marker_code", "catch_share")
]


@dataclass(frozen=True)
class Stimuli:
    """What is known of each trial's stimulus. NaN where nothing is."""

    phases_rad: Floats
    phase_reliabilities: Floats  # the mean cosine of the errors that such a phase has
    intensities_pct_mso: Floats


@dataclass(frozen=True)
class Curve:
    """The input-output curve of conditions that differ in intensity alone."""

    conditions: list[str]
    trials: int
    means: dict[float, MepMean]  # by intensity, in % of the maximum output
    fit: Sigmoid | None


@dataclass(frozen=True)
class Effects:
    contrasts: list[Contrast]
    modulation: Modulation | None
    curves: list[Curve]


def measure_effects(stage: BlockData, log_meps: Floats, stimuli: Stimuli) -> Effects:
    """`log_meps` is NaN for the trials that are not used."""
    used = stage.members & np.isfinite(log_meps)
    curves = [
        curve
        for family in _alike_but_for_intensity(stage.groups)
        if (curve := _curve(family, used, log_meps, stimuli.intensities_pct_mso))
    ]
    contrasts = [
        between_trials(
            one.name, other.name, log_meps[used & one.members], log_meps[used & other.members]
        )
        for one, other in combinations(trough_first(stage.groups), 2)
        if not curves or dose_of(one) == dose_of(other)  # the curves say what intensity does
    ]
    fitted = used & np.isfinite(stimuli.phases_rad)
    reliabilities = stimuli.phase_reliabilities[fitted]
    reliabilities = reliabilities[np.isfinite(reliabilities)]
    modulation = measure_modulation(
        stimuli.phases_rad[fitted],
        log_meps[fitted],
        intensities=stimuli.intensities_pct_mso[fitted],
        phase_reliability=float(reliabilities.mean()) if reliabilities.size else np.nan,
    )
    return Effects(as_family(contrasts), modulation, curves)


def trough_first(groups: list[ConditionData]) -> list[ConditionData]:
    """The field reports trough over peak, whichever the config lists first."""
    return sorted(groups, key=ConditionData.distance_from_trough_deg)


def dose_of(group: ConditionData) -> object:
    return group.plan and (group.plan.intensity_pct_mso, group.plan.intensity_pct_rmt)


def _alike_but_for_intensity(groups: list[ConditionData]) -> list[list[ConditionData]]:
    families: dict[str, list[ConditionData]] = {}
    for group in groups:
        aim = repr(group.plan and [getattr(group.plan, key) for key in _MUST_MATCH_ON_A_CURVE])
        families.setdefault(aim, []).append(group)
    return list(families.values())


def _curve(
    family: list[ConditionData], used: Bools, log_meps: Floats, given_pct: Floats
) -> Curve | None:
    chosen = used & np.isfinite(given_pct) & np.any([group.members for group in family], axis=0)
    given_pct, log_meps = given_pct[chosen], log_meps[chosen]
    levels_pct = np.unique(given_pct).tolist()
    if len({dose_of(group) for group in family}) < 2 or len(levels_pct) < _LEAST_CURVE_POINTS:
        return None
    return Curve(
        [group.name for group in family],
        log_meps.size,
        {level: mep_mean(np.exp(log_meps[given_pct == level])) for level in levels_pct},
        fit_sigmoid(given_pct, log_meps),
    )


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
    map_grid: MapGrid | None,
) -> MuscleFindings:
    """`stages` are the blocks of conditions, without rest and threshold hunts."""
    usable = meps.used
    used = {group.label: group.members & usable for stage in stages for group in stage.groups}
    log_meps, maps = np.log(np.where(usable, meps.amplitudes_uv, np.nan)), {}
    if map_grid:
        for members in (stage.members for stage in stages):
            levelled = without_position_effect(map_grid, meps.amplitudes_uv, usable & members)
            log_meps[members] = levelled[members]
        for name, members in used.items():
            if motor_map := make_map(map_grid, meps.amplitudes_uv, members):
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
