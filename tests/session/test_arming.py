"""Arming, faults, cues, calibration and the budget, in the session that ships."""

import functools

import numpy as np
import pytest

from eegtrigd.boxes.interface import Reply
from eegtrigd.calibration.fitting import calibrate
from eegtrigd.engine.holds import FAULT_MESSAGES, Fault
from eegtrigd.errors import ConfigError, EegtrigdError, LoopStuckError
from tests.engine.virtual_rig import LABELS
from tests.session.lab import HUNT, RATE_HZ, Lab, block, day, fixed, refusal

VOID = "Not armed: a `disarm`, a fault or the end of a block came in the meantime."
REST = {"name": "rest", "rest_s": 10}
CUED = {
    "name": "cued",
    "on_cue": True,
    "conditions": [
        {"name": "low", "trials": 2, "intensity_pct_mso": 30},
        {"name": "high", "trials": 2, "intensity_pct_mso": 60},
    ],
}
TRAIN = {"pulses": 3, "interval_ms": 100}


def bare(*blocks, **keys):
    return day(*blocks, stimulator=None, **keys)


def plain(name="main", trials=3, **keys):
    return block(name, trials, intensity_pct_rmt=None, **keys)


def test_nothing_fires_or_is_enabled_until_it_is_armed_or_after_it_is_disarmed():
    lab = Lab(day(fixed(trials=50)))
    assert lab.now.state == "waiting"
    assert refusal(lab.session.arm, 0) == "Cannot arm in the state waiting. There is no stream yet."
    assert lab.run(4).state == "disarmed" and not lab.triggers and not lab.device.enabled
    assert lab.arm().state == "armed" and lab.trigger(2).device.enabled
    lab.session.disarms.disarm()
    assert lab.state == "disarmed" and lab.now.state == "armed"
    assert lab.run(2).received_pct == [50, 50] and not lab.device.enabled
    states = [facts["now"] for _, event, facts in lab.record.lines if event == "state"]
    assert states == ["disarmed", "armed", "disarmed"]


def test_each_block_begins_with_arm_and_is_timed_and_marked():
    lab = Lab(day(REST | {"rest_s": 2}, fixed("x", 2), fixed("y", 1, 40))).run(1)
    assert (lab.now.block.in_words(), lab.now.total_trials) == ("rest: 2 s of rest", 3)
    assert lab.arm().state == "resting" and lab.now.block.start_s == pytest.approx(1, abs=0.02)
    assert lab.until_it_stops().run(3).state == "disarmed" and not lab.triggers
    assert lab.now.block.in_words() == "x: 2 trials, at 50 %"
    assert lab.do_block().run(2).state == "disarmed" and lab.now.next_trial.block == "y"
    assert lab.do_block().run(1).state == "finished" and lab.now.block is None
    assert lab.received_pct == [50, 50, 40] and lab.loop.finished and not lab.device.enabled
    rest, x, y = lab.record.saves[-1][1].blocks
    assert rest.end_s - rest.start_s == pytest.approx(2.05, abs=0.06)
    assert rest.end_s < x.start_s < x.end_s < y.start_s < y.end_s
    assert [run.first_trial for run in (rest, x, y)] == [1, 1, 3]
    assert lab.record.marks == ["block rest", "block x", "block y"]
    assert refusal(lab.arm) == (
        "Cannot arm in the state finished. The trials are done, or the budget is spent: start a "
        "new session."
    )


def test_a_session_without_blocks_goes_on_for_ever_and_stores_none():
    lab = Lab(bare()).arm().trigger(30)
    assert (lab.state, lab.now.total_trials, lab.runs, lab.record.marks) == ("armed", None, [], [])
    assert [each.trial.planned for each in lab.triggers] == list(range(30))
    lab.disarm()
    assert refusal(lab.skip) == "There is no block left to skip."
    assert refusal(lab.redo) == "Only a block that has begun can be redone: none."


def test_an_interrupted_rest_starts_again_and_a_block_goes_on():
    lab = Lab(bare(REST | {"rest_s": 2}, plain(trials=4))).arm().run(1).disarm().run(3)
    assert lab.now.block.name == "rest" and lab.arm().run(1.8).state == "resting"
    assert lab.until_it_stops().now.block.in_words() == "main: 4 trials"
    start_s = lab.arm().now.block.start_s
    assert lab.trigger().disarm().arm().now.block.start_s == start_s
    assert len(lab.until_it_stops().triggers) == 4


