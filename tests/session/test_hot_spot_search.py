"""A hot spot search: the free dial, pulses by hand, the spots, and the hunt that starts from it."""

import math

import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError
from tests.engine.virtual_rig import BASE_CONFIG, Stream, config_with, run
from tests.session.lab import HUNT, Lab, block, day, fixed, refusal

SEARCH = {"name": "search", "hotspot": {"start_pct_mso": 45}, "refractory_s": 2}
HUNT_AFTER = {"name": "rmt", "threshold": {"pulses": 10}}


def searching(stimulator="magpro", *later, safety=None, **keys):
    """Return a lab whose search has given its first pulse, a second ago."""
    config = day(SEARCH | keys, *(later or [HUNT_AFTER]), stimulator=stimulator, safety=safety)
    return Lab(config).arm().trigger().run(1)


def spots(lab):
    return [spot.mean_uv_by_intensity() for spot in lab.record.saves[-1][1].blocks[0].spots]


def next_pct(lab):
    return lab.now.block.doses[0].intensity_pct


@pytest.mark.parametrize("stimulator", ["magpro", "rapid"])
def test_the_dial_is_free_and_each_pulse_is_asked_for_at_what_it_had(stimulator):
    lab = searching(stimulator).turn_dial(58).trigger(2).run(1).turn_dial(40).trigger()
    assert lab.received_pct == lab.asked_pct == [45, 58, 58, 40] and lab.incidents == []
    assert len(lab.readers.doubts_s) == 2


def test_the_daemon_does_not_fight_a_hand_that_keeps_turning():
    lab, shown_pct = searching(), []
    for intensity_pct in range(46, 70):
        shown_pct.append(lab.turn_dial(intensity_pct).run(0.1).device.intensity_pct)
    assert shown_pct == list(range(46, 70)) and lab.trigger().received_pct[-1] == 69


def test_the_dial_counts_in_a_pause_but_not_before_the_search_or_after_it():
    lab = Lab(day(SEARCH, fixed())).ready().turn_dial(80).run(1).arm().trigger()
    assert lab.disarm().turn_dial(30).run(1).arm().trigger().received_pct == [45, 30]
    lab.run(1).skip()
    assert "did not set" in lab.arm().trigger().run(0.1).turn_dial(55).run(1).now.fault


@pytest.mark.parametrize("stimulator", ["magpro", "rapid"])
def test_a_turn_past_the_cap_is_a_fault_and_arm_does_not_raise_the_dose(stimulator):
    lab = searching(stimulator, safety={"max_intensity_pct_mso": 60}, refractory_s=5)
    lab.turn_dial(59).run(0.6).turn_dial(61).run(1)
    assert "was turned to 61 %" in lab.now.fault and not lab.device.enabled
    assert lab.turn_dial(55).run(1).arm().trigger().received_pct == [45, 45]


def test_a_turn_past_the_cap_in_a_pause_is_a_fault_too_and_a_pulse_there_proves_nothing():
    lab = searching(safety={"max_intensity_pct_mso": 60}).disarm()
    lab.turn_dial(59).run(0.5).turn_dial(80).run(0.5).device.switch(True, lab.now_s)
    assert lab.press_button() == 80 and "was turned to 80 %" in lab.run(1).now.fault
    assert "has a fault" in refusal(lab.turn_dial(60).run(0.5).adjust, 1)
    assert lab.arm().trigger().received_pct == [45, 45]


def test_a_lower_cap_takes_the_dial_down():
    lab = searching().turn_dial(70).trigger().run(0.5)
    assert "was 70 %, and is now 50 %" in lab.set("safety.max_intensity_pct_mso", 50)
    assert lab.trigger().received_pct[-1] == 50


def test_a_setting_that_a_disarm_cut_short_is_not_taken_for_a_turn():
    lab = Lab(day(SEARCH), reply_ms=250).arm().trigger()
    lab.adjust(10)
    lab.until(lambda: b"\x01\x37" in lab.cable.written).session.disarms.disarm()
    lab.adjust(-15)
    assert next_pct(lab.run(2)) == 40


def test_adjust_can_go_back_to_an_intensity_that_was_set_before_the_dial_moved():
    lab = searching().turn_dial(47).run(0.5)
    assert lab.adjust(-2).startswith("The intensity of block search was 47 %, and is now 45 %.")
    assert lab.trigger().received_pct == [45, 45]


def test_with_a_manual_stimulator_the_operator_says_what_is_on_the_dial():
    lab = searching("manual", safety={"max_intensity_pct_mso": 60}).turn_dial(58)
    assert "was 45 %, and is now 58 %" in lab.session.confirm(58)
    assert lab.trigger().asked_pct == [45, 58]
    assert "not the intensity wanted" in refusal(lab.session.confirm, 61)
    assert lab.now.stimulator.dial_to_pct == 58


