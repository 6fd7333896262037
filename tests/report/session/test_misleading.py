"""Reports that were true in their parts, and misled as a whole."""

import json
import re
import shutil
from dataclasses import replace

import pytest

from eegtrigd.config.changes import with_value
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.findings import Findings
from eegtrigd.report.pooled.designs import Design, differing_designs
from eegtrigd.report.pooled.sessions import find_sessions
from eegtrigd.report.pooled.statistics import PooledStudy, summarise_session
from eegtrigd.report.pooled.writing import summarise, write_pooled_report
from eegtrigd.simulator.settings import SimulatedMuscle
from tests.report.scripted import (
    Pulse,
    edit_metadata,
    look_at,
    table,
    trough_and_peak,
    write_session,
)
from tests.report.study_day import write_study_day


def test_a_false_start_weighs_only_as_much_as_its_trials(tmp_path):
    for name, trials, late_ms, depth in (("start", 3, 25, -0.5), ("whole", 27, 0, 0.5)):
        config, pulses = trough_and_peak(trials)
        pulses = [Pulse(one.condition, late_ms, {"delay_ms": 5.0}) for one in pulses]
        muscles = (SimulatedMuscle(depth=depth, scatter=0.01, best_phase_deg=180 + 3.6 * late_ms),)
        write_session(tmp_path / name, pulses, config | {"participant": "p1"}, muscles=muscles)
    write_pooled_report(
        find_sessions([tmp_path / "start", tmp_path / "whole"]), tmp_path / "out", None, {}
    )
    (row,) = table(tmp_path / "out/report/participants.tsv")
    assert abs(float(row["bias_deg"])) < 15
    assert float(row["mep_ratio"]) == pytest.approx(2.718**0.8, rel=0.08)


def test_advice_on_the_delay_that_no_longer_holds_is_not_repeated(tmp_path):
    pulses = [Pulse(late_ms=18)] * 6 + [Pulse()] * 12
    message = "The measured delay is 23.0 ms, not 5, so pulses land 65 degrees late. "
    message += "Set delay_ms to 23.0."
    write_session(tmp_path, pulses, metadata={"incidents": [{"time_s": 6, "message": message}]})
    said = " ".join(look_at(tmp_path)[1]["problems"])
    assert "65 degrees late" in said and "et delay_ms" not in said and "delay_ms was right" in said


def test_a_threshold_is_credited_to_the_pulses_that_the_daemon_used(tmp_path):
    _, folder = write_study_day(tmp_path)
    runs = json.loads((folder / "session.json").read_text())["blocks"]
    runs[1]["responses"] = [[40 + 3 * pulse, pulse > 3] for pulse in range(7)]
    edit_metadata(folder, blocks=runs)
    assert look_at(folder, excluded=[1, 2])[0].hunts[0].result.pulses == 7


def pool(*folders):
    summaries = []
    for session in find_sessions(folders):
        findings = Findings(session.folder)
        summaries.append(summarise_session(session, findings, "", "", []))
    return summarise(PooledStudy(summaries))


def write_person(folder, trials=4, depth=0.5, **keys):
    config, pulses = trough_and_peak(trials)
    muscles = (SimulatedMuscle(depth=depth, scatter=0.02),)
    seed = sum(folder.name.encode())
    write_session(folder, pulses, config | keys, muscles=muscles, seed=seed)
    return folder


def test_arms_without_a_baseline_each_get_their_own_answer(tmp_path):
    summary = pool(
        *(
            write_person(tmp_path / f"{arm}{at}", depth=depth, participant=f"p{at}", study_arm=arm)
            for arm, depth in (("drug", 0), ("placebo", 0.5))
            for at in range(2)
        )
    )
    ratios = dict(re.findall(r"arm “(\w+)”.*? were ([\d.]+)", " ".join(summary["results"])))
    assert float(ratios["drug"]) < 1.2 and float(ratios["placebo"]) > 2
    assert "The tables mix the arms drug, placebo" in " ".join(summary["problems"])
    assert summary["phase"]["sd_deg"].interval[0] >= 0


def test_conditions_of_one_name_with_other_settings_are_pointed_out(tmp_path):
    swapped = [
        {"name": "peak", "trials": 4, "target_phase_deg": 180},
        {"name": "trough", "trials": 4, "target_phase_deg": 0, "band_hz": [7, 14]},
    ]
    alike = [write_person(tmp_path / name) for name in "ab"]
    assert "differs" not in " ".join(pool(*alike)["problems"])
    said = " ".join(pool(*alike, write_person(tmp_path / "c", conditions=swapped))["problems"])
    assert (
        "“trough” is pooled as one condition, but its target differs: 180° in a, b; 0° in c" in said
    )
    assert "its rhythm differs" in said


