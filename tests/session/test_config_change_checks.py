"""`set`, `reload` and a file that was edited before `--resume`, judged by the dose that results."""

import re

import pytest

from eegtrigd.errors import ConfigError
from eegtrigd.session.trial_plan import StudyPlan
from tests.session.lab import HUNT, Lab, block, day, fixed, refusal

AMT = HUNT | {"name": "amt"}
INHERITS = block(trials=50, intensity_pct_rmt=None)
OWN = [{"name": "a", "trials": 1, "intensity_pct_mso": 40}, {"name": "b", "trials": 1}]
KEPT = "`reload` kept the value that `set` or `adjust` gave to"


def next_pct(lab):
    return lab.arm().trigger().received_pct[-1]


def test_a_change_answers_with_the_dose_before_and_after_and_the_next_pulse_has_it():
    lab = Lab(day(intensity_pct_mso=60, threshold_pct_mso=50)).arm().trigger().run(0.1)
    said = lab.set("intensity_pct_rmt", 80)
    assert said == (
        "The intensity of condition default was 60 %, and is now 40 % (80 % of a threshold of 50)."
    )
    assert lab.now.block.doses[0].intensity_pct == 40 and not lab.warnings
    assert lab.trigger(2).received_pct == [60, 40, 40]
    ((time_s, config),) = lab.record.changes
    assert 0 < time_s < lab.loop.time_s and config is lab.config is lab.readers.followed[0]
    assert lab.set("intensity_pct_rmt", 80) == lab.set("delay_ms", 5) == ""
    assert len(lab.record.changes) == 2 and lab.loop.state.settings.delay_s == 0.005


def test_a_change_before_the_stream_is_how_the_session_starts():
    lab = Lab(day(fixed(trials=9)))
    lab.set("blocks.main.intensity_pct_mso", 70)
    lab.set("safety.max_intensity_pct_mso", 60)
    lab.set("delay_ms", 3)
    assert lab.record.changes[-1] == (None, lab.config) and lab.now.delay_ms == 3
    assert "needs 70 %" in refusal(lab.arm)


@pytest.mark.parametrize(("intensity_pct", "is_warned"), [(60, False), (61, True)])
def test_a_large_rise_is_a_warning_until_the_next_change(intensity_pct, is_warned):
    lab = Lab(day(fixed(), fixed("later"))).ready()
    said = lab.set("blocks.later.intensity_pct_mso", intensity_pct)
    assert (
        said
        == f"The intensity of condition a of block later was 50 %, and is now {intensity_pct} %."
    )
    assert lab.record.warnings == lab.incidents == [said] * is_warned
    lab.set("blocks.later.intensity_pct_mso", 50)
    assert not lab.warnings


@pytest.mark.parametrize(
    ("key", "value", "is_warned"),
    [("rmt", 120, False), ("rmt", 121, True), ("mso", 30, True)],
)
def test_a_rise_is_judged_before_the_threshold_is_known(key, value, is_warned):
    lab = Lab(day(HUNT, block())).ready()
    said = lab.set(f"blocks.main.intensity_pct_{key}", value)
    assert "was 110 % of a threshold that is not known yet" in said
    assert bool(lab.warnings) == is_warned


@pytest.mark.parametrize(
    ("blocks", "key", "remedy"),
    [
        ([HUNT, block()], "intensity_pct_rmt", "set blocks.main.intensity_pct_rmt."),
        (
            [fixed()],
            "Intensity_pct_mso",
            "For condition a of block main, set blocks.main.intensity_pct_mso.",
        ),
        (
            [INHERITS | {"conditions": OWN[:1]}],
            "blocks.main.intensity_pct_mso",
            "set blocks.main.conditions.a.intensity_pct_mso.",
        ),
        ([HUNT], "intensity_pct_mso", "To give a block again, `eegtrigd redo` it first."),
        ([fixed()], "threshold_pct_mso", "Set the intensity first."),
    ],
)
@pytest.mark.parametrize("value", [30, 45], ids=["as in the file", "another"])
def test_a_value_that_no_pulse_would_obey_is_refused(blocks, key, remedy, value):
    lab = Lab(day(*blocks, intensity_pct_mso=30, threshold_pct_mso=30)).ready()
    with pytest.raises(ConfigError, match="would change nothing") as raised:
        lab.set(key, value)
    assert str(raised.value).endswith(remedy) and not lab.record.changes


