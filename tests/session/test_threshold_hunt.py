"""What counts as evidence in a threshold hunt, and how far it rises without any."""

import itertools
import math

import pytest

from eegtrigd.outcome.mep_flaw_kinds import Flaw
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.dose_guard import Objection
from eegtrigd.session.threshold_hunt import HuntResponse
from eegtrigd.session.trial import Outcome
from eegtrigd.session.trial_plan import StudyPlan
from tests.session.lab import HUNT, Lab, block, day, refusal


def hunt(**keys):
    return HUNT | {"threshold": HUNT["threshold"] | keys}


def responses(lab):
    return lab.record.saves[-1][1].blocks[-1].responses


def withheld(intensity_pct, objection):
    return (
        f"The next pulse, at {intensity_pct} %, is withheld. {objection.value} "
        "`eegtrigd arm` goes on."
    )


@pytest.mark.parametrize("stimulator", ["magpro", "rapid", "manual"])
def test_the_threshold_sets_the_next_blocks_intensity(stimulator):
    lab = Lab(day(hunt(pulses=16), block(), stimulator=stimulator, threshold_pct_mso=30)).ready()
    assert lab.now.block.in_words() == "rmt: 16 pulses to find the threshold, from 40 %"
    found_pct = lab.do_block().now.threshold_pct_mso
    assert found_pct == round(found_pct, 1) == pytest.approx(45.5, abs=0.5)
    (run,) = lab.record.saves[-1][1].blocks
    assert run.threshold.interval_pct_mso[0] < found_pct < run.threshold.interval_pct_mso[1]
    assert (run.pulses_judged, run.responses[:2]) == (16, [(40, False), (50, True)])
    assert lab.record.saves[-1][1].threshold_pct_mso == found_pct
    assert [each.trial.planned for each in lab.triggers] == list(range(16))
    assert lab.do_block().received_pct[16:] == [50] * 3 and not lab.incidents
    assert lab.now.threshold_pct_mso == found_pct and len(lab.now.recent_meps_uv) == 5


def judged(outcome, **keys):
    study = Study(StudyPlan(day(hunt(**keys)), None, 0))
    trial = study.trial(0, None, with_intensity=True)
    assert trial.permit.muscles_may_move == bool(keys.get("active"))
    study.runner.judge(trial, outcome)
    return study.runner


@pytest.mark.parametrize(
    ("outcome", "keys", "response", "is_response"),
    [
        (Outcome(1, 50.1, True, 30), {}, HuntResponse.HIT, True),
        (Outcome(1, 50, True, 30), {}, HuntResponse.MISS, False),
        (Outcome(math.nan, 80, True, 9), {}, HuntResponse.HIT, True),
        (Outcome(math.nan, 20, True, 9), {}, HuntResponse.UNCONFIRMED, False),
        (Outcome(1, 20, True, 9, by_marker_only=True), {}, HuntResponse.UNCONFIRMED, False),
        (Outcome(0, 80, True, 9), {}, HuntResponse.UNDELIVERED, False),
        (Outcome(1, math.nan, True, 9), {}, HuntResponse.UNMEASURED, False),
        (Outcome(1, 80, False, 9), {}, HuntResponse.WRONG_TONE, False),
        (Outcome(1, 80, True, 30.1), {}, HuntResponse.NOISY, False),
        (Outcome(1, 80, True, math.nan), {}, HuntResponse.NOISY, False),
        (Outcome(1, 300, True, 9), {"active": True}, HuntResponse.WRONG_TONE, False),
        (Outcome(1, 300, False, 160), {"active": True}, HuntResponse.HIT, True),
        (Outcome(1, 190, False, 100), {"active": True}, HuntResponse.MISS, False),
        (Outcome(1, 300, False, 161), {"active": True}, HuntResponse.NOISY, False),
        (Outcome(1, 51, True, 9), {"criterion_uv": 1000}, HuntResponse.MISS, True),
        (Outcome(1, 50, True, 9), {"criterion_uv": 1000}, HuntResponse.MISS, False),
        (Outcome(1, 99, True, 60), {"criterion_uv": 1000}, HuntResponse.MISS, False),
    ],
)
def test_which_pulses_count(outcome, keys, response, is_response):
    runner = judged(outcome, **keys)
    assert (runner.latest, runner.shows_response(outcome)) == (response, is_response)
    counts = response in (HuntResponse.HIT, HuntResponse.MISS)
    assert runner.run.responses == [(40, response is HuntResponse.HIT)] * counts
    assert runner.trials_left == 10 - counts
    if not counts:
        assert runner.next_pct() == (50 if response is HuntResponse.UNCONFIRMED else 40)


