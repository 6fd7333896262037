"""The trials that follow from a config and a seed."""

import math
from collections import Counter

import numpy as np
import pytest

from eegtrigd.compiled.kernels import as_dict
from eegtrigd.engine.decision.power_limits import power_limits_for
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.trial_plan import StudyPlan, draw_trials
from tests.session.lab import HUNT, Lab, day, fixed

PAIR = [{"name": "a", "trials": 20, "target_phase_deg": -90}, {"name": "b", "trials": 20}]


def drawn(seed=1, **keys):
    config = day(stimulator=None, safety={"max_pulses": 20_000}, **keys)
    return draw_trials(config.full_conditions(), seed)


def targets_deg(target, trials):
    return drawn(conditions=[{"name": "a", "trials": trials, "target_phase_deg": target}])[
        "target_deg"
    ]


def trials_of(config, block, seed=1):
    plan = StudyPlan(config, None, seed).blocks[block]
    return [plan.trial(planned, plan.pause_after_s(planned), 50) for planned in range(plan.trials)]


def test_the_seed_fixes_the_order_and_a_new_target_leaves_the_others_alone():
    before = drawn(conditions=PAIR, catch_share=0.2)
    assert before.tolist() == drawn(conditions=PAIR, catch_share=0.2).tolist()
    assert before["condition"].tolist() != drawn(2, conditions=PAIR)["condition"].tolist()
    after = drawn(conditions=[PAIR[0] | {"target_phase_deg": "random"}, PAIR[1]], catch_share=0.2)
    assert before[before["condition"] > 0].tolist() == after[after["condition"] > 0].tolist()


def test_each_round_has_every_condition_and_each_trial_its_own_pause():
    trials = drawn(conditions=PAIR, refractory_s=[2, 3])
    assert (trials["condition"].reshape(-1, 2).sum(axis=1) == 1).all()
    assert set(trials[trials["condition"] == 0]["target_deg"]) == {270}
    pauses_s = trials["refractory_s"]
    assert len(set(pauses_s)) == 40 and 2 <= pauses_s.min() < 2.2 and 2.8 < pauses_s.max() <= 3


def test_random_targets_cover_the_circle_in_tenths_of_a_degree():
    found_deg = targets_deg("random", 20_000)
    counts = np.bincount(found_deg.astype(int))
    assert counts.size == 360 and 25 < counts.min() < counts.max() < 85
    assert 3500 < len(set(found_deg)) <= 3600


def test_a_sweep_shuffles_each_round_of_its_steps():
    found_deg = targets_deg({"start_deg": 100, "step_deg": 90}, 42)
    rounds = found_deg[:40].reshape(-1, 4)
    assert (np.sort(rounds) == [10, 100, 190, 280]).all() and len(set(map(tuple, rounds))) > 3
    assert np.isnan(targets_deg("any", 3)).all()


@pytest.mark.parametrize(("share", "stretch"), [(0.25, 4), (0.5, 2), (0.025, 40)])
def test_each_stretch_has_one_catch_trial_anywhere_in_it(share, stretch):
    conditions = [{"name": "a", "trials": 40}]
    stretches = np.concatenate(
        [
            drawn(seed, conditions=conditions, catch_share=share)["catch"].reshape(-1, stretch)
            for seed in range(8)
        ]
    )
    assert (stretches.sum(axis=1) == 1).all() and stretches.any(axis=0).sum() >= min(stretch, 4)
    assert not drawn(conditions=conditions)["catch"].any()


def test_a_blocks_order_depends_on_its_name_and_the_seed_alone():
    def order(config, block, seed=1):
        return [each.condition for each in trials_of(config, block, seed)]

    x, y = (fixed(name, conditions=PAIR) for name in "xy")
    assert order(day(x, y), "y") == order(day(y), "y") != order(day(x, y), "x")
    assert order(day(y), "y") != order(day(y), "y", seed=2)
    whole = order(day(stimulator=None, conditions=PAIR), "n/a")
    assert whole == ["ab"[index] for index in drawn(conditions=PAIR)["condition"]]


