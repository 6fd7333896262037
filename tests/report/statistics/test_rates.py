"""A short run of the benchmark, and each test against scipy's."""

import numpy as np
import pytest
from scipy import optimize, stats

from eegtrigd.benchmarks import report_statistics
from eegtrigd.report.statistics.contrasts import as_family, between_trials
from eegtrigd.report.statistics.input_output import fit_sigmoid
from eegtrigd.report.statistics.modulation import measure_modulation


@pytest.mark.parametrize(
    ("kind", "count", "options"),
    [
        (report_statistics.drawn_session, 200, [30, 39]),
        (report_statistics.drawn_blocks, 1000, []),
        (report_statistics.drawn_study, 600, []),
    ],
)
def test_nulls_are_rejected_one_time_in_twenty_and_intervals_hold_the_truth(kind, count, options):
    random = np.random.default_rng(0)
    for name, held in report_statistics.tally(kind(random, *options) for _ in range(count)).items():
        low, high = (0.015, 0.09) if name.startswith("null") else (0.89, 0.99)
        assert low < np.mean(held) < high, name


def test_a_contrast_is_welchs_test_and_a_family_is_holms():
    random = np.random.default_rng(0)
    first, second = random.normal(0.4, 0.7, 12), random.normal(0, 0.3, 30)
    contrast, expected = (
        between_trials("a", "b", first, second),
        stats.ttest_ind(first, second, equal_var=False),
    )
    assert contrast.p == pytest.approx(expected.pvalue)
    assert contrast.ratio_interval == pytest.approx(np.exp(expected.confidence_interval()))
    family = as_family([contrast, None, between_trials("a", "c", first + 1, second), contrast])
    assert [one.adjusted_p / one.p for one in family] == pytest.approx([2, 3, 2])
    assert between_trials("a", "b", first[:2], second) is None


def test_the_curve_is_the_least_squares_one_and_says_when_it_is_extrapolated():
    def sigmoid(given_pct, floor, plateau, midpoint_pct, width_pct):
        return floor + (plateau - floor) / (1 + np.exp((midpoint_pct - given_pct) / width_pct))

    given_pct, truth = np.repeat(np.arange(40.0, 86, 5), 8), (3, 8, 61, 4)
    logs = sigmoid(given_pct, *truth) + np.random.default_rng(0).normal(0, 0.4, given_pct.size)
    expected, fit = (
        optimize.curve_fit(sigmoid, given_pct, logs, truth)[0],
        fit_sigmoid(given_pct, logs),
    )
    assert np.log(fit.mep_uv(given_pct)) == pytest.approx(sigmoid(given_pct, *expected), abs=0.05)
    low_pct, high_pct = fit.midpoint_interval_pct_mso
    assert low_pct < 61 < high_pct < low_pct + 3 and fit.spans_rise
    assert not fit_sigmoid(given_pct[:40], logs[:40]).spans_rise
    assert fit_sigmoid(given_pct[:24], logs[:24]) is None and fit_sigmoid(given_pct, -logs) is None


def test_intensity_does_not_pass_for_an_effect_of_phase():
    random = np.random.default_rng(0)
    given_pct = np.repeat([50.0, 70.0], 60)
    phases_rad = np.pi * (given_pct > 60) + random.normal(0, 1.2, 120)
    logs = given_pct / 10 + random.normal(0, 0.3, 120)
    assert measure_modulation(phases_rad, logs, 99).depth > 0.8
    assert measure_modulation(phases_rad, logs, 99, given_pct).depth < 0.2