def test_the_remedy_names_the_top_level_or_a_condition_of_it():
    lab = Lab(day(conditions=OWN[:1]))
    assert refusal(lab.set, "intensity_pct_mso", 30).endswith("set conditions.a.intensity_pct_mso.")
    lab = Lab(day(fixed("x", 1), INHERITS, intensity_pct_mso=30)).do_block()
    assert refusal(lab.set, "blocks.x.intensity_pct_mso", 30).endswith("set intensity_pct_mso.")


def test_trials_that_are_over_obey_nothing_until_they_are_redone():
    lab = Lab(day(fixed("x", conditions=OWN, on_cue=True), fixed())).arm().cue("a").trigger()
    assert "change nothing" in refusal(lab.set, "blocks.x.conditions.a.intensity_pct_mso", 30)
    lab.cue("b").until_it_stops()
    assert "change nothing" in refusal(lab.set, "blocks.x.intensity_pct_mso", 30)
    lab.redo("x")
    assert "is now 30 %" in lab.set("blocks.x.intensity_pct_mso", 30)


def test_a_trial_that_may_be_repeated_still_has_a_dose_to_change():
    lab = Lab(day(fixed(trials=1), delivery={"required": True})).inject("trigger-cable")
    assert "is now 30 %" in lab.arm().trigger().set("blocks.main.intensity_pct_mso", 30)


def test_removing_an_intensity_gives_the_inherited_one():
    lab = Lab(day(fixed(conditions=OWN)))
    assert "was 40 %, and is now 50 %" in lab.set(
        "blocks.main.conditions.a.intensity_pct_mso", None
    )


@pytest.mark.parametrize("key", ["intensity_pct_mso", "blocks.x.intensity_pct_mso"])
def test_it_warns_if_this_block_keeps_its_own_intensity(key):
    lab = Lab(day(INHERITS | {"name": "x", "conditions": OWN}, intensity_pct_mso=60)).ready()
    kept = "The intensity of condition a of block x is its own, and stays 40 %."
    assert lab.set(key, 30).endswith(f"is now 30 %. {kept}") and lab.warnings == kept
    assert lab.set(key, 30) == lab.warnings == kept
    assert lab.set("delay_ms", 0) == lab.warnings == ""


def test_a_hunt_is_no_such_block():
    lab = Lab(day(HUNT, INHERITS, intensity_pct_mso=60)).ready()
    assert lab.set("intensity_pct_mso", 30).endswith("is now 30 %.")


def test_a_hunts_start_can_change_until_it_has_begun():
    lab, key = Lab(day(HUNT)).ready(), "blocks.rmt.threshold.start_pct_mso"
    assert lab.set(key, 35) == "The intensity of block rmt was 40 %, and is now 35 %."
    assert next_pct(lab) == 35 and "That hunt has begun" in refusal(lab.run(0.4).set, key, 30)


def test_a_change_that_makes_the_dose_impossible_disarms():
    lab = Lab(day(block(trials=9), threshold_pct_mso=50)).arm().trigger()
    lab.set("threshold_pct_mso", 85)
    assert lab.state == "disarmed" and f"Disarmed. {lab.now.block.why_cannot_arm}" in lab.warnings
    assert lab.run(2).received_pct == [55] and not lab.device.enabled


