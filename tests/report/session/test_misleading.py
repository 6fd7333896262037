"""Reports that were true in their parts, and misled as a whole."""

import json

import pytest

from eegtrigd.report.pooled.sessions import find_sessions
from eegtrigd.report.pooled.writing import write_pooled_report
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