def test_a_last_trial_ends_its_block_even_after_a_disarm_but_only_once_it_is_written():
    lab = Lab(bare(plain("x", 1), plain("y"))).arm()
    lab.readers.is_behind = True
    assert lab.trigger().run(1).now.block.name == "x"
    lab.disarm().readers.is_behind = False
    assert lab.run(0.1).now.block.name == "y"


@pytest.mark.parametrize("event", ["disarm", "skip", "redo", "fault", "end of a block"])
def test_an_arm_that_began_before_is_void(event):
    lab = Lab(bare(plain("x", 1), plain("y", 1), plain("z"))).do_block()
    count = lab.session.disarms.count
    {
        "disarm": lab.disarm,
        "skip": lab.skip,
        "redo": lab.redo,
        "fault": lambda: lab.session.arming.fault("strays", "A fault."),
        "end of a block": lab.do_block,
    }[event]()
    triggers = len(lab.triggers)
    assert refusal(lab.session.arm, count).removesuffix(" A fault.") == VOID
    assert (lab.run(2).state == "fault") == (event == "fault") and len(lab.triggers) == triggers


def test_a_disarm_during_the_arm_itself_wins():
    lab = Lab(bare()).ready()
    lab.devices.poll_box = lambda: lab.session.disarms.disarm() or []
    assert refusal(lab.arm) == VOID and not lab.loop.armed


def test_a_void_or_unwanted_arm_opens_no_device():
    lab = Lab(day(fixed())).ready()
    lab.devices.box_problem = "Gone."
    lab.run(0.1).devices.box_problem = None
    count = lab.session.disarms.count
    assert refusal(list, lab.session.reopen_and_arm(count - 1, lambda: True)).startswith(VOID)
    gone = refusal(list, lab.session.reopen_and_arm(count, lambda: False))
    assert gone == "Not armed: the client has gone." and not lab.devices.has_box


def test_arm_when_ready_arms_once():
    lab = Lab(bare(), arm=True).trigger()
    assert lab.disarm().run(1).state == "disarmed" and not lab.warnings


def test_a_disarm_before_it_is_ready_cancels_that():
    lab = Lab(bare(), arm=True)
    assert not lab.disarm().run(4).triggers and lab.warnings == f"--arm is cancelled. {VOID}"


def test_a_stuck_loop_is_not_taken_for_a_refusal():
    def stick(*_, **__):
        raise LoopStuckError

    lab = Lab(bare()).ready()
    lab.devices.tighten_box = stick
    with pytest.raises(LoopStuckError):
        lab.set("safety.max_pulses", 9)
    lab.session.arm, lab.session.arms_when_ready = stick, True
    with pytest.raises(LoopStuckError):
        lab.tick()


@pytest.mark.parametrize(
    ("keys", "words"),
    [({}, "needs a motor threshold"), ({"threshold_pct_mso": 83}, "needs 91 % of the maximum")],
)
def test_arm_refuses_a_dose_that_is_unknown_or_over_the_cap(keys, words):
    lab = Lab(day(block(), **keys)).ready()
    assert words in lab.now.block.why_cannot_arm and lab.now.next_trial is None
    assert refusal(lab.arm) == f"Cannot arm. {lab.now.block.why_cannot_arm}"
    assert lab.run(3).state == "disarmed" and not lab.triggers
    lab.set("threshold_pct_mso", 82)
    assert lab.do_block().received_pct == [90] * 3


def test_a_dry_run_needs_no_threshold_and_its_hunt_finds_none():
    lab = Lab(day(HUNT, block(), stimulator="manual"))
    lab.devices.sets_intensity, lab.devices.stimulator = False, None
    assert lab.do_block().now.threshold_pct_mso is None
    assert lab.do_block().asked_pct == [None] * 13 and "No pulse reached" in lab.incidents[0]
    assert lab.record.saves[-1][1].blocks[0].responses == [(40, False)] * 10