@pytest.mark.parametrize(
    ("key", "value", "why_cannot_arm"),
    [
        ("max_intensity_pct_mso", 49, "needs 50 % of the maximum output"),
        ("max_train_pulses", 2, "For condition a of block main, a train of 3 needs"),
        ("min_train_interval_ms", 101, "is below safety.min_train_interval_ms"),
        ("max_intensity_pct_mso", 50, None),
        ("max_pulses", 9, None),
        ("min_interval_s", 2, None),
    ],
)
def test_nothing_stands_in_the_way_of_tightening_safety(key, value, why_cannot_arm):
    lab = Lab(day(fixed(trials=9, train={"pulses": 3, "interval_ms": 100}))).arm().trigger(3)
    lab.set(f"safety.{key}", value)
    assert lab.devices.tightened == [lab.config.safety]
    if why_cannot_arm:
        assert why_cannot_arm in refusal(lab.arm) and len(lab.run(2).triggers) == 3
    else:
        assert lab.trigger(3).state == "armed"
    lab.set("blocks.main.intensity_pct_mso", 45)
    assert len(lab.devices.tightened) == 1


def test_a_lower_cap_reaches_the_guard_and_the_driver_too():
    lab = Lab(day(fixed())).ready()
    lab.set("safety.max_intensity_pct_mso", 49)
    assert "which is 49" in refusal(lab.devices.stimulator.want, 50)
    lab.session.study.why_cannot_arm = lambda *_, **__: None
    assert "at 50 %, is withheld" in lab.do_block().now.fault and not lab.run(2).triggers


def test_a_box_that_refuses_the_limits_is_lost():
    lab = Lab(day(fixed())).arm()
    lab.devices.box_problem = "No answer."
    lab.set("safety.max_pulses", 9)
    assert lab.incidents == ["No answer. `eegtrigd arm` opens it again."]


def test_a_cap_below_a_hunts_start_lowers_the_start():
    lab = Lab(day(HUNT)).ready()
    assert "was 40 %, and is now 30 %" in lab.set("safety.max_intensity_pct_mso", 30)
    assert lab.do_block().received_pct == [30] * 3


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("safety.max_intensity_pct_mso", 91, "cannot be loosened"),
        ("blocks.main.intensity_pct_mso", 91, "is above safety"),
        ("band_hz", [9, 11], "cannot change"),
    ],
)
def test_a_refused_change_changes_nothing(key, value, words):
    lab = Lab(day(fixed())).ready()
    lab.edit_file(key, value)
    assert words in refusal(lab.set, key, value) and words in refusal(lab.reload)
    assert not lab.record.changes and next_pct(lab) == 50


@pytest.mark.parametrize(
    ("key", "lower", "higher"),
    [
        ("blocks.main.intensity_pct_rmt", 80, 120),
        ("blocks.main.intensity_pct_mso", 40, 60),
        ("threshold_pct_mso", 36, 55),
    ],
)
def test_reload_undoes_set_except_where_that_raises_the_dose(key, lower, higher):
    lab = Lab(day(block(trials=9), threshold_pct_mso=50)).ready()
    lab.set(key, higher)
    assert "is now 55 %" in lab.reload() and next_pct(lab) == 55
    for each, value in [(key, lower), ("delay_ms", 9), ("safety.max_pulses", 99)]:
        lab.set(each, value)
    assert lab.reload().startswith(KEPT) and lab.warnings.startswith(KEPT) and next_pct(lab) == 40
    assert (lab.config.delay_ms, lab.config.safety.max_pulses) == (0, 99)


def test_reload_keeps_a_lowered_start_and_a_share_of_a_threshold_to_come():
    for key, value in [("rmt.threshold.start_pct_mso", 39), ("main.intensity_pct_rmt", 109.5)]:
        lab = Lab(day(HUNT, block())).ready()
        lab.set(f"blocks.{key}", value)
        before = lab.config
        assert lab.reload().startswith(KEPT) and lab.config == before


