"""The keys for several rhythms, gates, set times and comparisons."""

import pytest

from eegtrigd.config.changes import check_change, with_value
from eegtrigd.config.loading import parse_config
from eegtrigd.config.rhythm import labels_of
from eegtrigd.errors import ConfigError

TOP = {"montage": "c3-hjorth", "band_hz": [8, 12], "target_phase_deg": 0, "refractory_s": 2}
THETA = {"montage": {"center": "Fz"}, "band_hz": [4, 7], "phase_window_deg": [0, 90]}
REST = {"name": "rest", "rest_s": 60}


def block(name, *conditions, **keys):
    listed = [{"name": f"c{at}", "trials": 2} | one for at, one in enumerate(conditions or [{}])]
    return {"name": name, "conditions": listed} | keys


def study(*blocks, **keys):
    return parse_config(TOP | {"blocks": list(blocks)} | keys)


def test_a_condition_overrides_its_block_and_equal_rhythms_are_tracked_once():
    config = study(
        block("a", {}, {"band_hz": [14, 30]}, {"power_threshold": {"amplitude_uv": 5}}),
        block("b", {}, {"estimator": "wiener", "rhythms": [THETA]}, estimator="ar"),
    )
    assert labels_of(config.all_rhythms()) == [
        "8-12 Hz at C3, wiener",
        "14-30 Hz at C3, wiener",
        "8-12 Hz at C3, ar",
        "4-7 Hz at Fz, wiener",
    ]
    assert list(config.aimed_rhythms().values()) == [0, 1, 0, 2, 0]


def test_the_top_level_needs_no_band_only_if_every_condition_has_one():
    top = {key: TOP[key] for key in TOP.keys() - {"band_hz"}}
    own = block("a", {"band_hz": [4, 8]}, {"band_hz": [14, 30]})
    assert len(parse_config(top | {"blocks": [REST, own]}).all_rhythms()) == 2
    with pytest.raises(ConfigError, match="band_hz: is missing"):
        parse_config(top | {"blocks": [own, block("b")]})


def test_a_hunt_at_a_phase_does_not_borrow_one_of_several_montages():
    top = {key: TOP[key] for key in TOP.keys() - {"montage"}}
    top |= {"stimulator": {"kind": "manual"}, "emg": {"channels": ["APB"]}, "intensity_pct_mso": 50}
    top |= {"safety": {"max_intensity_pct_mso": 80}}
    sides = [block(name, montage=name) for name in ("c3-hjorth", "c4-hjorth")]
    hunt = {"name": "rmt", "threshold": {"start_pct_mso": 40}}
    with pytest.raises(ConfigError, match="montage: is missing"):
        parse_config(top | {"blocks": [hunt, *sides]})
    for own in ({"montage": "c4-hjorth"}, {"target_phase_deg": "any"}):
        assert len(parse_config(top | {"blocks": [hunt | own, *sides]}).all_rhythms()) == 2


def test_inner_gates_add_to_outer_ones_and_only_an_empty_list_frees():
    conditions = [{}, {"external_gates": ["task"]}, {"external_gates": []}]
    config = study(block("a", *conditions, external_gates=["eyes"]), external_gates=["coil"])
    gates = [condition.external_gates for condition in config.full_conditions()]
    assert gates == [["coil", "eyes"], ["coil", "eyes", "task"], []]
    with pytest.raises(ConfigError, match="no trial would need the gate coil"):
        study(block("a", external_gates=[]), external_gates=["coil"])


def test_twelve_rhythms_are_the_most():
    bands = [{"band_hz": [low_hz, low_hz + 4]} for low_hz in range(2, 15)]
    assert len(study(block("a", *bands[:12])).all_rhythms()) == 12
    with pytest.raises(ConfigError, match="can track 12 rhythms, and this has 13"):
        study(block("a", *bands))


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([block("a", {"band_hz": [0.5, 2]})], "between 1 and 200 Hz"),
        ([block("a", not_before={"block": "a", "after_s": 5})], "names no earlier block: a"),
        ([block("a", compare_to="b"), block("b")], "compare_to names no earlier block: b"),
        ([REST, block("a", compare_to="rest")], "not for a rest"),
        ([block("a", {"band_hz": [4, 8]}, band_hz=[14, 30])], "use the block's band_hz"),
        ([block("a", {"external_gates": []}, external_gates=["coil"])], "use the block's external"),
        ([block("a", calibrate=True)], "calibrate needs a rest_s"),
        ([block("a", times_from_block="b")], "needs times_from"),
        ([block("a", times_from="other")], "takes only one of"),
        ([{"name": "a", "times_from": "other", "refractory_s": 3}], "does not take refractory_s"),
        (
            [block("a", power_threshold={"percentile": 50}), REST | {"calibrate": True}],
            "put a rest with `calibrate: true` before",
        ),
        ([block(name, external_gates=[name]) for name in "abcdefghi"], "8 external_gates, not 9"),
    ],
)
def test_a_design_that_cannot_run_is_refused(blocks, words):
    with pytest.raises(ConfigError, match=words):
        study(*blocks)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("external_gates", []),
        ("blocks.a.external_gates", []),
        ("blocks.a.conditions.c0.external_gates", []),
        ("blocks.a.band_hz", [14, 30]),
        ("blocks.a.conditions.c0.estimator", "ar"),
        ("blocks.b.not_before.block", "rest"),
        ("blocks.b.not_before", None),
    ],
)
def test_no_gate_or_rhythm_changes_during_a_session(key, value):
    later = block("b", not_before={"block": "a", "after_s": 60})
    config = study(REST, block("a"), later, external_gates=["coil"])
    with pytest.raises(ConfigError, match="cannot change during a session"):
        check_change(config, with_value(config, key, value))