def test_it_rises_ten_points_at_most_with_no_sign_of_a_stimulus():
    lab = Lab(day(hunt(start_pct_mso=20), stimulator="manual")).inject("trigger-cable")
    assert lab.do_block().asked_pct == [20, 30]
    assert lab.now.fault == withheld(40, Objection.NO_STIMULUS) and responses(lab) == []
    assert lab.run(2).now.block.in_words().endswith("from 30 %")
    assert lab.do_block().asked_pct == [20, 30, 30, 40]
    assert lab.inject("clear").do_block().received_pct[:2] == [40, 50]
    assert lab.now.threshold_pct_mso == pytest.approx(45.5, abs=1)


def test_a_rig_that_shows_no_stimulus_is_proven_by_its_meps():
    lab = Lab(day(hunt(pulses=16), stimulator="manual"))
    lab.shows_artefacts = False
    assert lab.do_block().state == "finished" and responses(lab)[:2] == [(50, True), (40, False)]
    assert lab.now.threshold_pct_mso == pytest.approx(45.5, abs=1)
    assert "Nothing shows that the last pulses were delivered" in lab.warnings


@pytest.mark.parametrize("is_resumed", [False, True])
def test_on_such_a_rig_a_cable_that_falls_out_stops_it_too(is_resumed):
    lab = Lab(day(hunt(start_pct_mso=50, pulses=30), stimulator="manual"))
    lab.shows_artefacts = False
    lab.arm().trigger().inject("trigger-cable").trigger(2)
    (lab.restart() if is_resumed else lab).do_block()
    assert max(lab.asked_pct) <= 50 and Objection.NO_STIMULUS.value in lab.now.fault
    assert responses(lab) == [(50, True)]


def test_a_pulse_with_no_sign_is_repeated_once_others_have_counted():
    lab = Lab(day(hunt(start_pct_mso=20), stimulator="manual")).arm().trigger().run(0.1)
    lab.readers._judge.judge = lambda *_, **__: math.nan
    assert lab.until_it_stops().asked_pct == [20] + [30] * 10
    assert HuntResponse.UNCONFIRMED.value in lab.now.fault


def test_it_rises_thirty_points_at_most_with_no_response_and_forgets_those_misses():
    lab = Lab(day(hunt(pulses=20), block()))
    lab.lead_is_off = True
    assert lab.do_block().run(1).received_pct == [40, 50, 60, 70] and not lab.device.enabled
    assert lab.now.fault == withheld(80, Objection.NO_RESPONSE) and lab.device.intensity_pct == 70
    assert lab.now.next_trial is None and lab.now.block.trials_left == 20
    lab.lead_is_off = False
    assert lab.do_block().received_pct[4:7] == [70, 56, 44]
    assert lab.now.threshold_pct_mso == pytest.approx(45.5, abs=1)


def test_a_stop_keeps_what_came_before_the_last_hit():
    lab = Lab(day(hunt(start_pct_mso=40, pulses=200), safety={"max_intensity_pct_mso": 55}))
    lab.arm().trigger(2).lead_is_off = True
    assert Objection.NO_MEP_AT_CAP.value in lab.until_it_stops().now.fault
    assert responses(lab) == [(40, False), (50, True)] and lab.asked_pct.count(55) == 3
    assert lab.arm().trigger().asked_pct[-1] == 55


def test_only_the_arm_after_a_stop_allows_as_much_again():
    lab = Lab(day(hunt(start_pct_mso=10)), lambda pct: 0)
    lab.arm().trigger(2).disarm().arm().trigger().restart()
    assert lab.do_block().received_pct == [10, 20, 30, 40]
    assert lab.restart().arm().trigger(2).restart().do_block().received_pct[4:] == [40, 50, 60, 70]


def test_a_resumed_hunt_that_has_used_its_rise_stops_before_any_pulse():
    lab = Lab(day(hunt(start_pct_mso=10)), lambda pct: 0).arm().trigger(4)
    assert len(lab.restart().do_block().triggers) == 4 and lab.state == "fault"
    assert lab.arm().trigger().received_pct[-1] == 40


def test_it_gives_three_unanswered_pulses_at_the_cap():
    lab = Lab(day(hunt(start_pct_mso=70)), lambda pct: 0)
    assert lab.do_block().received_pct == [70, 80, 90, 90, 90]
    assert lab.now.fault == withheld(90, Objection.NO_MEP_AT_CAP)
    assert lab.arm().trigger(2).restart().do_block().received_pct[5:] == [90] * 3


def test_hits_at_the_cap_are_no_unanswered_pulses_also_after_a_resume():
    sizes_uv = iter([0, 300] * 2 + [300] * 30)
    lab = Lab(day(hunt(start_pct_mso=90)), lambda pct: next(sizes_uv) * (pct > 89))
    lab.session.study.runner.next_pct = lambda: 90
    lab.arm().trigger(6).restart().session.study.runner.next_pct = lambda: 90
    assert lab.do_block().state == "finished"