@pytest.mark.parametrize("way", ["reload", "resume"])
@pytest.mark.parametrize(("written_pct", "is_warned"), [(41, True), (39, False)])
def test_an_edit_of_the_file_holds_and_any_rise_is_a_warning(way, written_pct, is_warned):
    lab = Lab(day(fixed(trials=9))).arm().trigger()
    lab.set("blocks.main.intensity_pct_mso", 40)
    lab.edit_file("blocks.main.intensity_pct_mso", written_pct)
    lab.reload() if way == "reload" else lab.restart()
    said = f"The intensity of condition a of block main was 40 %, and is now {written_pct} %."
    assert lab.record.warnings == [said] * is_warned and next_pct(lab) == written_pct


def test_an_edit_that_no_pulse_obeys_is_refused_unless_it_comes_with_a_stricter_one():
    for key, value in [("blocks.main.intensity_pct_mso", 49), ("safety.max_pulses", 9)]:
        lab = Lab(day(fixed())).ready()
        lab.edit_file("intensity_pct_mso", 30)
        assert "would change nothing" in refusal(lab.reload)
        lab.edit_file(key, value)
        assert "would change nothing" in lab.reload() and len(lab.record.changes) == 1
    lab.edit_file("intensity_pct_mso", 20)
    assert "would change nothing" in lab.restart().warnings


@pytest.mark.parametrize("way", ["reload", "resume"])
def test_an_edit_that_passes_this_block_by_is_a_warning(way):
    lab = Lab(day(fixed("x"), INHERITS, intensity_pct_mso=60)).ready()
    lab.edit_file("intensity_pct_mso", 30)
    lab.reload() if way == "reload" else lab.restart()
    assert lab.warnings == "The intensity of condition a of block x is its own, and stays 50 %."


@pytest.mark.parametrize("way", ["set", "reload", "resume"])
def test_a_threshold_that_is_given_between_two_hunts_is_used(way):
    lab = Lab(
        day(HUNT, AMT, block(threshold_from="rmt"), block("x", threshold_from="amt"))
    ).do_block()
    assert lab.now.threshold_pct_mso == pytest.approx(45.5, abs=1)
    lab.edit_file("threshold_pct_mso", 30 if way != "set" else None)
    {"set": lambda: lab.set("Threshold_pct_mso", 30), "reload": lab.reload, "resume": lab.restart}[
        way
    ]()
    assert lab.now.threshold_pct_mso == lab.restart().do_block().now.threshold_pct_mso == 30
    assert lab.do_block().do_block().received_pct[20:] == [33] * 3 + [50] * 3
    assert [run.threshold.replaced for run in lab.record.saves[-1][1].blocks[:2]] == [True, False]


def test_a_hunt_that_has_ended_gets_the_threshold_before_one_that_is_to_come():
    lab = Lab(
        day(HUNT, AMT, block(threshold_from="amt"), block("x", threshold_from="rmt"))
    ).do_block()
    lab.set("threshold_pct_mso", 30)
    assert lab.do_block().do_block().do_block().received_pct[20:] == [50] * 3 + [33] * 3


def test_the_files_own_threshold_can_be_given_in_a_hunts_place():
    lab = Lab(day(HUNT, block(trials=9), threshold_pct_mso=30)).do_block()
    assert "is now 33 %" in lab.set("threshold_pct_mso", 30)
    lab.set("delay_ms", 1)
    assert lab.reload() == "" and next_pct(lab) == 33


@pytest.mark.parametrize(("given_pct", "after_reload_pct"), [(40, 44), (60, 50)])
def test_reload_brings_the_hunts_threshold_back_only_if_it_is_lower(given_pct, after_reload_pct):
    lab = Lab(day(HUNT, block(), threshold_pct_mso=20)).do_block()
    lab.set("threshold_pct_mso", given_pct)
    lab.reload()
    assert next_pct(lab) == after_reload_pct


