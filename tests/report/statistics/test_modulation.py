import numpy as np
import pytest
from scipy import stats

from eegtrigd.report.statistics.modulation import measure_modulation
from eegtrigd.simulator.settings import SimulatedMuscle


def log_meps(muscle, phases_rad, random):
    tuning = muscle.depth * np.cos(phases_rad - np.radians(muscle.best_phase_deg))
    return np.log(muscle.mep_uv) + tuning + muscle.scatter * random.standard_normal(tuning.size)


def test_with_no_planted_effect_p_values_are_uniform():
    fits = []
    for seed in range(200):
        random = np.random.default_rng(seed)
        phases_rad = random.choice([0, np.pi], 60) + random.normal(0, 0.6, 60)
        fits.append(
            measure_modulation(
                phases_rad, log_meps(SimulatedMuscle(depth=0), phases_rad, random), 199
            )
        )
    assert stats.kstest([fit.p for fit in fits], "uniform").pvalue > 0.01
    assert stats.kstest([fit.mutual_information_p for fit in fits], "uniform").pvalue > 0.01


def test_a_planted_effect_comes_back_with_its_depth():
    random = np.random.default_rng(0)
    phases_rad = random.uniform(-np.pi, np.pi, 400)
    fit = measure_modulation(
        phases_rad, log_meps(SimulatedMuscle(best_phase_deg=340), phases_rad, random)
    )
    assert (fit.best_phase_deg, fit.depth) == (pytest.approx(340, abs=8), pytest.approx(0.4, 0.15))
    assert np.exp(fit.level) == pytest.approx(1000, 0.05)
    assert fit.covers_cycle and fit.mutual_information > 2 * fit.mutual_information_by_chance


def test_two_targets_cannot_fix_the_best_phase_and_one_gives_no_fit():
    random = np.random.default_rng(0)
    phases_rad = random.choice([0, np.pi], 50) + random.normal(0, 0.2, 50)
    assert not measure_modulation(phases_rad, random.normal(size=50), 99).covers_cycle
    assert measure_modulation(random.normal(3, 0.2, 50), random.normal(size=50)) is None
    assert measure_modulation(phases_rad[:5], random.normal(size=5)) is None