def test_it_waits_for_no_further_rhythm():
    never = {
        "montage": {"center": "C3"},
        "band_hz": [15, 25],
        "power_threshold": {"amplitude_uv": 500},
    }
    for keys, fires in (
        ({"hotspot": {}}, True),
        ({"conditions": [{"name": "a", "trials": 1}]}, False),
    ):
        config = config_with(rhythms=[never], blocks=[{"name": "only"} | keys])
        assert bool(len(run(Stream(4), config)[0])) == fires


def test_it_fires_whatever_the_top_level_asks_of_the_rhythm():
    gates = {"power_threshold": {"amplitude_uv": 500}, "catch_share": 0.9, "stimulator": None}
    lab = Lab(day(SEARCH | {"hotspot": {}}, **gates)).arm().run(9)
    assert len(lab.triggers) >= 4 and math.isnan(lab.triggers[0].trial.permit.target_deg)


@pytest.mark.parametrize("stimulator", ["magpro", "rapid", "manual"])
def test_pulses_by_hand_are_trials_that_count_and_are_no_fault(stimulator):
    lab, pressed_s = searching(stimulator, refractory_s=4).run(1), []
    for _ in range(4):
        pressed_s.append(lab.now_s)
        assert lab.press_button() == 45
        lab.run(2)
    assert (lab.state, lab.warnings, lab.loop.pulses_sent) == ("armed", "", 5)
    assert [(pulse.trial, pulse.landed_s) for _, pulse in lab.by_hand] == list(
        enumerate(pressed_s, start=1)
    )
    assert [trial.intensity_pct for trial, _ in lab.by_hand] == [45] * 4
    assert lab.trigger().triggers[1].at_s >= pressed_s[-1] + 4
    assert lab.run(1).restart().session.pulses_left == 994


def test_a_notice_without_an_artefact_counts_at_once_and_gets_a_row_without_a_time():
    lab = searching()
    lab.shows_artefacts = False
    lab.press_button()
    assert (lab.run(0.2).loop.pulses_sent, lab.by_hand) == (2, [])
    ((trial, _),) = lab.run(0.5).by_hand
    assert not trial.by_hand.is_timed and lab.loop.pulses_sent == 2


def test_a_notice_that_still_waits_when_the_search_ends_gets_its_row_there():
    lab = searching()
    lab.shows_artefacts = False
    lab.press_button()
    lab.run(0.2).skip()
    assert [trial.block for trial, _ in lab.run(1).by_hand] == ["search"]


@pytest.mark.parametrize(("stimulator", "rows"), [("magpro", 0), ("manual", 1)])
def test_an_artefact_alone_is_a_pulse_unless_the_stimulator_reports_each(stimulator, rows):
    lab = searching(stimulator, refractory_s=9)
    lab.readers.artefacts_s.append(lab.now_s)
    assert len(lab.run(3).by_hand) == rows and lab.loop.pulses_sent == 1 + rows


def test_each_spot_keeps_its_meps_by_intensity_also_across_a_resume():
    lab = searching()
    lab.session.new_spot()
    lab.session.new_spot()  # no pulse has come between the two
    lab.turn_dial(50).trigger(2).run(0.5).press_button()
    lab.muscle_at_rest = False
    lab.run(0.5).trigger().run(0.5)
    assert spots(lab) == [{45: (1, 9)}, {50: (3, 306)}]
    lab.muscle_at_rest = True
    assert lab.restart().arm().trigger().run(0.5).received_pct[-1] == 50
    assert spots(lab)[1][50][0] == 4


def test_skip_ends_it_while_armed_and_the_hunt_goes_on_from_there():
    lab = searching().turn_dial(58).trigger().run(0.5)
    lab.skip()
    assert (lab.state, lab.runs) == ("disarmed", [("search", "done")])
    assert lab.restart().arm().trigger().received_pct[-1] == 58


@pytest.mark.parametrize(("turned_pct", "start_pct"), [(70, 45), (30, 30)])
def test_a_hunt_starts_no_higher_than_the_last_pulse_of_the_search(turned_pct, start_pct):
    lab = searching().disarm().turn_dial(turned_pct).run(1)
    lab.skip()
    assert lab.arm().trigger().received_pct[-1] == start_pct


def test_after_a_search_that_was_left_out_the_hunt_has_its_start_and_keeps_its_own():
    lab = Lab(day(SEARCH, HUNT_AFTER))
    lab.skip()
    assert (lab.runs, next_pct(lab)) == ([("search", "skipped")], 45)
    lab = searching("magpro", HUNT).turn_dial(58).trigger().run(0.5)
    lab.skip()
    assert next_pct(lab) == 40