def test_a_lost_box_stays_closed_until_it_is_reopened_on_command():
    lab = Lab(day(fixed(trials=9))).arm().trigger()
    lab.devices.box_problem = "The box is gone."
    assert lab.run(1).state == "fault" and not lab.devices.has_box and not lab.device.enabled
    assert lab.now.fault == lab.now.last_fault == "The box is gone. `eegtrigd arm` opens it again."
    assert lab.incidents == [lab.now.fault] and refusal(lab.arm) == "The box is gone."
    lab.devices.box_problem = None
    assert lab.run(1).state == "fault" and len(lab.triggers) == 1
    list(lab.session.reopen())
    assert (lab.state, lab.now.fault) == ("disarmed", "") and lab.now.last_fault
    assert lab.arm().trigger().state == "armed"


def test_a_failed_write_loses_the_box():
    lab = Lab(bare()).arm()
    lab.loop.box.failing_pulse[...] = 2
    assert len(lab.until_it_stops().run(2).triggers) == 2 and not lab.devices.has_box
    assert lab.now.fault.startswith(FAULT_MESSAGES[Fault.BOX_WRITE]) and lab.has_stream
    assert lab.arm().trigger().state == "armed"


@pytest.mark.parametrize("cause", [None, "The amplifier has stopped."])
def test_a_lost_stream_disarms_and_comes_back_disarmed(cause):
    lab = Lab(bare()).arm().trigger()
    lab.devices.why_stream_lost = lambda: cause
    lab.stop_stream()
    assert lab.until_it_stops().now.fault == (cause or FAULT_MESSAGES[Fault.STREAM_SILENT])
    assert refusal(lab.arm) == f"Cannot arm in the state fault. {lab.now.fault}"
    assert not lab.has_stream
    lab.stream_flows = True
    assert lab.run(3).state == "disarmed" and lab.arm().trigger()


def test_a_failed_recording_is_a_fault_that_arm_does_not_clear():
    lab = Lab(bare()).arm()
    lab.readers.recording_problem = "The disk is full."
    lab.run(0.1).readers.recording_problem = "And more."
    lab.run(0.1).devices.box_problem = "Gone."
    assert lab.run(0.1).now.fault == "The disk is full. Gone. `eegtrigd arm` opens it again."
    lab.readers.recording_problem = lab.devices.box_problem = None
    assert refusal(lab.arm) == "Cannot arm in the state fault. The disk is full."


def test_the_boxs_replies_reach_the_readers():
    lab = Lab(bare()).ready()
    lab.devices.replies = [Reply(1, "acknowledged")]
    assert lab.run(0.1).readers.replies == [Reply(1, "acknowledged")]


def test_python_can_be_away_for_seconds_at_the_shortest_refractory_time():
    lab = Lab(bare(refractory_s=0.2, target_phase_deg="any")).arm().trigger()
    lab.session_runs = False
    assert len(lab.run(4.7).triggers) > 23
    assert len(lab.run(3).triggers) <= 26


def test_each_trial_waits_the_pause_that_was_drawn_for_the_one_before():
    for config in (bare(plain(trials=6)), day(fixed(trials=6))):
        lab = Lab(config.model_copy(update={"refractory_s": (1, 3), "target_phase_deg": "any"}))
        plan = lab.session.study.runner.plan
        drawn_s = [plan.pause_after_s(planned) for planned in range(5)]
        times_s = [each.at_s for each in lab.do_block().triggers]
        assert np.diff(times_s) == pytest.approx(drawn_s, abs=0.01)


def test_nothing_fires_without_a_cue_or_after_its_time():
    lab = Lab(day(CUED)).ready()
    assert refusal(lab.cue) == "A cue needs the state armed, not disarmed."
    assert not lab.arm().run(4).triggers and lab.device.enabled
    first, other = lab.session.study.runner.plan.condition(0), {"low": "high", "high": "low"}
    assert lab.device.intensity_pct == first.intensity_pct_mso
    given_s = lab.loop.time_s
    assert lab.cue(other[first.name], 0.01).session.has_cue
    assert "still open" in refusal(lab.cue)
    assert not lab.run(2).triggers and not lab.session.has_cue
    ((time_s, *facts),) = lab.record.lapsed
    assert time_s == pytest.approx(given_s, abs=0.01)
    assert facts == [other[first.name], 0.01, "stimulator"]
    assert lab.device.intensity_pct == 90 - first.intensity_pct_mso  # ready for a second try
    cued_s = lab.now_s
    lab.cue(other[first.name], 0.15).run(2)
    assert [each.at_s - cued_s for each in lab.triggers] == [pytest.approx(0.075, abs=0.075)]
    assert lab.device.intensity_pct == first.intensity_pct_mso
    assert lab.cue().run(3).triggers[1].trial.planned == 0 and len(lab.record.lapsed) == 1


