"""Each key declares whether it is changeable, wiring or private."""

import pytest

from eegtrigd.config.base import CHANGEABLE, WIRING
from eegtrigd.config.blocks.block import Block
from eegtrigd.config.loading import parse_config
from eegtrigd.config.schema import Config, has_trait, top_level_keys, without_private_keys
from eegtrigd.config.trial import Condition, TrialSettings
from eegtrigd.errors import ConfigError

PLAIN = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}


@pytest.mark.parametrize("level", [Config, Block, Condition])
def test_every_level_takes_every_setting_of_a_trial(level):
    assert level.model_fields.keys() >= TrialSettings.model_fields.keys()


@pytest.mark.parametrize("key", sorted(TrialSettings.model_fields.keys() - {"power_threshold"}))
def test_a_setting_is_changeable_at_every_level_or_at_none(key):
    levels = ("", "blocks.1.", "conditions.2.", "blocks.1.conditions.2.")
    assert len({has_trait(level + key, CHANGEABLE) for level in levels}) == 1


@pytest.mark.parametrize(
    ("key", "is_changeable"),
    [
        ("power_threshold.percentile", True),
        ("power_threshold.measure", False),
        ("conditions.1.power_threshold", True),
        ("conditions.1.trials", False),
        ("conditions", False),
        ("blocks.2.threshold.start_pct_mso", True),
        ("blocks.2.threshold.criterion_uv", False),
        ("blocks.2.train", False),
        ("rhythms.1.phase_window_deg", True),
        ("rhythms.1.band_hz", False),
        ("emg.hold_ms", True),
        ("emg.channels", False),
        ("artefacts.max_amplitude_uv", False),
        ("safety.max_pulses", True),
        ("box.port", False),
    ],
)
def test_what_can_change_in_a_session(key, is_changeable):
    assert has_trait(key, CHANGEABLE) == is_changeable


def test_the_wiring_is_the_devices():
    devices = {"stream", "aux_stream", "marker_streams", "box", "stimulator"}
    assert top_level_keys(WIRING) == devices | {"realtime", "outlets"}


def test_private_keys_are_left_out_wherever_they_stand_and_their_namesakes_stay():
    dumped = {
        "participant": "p1",
        "calibration": {"model": "/home/p1.json"},
        "stimulator": {"model": "rapid", "port": "/dev/ttyS0", "unlock_code": "secret"},
        "stream": {"listen": "10.0.0.1:5", "sender": "10.0.0.2", "kind": "neurone"},
        "marker_streams": [{"name": "task", "source_id": "lab-pc"}],
        "montage": {"weights": {"port": 1}},
    }
    assert without_private_keys(dumped) == {
        "calibration": {},
        "stimulator": {"model": "rapid"},
        "stream": {"kind": "neurone"},
        "marker_streams": [{"name": "task"}],
        "montage": {"weights": {"port": 1}},
    }


@pytest.mark.parametrize(
    ("own", "complaint"),
    [
        ({"refractory_s": 0.5}, r"refractory_s \(0.5\) is below safety.min_interval_s"),
        ({"max_expected_error_deg": 20}, "max_expected_error_deg needs calibration"),
        ({"best_moment_within_s": 2.5, "refractory_s": 1}, r"above refractory_s \(3\)"),
        ({"refractory_s": 1, "train": {"pulses": 3, "interval_ms": 600}}, "longer than refractory"),
        ({"catch_share": 0}, "need 15 pulses"),
    ],
)
def test_a_conditions_own_pace_meets_the_same_rules(own, complaint):
    conditions = [{"name": "a", "trials": 10} | own, {"name": "b", "trials": 10}]
    safety = {"max_pulses": 14, "max_train_pulses": 3, "min_train_interval_ms": 10}
    keys = {"conditions": conditions, "safety": safety, "refractory_s": 3, "catch_share": 0.5}
    with pytest.raises(ConfigError, match=complaint):
        parse_config(PLAIN | keys)
