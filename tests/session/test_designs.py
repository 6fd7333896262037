"""Blocks and conditions with a rhythm of their own, gates, set times and repeated times."""

import numpy as np
import pytest

from eegtrigd.engine.holds import Hold
from eegtrigd.errors import EegtrigdError
from tests.session.design_days import CONTROL, REFIT, TWO_RHYTHMS, two_rhythm_model
from tests.session.lab import BETA_HZ, MU_HZ, Lab, block, day, refusal


def plain(name="main", trials=3, **keys):
    return block(name, trials, intensity_pct_rmt=None, **keys)


def bare(*blocks, **keys):
    return day(*blocks, stimulator=None, **keys)


def times_s(lab, name=None):
    return np.array([each.at_s for each in lab.triggers if name in (None, each.trial.block)])


def test_interleaved_rhythms_are_each_hit_and_a_change_costs_no_time():
    conditions = [each | {"trials": 12} for each in TWO_RHYTHMS["conditions"]]
    lab = Lab(bare(TWO_RHYTHMS | {"conditions": conditions}, refractory_s=0.7)).do_block()
    tones_hz = [BETA_HZ if each.trial.condition == "beta" else MU_HZ for each in lab.triggers]
    assert (
        len(tones_hz) == 24 and np.abs(list(map(lab.error_deg, lab.triggers, tones_hz))).max() < 15
    )
    assert (np.diff(times_s(lab)) < 0.7 + 1.1 / np.array(tones_hz[1:])).all()


def test_nothing_fires_until_every_gate_is_open_and_silence_closes_them():
    lab = Lab(bare(plain(trials=50), external_gates=["coil", "eyes"])).arm().run(3)
    assert not lab.triggers and lab.loop.hold == Hold.EXTERNAL_GATE and lab.state == "armed"
    assert not lab.allow("coil", 60).run(3).triggers
    opened_s = lab.allow("eyes", 1).now_s
    assert lab.run(5).triggers and times_s(lab).max() < opened_s + 1
    count = len(lab.allow("eyes", 60).trigger().triggers)
    lab.session.external_gates.close("coil", lab.now_s)
    assert len(lab.run(3).triggers) == count and lab.loop.withheld()["external_gate"] > 50


def test_an_open_gate_neither_arms_nor_cues_nor_outlasts_a_restart():
    lab = Lab(bare(plain(on_cue=True), external_gates=["coil"])).ready().allow("coil", 60)
    assert lab.run(2).state == "disarmed" and not lab.arm().run(2).triggers
    assert len(lab.cue().run(2).triggers) == 1
    assert len(lab.restart().arm().run(2).cue().run(4).triggers) == 1


def test_a_gate_that_closes_after_the_pulse_was_planned_still_stops_it():
    lab = Lab(bare(plain(), external_gates=["coil"])).arm().allow("coil", 60).trigger()
    while not lab.loop.state.next.due_s - lab.loop.now_s < 1e-3:
        lab.loop.run_until(lab.loop.now_s + 5e-4)
    lab.session.external_gates.close("coil", lab.loop.now_s)
    lab.now_s = lab.loop.now_s
    assert len(lab.run(1).triggers) == 1


def test_a_gate_that_closes_within_a_train_ends_the_train():
    train = {"pulses": 5, "interval_ms": 300}
    lab = (
        Lab(bare(plain(train=train, refractory_s=1.3), external_gates=["coil"]))
        .arm()
        .allow("coil", 60)
        .trigger(2)
    )
    lab.session.external_gates.close("coil", lab.now_s)
    lab.run(0.5).allow("coil", 60).trigger()
    assert [each.train_pulse for each in lab.triggers] == [1, 2, 1]


def test_only_the_trials_that_name_a_gate_wait_for_it():
    lab = Lab(bare(plain("free"), plain("gated", external_gates=["coil"]))).do_block()
    assert len(lab.arm().run(3).triggers) == 3
    assert "There is no gate coi. The gates are coil." in refusal(lab.allow, "coi", 1)


def test_an_allow_that_a_later_closing_overtook_opens_nothing():
    lab = Lab(bare(plain(), external_gates=["coil"])).arm().run(2)
    gates = lab.session.external_gates
    gates.close("coil", lab.now_s)
    gates.open("coil", sent_s=lab.now_s - 0.01, until_s=lab.now_s + 60)
    assert not lab.run(2).triggers


TIMED = plain("post", not_before={"block": "burst", "after_s": 70})