def test_an_edited_threshold_does_not_let_reload_raise_a_lowered_share():
    lab = Lab(day(HUNT, block())).do_block()
    lab.set("blocks.main.intensity_pct_mso", 45)
    lab.set("blocks.main.intensity_pct_rmt", 100)
    lab.edit_file("threshold_pct_mso", 40)
    assert KEPT in lab.reload() and next_pct(lab) == 40


def test_a_threshold_for_a_hunt_to_come_holds_only_if_that_is_skipped():
    lab = Lab(day(HUNT, AMT, block(threshold_from="rmt"), block("x", threshold_from="amt"))).ready()
    assert "is now 33 % (110 % of a threshold of 30, if block rmt is skipped)." in lab.set(
        "threshold_pct_mso", 30
    )
    assert lab.skip().endswith("is now 33 % (110 % of a threshold of 30).")
    lab.skip()
    lab.set("threshold_pct_mso", 40)
    assert lab.do_block().do_block().received_pct == [44] * 3 + [33] * 3


@pytest.mark.parametrize(
    ("threshold_pct", "share", "intensity_pct"), [(55, 110, 61), (44.9, 110, 49), (1, 10, 1)]
)
def test_a_dose_is_rounded_half_up_and_never_to_nothing(threshold_pct, share, intensity_pct):
    lab = Lab(day(intensity_pct_rmt=share, threshold_pct_mso=threshold_pct))
    assert next_pct(lab) == intensity_pct


def test_reload_keeps_a_set_that_the_tightened_limits_need():
    lab = Lab(day(fixed())).ready()
    lab.set("refractory_s", 3)
    lab.set("safety.min_interval_s", 2)
    lab.edit_file("blocks.main.intensity_pct_mso", 30)
    assert "is now 30 %" in lab.reload() and lab.config.refractory_s == 3


def test_one_value_that_stands_for_two_hunts_is_a_warning():
    later = block("x", threshold_from="amt"), block("y", threshold_from="rmt")
    lab = Lab(day(block("first"), HUNT, AMT, *later, threshold_pct_mso=40))
    assert not lab.do_block().warnings
    lab.skip()
    lab.skip()
    assert lab.arm().warnings.endswith("The same value stands for the thresholds of rmt and amt.")
    lab.set("threshold_pct_mso", 35)
    assert not lab.warnings


def test_reload_judges_a_lowered_share_under_the_threshold_that_the_file_now_gives():
    lab = Lab(day(HUNT, block(), block("x"))).do_block()
    lab.set("blocks.main.intensity_pct_mso", 55)  # above 110 % of the hunt's threshold
    lab.edit_file("threshold_pct_mso", 60)
    assert KEPT in lab.reload() and next_pct(lab) == 55


@pytest.mark.parametrize(("written_pct", "is_taken"), [(40, True), (60, False)])
def test_only_a_lower_threshold_carries_an_edit_that_no_pulse_obeys(written_pct, is_taken):
    lab = Lab(day(HUNT, block(), threshold_pct_mso=30)).do_block()
    lab.edit_file("intensity_pct_mso", 30)
    lab.edit_file("threshold_pct_mso", written_pct)
    assert "would change nothing" in (lab.reload() if is_taken else refusal(lab.reload))
    assert next_pct(lab) == (44 if is_taken else 50)


def test_reload_takes_a_file_whose_sections_have_another_shape_than_those_in_force():
    shapes = {"refractory_s": [1, 2], "power_threshold": {"amplitude_uv": 5}}
    for in_file, in_force in [(shapes, {"refractory_s": 1, "power_threshold": None}), ({}, shapes)]:
        lab = Lab(day(fixed(**in_file))).ready()
        for key, value in in_force.items():
            lab.set(f"blocks.main.{key}", value)
        lab.reload()
        assert lab.config == lab.file


def test_a_session_without_a_dose_has_none_to_keep():
    for blocks in [], [{"name": "rest", "rest_s": 10}]:
        lab = Lab(day(*blocks, stimulator=None)).ready()
        lab.set("delay_ms", 4)
        assert lab.reload() == "" and lab.config == lab.file