def test_a_cue_for_no_trial_is_refused():
    lab = Lab(day(CUED, fixed())).arm()
    with pytest.raises(ConfigError, match=r"^There is no condition x\. Use one of low, high\.$"):
        lab.cue("x")
    lab.cue("low").trigger().cue("low").trigger()
    assert refusal(lab.cue, "low") == "No trial of low is left."
    lab.cue().trigger().cue().until_it_stops()
    assert "does not wait for cues" in refusal(lab.arm().cue)


def test_a_cue_from_before_a_disarm_is_void():
    lab = Lab(day(CUED)).arm().run(3)
    count = lab.session.disarms.count
    lab.cue(None, 9).disarm().arm()
    void = refusal(lab.session.cue, None, 9, count, lab.now_s)
    assert void == "The cue is void: it was disarmed in the meantime."
    assert not lab.run(3).triggers and lab.record.lapsed[0][-1] == "disarmed"


def test_a_cue_that_lapsed_in_another_block_leaves_the_next_at_its_own_dose():
    lab = Lab(day(CUED, fixed("next", on_cue=True))).arm().cue("high", 0).disarm()
    lab.skip()
    assert lab.arm().run(2).device.intensity_pct == 50


def test_a_cue_that_lapses_leaves_a_running_train_alone():
    train = {"pulses": 5, "interval_ms": 200}
    lab = Lab(bare(on_cue=True, refractory_s=2, train=train)).arm().run(3)
    assert len(lab.cue().trigger().cue(None, 0.1).run(3).triggers) == 5
    assert len(lab.record.lapsed) == 1