def test_a_block_is_refused_until_its_time_which_counts_down():
    lab = Lab(bare(plain("burst"), plain("between"), TIMED)).do_block()
    ended_s = lab.now_s
    lab.run(5).do_block()
    assert lab.now.block.wait_left_s == pytest.approx(ended_s + 70 - lab.now_s, abs=0.11)
    assert "may begin in 1 min " in refusal(lab.arm)
    assert "1 min 10 s after the end of block burst" in lab.now.block.why_cannot_arm
    lab.run(ended_s + 69.7 - lab.now_s)
    assert "may begin in 1 s" in refusal(lab.arm)
    assert lab.run(5).state == "disarmed" and lab.now.block.wait_left_s == 0
    assert len(lab.do_block().triggers) == 9


def test_the_wait_goes_on_through_a_restart_and_begins_anew_after_a_redo():
    lab = Lab(bare(plain("burst"), TIMED)).do_block().run(30).restart()
    assert lab.now.block.wait_left_s == pytest.approx(39.3, abs=0.5) and refusal(lab.arm)
    lab.redo("burst")
    assert lab.do_block().now.block.wait_left_s == pytest.approx(70, abs=0.2)


def test_a_half_done_block_waits_anew_even_if_its_restart_is_taken_back():
    lab = Lab(bare(plain("burst"), TIMED)).do_block().run(71).arm().trigger().disarm()
    lab.redo("burst")
    lab.do_block().skip()
    assert lab.now.block.name == "post" and "may begin in 1 min 10 s" in refusal(lab.arm)


def test_the_caution_on_close_trains_goes_by_a_controls_real_pauses():
    control = CONTROL | {"train": {"pulses": 3, "interval_ms": 100}}
    assert (
        "can be 1.2 s apart" in Lab(bare(control), intervals_s={"control": [9, 1.4]}).arm().warnings
    )
    assert "Chen" not in Lab(bare(control), intervals_s={"control": [9, 6]}).arm().warnings


def test_a_clock_that_was_set_back_does_not_lengthen_the_wait():
    lab = Lab(bare(plain("burst"), TIMED)).do_block().disarm()
    lab.kill()
    lab.stored.blocks[0].ended_at_s += 3600
    lab.resume()
    assert lab.ready().now.block.wait_left_s == pytest.approx(70, abs=0.5)


def test_a_control_keeps_the_other_sessions_intervals_whatever_the_power():
    intervals_s = [0.31, 1.27, 0.55, 0.83, 4.01]
    config = bare(CONTROL, power_threshold={"amplitude_uv": 500}, catch_share=0.5)
    lab = Lab(config, intervals_s={"control": intervals_s}).do_block()
    assert np.diff(times_s(lab)) == pytest.approx(intervals_s, abs=1e-3)
    assert lab.state == "finished"


def test_a_control_obeys_the_guards_and_does_not_catch_up():
    lab = Lab(bare(CONTROL, external_gates=["coil"]), intervals_s={"control": [1, 1, 1, 0.4]})
    lab.arm().run(2).allow("coil", 1.5).run(5).allow("coil", 60)
    lab.set("safety.min_interval_s", 0.7)
    intervals_s = np.diff(times_s(lab.until_it_stops()))
    assert intervals_s == pytest.approx([1, 4, 1, 0.7], abs=0.11) and intervals_s[3] >= 0.7


def test_a_later_rest_calibrates_anew_and_a_failed_fit_keeps_the_old_model():
    again = REFIT | {"name": "again"}
    lab = Lab(bare(REFIT, TWO_RHYTHMS, again, TWO_RHYTHMS | {"name": "b"}), needs_model=True)
    lab.readers.next_model = two_rhythm_model()
    lab.do_block().run(1).do_block()
    lab.readers.next_model = EegtrigdError("No rhythm.")
    assert lab.do_block().state == "calibrating" and refusal(lab.arm)
    assert lab.run(1).now.block.name == "again" and len(lab.readers.installed) == 1
    lab.readers.next_model = two_rhythm_model()
    assert lab.do_block().run(1).now.block.name == "b" and len(lab.readers.installed) == 2


def test_a_kill_during_the_fit_has_the_rest_done_again():
    lab = Lab(bare(REFIT, TWO_RHYTHMS)).do_block().run(0.3)
    assert lab.state == "calibrating"
    lab.kill()
    lab.resume()
    assert lab.ready().run(0.5).now.block.name == "refit"


@pytest.mark.parametrize("is_cut", [False, True])
def test_the_operator_is_warned_of_a_train_that_ends_early(is_cut):
    train = {"pulses": 5, "interval_ms": 300}
    lab = Lab(bare(plain(train=train, refractory_s=1.3))).ready().arm().trigger()
    if is_cut:
        lab.session.disarms.disarm()
    assert ("A train has ended before" in lab.run(6).warnings) == is_cut
