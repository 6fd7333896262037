"""Blocks, hunts and resumed folders in one report."""

import json
import shutil

import numpy as np
import pytest

from eegtrigd.report.writing import write_report
from tests.report.scripted import look_at, table
from tests.report.study_day import LEVELS_PCT, write_study_day


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    _, new = write_study_day(tmp_path_factory.mktemp("day"))
    write_report(new)
    return new


@pytest.fixture(scope="module")
def summary(folder):
    return json.loads((folder / "report/summary.json").read_text(), parse_constant=pytest.fail)


def test_both_folders_make_one_session_in_which_no_trial_counts_twice(folder, summary):
    assert summary["folders"] == ["old", "new"] and summary["pulses"] == 60
    assert summary["rejected_trials"] == {"repeated": [4], "block redone": [37, 38, 39, 40]}
    assert "Not all trials" not in " ".join(summary["problems"])
    # The curve's 28 trials are at a random phase, so they are no part of the accuracy.
    assert summary["phase"]["all"]["trials"] == 27 and summary["phase"]["all"]["sd_deg"] < 60
    trials = table(folder / "report/trials.tsv")
    assert [int(row["trial"]) for row in trials] == list(range(1, 61))
    assert {row["delivered"] for row in trials} == {"1"}
    firsts = [int(row["trial"]) for row in trials if row["interval_s"] == "n/a"]
    assert firsts == [1, 9, 37, 41, 45, 51]


def test_the_same_name_in_two_blocks_is_two_conditions(folder, summary):
    muscle = summary["muscles"]["APB"]
    assert (
        muscle["means"]["pre: trough"]["trials"] == muscle["means"]["post: trough"]["trials"] == 5
    )
    assert summary["conditions"]["post: peak"]["intensity_pct_mso"]["median"] == 75
    assert summary["conditions"]["post: peak"]["interval_s"]["median"] == pytest.approx(
        1.7, abs=0.1
    )
    contrasts = table(folder / "report/contrasts.tsv")
    assert [(row["block"], row["first"], row["second"], row["first_n"]) for row in contrasts] == [
        ("pre", "trough", "peak", "5"),
        ("post", "trough", "peak", "5"),
    ]
    fitted = {name: block["modulation"]["trials"] for name, block in muscle["blocks"].items()}
    assert fitted == {"curve": 28, "pre": 10, "post": 10}


def test_the_threshold_and_the_curve(folder, summary):
    assert summary["thresholds"]["rmt"]["threshold_pct_mso"] == 50.4
    assert summary["thresholds"]["rmt"]["pulses"] == 7
    (curve,) = summary["muscles"]["APB"]["blocks"]["curve"]["curves"]
    assert list(map(float, curve["means"])) == LEVELS_PCT
    assert 50 < curve["fit"]["midpoint_pct_mso"] < 70 and curve["fit"]["plateau_uv"] > 500
    page = (folder / "report.html").read_text()
    assert "<h2>Motor threshold" in page and "<h2>Input-output curve" in page


def test_the_methods_give_the_doses_and_what_choosing_the_moment_does(summary):
    for fact in (
        "threshold was 50.4 %",
        "120 % of the motor threshold (60 % of the maximum output)",
        "75 % of the maximum output",
        "selects strong rhythms, and makes the intervals depend on the brain",
        "calibrated on block “rest”",
        "has 2 recordings",
    ):
        assert fact in summary["methods"]


def test_notes_and_lapsed_cues_are_shown_on_the_sessions_axis(folder, summary):
    assert "&lt;b&gt;coil slipped" in (folder / "report.html").read_text()
    assert summary["lapsed_cues"][0]["time_s"] == pytest.approx(2 + 1.7 * 44 + 3, abs=2)
    assert "1 cue lapsed" in " ".join(summary["problems"])


def test_a_missing_earlier_folder_is_named_and_the_rest_reported(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "new")
    text = (copy / "session.json").read_text()
    (copy / "session.json").write_text(text.replace(str(folder.with_name("old")), "/nowhere/old"))
    findings, summary = look_at(copy)
    assert np.size(findings.trials) == 16 and "goes on from old" in " ".join(summary["problems"])


def test_a_folder_that_lost_its_eeg_is_not_taken_for_a_silent_stimulator(folder, tmp_path):
    old, new = (shutil.copytree(folder.with_name(name), tmp_path / name) for name in ("old", "new"))
    (old / "eeg.eeg").unlink()
    findings, summary = look_at(new)
    assert findings.accuracy.trials == 16 and "may not have fired" not in str(summary["problems"])
