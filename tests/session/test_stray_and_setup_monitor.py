"""Stray pulses, a stimulator that is lost, and one that comes back changed."""

import pytest

from eegtrigd.boxes.interface import Reply
from eegtrigd.config.stimulator import StimulatorConfig
from tests.session.lab import HUNT, Lab, block, day, fixed, refusal

SLOW = {"intensity_pct_mso": 50, "refractory_s": 2}
SLOW_TO_CHARGE = StimulatorConfig(kind="magventure", port="sim", recharge_s=4)
CHANGES = {
    "other-coil": "coil from type 60 to type 72",
    "reverse": "current direction from normal to reverse",
}


@pytest.mark.parametrize("stimulator", ["magpro", "rapid"])
def test_a_stray_pulse_counts_against_the_budget_and_the_minimum_interval(stimulator):
    safety = {"min_interval_s": 3, "max_pulses": 3}
    lab = (
        Lab(day(stimulator=stimulator, safety=safety, **SLOW | {"refractory_s": 3})).arm().trigger()
    )
    stray_s = lab.run(2).inject("stray").now_s
    assert lab.until_it_stops().triggers[1].at_s > stray_s + 3 and len(lab.triggers) == 2
    assert lab.incidents[0] == "The stimulator fired at 50 % without a trigger from eegtrigd."
    assert lab.warnings == "The stimulator has given pulses that eegtrigd did not trigger."
    (stray,) = lab.record.saves[-1][1].stray_pulses
    assert stray.intensity_pct_mso == 50 and lab.record.marks == ["stray pulse"]
    assert lab.loop.time_s - stray.time_s == pytest.approx(lab.now_s - stray_s - 0.3, abs=0.3)


def test_every_third_is_a_fault_also_across_a_resume():
    lab = Lab(day(on_cue=True, **SLOW)).arm().run(2)
    assert lab.inject("stray").inject("stray").run(1).state == "armed"
    assert lab.restart().session.pulses_left == 998
    assert lab.arm().run(2).inject("stray").run(1).state == "fault" and not lab.device.enabled
    assert lab.now.fault.startswith("The stimulator gave 3 pulses that eegtrigd did not trigger.")
    assert lab.arm().run(2).inject("stray").inject("stray").run(1).state == "armed"
    assert lab.inject("stray").run(1).state == "fault" and lab.session.pulses_left == 994


def test_a_stray_pulse_before_there_is_a_stream_counts_too():
    lab = Lab(day(**SLOW))
    lab.stream_flows = False
    lab.device.switch(True, lab.now_s)
    assert lab.inject("stray").run(1).record.saves[-1][1].stray_pulses[0].time_s == 0
    lab.stream_flows = True
    assert lab.ready().loop.pulses_sent == 1


def test_a_stray_pulse_ends_a_train():
    lab = Lab(day(train={"pulses": 5, "interval_ms": 400}, **SLOW | {"refractory_s": 5})).arm()
    assert len(lab.trigger().inject("stray").run(2).triggers) < 3


def test_each_notice_goes_to_its_own_pulse():
    lab = Lab(day(train={"pulses": 3, "interval_ms": 20}, **SLOW)).arm()
    lab.recharge_s = 0.1
    assert list(lab.trigger(3).run(1).readers.notices) == [1]
    lab.recharge_s = 0
    assert list(lab.trigger(3).run(1).readers.notices) == [1, 4, 5, 6]
    assert lab.readers.notices[6].didt_a_per_us == 75 and not lab.record.marks


def test_a_notice_is_the_latest_triggers_and_not_an_earlier_empty_ones():
    lab = Lab(day(intensity_pct_mso=50, target_phase_deg="any")).inject("trigger-cable")
    assert list(lab.arm().trigger().inject("clear").trigger().disarm().readers.notices) == [2]


@pytest.mark.parametrize(
    ("after_s", "reply", "is_stray"),
    [(0.2, "acknowledged", False), (0.2, "refused: too soon", True), (0.7, "acknowledged", True)],
)
def test_a_notice_is_stray_if_it_is_late_or_the_box_refused_the_trigger(after_s, reply, is_stray):
    lab = Lab(day(**SLOW)).inject("trigger-cable").arm().trigger()
    lab.devices.replies = [Reply(1, reply), Reply(7, "refused: too soon")]
    assert bool(lab.run(after_s).inject("stray").run(0.5).record.marks) == is_stray


