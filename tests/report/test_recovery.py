"""The report finds what the simulator planted."""

import numpy as np
import pytest

from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.findings import Findings
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.text.problems import problems
from eegtrigd.simulator.settings import SimulatedMuscle

MUSCLES = (
    SimulatedMuscle("APB", best_phase_deg=130, center_mm=(4, -3), twitches_per_minute=6),
    SimulatedMuscle("FDI", best_phase_deg=300, center_mm=(-5, 2)),
)


def distance_deg(first, second):
    return np.abs((first - second + 180) % 360 - 180)


def test_best_phases_map_centres_and_each_mep(simulate, tmp_path):
    conditions = [{"name": name, "target_phase_deg": "random", "trials": 162} for name in "ab"]
    emg = {"channels": ["APB", "fdi"], "gate": False}
    config = {"conditions": conditions, "emg": emg, "refractory_s": 1}
    folder, head = simulate(600, config, muscles=MUSCLES, mapping=True)
    lines = ["x_mm,y_mm", *("{},{}".format(*stimulus.position_mm) for stimulus in head.stimuli)]
    (tmp_path / "coil.csv").write_text("\n".join(lines))
    findings = Findings(open_folder(folder), tmp_path / "coil.csv")

    for index, (planted, found) in enumerate(zip(MUSCLES, findings.muscles, strict=True)):
        assert distance_deg(found.modulation.best_phase_deg, planted.best_phase_deg) < 20
        assert found.modulation.p < 0.001 and found.modulation.mutual_information_p < 0.01
        for name in "ab":
            assert np.hypot(*np.subtract(found.maps[name].size.centre_mm, planted.center_mm)) < 3
        tension = head.twitches[index].envelope(column_of(findings.frame, "onset"))
        assert not found.meps.used[tension > 0.7].any()
        true_uv = np.array([stimulus.meps_uv[index] for stimulus in head.stimuli])
        calm = found.meps.used & (tension == 0)
        assert found.meps.amplitudes_uv[calm] == pytest.approx(true_uv[calm], rel=0.15, abs=25)
    assert findings.muscles[0].rejected["pre-innervation"] > 5
    assert findings.muscles[1].rejected == {}


def test_only_catch_trials_get_a_true_phase_and_the_estimate_agrees_with_them(simulate):
    folder, head = simulate(400, {"catch_share": 0.5, "power_threshold": {"amplitude_uv": 8}})
    findings = Findings(open_folder(folder))
    is_catch = np.array([trial.first.trial_type == "catch" for trial in findings.trials])
    true_deg = np.degrees(findings.phases.true_rad)
    assert np.isnan(true_deg[~is_catch]).all() and np.isfinite(true_deg[is_catch][:-1]).all()
    planted_deg = head.true_phase_deg(column_of(findings.frame, "onset"))
    assert np.nanmedian(distance_deg(true_deg, planted_deg)) < 12
    assert findings.basis == "true"
    assert 0.8 < findings.other_accuracy.sd_deg / findings.accuracy.sd_deg < 1.5
    assert findings.rhythms[0].eeg.spectrum.peak_hz == pytest.approx(10, abs=0.3)
    assert abs(np.median(findings.measured_lags_ms)) < 1
    assert findings.averages["default"].mean_uv[-1] < -5


def test_a_paired_pulse_is_one_trial_whose_mep_follows_the_second_pulse(simulate):
    config = {
        "train": {"pulses": 2, "interval_ms": 100},
        "safety": {"max_train_pulses": 2, "min_train_interval_ms": 50},
        "emg": {"channels": ["APB"]},
    }
    folder, head = simulate(12, config, muscles=(SimulatedMuscle(),))
    findings = Findings(open_folder(folder))
    assert findings.count("pulse") == 2 * len(findings.trials) > 8
    second_uv = [stimulus.meps_uv[0] for stimulus in head.stimuli[1::2]]
    assert findings.muscles[0].meps.amplitudes_uv[:4] == pytest.approx(second_uv[:4], rel=0.15)


def test_a_train_that_ended_early_is_a_problem(simulate):
    config = {
        "train": {"pulses": 3, "interval_ms": 100},
        "safety": {"max_train_pulses": 3, "min_train_interval_ms": 50},
    }
    folder, _ = simulate(12, config)
    assert "ended before" not in " ".join(problems(Findings(open_folder(folder))))
    lines = (folder / "pulses.tsv").read_text().splitlines(keepends=True)
    del lines[6]  # the last pulse of the second train
    (folder / "pulses.tsv").write_text("".join(lines))
    found = " ".join(problems(Findings(open_folder(folder))))
    assert "trains ended before their 3 pulses: trial 2." in found
