"""Blocks, thresholds and repeats, as plain Python."""

import math

import pytest

from eegtrigd.config.changes import check_change, with_value
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.errors import ConfigError
from eegtrigd.session.plan import StudyPlan
from eegtrigd.session.study import Study
from eegtrigd.session.trial import Outcome, Trial
from tests.engine.virtual_rig import config_with

HUNT = {"name": "rmt", "threshold": {"start_pct_mso": 40, "pulses": 20}}
MAIN = {"name": "main", "intensity_pct_rmt": 110, "conditions": [{"name": "a", "trials": 3}]}


def day(*blocks, **keys):
    usual = {
        "stimulator": {"kind": "manual"},
        "emg": {"channels": ["APB"]},
        "safety": {"min_interval_s": 0.2, "max_intensity_pct_mso": 70},
    }
    return config_with(**usual | {"blocks": list(blocks)} | keys)


def study_of(config):
    return Study(StudyPlan(config, None, 1))


def give(study, respond):
    trial = study.trial(study.course.upcoming(1)[0], None, with_intensity=True)
    study.course.spend(trial.planned)
    study.course.judge(trial, respond(trial.intensity_pct))
    return trial


def hunt(study, threshold_pct):
    study.begin(0.0, 1)
    while not study.course.is_over(0.0):
        give(study, lambda pct: Outcome(1, 60.0 if pct > threshold_pct else 40.0))
    study.end(1.0)


def test_a_trial_begins_with_the_fields_of_a_permit():
    assert Trial._fields[: len(Permit.dtype)] == Permit.dtype.names


def test_the_threshold_sets_the_next_blocks_intensity():
    study = study_of(day(HUNT, MAIN, threshold_pct_mso=30))
    hunt(study, 50.5)
    assert study.threshold_pct() == pytest.approx(50.5, abs=1) and not study.dose_problem()
    assert give(study, lambda _: Outcome()).intensity_pct == round(1.1 * study.threshold_pct())


def test_without_a_threshold_there_is_no_dose_until_one_is_given():
    config = day(HUNT, MAIN, threshold_pct_mso=30)
    study = study_of(config)
    hunt(study, 90)
    assert study.threshold_pct() is None and "needs a motor threshold" in study.dose_problem()
    study.change(StudyPlan(with_value(config, "threshold_pct_mso", 68), None, 1))
    study.prefer_given_threshold()
    assert "needs 75 %" in study.dose_problem()


def test_a_redone_hunt_forgets_its_threshold_and_restarts_a_half_done_block():
    study = study_of(day(HUNT, MAIN))
    hunt(study, 50.5)
    study.begin(2.0, 21)
    give(study, lambda _: Outcome())
    study.redo("rmt")
    assert study.threshold_pct() is None
    hunt(study, 40.5)
    assert study.threshold_pct() < 42 and study.course.trials_left == 3


@pytest.mark.parametrize(
    ("active", "outcome", "counts"),
    [
        (False, Outcome(1, 80.0, True), True),
        (False, Outcome(math.nan, 80.0, True), True),
        (False, Outcome(1, 80.0, False), False),
        (False, Outcome(0, 5.0, True), False),
        (False, Outcome(1, math.nan, True), False),
        (True, Outcome(1, 80.0, False), True),
        (True, Outcome(1, 80.0, True), False),
    ],
)
def test_which_pulses_count_in_a_hunt(active, outcome, counts):
    study = study_of(day(HUNT | {"threshold": HUNT["threshold"] | {"active": active}}))
    assert give(study, lambda _: outcome).muscles_may_move == active
    assert study.course.trials_left == 20 - counts
    assert study.course.run.responses == [(40, not active)] * counts


@pytest.mark.parametrize(
    ("blocks", "keys", "words"),
    [
        ([HUNT, HUNT | {"name": "big"}, MAIN], {}, "threshold of rmt or big"),
        ([MAIN | {"threshold_from": "rmt"}, HUNT], {}, "no earlier threshold block"),
        ([HUNT], {"emg": None}, "needs stimulator, and emg"),
        ([MAIN], {"stimulator": None}, "an intensity needs stimulator"),
        ([MAIN], {"safety": {"min_interval_s": 0.2}}, "needs safety.max_intensity_pct_mso"),
        ([MAIN | {"intensity_pct_rmt": None, "intensity_pct_mso": 71}], {}, "is above safety"),
        ([MAIN | {"intensity_pct_rmt": None}], {}, "stimulator needs intensity"),
        ([MAIN | {"refractory_s": 0.1}], {}, r"min_interval_s.*in block main"),
        ([MAIN, {"name": "r", "rest_s": 60}], {"calibration": {"block": "r"}}, "before any that"),
        ([{"name": "r", "rest_s": 60, "on_cue": True}], {}, "fires nothing"),
        ([{"name": "empty"}], {}, "need rest_s, threshold or conditions"),
    ],
)
def test_a_day_that_cannot_run_is_refused(blocks, keys, words):
    with pytest.raises(ConfigError, match=words):
        day(*blocks, **keys)


def test_a_second_bare_redo_does_not_reach_back_to_the_hunt():
    study = study_of(day(HUNT, MAIN))
    hunt(study, 50.5)
    study.begin(2.0, 21)
    study.redo(study.to_redo(None))
    with pytest.raises(ConfigError, match="already to be redone"):
        study.to_redo(None)
    assert study.threshold_pct()


def test_a_blocks_dose_that_every_condition_overrides_is_refused():
    config = day(MAIN | {"conditions": [{"name": "a", "trials": 3, "intensity_pct_mso": 60}]})
    with pytest.raises(ConfigError, match="would change nothing"):
        check_change(config, with_value(config, "blocks.main.intensity_pct_mso", 40))