@pytest.mark.parametrize("fault", ["silence", "unplug"])
def test_a_lost_stimulator_is_disabled_once_it_is_back_and_until_then_it_says_so(fault):
    lab = Lab(day(**SLOW)).arm().trigger()
    assert not lab.now.stimulator_may_be_enabled and lab.now.stimulator.intensity_pct == 50
    assert lab.inject(fault).run(6).now.stimulator_may_be_enabled and lab.device.enabled
    assert lab.now.fault.endswith("`eegtrigd arm` opens it again.") and lab.now.stimulator is None
    refusal(lab.arm)
    assert not lab.inject("clear").run(4).device.enabled and not lab.now.stimulator_may_be_enabled
    assert lab.state == "fault" and lab.devices.driver is None
    assert lab.arm().trigger().received_pct[-1] == 50


def test_arm_does_not_wait_behind_the_tries_to_disable_it():
    lab = Lab(day(**SLOW)).arm().trigger().inject("silence").run(6)
    steps = lab.session.reopen()
    with pytest.raises(Exception, match="no answer"):
        for _ in range(100):
            next(steps)
            lab.tick()


def test_the_stimulator_is_reopened_before_the_box():
    lab, opened = Lab(day(**SLOW)).ready(), []
    lab.devices.box_problem = "Gone."
    lab.inject("unplug").run(1).devices.reopen = lambda part: opened.append(part) or ()
    list(lab.session.reopen())
    assert opened == ["stimulator", "box"]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("way", ["lost", "killed"])
def test_one_that_comes_back_changed_takes_a_second_arm(change, way):
    lab = Lab(day(**SLOW)).arm().trigger().disarm()
    if way == "lost":
        lab.inject("silence").run(4).inject(change).run(0.1).device.faults.remove("silence")
        refused = refusal(lab.arm)
    else:
        lab.kill()
        lab.inject(change).resume(arm=True)
        refused = lab.run(3).now.fault
    assert refused.endswith(
        f"The stimulator is not set up as it was when last armed: {CHANGES[change]}. If that is "
        "meant, `eegtrigd arm` goes on."
    )
    assert len(lab.run(3).triggers) == 1 and lab.arm().trigger()
    assert f"It was armed with another setup of the stimulator: {CHANGES[change]}." in lab.warnings
    assert lab.restart().arm().trigger().now.last_fault is None


def test_a_reported_change_takes_one_arm_and_the_change_back_is_reported_too():
    lab = Lab(day(**SLOW)).arm().trigger()
    assert "when last armed" in lab.inject("other-coil").run(1).now.fault
    assert "from type 72 to type 60" in lab.arm().trigger().inject("clear").run(1).now.fault
    assert "normal to reverse" in lab.inject("reverse").run(1).now.fault


def test_a_setup_that_is_put_back_is_no_change():
    lab = Lab(day(**SLOW)).arm().trigger().inject("other-coil").run(1).inject("clear").run(1)
    assert lab.arm().trigger().state == "armed" and not lab.warnings
    assert "when last armed" in lab.inject("other-coil").run(1).now.fault


@pytest.mark.parametrize("source", ["hunt", "file", "set", "skipped hunt"])
@pytest.mark.parametrize("remedy", ["put back", "give", "hunt"])
def test_a_threshold_holds_for_one_setup(source, remedy):
    blocks = [block(trials=9)] if source == "file" else [HUNT, block(trials=9)]
    lab = Lab(day(*blocks, threshold_pct_mso=45)).ready()
    lab.skip() if source == "skipped hunt" else source == "file" or lab.do_block()
    if source == "set":
        lab.set("threshold_pct_mso", 45)
    if source != "hunt":
        lab.arm().trigger()
    lab.set("delay_ms", 1)
    lab.inject("other-coil").run(1).restart().run(0.2)
    assert "holds for another setup of the stimulator: coil from type 60" in refusal(lab.arm)
    if remedy == "put back":
        lab.inject("clear").run(1)
    elif remedy == "give" or source == "file":
        lab.set("threshold_pct_mso", 45)
    else:
        lab.redo("rmt")
        lab.do_block()
    assert lab.arm().trigger(2).received_pct[-1] == 50