def test_a_trial_has_all_that_its_condition_block_and_session_say():
    own = {
        "name": "a",
        "trials": 2,
        "target_phase_deg": 90,
        "marker_code": 7,
        "power_threshold": {"amplitude_uv": 4},
        "train": {"pulses": 3, "interval_ms": 40},
    }
    keys = {"refractory_s": 2, "max_expected_error_deg": 45, "best_moment_within_s": 3}
    config = day(
        fixed(conditions=[own], **keys),
        long_wait_s=6,
        power_threshold={"max_amplitude_uv": 30},
        calibration={"seconds": 10},
    )
    power = power_limits_for(
        config.blocks[0].conditions[0].power_threshold,
        config.power_threshold,
        uncalibrated_fit(config),
    )
    trial = trials_of(config, "main")[1]
    assert (trial.block, trial.condition, trial.planned, trial.intensity_pct) == (
        "main",
        "a",
        1,
        50,
    )
    assert as_dict(trial.permit) == {
        "serial": 0,
        "target_deg": 90,
        "catch": False,
        "marker_code": 7,
        "train_pulses": 3,
        "train_interval_s": 0.04,
        "power": power,
        "max_expected_error_deg": 45,
        "muscles_may_move": False,
        "rhythm": 0,
        "further_rhythms": [(False, 0, ((0, False), (0, False)), 0, 0, False)] * 3,
        "external_gates": 0,
        "pause_s": 2,
        "choose_within_s": 3,
        "earliest_s": -math.inf,
        "latest_s": math.inf,
        "long_wait_s": 9,
        "blank_s": 0.3,
    }


def test_a_condition_has_its_own_pace_and_leaves_the_others_that_of_their_block():
    own = {"refractory_s": [4, 5], "catch_share": 0, "max_expected_error_deg": 20}
    conditions = [PAIR[0] | own | {"best_moment_within_s": 8}, PAIR[1]]
    block = fixed(conditions=conditions, refractory_s=2, catch_share=0.5)
    trials = trials_of(day(block, calibration={"seconds": 10}), "main")
    a, b = ([each.permit for each in trials if each.condition == name] for name in "ab")
    assert all(4 <= one.pause_s <= 5 and one.choose_within_s == 8 for one in a)
    assert {(one.max_expected_error_deg, one.catch) for one in a} == {(20, False)}
    assert {(one.pause_s, one.choose_within_s, one.max_expected_error_deg) for one in b} == {
        (2, 0, math.inf)
    }
    assert sum(one.catch for one in b) == 10


def test_the_pause_after_a_trial_is_that_of_its_own_condition():
    conditions = [PAIR[0] | {"refractory_s": 7}, PAIR[1] | {"refractory_s": 2}]
    study = Study(StudyPlan(day(fixed(conditions=conditions)), None, 1))
    plan = study.runner.plan
    for planned in range(1, plan.trials):
        expected_s = {"a": 7, "b": 2}[plan.condition(planned - 1).name]
        assert study.trial(planned, planned - 1, with_intensity=True).permit.pause_s == expected_s


def test_a_plain_trial_has_no_limits_and_a_cued_one_never_waits_too_long():
    plain, cued = (
        trials_of(day(fixed(on_cue=on_cue, refractory_s=2), long_wait_s=6), "main")[0].permit
        for on_cue in (False, True)
    )
    assert (plain.long_wait_s, cued.long_wait_s, plain.max_expected_error_deg) == (
        8,
        math.inf,
        math.inf,
    )
    assert (
        plain.train_pulses,
        plain.train_interval_s,
        plain.choose_within_s,
        plain.marker_code,
    ) == (1, 0, 0, 1)


def test_it_counts_the_trials_of_all_blocks_unless_they_never_end():
    config = day({"name": "rest", "rest_s": 10}, HUNT, fixed(trials=40), catch_share=0.25)
    assert StudyPlan(config, None, 0).total_trials == 50
    assert Counter(each.catch for each in trials_of(config, "main"))[True] == 10
    assert StudyPlan(day(stimulator=None), None, 0).total_trials is None


def test_a_sweep_counts_its_steps_upwards_from_its_start():
    assert sorted(targets_deg({"start_deg": 10, "step_deg": 100}, 4)) == [10, 110, 210, 310]


def test_a_hunt_is_planned_to_start_no_higher_than_the_cap():
    lab = Lab(day(HUNT))
    lab.set("safety.max_intensity_pct_mso", 30)
    assert [dose.intensity_pct for dose in lab.session.study.plan.doses] == [30]