def test_each_dose_that_changes_gets_a_sentence_and_the_log_has_the_change():
    lab = Lab(day(INHERITS, INHERITS | {"name": "x"}, intensity_pct_mso=60)).ready()
    said = lab.set("intensity_pct_mso", 30)
    assert "is now 30 %. The intensity of condition a of block x was 60 %" in said
    assert lab.logged("dose changed") == [{"change": said}]
    assert lab.logged("changed")[-1] == {
        "keys": ["intensity_pct_mso"],
        "now": {"intensity_pct_mso": 30},
    }


def test_reload_names_a_renamed_block_as_the_cause_even_if_a_dose_was_lowered():
    lab = Lab(day(fixed(), fixed("x"))).ready()
    lab.set("blocks.main.intensity_pct_mso", 40)
    lab.file = day(fixed(), fixed("y"))
    assert "cannot change" in refusal(lab.reload) and next_pct(lab) == 40


def test_a_change_is_judged_with_the_threshold_that_was_given_for_an_earlier_hunt():
    lab = Lab(day(HUNT, block(trials=1), AMT, block("later", threshold_from="amt"))).do_block()
    lab.set("threshold_pct_mso", 30)
    study = lab.do_block().do_block().session.study
    doses = study.doses_under(lab.config, gives_threshold=False)
    assert [dose.intensity_pct for dose in doses if dose.block == "main"] == [33]


def test_a_warning_of_a_risen_dose_stands_beside_one_of_the_threshold():
    short = HUNT | {"threshold": {"start_pct_mso": 40, "pulses": 5}}
    lab = Lab(day(short, block(trials=9))).do_block()
    assert len(lab.arm().record.warnings) == 1
    lab.set("blocks.main.intensity_pct_rmt", 160)
    assert len(lab.record.warnings) == 2


def test_the_log_has_each_section_that_a_change_touched():
    lab = Lab(day(fixed()))
    lab.set("safety.max_pulses", 50)
    ((keys, sections),) = (facts.values() for facts in lab.logged("changed"))
    assert keys == ["safety.max_pulses"] and sections["safety"]["max_pulses"] == 50


@pytest.mark.parametrize("section", ["", "blocks.main."])
def test_a_pace_that_every_condition_overrides_is_a_warning(section):
    own = [{"name": "a", "trials": 3, "refractory_s": 4}]
    lab = Lab(day(fixed(conditions=own))).ready()
    assert "refractory_s of no trial" in lab.set(f"{section}refractory_s", 8)
    assert "refractory_s of no trial" in lab.warnings
    assert lab.set("blocks.main.conditions.a.refractory_s", 8) == "" and not lab.warnings


def test_a_pause_below_a_tightened_interval_does_not_shorten_the_blanking():
    lab = Lab(day(fixed(refractory_s=1))).ready()
    lab.set("safety.min_interval_s", 1.1)
    lab.set("blocks.main.refractory_s", 0.02)
    assert lab.arm().trigger().triggers[0].trial.permit.blank_s == 1.1 / 4


def test_a_setting_that_only_finished_blocks_inherit_is_a_warning():
    lab = Lab(day(fixed("first", trials=1), fixed(target_phase_deg=90))).ready().arm().run(6)
    assert "target_phase_deg of no trial to come" in lab.set("target_phase_deg", 45)


@pytest.mark.parametrize(
    ("own", "key", "value"),
    [
        ({"target_phase_deg": 90}, "target_phase_deg", 45),
        ({"power_threshold": {"amplitude_uv": 2}}, "power_threshold.amplitude_uv", 5),
    ],
)
def test_a_setting_that_misses_this_block_is_a_warning(own, key, value):
    lab = Lab(day(fixed(**own), fixed("later"))).ready()
    assert "later blocks only, and not of block main" in lab.set(key, value)
    assert lab.set(f"blocks.later.{key}", value + 1) == ""