def test_reload_does_not_raise_a_start_that_was_lowered_below_the_searchs_end():
    lab = searching().turn_dial(58).trigger().run(0.5)
    lab.skip()
    assert "was 58 %, and is now 50 %" in lab.set("blocks.rmt.threshold.start_pct_mso", 50)
    lab.reload()
    assert next_pct(lab) == 50


def test_a_hunt_that_was_adjusted_still_follows_a_search_that_is_redone():
    lab = searching().turn_dial(70).trigger().run(0.5)
    lab.skip()
    assert "was 70 %, and is now 69 %" in lab.adjust(-1) and next_pct(lab.restart()) == 69
    lab.redo("search")
    lab.arm().trigger().run(0.5).turn_dial(35).trigger().run(0.5).skip()
    assert lab.arm().trigger().received_pct[-1] == 35


def test_a_resumed_search_goes_on_no_higher_than_its_last_pulse():
    lab = searching().disarm().turn_dial(88).run(1)
    assert next_pct(lab) == 88 and lab.restart().arm().trigger().received_pct == [45, 45]


def test_a_pulse_by_hand_has_no_intensity_while_a_magstims_charge_follows_the_dial():
    lab = searching("rapid", refractory_s=20).turn_dial(70).run(2).turn_dial(30).run(1.5)
    assert 40 < lab.press_button() < 60 and lab.run(5).press_button() == 30
    assert [trial.intensity_pct for trial, _ in lab.run(1).by_hand] == [None, 30]


@pytest.mark.parametrize("stimulator", ["magpro", "rapid"])
def test_a_click_of_a_dial_that_stands_elsewhere_does_not_become_the_dose(stimulator):
    lab = Lab(day(SEARCH, stimulator=stimulator)).ready().turn_dial(85).run(1).arm()
    assert lab.turn_dial(84).trigger().received_pct == [45]
    lab.run(1).turn_dial(75).trigger().disarm().adjust(-35)
    assert next_pct(lab.run(0.5).turn_dial(74).run(1)) == 40
    assert lab.turn_dial(38).run(1).arm().trigger().received_pct[-1] == 38


def test_a_dial_that_was_turned_down_while_the_cable_was_out_stays_down():
    lab = searching().inject("unplug").run(2).turn_dial(30).inject("clear").run(3)
    assert lab.arm().trigger().received_pct == [45, 30]


def test_a_redone_search_without_a_pulse_hands_on_a_dial_that_was_turned_down():
    lab = searching().turn_dial(75).trigger().run(0.5)
    lab.skip()
    lab.set("blocks.search.refractory_s", 30)
    lab.redo("search")
    lab.arm().run(2).turn_dial(30).run(0.5).skip()
    assert lab.now.block.name == "rmt" and next_pct(lab) == 30


def test_adjust_raises_no_later_block_that_shares_the_conditions():
    shared = [{"name": "a", "trials": 2, "intensity_pct_mso": 50}]
    lab = Lab(day({"name": "first"}, {"name": "later"}, conditions=shared)).ready()
    assert "later shares these conditions" in refusal(lab.adjust, 8)
    assert "block later was 50 %, and is now 42 %" in lab.adjust(-8)


def test_a_new_start_is_refused_once_the_search_has_begun():
    assert "eegtrigd adjust" in refusal(searching().set, "blocks.search.hotspot.start_pct_mso", 30)


def test_it_warns_before_it_uses_the_pulses_of_later_blocks():
    lab = searching(safety={"max_pulses": 22})
    assert lab.warnings == ""
    assert "19 pulses are left of safety.max_pulses, and the later" in lab.trigger(2).warnings


def test_adjust_moves_only_the_present_block_and_keeps_each_unit():
    conditions = [{"name": "a", "trials": 2}, {"name": "b", "trials": 2, "intensity_pct_mso": 30}]
    first = {"name": "first", "conditions": conditions}
    later = {"name": "later", "conditions": conditions}
    lab = Lab(day(first, later, intensity_pct_rmt=110, threshold_pct_mso=47)).ready()
    assert "later" not in lab.adjust(3)
    assert [dose.intensity_pct for dose in lab.session.study.doses_to_come()] == [55, 33, 52, 30]
    assert lab.config.blocks[0].intensity_pct_rmt == 117
    assert "would be 91 %" in refusal(lab.adjust, 36)