def test_a_fixed_dose_needs_no_threshold_for_the_new_setup():
    lab = Lab(day(HUNT, block(trials=1), fixed("sham"))).do_block()
    lab.set("threshold_pct_mso", 45)
    assert lab.do_block().inject("other-coil").run(1).do_block().state == "finished"


def test_a_given_threshold_is_bound_to_a_setup_only_by_a_pulse_that_goes_by_it():
    lab = Lab(day(fixed("sham", 1), block(), threshold_pct_mso=45)).do_block()
    assert lab.inject("other-coil").run(1).do_block().state == "finished"


def test_the_hunts_own_threshold_keeps_its_setup_when_a_given_one_is_removed():
    lab = Lab(day(HUNT, block(trials=9))).do_block().inject("other-coil").run(1)
    lab.set("threshold_pct_mso", 40)
    lab.arm().trigger().set("threshold_pct_mso", None)
    assert lab.state == "disarmed" and "another setup" in refusal(lab.arm)


def test_a_hunt_does_not_go_on_in_another_setup():
    lab = Lab(day(HUNT)).arm().trigger(2).inject("reverse").run(1)
    assert "another setup" in refusal(lab.arm)
    lab.redo()
    assert lab.do_block().state == "finished"


def test_a_given_threshold_keeps_its_setup_when_it_stands_in_for_a_skipped_hunt():
    lab = Lab(day(block("pre", 1), HUNT, block(), threshold_pct_mso=45)).do_block()
    lab.skip()
    assert "another setup" in refusal(lab.inject("other-coil").run(1).arm)


@pytest.mark.parametrize(
    ("first", "then"), [("magpro", "200"), ("200", "rapid"), ("rapid", "manual")]
)
def test_a_session_that_is_resumed_on_another_make_needs_a_threshold_for_it(first, then):
    lab = Lab(day(block(trials=9), stimulator=first, threshold_pct_mso=45)).arm().trigger().disarm()
    lab.kill()
    other = Lab(day(block(trials=9), stimulator=then, threshold_pct_mso=45))
    other.stored, other.past_trials = lab.stored, lab.past_trials
    other.resume()
    assert "when last armed: make from" in other.run(0.2).now.fault
    assert "holds for another setup" in refusal(other.arm)


def test_after_a_fault_it_is_still_polled_and_kept_disabled():
    lab = Lab(day(**SLOW)).arm().trigger().run(0.3).inject("paired")
    assert lab.until_it_stops().run(1).now.stimulator.coil_temperature_c == 24
    assert "twin mode" in refusal(lab.arm) and not lab.now.stimulator_may_be_enabled
    lab.device.switch(True, lab.now_s)
    lab.inject("stray").tick()
    assert lab.now.stimulator_may_be_enabled
    assert not lab.run(1).device.enabled and lab.session.pulses_left == 998
    assert not lab.now.stimulator_may_be_enabled
    assert lab.inject("clear").run(1).arm().trigger().state == "armed"
    assert lab.inject("stop").run(1).inject("silence").run(3).now.stimulator is None


def test_a_stray_pulse_is_recharged_from():
    lab = Lab(day(**SLOW).model_copy(update={"stimulator": SLOW_TO_CHARGE})).arm().trigger()
    stray_s = lab.run(3).inject("stray").now_s
    assert lab.trigger().triggers[-1].at_s > stray_s + 4


def test_a_stray_pulse_before_there_is_a_stream_is_recharged_from_too():
    lab = Lab(day(**SLOW).model_copy(update={"stimulator": SLOW_TO_CHARGE}))
    lab.stream_flows = False
    lab.device.switch(True, stray_s := lab.now_s)
    lab.inject("stray").run(0.5).stream_flows = True
    assert lab.arm().trigger().triggers[0].at_s > stray_s + 4


def test_pulses_by_a_hunts_own_threshold_bind_no_given_one_to_their_setup():
    lab = Lab(day(HUNT, block(trials=9))).do_block().arm().trigger().disarm()
    assert lab.record.saves[-1][1].given_threshold_setups == {}
