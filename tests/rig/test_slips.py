"""What `check` says of values in another unit, of names that do not fit, and of a small buffer."""

import pytest

from eegtrigd.config.loading import example_configs, load_config, parse_config
from eegtrigd.errors import ConfigError
from eegtrigd.rig.check.presence import check_receive_buffer
from eegtrigd.rig.check.slips import check_slips

TOP = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 180, "refractory_s": 3}
DOSED = {"stimulator": {"kind": "manual"}, "safety": {"max_intensity_pct_mso": 80}}
EMG = {"channels": ["APB"]}


def said(**keys):
    return " ".join(finding.text for finding in check_slips(parse_config(TOP | keys)))


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"emg": EMG | {"mep_window_ms": [0.015, 0.05]}}, "emg.mep_window_ms is 0.05"),
        ({"emg": EMG | {"max_amplitude_uv": 0.05}}, "emg.max_amplitude_uv"),
        ({"power_threshold": {"amplitude_uv": 5e-6}}, "power_threshold.amplitude_uv"),
        ({"delay_ms": 0.005}, "delay_ms"),
        ({"refractory_s": 2000}, "refractory_s"),
        (
            DOSED
            | {"emg": EMG}
            | {
                "blocks": [
                    {"name": "rmt", "threshold": {"start_pct_mso": 40, "criterion_uv": 0.05}}
                ]
            },
            "blocks.rmt.threshold.criterion_uv",
        ),
    ],
)
def test_a_value_in_another_unit_is_pointed_out(keys, key):
    assert key in said(**keys)


@pytest.mark.parametrize(
    ("name", "target", "is_wrong"),
    [
        ("peak", 180, True),
        ("muPeak120", 180, True),
        ("beta_trough", 0, True),
        ("rising flank", 90, True),
        ("random", 180, True),
        ("trough", "random", True),
        ("negative peak", 180, False),
        ("peak", -30, False),
        ("speaker", 180, False),
        ("peak-to-trough", 90, False),
        ("random", "any", False),
    ],
)
def test_a_name_that_tells_of_another_phase_is_pointed_out(name, target, is_wrong):
    conditions = [{"name": name, "trials": 5, "target_phase_deg": target}]
    assert bool(said(conditions=conditions)) == is_wrong


def test_two_conditions_that_are_the_same_are_pointed_out():
    assert "a and b have the same" in said(conditions=[{"name": one, "trials": 5} for one in "ab"])


@pytest.mark.parametrize("name", example_configs())
def test_no_example_has_a_slip(name):
    assert list(check_slips(load_config(example_configs()[name]))) == []


def test_a_phase_can_be_named_and_a_wrong_word_gets_the_right_advice():
    names = ("peak", "Falling", "TROUGH", "rising")
    targets = [parse_config(TOP | {"target_phase_deg": name}).target_phase_deg for name in names]
    assert targets == [0, 90, 180, 270]
    with pytest.raises(ConfigError, match="an angle such as 180, or peak"):
        parse_config(TOP | {"target_phase_deg": "through"})
    with pytest.raises(ConfigError, match="The keys here are pulses, interval_ms"):
        parse_config(TOP | {"train": {"pulses": 3, "frequency_hz": 100}})


@pytest.mark.parametrize(("size", "level"), [(212_992, "warn"), (10_000_000, "ok")])
def test_a_udp_amplifier_needs_a_large_buffer(tmp_path, size, level):
    (tmp_path / "proc/sys/net/core").mkdir(parents=True)
    (tmp_path / "proc/sys/net/core/rmem_max").write_text(f"{size}\n")
    stream = {"kind": "neurone", "listen": "127.0.0.1:50000", "labels": ["C3"]}
    (finding,) = check_receive_buffer(parse_config(TOP | {"stream": stream}), tmp_path)
    assert finding.level == level and not list(check_receive_buffer(parse_config(TOP), tmp_path))


def test_a_hunt_does_not_inherit_a_phase_in_silence():
    hunt = {"name": "rmt", "threshold": {"start_pct_mso": 40}}
    assert "takes the top level's target, 180" in said(**DOSED, emg=EMG, blocks=[hunt])
    assert not said(**DOSED, emg=EMG, blocks=[hunt | {"target_phase_deg": 180}])