def test_adjust_is_refused_where_it_would_change_no_pulse():
    assert "chooses its own" in refusal(Lab(day(HUNT)).arm().trigger().adjust, -1)
    assert "not known" in refusal(Lab(day(block())).ready().adjust, -1)
    assert "no intensity" in refusal(Lab(day(stimulator=None)).ready().adjust, -1)
    assert "hotspot block" in refusal(Lab(day(SEARCH)).ready().session.new_spot)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([SEARCH | {"hotspot": {}}], "needs its first intensity"),
        ([SEARCH | {"hotspot": {"start_pct_mso": 95}}], r"hotspot.start_pct_mso \(95\) is above"),
        ([SEARCH | {"intensity_pct_mso": 50, "target_phase_deg": 0}], "does not take intensity"),
        ([HUNT_AFTER, SEARCH], "or a hotspot block before it"),
    ],
)
def test_a_config_that_leaves_the_dose_open_is_refused(blocks, words):
    with pytest.raises(ConfigError, match=words):
        day(*blocks)


def test_a_start_needs_a_stimulator():
    with pytest.raises(ConfigError, match="start_pct_mso needs stimulator"):
        parse_config(BASE_CONFIG | {"blocks": [SEARCH]})


def raised_with_the_trigger_cable_out(*later):
    lab = searching("magpro", *later).inject("trigger-cable").run(0.5)
    return lab.turn_dial(85).trigger(2).run(1)


def test_a_hunt_does_not_start_from_triggers_that_gave_no_pulse():
    lab = raised_with_the_trigger_cable_out()
    lab.skip()
    assert lab.inject("clear").arm().trigger().received_pct == [45, 45]


def test_after_a_fault_a_search_does_not_go_on_from_triggers_that_gave_no_pulse():
    lab = raised_with_the_trigger_cable_out(fixed()).inject("unplug").run(4)
    assert lab.inject("clear").run(3).arm().trigger().received_pct == [45, 45]


@pytest.mark.parametrize(("by_pct", "resumed_pct"), [(-25, 20), (10, 45)])
def test_a_redone_search_that_has_had_no_pulse_resumes_no_higher_than_it_stood(by_pct, resumed_pct):
    lab = searching()
    lab.skip()
    lab.redo("search")
    lab.arm().adjust(by_pct)
    assert lab.restart().arm().trigger().received_pct == [45, resumed_pct]


def redone(*by_pct):
    """Return a lab whose search has had a pulse at 45 %, and has been redone and armed."""
    lab = searching()
    lab.skip()
    lab.redo("search")
    lab.arm()
    for each_pct in by_pct:
        lab.adjust(each_pct)
    return lab


@pytest.mark.parametrize("how", ["adjust", "set", "file"])
def test_a_redone_search_can_be_lowered_again_after_a_resume(how):
    lab = redone(-5)
    if how == "file":
        lab.edit_file("blocks.search.hotspot.start_pct_mso", 30)
    lab.restart()
    if how == "adjust":
        assert "was 40 %, and is now 30 %" in lab.adjust(-10)
    elif how == "set":
        assert "is now 30 %" in lab.set("blocks.search.hotspot.start_pct_mso", 30)
    assert lab.restart().arm().trigger().received_pct == [45, 30]


def test_a_second_redo_keeps_the_start_that_was_lowered_after_it():
    lab = redone(-1).disarm()
    lab.redo("search")
    lab.adjust(-20)
    assert lab.restart().arm().trigger().received_pct == [45, 24]


def test_a_redone_search_never_goes_back_to_a_start_above_its_last_pulse():
    lab = Lab(day(SEARCH, HUNT_AFTER)).ready()
    lab.adjust(-25)
    lab.arm().trigger().run(1).skip()
    lab.redo("search")
    lab.arm().reload()
    lab.restart()
    for command in (lambda: lab.adjust(5), lambda: lab.set("blocks.1.hotspot.start_pct_mso", 50)):
        assert "no higher than it had come, at 20 %" in refusal(command)
    assert lab.arm().trigger().received_pct == [20, 20]


@pytest.mark.parametrize("stimulator", ["rapid", "manual"])
def test_a_search_whose_triggers_showed_no_stimulus_hands_on_its_start(stimulator):
    lab = (
        Lab(day(SEARCH, HUNT_AFTER, stimulator=stimulator)).inject("trigger-cable").arm().trigger()
    )
    lab.run(1).adjust(30)
    lab.trigger(2).run(1).skip()
    assert lab.asked_pct[-1] == 75 and next_pct(lab) == 45


def test_adjusting_one_hunt_moves_no_other_hunt_and_no_redone_search():
    hunts = [HUNT_AFTER | {"name": name} for name in ("rmt", "mv", "amt")]
    lab = searching("magpro", *hunts)
    lab.skip()
    assert "amt" not in lab.do_block().adjust(25) and next_pct(lab.restart()) == 70
    lab.skip()
    assert next_pct(lab) == 45
    for name in ("rmt", "search"):
        lab.redo(name)
        assert next_pct(lab) == 45