def test_reload_undoes_a_rise_although_another_dose_was_lowered():
    lab = Lab(day(fixed("pre", trials=1), fixed())).ready()
    lab.adjust(-1)
    lab.do_block().set("blocks.main.intensity_pct_mso", 75)
    assert "was 75 %, and is now 50 %" in lab.reload()
    assert lab.do_block().received_pct == [49, 50, 50, 50]
    assert lab.config.blocks[0].intensity_pct_mso == 49


def test_a_sham_at_the_lowest_intensity_does_not_stand_in_the_way_of_lowering_the_rest():
    doses = {"real": 120, "sham": 10}
    listed = [{"name": name, "trials": 2, "intensity_pct_rmt": pct} for name, pct in doses.items()]
    lab = Lab(day({"name": "main", "conditions": listed}, threshold_pct_mso=50)).ready()
    lab.adjust(-2)
    assert set(lab.do_block().received_pct) == {58, 5}


def test_an_intensity_in_the_shared_conditions_that_misses_this_block_is_a_warning():
    listed = [{"name": "a", "trials": 3, "intensity_pct_mso": 60}]
    lab = Lab(day({"name": "main", "conditions": listed}, {"name": "post"}, conditions=listed))
    assert "is its own, and stays 60 %" in lab.ready().set("conditions.a.intensity_pct_mso", 40)


@pytest.mark.parametrize(
    ("key", "value", "limit", "tightened"),
    [
        ("blocks.later.intensity_pct_mso", 65, "safety.max_intensity_pct_mso", 65),
        ("blocks.later.refractory_s", 5, "safety.min_interval_s", 4),
    ],
)
def test_a_value_that_a_tightened_limit_keeps_does_not_stop_reload(key, value, limit, tightened):
    blocks = fixed(refractory_s=4), fixed("later", intensity_pct=75)
    lab = Lab(day(*blocks)).ready()
    for change in ((key, value), (limit, tightened), ("target_phase_deg", 0)):
        lab.set(*change)
    lab.adjust(10)
    assert f"{KEPT} {key.replace('later', '2')}, since" in lab.reload()
    assert lab.config.target_phase_deg == 180 and next_pct(lab) == 50


def test_reload_undoes_a_raised_start_and_a_threshold_that_equals_the_files():
    search, hunt = {"name": "search", "hotspot": {"start_pct_mso": 35}}, HUNT | {"threshold": {}}
    lab = Lab(day(search, hunt, block(), threshold_pct_mso=60)).arm().trigger().run(1)
    lab.skip()
    lab.adjust(15)
    assert "was 50 %, and is now 35 %" in lab.reload() and next_pct(lab) == 35
    assert lab.do_block().reload() == ""
    lab.set("threshold_pct_mso", 60)
    assert "was 66 %" in lab.reload() and next_pct(lab) == 50


@pytest.mark.parametrize("after_the_hunt", [False, True])
def test_reload_keeps_a_lowered_share_while_it_undoes_a_raised_threshold(after_the_hunt):
    lab = Lab(day(HUNT, block(intensity_pct_rmt=120), threshold_pct_mso=40)).ready()
    if after_the_hunt:
        lab.do_block()
    lab.set("blocks.main.intensity_pct_rmt", 100)
    lab.set("threshold_pct_mso", 64)
    lab.reload()
    if not after_the_hunt:
        lab.do_block()
    assert lab.do_block().received_pct[-1] in (45, 46)


def test_reload_goes_back_to_the_threshold_that_the_file_gave_in_a_hunts_place():
    lab = Lab(day(HUNT, block())).do_block()
    lab.edit_file("threshold_pct_mso", 36)
    lab.reload()
    lab.set("threshold_pct_mso", 52)
    lab.restart().reload()
    assert lab.do_block().received_pct[-1] == 40


