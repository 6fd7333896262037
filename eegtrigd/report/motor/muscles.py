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

_LEAST_CURVE_POINTS = 3  # intensities
# Conditions lie on one input-output curve only if they agree in all of these settings.
_MUST_MATCH_ON_A_CURVE = [
    key
    for key in TrialSettings.model_fields
    if key not in (*NO_INTENSITY, "marker_code", "catch_share")
]


@dataclass(frozen=True)
class Stimuli:
    """The phase and intensity of each trial's stimulus, with NaN where they are not known."""

    phases_rad: Floats
    phase_reliabilities: Floats  # the mean cosine of the errors to be expected in each phase
    intensities_pct_mso: Floats
    by_rhythm: dict[str, Bools]  # the trials whose phase is that of each rhythm, by its label


@dataclass(frozen=True)
class Curve:
    """The input-output curve of conditions that differ in intensity alone."""

    conditions: list[str]
    trials: int
    means: dict[float, MepMean]  # by intensity, in % of the maximum output
    fit: Sigmoid | None


@dataclass(frozen=True)
class Effects:
    """How one muscle's MEPs in one block depend on condition, phase and intensity."""

    contrasts: list[Contrast]
    modulation: Modulation | None  # the one of `modulations` that has the most trials
    curves: list[Curve]
    modulations: dict[str, Modulation]  # by the rhythm whose phase it is


def measure_effects(block: BlockData, log_meps: Floats, stimuli: Stimuli) -> Effects:
    """Compare a block's conditions, and fit its MEPs against phase and intensity.

    `log_meps` is NaN for the trials that are not used.
    """
    used = block.members & np.isfinite(log_meps)
    curves = [
        curve
        for family in _alike_but_for_intensity(block.conditions)
        if (curve := _curve(family, used, log_meps, stimuli.intensities_pct_mso))
    ]
    contrasts = [
        between_trials(
            one.name, other.name, log_meps[used & one.members], log_meps[used & other.members]
        )
        for one, other in combinations(trough_first(block.conditions), 2)
        # Where curves show the effect of intensity, only equal intensities are compared.
        if not curves or dose_of(one) == dose_of(other)
    ]
    fits = {
        label: _against_phase(used & members, log_meps, stimuli)
        for label, members in stimuli.by_rhythm.items()
    }
    modulations = {label: fit for label, fit in fits.items() if fit}
    largest = max(modulations.values(), key=lambda fit: fit.trials, default=None)
    return Effects(as_family(contrasts), largest, curves, modulations)


def _against_phase(used: Bools, log_meps: Floats, stimuli: Stimuli) -> Modulation | None:
    fitted = used & np.isfinite(stimuli.phases_rad)
    reliabilities = stimuli.phase_reliabilities[fitted]
    reliabilities = reliabilities[np.isfinite(reliabilities)]
    return measure_modulation(
        stimuli.phases_rad[fitted],
        log_meps[fitted],
        intensities=stimuli.intensities_pct_mso[fitted],
        phase_reliability=float(reliabilities.mean()) if reliabilities.size else np.nan,
    )


def trough_first(conditions: list[ConditionData]) -> list[ConditionData]:
    """Sort conditions by their distance from the trough.

    The field reports trough over peak, whichever the config lists first.
    """
    return sorted(conditions, key=ConditionData.distance_from_trough_deg)


def dose_of(condition: ConditionData) -> object:
    """Return a value that is equal for conditions with the same intensity settings."""
    settings = condition.settings
    return (settings.intensity_pct_mso, settings.intensity_pct_rmt) if settings else None


def _alike_but_for_intensity(conditions: list[ConditionData]) -> list[list[ConditionData]]:
    """Sort conditions into families whose settings differ in intensity alone."""
    families: dict[str, list[ConditionData]] = {}
    for condition in conditions:
        settings = condition.settings
        values = [getattr(settings, key) for key in _MUST_MATCH_ON_A_CURVE] if settings else None
        families.setdefault(repr(values), []).append(condition)
    return list(families.values())


def _curve(
    family: list[ConditionData], used: Bools, log_meps: Floats, given_pct: Floats
) -> Curve | None:
    """Return a family's input-output curve, or None if it has too few intensities."""
    chosen = (
        used & np.isfinite(given_pct) & np.any([condition.members for condition in family], axis=0)
    )
    given_pct, log_meps = given_pct[chosen], log_meps[chosen]
    levels_pct = np.unique(given_pct).tolist()
    # The planned doses count too, or one `adjust` would make a curve of two intensities.
    if min(len(levels_pct), len(set(map(dose_of, family)))) < _LEAST_CURVE_POINTS:
        return None
    return Curve(
        [condition.name for condition in family],
        log_meps.size,
        {level: mep_mean(np.exp(log_meps[given_pct == level])) for level in levels_pct},
        fit_sigmoid(given_pct, log_meps),
    )


@dataclass(frozen=True)
class MuscleFindings:
    """Everything that the report gives for one muscle: MEPs, means, maps and tests."""

    meps: Meps
    rejected: dict[str, int]  # how many trials with a pulse were rejected, by reason
    means: dict[str, MepMean]  # by the condition's label, as are the next two
    mean_traces_uv: dict[str, Floats]
    maps: dict[str, MotorMap]
    log_meps: Floats  # what was tested; NaN for the trials left out
    effects: dict[str, Effects]  # by block
    latencies_ms: dict[str, Mean]  # by the condition's label

    @property
    def modulation(self) -> Modulation | None:
        """The fit against phase that has the most trials, among those of all blocks."""
        fits = [effects.modulation for effects in self.effects.values() if effects.modulation]
        return max(fits, key=lambda fit: fit.trials, default=None)


def analyse_muscle(
    meps: Meps,
    trials: list[LandedTrial],
    blocks: list[BlockData],
    stimuli: Stimuli,
    map_grid: MapGrid | None,
) -> MuscleFindings:
    """Return one muscle's means, maps and tests.

    `blocks` are the experimental blocks, without rest and threshold hunts.
    """
    usable = meps.used
    used = {
        condition.label: condition.members & usable
        for block in blocks
        for condition in block.conditions
    }
    log_meps = np.log(np.where(usable, meps.amplitudes_uv, np.nan))
    maps = {}
    if map_grid:
        for block in blocks:
            members = block.members
            corrected = without_position_effect(map_grid, meps.amplitudes_uv, usable & members)
            log_meps[members] = corrected[members]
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
        effects={block.name: measure_effects(block, log_meps, stimuli) for block in blocks},
        latencies_ms={name: mean_of(meps.latencies_ms[members]) for name, members in used.items()},
    )
