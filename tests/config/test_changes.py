import pytest

from eegtrigd.config.changes import check_change, with_value
from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError

CONFIG = parse_config(
    {
        "montage": "c3-hjorth",
        "band_hz": [8, 13],
        "target_phase_deg": 0,
        "refractory_s": 2,
        "calibration": {"seconds": 60},
        "power_threshold": {"percentile": 50},
        "safety": {"max_pulses": 100, "min_interval_s": 1.5},
        "conditions": [
            {"name": "Peak", "trials": 5, "power_threshold": {"percentile": 10}},
            {"name": "trough", "trials": 5, "target_phase_deg": 180},
        ],
    }
)


@pytest.mark.parametrize(
    ("key", "value", "changed"),
    [
        ("target_phase_deg", "random", ["target_phase_deg"]),
        ("Refractory_S", [2, 3], ["refractory_s"]),
        ("power_threshold.percentile", None, ["power_threshold.percentile"]),
        (
            "power_threshold.amplitude_uv",
            3,
            ["power_threshold.amplitude_uv", "power_threshold.percentile"],
        ),
        ("conditions.Peak.target_phase_deg", 10, ["conditions.1.target_phase_deg"]),
        ("conditions.2.power_threshold.percentile", 10, ["conditions.2.power_threshold"]),
        ("safety.min_interval_s", 2, ["safety.min_interval_s"]),
        ("safety", {"max_pulses": 50}, ["safety.max_pulses"]),
        ("delay_ms", 0, []),
    ],
)
def test_allowed(key, value, changed):
    assert check_change(CONFIG, with_value(CONFIG, key, value)) == changed


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("safety.max_pulses", 101, "cannot be loosened"),
        ("safety.min_interval_s", 1, "cannot be loosened"),
        ("safety.max_lateness_ms", 2, "cannot be loosened"),
        ("safety.max_sample_age_ms", 200, "cannot be loosened"),
        ("safety.max_train_pulses", 2, "cannot be loosened"),
        ("safety.min_train_interval_ms", 500, "cannot be loosened"),
        ("refractory_s", 1, "below safety.min_interval_s"),
        ("band_hz", [9, 12], "cannot change"),
        ("artefacts.max_amplitude_uv", 900, "cannot change"),
        ("power_threshold.measure", "band_power", "cannot change"),
        ("conditions.trough.trials", 6, "cannot change"),
        ("conditions.flank.target_phase_deg", 0, "no entry flank"),
        ("conditions.1", 0, "entry of a list"),
        ("target_phase", 0, "target_phase_deg"),
        ("delay_ms", float("nan"), "delay_ms"),
    ],
)
def test_refused(key, value, reason):
    with pytest.raises(ConfigError, match=reason):
        check_change(CONFIG, with_value(CONFIG, key, value))


def test_a_change_that_every_condition_overrides_is_refused():
    config = with_value(CONFIG, "conditions.Peak.target_phase_deg", 0)
    with pytest.raises(ConfigError, match="would change nothing"):
        check_change(config, with_value(config, "target_phase_deg", 90))


def changed(key, value, **keys):
    old = parse_config(CONFIG.model_dump() | keys)
    new = with_value(old, key, value)
    check_change(old, new)
    return new


def test_a_condition_keeps_the_limit_that_it_inherited():
    new = changed("conditions.trough.power_threshold.max_amplitude_uv", 500)
    window = new.full_conditions()[1].power_threshold
    assert (window.percentile, window.max_amplitude_uv) == (50, 500)


def test_a_sweep_keeps_the_step_that_it_inherited():
    sweep = {"step_deg": 30, "start_deg": 5}
    new = changed("conditions.Peak.target_phase_deg.start_deg", 15, target_phase_deg=sweep)
    assert dict(new.full_conditions()[0].target_phase_deg) == {"step_deg": 30, "start_deg": 15}


def test_a_mapping_changes_only_the_keys_that_it_names():
    assert changed("power_threshold", {"max_percentile": 90}).power_threshold.percentile == 50
    assert changed("safety", {}) == CONFIG


@pytest.mark.parametrize(("names", "named"), [(["2", "1"], "1"), (["1", "1.5"], "1.5")])
def test_a_name_is_never_taken_for_a_position(names, named):
    conditions = [{"name": name, "trials": 1} for name in names]
    new = changed(f"conditions.{named}.target_phase_deg", 90, conditions=conditions)
    assert [each.target_phase_deg for each in new.conditions] == [None, 90]


def test_among_names_that_are_numbers_a_position_is_refused():
    conditions = [{"name": name, "trials": 1} for name in ("0", "180")]
    with pytest.raises(ConfigError, match="no entry 1"):
        changed("conditions.1.target_phase_deg", 90, conditions=conditions)


@pytest.mark.parametrize("gate", ["emg", "eog"])
def test_a_gates_limits_change_and_its_channels_do_not(gate):
    keys = {gate: {"channels": ["X"]}}
    assert getattr(changed(f"{gate}.max_amplitude_uv", 70, **keys), gate).max_amplitude_uv == 70
    assert getattr(changed(f"{gate}.hold_ms", 70, **keys), gate).hold_ms == 70
    with pytest.raises(ConfigError, match="cannot change"):
        changed(f"{gate}.channels", ["Y"], **keys)


def test_a_sweep_can_start_at_a_named_phase():
    sweep = {"step_deg": 30}
    new = changed("target_phase_deg", sweep | {"start_deg": "Trough"})
    assert new.target_phase_deg.start_deg == 180