def test_a_real_and_a_sham_dose_under_one_name_are_pointed_out():
    def designs(*levels_pct):
        return {str(pct): {("all", "burst", "a"): Design({}, pct)} for pct in levels_pct}

    assert not list(differing_designs(designs(40, 70)))
    assert "70 % in 70; 20 % in 20" in next(differing_designs(designs(70, 20)))


def test_the_pooled_page_says_when_the_spread_is_understated(tmp_path):
    sessions = find_sessions([write_person(tmp_path / name) for name in "ab"])
    summaries = [summarise_session(one, Findings(one.folder), "", "", []) for one in sessions]
    for basis, is_said in (("estimated", False), ("estimated, understated", True)):
        summary = summarise(PooledStudy([replace(one, basis=basis) for one in summaries]))
        assert ("spread is wider" in summary["verdict"]) == is_said
        assert ("SD is too small" in " ".join(summary["problems"])) == is_said


def test_participants_with_their_own_bands_share_one_fit(tmp_path):
    listed = [
        {"name": "mu", "target_phase_deg": "random", "trials": 14},
        {"name": "beta", "band_hz": [14, 30], "trials": 1},
    ]
    for at, low_hz in enumerate((7.5, 8, 8.5)):
        config = {"band_hz": [low_hz, low_hz + 4], "conditions": listed}
        write_session(tmp_path / str(at), [Pulse("mu")] * 14 + [Pulse("beta")], config, seed=at)
    assert pool(*tmp_path.iterdir())["muscles"]["APB"]["modulation"]["mu"].participants == 3


def test_a_resumed_session_counts_once_even_as_renamed_copies(tmp_path):
    old, new = write_study_day(tmp_path)
    edit_metadata(new, resumed_from_started=open_folder(old).metadata.started)
    edit_metadata(new, started="2099-01-01T00:00:00+00:00")
    copies = [shutil.copytree(one, tmp_path / "study" / f"part-{one.name}") for one in (old, new)]
    assert [session.name for session in find_sessions(copies)] == ["part-new"]


def test_a_condition_whose_target_or_intensity_changed_is_a_problem(tmp_path):
    config, pulses = trough_and_peak(3)
    for at, pulse in enumerate(pulses):
        pulse.row = {"intensity_pct_mso": 60.0 if at < 4 else 58.0}
    write_session(tmp_path, pulses, config)
    new = with_value(open_folder(tmp_path).config, "conditions.peak.target_phase_deg", 20)
    edit_metadata(tmp_path, changes=[{"time_s": 3.6, "config": new.model_dump(mode="json")}])
    _, summary = look_at(tmp_path)
    said = " ".join(summary["problems"])
    assert "target of “peak” changed: 0° from trial 2, then 20° from trial 4" in said
    assert "intensity of “trough” changed: 60 % from trial 1, then 58 % from trial 5" in said
    assert "target of “trough”" not in said and "0° and then 20°" in summary["methods"]


def test_one_adjustment_does_not_make_a_curve_of_two_intensities(tmp_path):
    listed = [{"name": f"i{pct}", "trials": 6, "intensity_pct_mso": pct} for pct in (54, 66)]
    config = {"conditions": listed, "stimulator": {"kind": "manual"}}
    pulses = [
        Pulse(f"i{pct}", row={"intensity_pct_mso": pct - at // 3})
        for at in range(6)
        for pct in (54, 66)
    ]
    write_session(tmp_path, pulses, config | {"safety": {"max_intensity_pct_mso": 90}})
    assert "times those in" in look_at(tmp_path)[1]["results"][0]


def test_the_report_goes_by_the_blocks_that_ran_and_their_real_order(tmp_path):
    probe = [{"name": "probe", "trials": 3}]
    blocks = [
        {"name": "pre"},
        {"name": "burst"},
        {"name": "post", "compare_to": "pre"},
        {"name": "rest", "rest_s": 60, "calibrate": True},
        {"name": "late", "not_before": {"block": "burst", "after_s": 900}},
    ]
    ran = ["burst"] * 3 + ["pre"] * 3 + ["post"] * 3
    pulses = [Pulse("probe", row={"block": name}) for name in ran]
    write_session(tmp_path, pulses, {"blocks": blocks, "conditions": probe})
    _, summary = look_at(tmp_path)
    assert "“pre” was redone after “burst”. It is still used as the" in " ".join(
        summary["problems"]
    )
    assert "“late”" not in summary["methods"] and "“rest”" not in summary["methods"]