def test_reload_while_armed_lowers_the_very_next_pulse():
    lab = Lab(day(HUNT, block(trials=9), threshold_pct_mso=60)).do_block()
    lab.set("threshold_pct_mso", 60)
    lab.arm().trigger().run(0.5).reload()
    assert lab.trigger().received_pct[-2:] == [66, 50]


def test_a_rise_from_the_file_is_one_warning_although_reload_also_lowers_the_threshold():
    lab = Lab(day(HUNT, block(intensity_pct_rmt=120))).do_block()
    lab.set("threshold_pct_mso", 50)
    lab.edit_file("blocks.main.intensity_pct_rmt", 150)
    assert lab.reload().count("is now") == 1 and re.search("was 60 %.* is now 68 %", lab.warnings)


def test_one_reload_undoes_a_raised_threshold_and_an_intensity_that_it_hid():
    lab = Lab(day(HUNT, block(intensity_pct_rmt=120))).do_block()
    lab.set("threshold_pct_mso", 60)
    lab.set("blocks.main.intensity_pct_mso", 68)
    assert KEPT not in lab.reload() and next_pct(lab) == 55


def test_reload_undoes_a_blocks_rise_and_keeps_the_top_levels_earlier_fall():
    main = {"name": "main", "conditions": [{"name": "a", "trials": 3}]}
    lab = Lab(day(main, intensity_pct_rmt=120, threshold_pct_mso=47)).ready()
    lab.set("intensity_pct_rmt", 100)
    lab.adjust(8)
    lab.reload()
    assert next_pct(lab) == 47


def test_reload_undoes_a_hunts_raised_start_after_a_search_that_was_skipped():
    lab = Lab(day({"name": "search", "hotspot": {"start_pct_mso": 40}}, HUNT | {"threshold": {}}))
    lab.skip()
    lab.adjust(30)
    lab.reload()
    assert lab.arm().trigger().received_pct == [40]


def test_reload_keeps_a_fixed_intensity_in_place_of_a_share_of_a_threshold_to_come():
    lab = Lab(day(HUNT, block(intensity_pct_rmt=120), threshold_pct_mso=35)).ready()
    lab.set("blocks.main.intensity_pct_mso", 45)
    assert "cannot tell which is higher" in lab.reload()
    assert lab.do_block().do_block().received_pct[-1] == 45


def test_reload_in_a_hunt_does_not_make_the_guard_forget_its_pulses_at_the_cap():
    hunt = HUNT | {"threshold": {"start_pct_mso": 60}}
    lab = Lab(day(hunt, safety={"max_intensity_pct_mso": 70}), lambda pct: 0).ready()
    lab.adjust(10)
    lab.muscle_at_rest = False
    lab.arm().trigger(2).run(0.15).reload()
    lab.muscle_at_rest = True
    assert lab.until_it_stops().asked_pct.count(70) == 3


def test_a_reload_that_is_refused_at_the_last_moment_undoes_no_threshold(monkeypatch):
    def refuse(plan, config):  # as a power window does that the model leaves empty
        raise ConfigError("The power window is empty.")

    lab = Lab(day(HUNT, block(), threshold_pct_mso=45))
    lab.skip()
    lab.set("threshold_pct_mso", 68)
    monkeypatch.setattr(StudyPlan, "with_config", refuse)
    assert "empty" in refusal(lab.reload) and next_pct(lab.run(0.2)) == 75


def test_reload_undoes_rises_at_all_three_levels():
    main = {"name": "main", "conditions": [{"name": name, "trials": 1} for name in "ab"]}
    lab = Lab(day(main, intensity_pct_rmt=100, threshold_pct_mso=45)).ready()
    for section, share in (("", 140), ("blocks.main.", 130), ("blocks.main.conditions.a.", 120)):
        lab.set(f"{section}intensity_pct_rmt", share)
    assert KEPT not in lab.reload() and lab.do_block().received_pct == [45, 45]