def test_small_responses_let_it_rise_towards_a_large_criterion():
    lab = Lab(day(hunt(criterion_uv=1000, pulses=12)), lambda pct: 2000 if pct > 85 else 200)
    assert lab.do_block().received_pct[:6] == [40, 50, 60, 70, 80, 90] and lab.state == "finished"


def test_each_hunt_and_each_new_start_is_guarded_from_there():
    lab = Lab(day(hunt(start_pct_mso=80), hunt(start_pct_mso=5) | {"name": "second"}))
    lab.do_block().mep_uv = lambda pct: 0
    lab.arm().set("blocks.second.threshold.start_pct_mso", 20)
    assert lab.until_it_stops().received_pct[10:] == [20, 30, 40, 50]


@pytest.mark.parametrize(
    ("attribute", "value", "pulses", "response"),
    [
        ("noise_uv", 52, 3, HuntResponse.NOISY),
        ("muscle_at_rest", False, 10, HuntResponse.WRONG_TONE),
        ("mep_uv", lambda pct: math.nan, 10, HuntResponse.UNMEASURED),
    ],
)
def test_a_hunt_that_gets_nowhere_stops_where_it_began(attribute, value, pulses, response):
    lab = Lab(day(HUNT))
    setattr(lab, attribute, value)
    for rounds in (1, 2):
        assert lab.do_block().received_pct == [40] * pulses * rounds
        assert lab.now.fault == (
            f"{pulses} pulses in a row did not count towards the threshold. {response.value} "
            "`eegtrigd arm` goes on."
        )


@pytest.mark.parametrize(
    ("attribute", "value", "most"), [("noise_uv", 52, 2), ("muscle_at_rest", False, 9)]
)
@pytest.mark.parametrize("start_pct", [20, 80])
def test_only_pulses_in_a_row_stop_it(attribute, value, most, start_pct):
    lab = Lab(day(hunt(start_pct_mso=start_pct))).arm()
    normal = getattr(lab, attribute)
    for _ in range(2):
        setattr(lab, attribute, value)
        setattr(lab.trigger(most), attribute, normal)
        lab.trigger()
    assert lab.run(0.4).state == "armed"
    setattr(lab, attribute, value)
    assert len(lab.until_it_stops().triggers) == 3 * most + 3


def test_a_pulse_whose_outcome_a_crash_lost_is_given_again():
    lab = Lab(day(hunt(start_pct_mso=70))).arm().trigger()
    lab.kill()
    lab.resume()
    assert lab.arm().trigger(2).received_pct == [70, 70, 56]


def test_a_threshold_that_fits_no_curve_is_not_used():
    lab = (
        Lab(day(hunt(start_pct_mso=50, pulses=16), block(), threshold_pct_mso=40)).arm().trigger(6)
    )
    lab.lead_is_off = True
    assert lab.until_it_stops().now.threshold_pct_mso is None
    assert lab.warnings.startswith("Block rmt found no threshold. Its hits and misses do not fit")
    assert "needs a motor threshold" in refusal(lab.arm)
    lab.lead_is_off = False
    lab.redo()
    assert lab.do_block().now.threshold_pct_mso and not lab.warnings


def test_a_threshold_in_doubt_is_warned_of_wherever_it_is_used():
    lab = Lab(day(hunt(pulses=5), block(trials=9), block("fixed", intensity_pct_mso=40))).do_block()
    doubt = lab.record.saves[-1][1].blocks[0].threshold.doubt
    assert doubt.startswith("Its pulses only place it") and lab.warnings == (
        f"Block rmt found a threshold of {lab.now.threshold_pct_mso:g} %, in doubt. {doubt} Check "
        "the coil's position and the EMG, then `eegtrigd redo`."
    )
    in_use = f"This block's intensity rests on a threshold that is in doubt. {doubt}"
    assert lab.restart().arm().warnings == in_use
    lab.set("threshold_pct_mso", 44)
    assert not lab.warnings
    lab.set("threshold_pct_mso", None)
    assert lab.warnings == in_use and not lab.until_it_stops().arm().warnings


def test_a_resumed_hunt_counts_its_rise_from_its_last_hit():
    lab = Lab(day(hunt(start_pct_mso=20, pulses=30))).arm().trigger(4)
    lab.mep_uv = lambda pct: 300 * (pct > 80)
    assert max(lab.restart().do_block().received_pct) > 20 + 30


@pytest.mark.parametrize("flaw", Flaw)
def test_three_meps_that_cannot_be_measured_stop_it_even_with_misses_between(flaw):
    sizes_uv = itertools.cycle([math.nan, 0])
    lab = Lab(day(hunt(start_pct_mso=20)), lambda pct: next(sizes_uv))
    lab.flaw = flaw
    assert lab.do_block().received_pct == [20, 20, 30, 30, 40]
    assert lab.now.fault.startswith(f"3 MEPs of this hunt could not be measured. {flaw.advice}")
    assert responses(lab) == [(20, False), (30, False)] and len(lab.arm().trigger(2).triggers) == 7
