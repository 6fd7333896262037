"""What `check` says of a config alone."""

import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.rig.check.conflicts import check_conflicts
from eegtrigd.rig.check.plan import check_plan
from eegtrigd.rig.check.presence import check_stimulator, missing_channels

BASE = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}
DOSED = {"stimulator": {"kind": "manual"}, "safety": {"max_intensity_pct_mso": 70}}
HUNT = {"name": "rmt", "threshold": {"start_pct_mso": 40}}
MAIN = {"name": "main", "conditions": [{"name": "peak", "trials": 20, "intensity_pct_rmt": 110}]}
DAY = DOSED | {"emg": {"channels": ["APB"]}, "blocks": [{"name": "rest", "rest_s": 60}, HUNT, MAIN]}
TWO = [{"name": name, "trials": 4} for name in "ab"]
CALIBRATED = {"calibration": {"seconds": 60}}


def test_it_shows_blocks_doses_thresholds_gates_and_catch_trials():
    keys = {
        "catch_share": 0.1,
        "power_threshold": {"amplitude_uv": 7},
        "eog": {"channels": ["Fp1"]},
    }
    findings = list(check_plan(parse_config(BASE | DAY | keys)))
    text = "\n".join(finding.text for finding in findings)
    for words in (
        "rest: 60 s of rest",
        "rmt: a hunt for the resting threshold, with a criterion of 50 uV, from 40 % MSO",
        "peak, 20 trials: 0 degrees (peak); power above 7 uV; 110 % of the motor threshold",
        "10 % catch trials",
        "eog: Fp1 within 100 uV for 700 ms",
        "emg: APB within 50 uV",
        "none above 70 % MSO",
    ):
        assert words in text
    assert "conflict" not in {finding.topic for finding in findings}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"artefacts": {"blank_ms": 2000}}, "outlasts refractory_s"),
        ({"artefacts": {"flat_uv": 200}}, "either flat or an artefact"),
        ({"catch_share": 1}, "no pulse is ever sent"),
        ({"catch_share": 0.1, "conditions": TWO}, "a, b gets no catch trial"),
        ({"marker_code": 3, "conditions": TWO}, "a, b share a marker_code"),
        (CALIBRATED | {"target_phase_deg": "any", "max_expected_error_deg": 30}, "target is any"),
        ({"power_threshold": {"amplitude_uv": 250}}, "nothing can fire"),
        (CALIBRATED | {"power_threshold": {"percentile": 0.5}}, "almost nothing"),
        ({"band_hz": [45, 55]}, "mains at 50 Hz"),
        ({"emg": {"channels": ["C3"]}}, "in the montage and in emg"),
        ({"box": {"kind": "none"}, "delivery": {"required": True}}, "dry run"),
        (DAY | {"stream": {"name": "a"}, "aux_stream": {"name": "a"}}, "same as stream"),
        (
            {"train": {"pulses": 2, "interval_ms": 50}, "delivery": {"required": True}}
            | {"safety": {"max_train_pulses": 2, "min_train_interval_ms": 50}},
            "adds to the dose",
        ),
        (DAY | {"blocks": [MAIN, HUNT]}, "in block main, intensity_pct_rmt needs a motor"),
        (DOSED | {"intensity_pct_rmt": 120, "threshold_pct_mso": 60}, "comes to 72 % MSO"),
    ],
)
def test_settings_that_defeat_one_another(keys, words):
    (finding,) = check_conflicts(parse_config(BASE | keys))
    assert words in finding.text and finding.level == "warn"


def test_every_missing_channel_is_listed():
    keys = {"emg": {"channels": ["APB", "FDI"]}, "delivery": {"trigger_channel": "TTL"}}
    found = missing_channels(parse_config(BASE | keys), ["C3", "FC1", "FC5", "CP1"], ["APB"])
    assert [finding.text.split(".")[0].split()[-1] for finding in found] == ["CP5", "FDI", "TTL"]


def test_an_absent_stimulator_fails_only_at_the_rig(tmp_path):
    stimulator = {"kind": "magventure", "port": str(tmp_path / "absent")}
    config = parse_config(BASE | DAY | {"stimulator": stimulator})
    assert [one.level for live in (0, 1) for one in check_stimulator(config, live)] == [
        "warn",
        "FAIL",
    ]