@pytest.mark.parametrize("on_cue", [False, True])
@pytest.mark.parametrize(("train", "budget", "sent"), [(None, 2, 2), (TRAIN, 6, 6), (TRAIN, 8, 6)])
def test_a_spent_budget_finishes_it_and_disables_the_stimulator(on_cue, train, budget, sent):
    keys = {"on_cue": on_cue, "train": train, "intensity_pct_mso": 50, "refractory_s": 1}
    lab = Lab(day(safety={"max_pulses": budget}, **keys)).arm()
    for _ in range(2):
        assert lab.state == "armed"
        (lab.cue() if on_cue else lab).trigger(sent // 2).run(0.3)
    assert lab.run(1).state == "finished" and not lab.device.enabled
    assert len(lab.triggers) == sent and lab.session.pulses_left == budget - sent


def test_a_rest_can_follow_the_last_pulse_of_the_budget():
    lab = Lab(day(fixed(trials=1), REST, on_cue=True, safety={"max_pulses": 1})).arm()
    assert lab.cue().until_it_stops().run(1).arm().state == "resting"


def test_a_cued_block_goes_on_while_the_budget_lasts_for_any_of_its_trials():
    pair = [{"name": "one", "trials": 2}, {"name": "three", "trials": 1, "train": TRAIN}]
    lab = Lab(day(fixed(conditions=pair, on_cue=True))).arm()
    lab.set("safety.max_pulses", 3)
    assert lab.cue("one").run(4).state == "armed"
    assert lab.cue("one").run(2).state == "finished"


def test_confirm_needs_a_stimulator_and_the_wanted_intensity():
    assert "no stimulator is in use" in refusal(Lab(bare()).session.confirm, 50)
    lab = Lab(day(fixed(), stimulator="manual")).arm()
    lab.session.confirm(50)
    assert "not the intensity wanted" in refusal(lab.session.confirm, 51)
    lab.session_runs = False
    assert not lab.loop.loop.mailbox.intensity_confirmed_until_s > lab.now_s


@functools.cache
def model():
    random, times_s = np.random.default_rng(0), np.arange(30 * RATE_HZ) / RATE_HZ
    data_uv = random.standard_normal((len(times_s), len(LABELS)))
    data_uv[:, 0] += 20 * np.cos(20 * np.pi * times_s)
    return calibrate(bare(calibration={"seconds": 30}), data_uv, LABELS, RATE_HZ)


def test_it_calibrates_on_the_start_and_only_then_arms():
    keys = {"calibration": {"seconds": 10}, "power_threshold": {"percentile": 10}, "delay_ms": 2}
    lab = Lab(bare(**keys), needs_model=True, arm=True)
    lab.readers.next_model = fitted = model().model_copy(update={"warnings": ["Weak."]})
    assert lab.run(5).state == "calibrating" and 0.4 < lab.now.calibration_progress < 0.6
    assert "Wait until calibration has ended" in refusal(lab.arm)
    assert "It must be disarmed" in refusal(lab.skip)
    assert lab.trigger().readers.installed == [fitted] and lab.warnings == "Weak."
    assert lab.now.calibration_progress is None and np.isfinite(
        lab.triggers[0].trial.permit.power[0][0]
    )
    lab.set("target_phase_deg", 0)
    assert np.isfinite(lab.trigger().triggers[-1].trial.permit.power[0][0])
    lab.stop_stream()
    lab.until_it_stops().stream_flows = True
    assert lab.run(1).state == "disarmed" and len(lab.readers.calibrations) == 1


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_failed_calibration_cancels_arm_and_is_done_again(is_fitted):
    window = {"percentile": 50, "max_amplitude_uv": 1} if is_fitted else {}
    lab = Lab(bare(calibration={"seconds": 10}, power_threshold=window), needs_model=True, arm=True)
    lab.readers.next_model = model() if is_fitted else EegtrigdError("No rhythm.")
    assert lab.run(11).state == "calibrating" and not lab.readers.installed
    cause = "The power window is empty" if is_fitted else "No rhythm."
    assert f"Calibration failed, and is to be done again: {cause}" in lab.warnings
    lab.readers.next_model = model()
    lab.set("power_threshold.max_amplitude_uv", None)
    assert lab.run(14).state == "disarmed" and not lab.triggers and "--arm is" in lab.warnings


def test_a_lost_stream_starts_the_calibration_again():
    lab = Lab(bare(calibration={"seconds": 10}), needs_model=True).run(3)
    lab.stop_stream()
    assert lab.run(3).now.calibration_progress is None
    lab.stream_flows = True
    assert lab.run(1).now.calibration_progress < 0.2


def test_a_rest_block_calibrates_and_is_done_again_if_that_fails():
    lab = Lab(bare(REST, plain(), calibration={"block": "rest"}), needs_model=True).run(1)
    assert lab.state == "disarmed" and not lab.readers.calibrations
    assert refusal(lab.skip) == "Block rest is the calibration, and cannot be skipped."
    assert lab.arm().run(3).now.calibration_progress > 0.2
    assert lab.disarm().now.calibration_progress is None
    lab.readers.next_model = EegtrigdError("No rhythm.")
    assert lab.do_block().state == "calibrating" and lab.now.block.name == "main"
    assert lab.run(1).state == "disarmed" and lab.now.block.name == "rest"
    assert lab.record.saves[-1][1].blocks[0].redo_from_trial == 1
    lab.readers.next_model = model()
    assert lab.do_block().run(1).now.block.name == "main" and lab.readers.installed
    assert lab.runs == [("rest", "redone"), ("rest", "done")]
    assert len(lab.do_block().triggers) == 3


def test_a_session_that_only_calibrates_finishes_after_the_fit():
    lab = Lab(bare(REST, calibration={"block": "rest"}), needs_model=True)
    lab.readers.next_model = model()
    assert lab.do_block().state == "calibrating" and lab.run(1).state == "finished"


def test_a_fault_that_lasts_is_recorded_once():
    lab = Lab(day(fixed())).ready()
    for _ in range(2):
        lab.session.arming.fault("box", "Gone.")
    assert lab.incidents == ["Gone."] and lab.session.disarms.count == 1


@pytest.mark.parametrize("wrong", [{"enabled": False}, {"intensity_pct": 51}])
def test_a_driver_that_calls_itself_ready_in_another_state_is_not_believed(wrong):
    lab = Lab(day(fixed())).ready()
    reading = lab.devices.stimulator.reading
    lab.devices.stimulator.reading = lambda: reading()._replace(**wrong)
    assert not lab.arm().run(5).triggers and reading().ready_until_s > lab.now_s


def test_the_next_cues_intensity_is_not_set_before_the_last_outcome_is_in():
    lab = Lab(day(CUED, delivery={"required": True})).inject("trigger-cable").arm()
    asked_pct = lab.cue().trigger().asked_pct[-1]
    assert lab.run(0.3).session.dispatcher.is_busy and lab.device.intensity_pct == asked_pct


def test_the_loop_may_not_fire_before_the_stimulator_has_confirmed_anything():
    lab = Lab(day(fixed()))
    lab.session_runs = False
    assert lab.run(0.1).loop.state.guard.intensity_confirmed_until_s < lab.now_s


def test_the_stimulator_gets_its_time_to_recharge_from_each_write_but_not_from_a_catch_trial():
    lab = Lab(day(intensity_pct_mso=50, delay_ms=150, catch_share=0.5)).ready()
    told_s = []
    lab.devices.stimulator.triggered = told_s.append
    lab.arm().trigger(4).disarm()
    assert told_s == pytest.approx([each.at_s for each in lab.triggers])


@pytest.mark.parametrize(("refractory_s", "permits"), [([0.5, 5], 10), (0.02, 250)])
def test_permits_reach_five_seconds_ahead_at_the_shortest_pause(refractory_s, permits):
    lab = Lab(bare(refractory_s=refractory_s, safety={"min_interval_s": 0.02})).ready()
    assert len(lab.session.trials) == permits


def test_a_cued_trial_carries_its_time_so_that_the_loop_keeps_it_while_python_is_away():
    lab = Lab(day(CUED)).arm().run(2)
    trial = lab.cue(within_s=3).session.dispatcher.next_trial()
    assert (trial.permit.earliest_s, trial.permit.latest_s) == (lab.now_s, lab.now_s + 3)


def test_a_permit_that_the_loop_took_stays_on_record_when_it_is_revoked():
    lab = Lab(bare(refractory_s=2)).arm().trigger().run(0.2)
    taken = lab.loop.last_permit
    lab.session.dispatcher.revoke()
    assert max(lab.session.trials) == taken == 2


def test_a_stream_is_lost_once_and_not_again_while_it_is_being_sought():
    lab, closed = Lab(bare()).arm().trigger(), []
    close = lab.devices.close_streams
    lab.devices.close_streams = lambda: closed.append(close())
    lab.stop_stream()
    assert lab.until_it_stops().run(1).state == "fault" and len(closed) == 1


def test_a_cued_block_ends_with_the_last_pulse_of_its_last_train():
    cued = fixed(trials=1, train=TRAIN, on_cue=True)
    lab = Lab(day(cued, fixed("next"))).arm().run(3).cue().until_it_stops()
    assert len(lab.triggers) == TRAIN["pulses"] and lab.now.block.name == "next"


def test_a_cue_that_a_disarm_ends_is_recorded_as_that():
    lab = Lab(day(CUED)).arm().cue("high", 9).disarm()
    ((time_s, *facts),) = lab.record.lapsed
    assert time_s < 1 and facts == ["high", 9, "disarmed"]


def test_the_sessions_end_never_looks_like_disarmed():
    lab, seen = Lab(day(fixed(trials=1))).arm(), []
    lab.session.disarms.connect(lambda count: (lab.loop.flag_disarm(count), seen.append(lab.state)))
    seen.clear()
    assert lab.until_it_stops().state == "finished" and seen == ["finished"]


def test_a_rest_that_was_interrupted_says_so_until_it_starts_again():
    lab = Lab(day({"name": "rest", "rest_s": 5}, fixed())).ready()
    assert "interrupted" not in lab.warnings + lab.arm().run(1).warnings
    assert "rest was interrupted" in lab.disarm().warnings
    assert "interrupted" not in lab.arm().run(1).warnings + lab.until_it_stops().run(1).warnings
