"""Skipping, redoing and resuming blocks, and repeating what was not delivered."""

import contextlib

import pytest

from eegtrigd.errors import EegtrigdError
from tests.session.lab import HUNT, Lab, block, day, fixed, refusal

REQUIRED = {"delivery": {"required": True}}
TRAIN = {"pulses": 3, "interval_ms": 100}


def trials_given(lab):
    return [f"{each.trial.block}{each.trial.planned}" for each in lab.triggers]


def test_skip_leaves_out_a_block_or_what_is_left_of_it():
    lab = Lab(day(fixed("x"), fixed("y"), fixed("z", 1), threshold_pct_mso=40))
    assert (
        refusal(lab.session.skip)
        == "Cannot skip a block in the state waiting. It must be disarmed."
    )
    assert "skip a block in the state armed" in refusal(lab.arm().skip)
    assert "redo a block in the state armed" in refusal(lab.redo)
    assert lab.trigger().disarm().skip() == lab.skip() == ""
    assert trials_given(lab.do_block()) == ["x0", "z0"]
    x, y, _ = lab.record.saves[-1][1].blocks
    assert (x.outcome, y.outcome, y.first_trial, y.start_s, y.end_s) == (
        "skipped",
        "skipped",
        2,
        None,
        None,
    )
    assert x.end_s > x.start_s and x.first_trial == 1 and x.given_pct_mso is None
    assert refusal(lab.skip) == "There is no block left to skip."


def test_it_does_not_move_on_before_the_last_outcome_is_in():
    lab = Lab(day(HUNT)).arm().trigger()
    lab.session.disarms.disarm()
    assert "outcome is not in yet" in refusal(lab.skip)


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_redone_block_counts_until_the_first_new_trial(is_resumed):
    lab = Lab(day(fixed("x", 2), fixed("y", 1))).do_block().do_block()
    lab.redo("x")
    lab = lab.restart() if is_resumed else lab
    assert lab.arm().disarm().runs == [("x", "done"), ("y", "done")]
    assert lab.arm().trigger().disarm().runs == [("x", "redone"), ("y", "done"), ("x", "open")]
    lab = lab.restart() if is_resumed else lab
    assert (
        trials_given(lab.do_block()) == ["x0", "x1", "y0", "x0", "x1"] and lab.state == "finished"
    )
    stored = lab.record.saves[-1][1].blocks
    assert [(run.first_trial, run.redo_from_trial) for run in stored] == [
        (1, None),
        (3, None),
        (4, None),
    ]


def test_a_kill_at_the_first_new_trial_loses_neither_it_nor_the_redo():
    lab = Lab(day(fixed("x", 2), fixed("y"))).do_block()
    lab.redo()
    lab.arm().trigger().kill()
    lab.resume()
    assert lab.runs == [("x", "redone"), ("x", "open")] and lab.stored.blocks[0].outcome == "done"
    assert trials_given(lab.do_block())[2:] == ["x0", "x1"]
    assert lab.record.saves[-1][1].blocks[1].first_trial == 3


@pytest.mark.parametrize("is_resumed", [False, True])
def test_skip_takes_back_a_redo_that_has_had_no_trial(is_resumed):
    lab = Lab(day(HUNT, block(), fixed("y", 1))).do_block().arm().trigger().disarm()
    found_pct = lab.now.threshold_pct_mso
    assert "if block rmt is skipped" in lab.redo("rmt") and lab.now.block.name == "rmt"
    (lab.restart() if is_resumed else lab).skip()
    assert lab.now.threshold_pct_mso == found_pct and lab.runs == [
        ("rmt", "done"),
        ("main", "open"),
    ]
    assert trials_given(lab.do_block())[10:] == ["main0", "main1", "main2"]


def test_a_redone_hunt_forgets_its_threshold_and_restarts_a_half_done_block():
    lab = Lab(day(HUNT, block(), fixed("y"))).do_block().arm().trigger().disarm()
    lab.redo("rmt")
    lab.mep_uv = lambda pct: 300 * (pct > 35)
    assert lab.arm().trigger().now.threshold_pct_mso is None
    assert lab.until_it_stops().restart().do_block().received_pct[21:] == [39] * 3
    assert [outcome for _, outcome in lab.runs] == ["redone", "redone", "done", "done"]


def test_skip_takes_back_the_redo_of_a_half_done_block_too():
    lab = Lab(day(fixed("x"), fixed("y", 1))).arm().trigger().disarm()
    lab.redo()
    lab.skip()
    assert lab.runs == [("x", "open")] and trials_given(lab.do_block()) == ["x0", "x1", "x2"]


def test_redo_reports_a_dose_that_has_changed_since_the_block_was_given():
    inherits = [block(name, 1, intensity_pct_rmt=None) for name in "xyz"]
    lab = Lab(day(*inherits, intensity_pct_rmt=100, threshold_pct_mso=50)).do_block()
    assert lab.redo() == ""
    lab.do_block().set("intensity_pct_rmt", 140)
    said = lab.do_block().restart().redo("x")
    assert (
        said
        == lab.warnings
        == (
            "The intensity of condition a of block x was 50 %, and is now 70 % (140 % of a "
            "threshold of 50)."
        )
    )


def test_taking_back_a_later_redo_leaves_an_earlier_one():
    lab = Lab(day(fixed("x", 1), fixed("y", 1), fixed("z"))).do_block().do_block()
    lab.arm().trigger().disarm().redo("x")
    lab.do_block().redo("y")
    lab.skip()
    assert trials_given(lab.do_block())[3:] == ["x0", "z0", "z1", "z2"]


def test_a_half_done_block_behind_a_redo_goes_on_where_it_was_after_a_resume():
    lab = Lab(day(fixed("x", 1), fixed("y", 1), fixed("z"))).do_block().do_block()
    lab.arm().trigger().disarm().redo("x")
    lab.redo("y")
    lab.skip()
    assert trials_given(lab.restart().do_block().do_block())[3:] == ["y0", "z1", "z2"]


def test_redo_names_only_a_block_that_has_begun_and_not_twice():
    lab = Lab(day(fixed("x", 1), fixed("y", 1), fixed("z"))).do_block().do_block()
    assert refusal(lab.redo, "z") == "Only a block that has begun can be redone: x, y."
    lab.redo()
    assert lab.now.block.name == "y" and "already to be redone" in refusal(lab.redo)
    lab.do_block()
    assert refusal(lab.redo, "z").endswith(": x, y.")


def test_redo_needs_the_budget_for_the_block_and_warns_of_the_rest():
    blocks = fixed("x", 2), fixed("y", 1)
    lab = Lab(day(*blocks, safety={"max_pulses": 3})).do_block()
    assert refusal(lab.redo) == (
        "Block x needs 2 pulses, and 1 are left of safety.max_pulses. Its trials so far "
        "still count."
    )
    assert lab.now.block.name == "y"
    for budget, is_warned in [(4, True), (5, False)]:
        lab = Lab(day(*blocks, safety={"max_pulses": budget})).do_block()
        lab.redo()
        assert ("will not last" in lab.warnings) == is_warned


def test_redo_after_the_end_does_not_clear_a_fault():
    lab = Lab(day(fixed(trials=1))).do_block()
    lab.devices.box_problem = "Gone."
    assert lab.run(0.1).state == "finished"
    lab.redo()
    assert lab.state == "fault"


@pytest.mark.parametrize("pulses", [1, 2, 3])
def test_a_killed_session_goes_on_with_its_budget_and_no_trial_twice(pulses):
    lab = Lab(day(fixed("x"), fixed("y", 2), safety={"max_pulses": 9})).arm().trigger(pulses)
    lab.kill()
    lab.resume()
    assert lab.session.pulses_left == 9 - pulses == lab.ready().session.pulses_left
    assert all(run.start_s is run.end_s is None for run in lab.session.study.runs)
    while lab.state != "finished":
        lab.do_block()
    assert trials_given(lab) == ["x0", "x1", "x2", "y0", "y1"]
    assert [each.number for each in lab.past_trials] == [1, 2, 3, 4, 5]


def test_a_session_without_blocks_is_resumed_after_its_last_trial():
    lab = Lab(day(intensity_pct_mso=50, catch_share=0.5)).arm().trigger(3).restart()
    lab.arm().trigger(2)
    assert [each.planned for each in lab.past_trials] == list(range(len(lab.past_trials)))
    assert lab.session.pulses_left == 995


def test_a_block_that_an_older_release_marked_as_redone_starts_again():
    lab = Lab(day(fixed("x", 2), fixed("y"))).do_block().run(0.5)
    lab.kill()
    lab.stored.blocks[0].outcome = "redone"
    lab.resume()
    assert "none" in refusal(lab.ready().redo)
    assert trials_given(lab.do_block()) == ["x0", "x1"] * 2


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_trial_that_was_not_delivered_is_repeated_if_required(is_resumed):
    lab = Lab(day(fixed(), **REQUIRED)).inject("trigger-cable").arm().trigger().inject("clear")
    (lab.restart() if is_resumed else lab).do_block()
    assert trials_given(lab) == ["main0", "main1", "main2", "main0"]


def test_three_in_a_row_are_a_fault_that_arm_clears():
    lab = Lab(day(fixed(), **REQUIRED)).inject("trigger-cable").arm().trigger(2)
    lab.inject("clear").trigger().inject("trigger-cable")
    assert len(lab.until_it_stops().triggers) == 6 and len(lab.do_block().triggers) == 9
    assert lab.now.fault.startswith("3 pulses in a row were not delivered. Check")
    assert len(lab.inject("clear").do_block().received_pct) == 3


def test_an_endless_session_repeats_nothing_and_a_catch_trial_awaits_nothing():
    lab = Lab(day(intensity_pct_mso=50, catch_share=0.5, **REQUIRED)).inject("trigger-cable")
    assert len(lab.do_block().triggers) == 3 and len(lab.past_trials) > 3
    assert [each.planned for each in lab.past_trials] == list(range(len(lab.past_trials)))


def test_without_required_undelivered_pulses_are_a_warning_while_they_last():
    lab = Lab(day(fixed(trials=9, refractory_s=1))).inject("trigger-cable").arm()
    for _ in range(2):
        assert not lab.inject("trigger-cable").trigger(2).run(0.6).warnings
        assert lab.trigger().run(0.6).warnings == (
            "The last pulses were not delivered. Check that the stimulator is enabled and fires, "
            "and its trigger cable."
        )
        assert not lab.inject("clear").trigger().run(0.6).warnings
    assert len(lab.until_it_stops().triggers) == 9


@pytest.mark.parametrize("stimulator", ["manual", None])
def test_pulses_that_leave_no_sign_are_a_warning_if_it_sets_a_dose(stimulator):
    dose = {"intensity_pct_mso": 50} if stimulator else {}
    lab = Lab(day(stimulator=stimulator, refractory_s=1, **dose)).inject("trigger-cable").arm()
    assert not lab.trigger(2).run(0.3).warnings
    assert ("not even an artefact" in lab.trigger().run(0.3).warnings) == bool(stimulator)


@pytest.mark.parametrize("stimulator", ["magpro", "manual"])
def test_a_train_of_which_only_the_first_pulse_fires_was_not_delivered(stimulator):
    lab = Lab(day(fixed(trials=2, train=TRAIN), stimulator=stimulator, **REQUIRED))
    lab.recharge_s = 0.2
    assert lab.do_block().now.fault.startswith("3 trains in a row were not delivered whole.")
    assert "A later pulse of a train was not delivered" in lab.warnings
    lab.recharge_s = 0
    assert len(lab.restart().do_block().received_pct) == 3 + 6 and lab.state == "finished"
    assert "later pulse" not in lab.warnings


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_train_that_was_cut_short_is_repeated_if_required(is_resumed):
    lab = Lab(day(fixed(trials=1, train=TRAIN | {"interval_ms": 120}), **REQUIRED)).arm().trigger()
    assert len((lab.restart() if is_resumed else lab.disarm()).do_block().triggers) == 4


def test_the_measured_delay_is_followed_through_changes_and_a_resume():
    lab = Lab(day(intensity_pct_mso=50, delay_ms=2, delivery={"follow_delay": True}))
    lab.delay_s = 0.0105
    assert lab.arm().trigger(2).run(0.3).now.delay_ms == 2 and lab.now.measured_delay_s == 0.0105
    for step in (lambda: lab.trigger().run(0.3), lambda: lab.set("long_wait_s", 9), lab.restart):
        step()
        assert lab.now.delay_ms == 10.5 and lab.loop.state.settings.delay_s == 0.0105
        assert lab.readers.followed[1] == 0.0105 and not lab.warnings


@pytest.mark.parametrize(
    ("follows", "delay_ms", "measured_ms", "in_use_ms", "words"),
    [
        (False, 2, 20, 2, "Set delay_ms to 20.0."),
        (True, 2, 27, 27, "It follows a measured delay of 27.0 ms, 90 degrees from delay_ms (2)"),
        (True, 2, 52, 2, "may be the stimulator's recharge artefact. Only if it is not"),
        (True, 0, 52, 52, "It follows a measured delay"),
    ],
)
def test_a_delay_far_from_the_configs_is_not_followed_in_silence(
    follows, delay_ms, measured_ms, in_use_ms, words
):
    lab = Lab(day(stimulator=None, delay_ms=delay_ms, delivery={"follow_delay": follows}))
    lab.delay_s = measured_ms / 1000
    assert lab.arm().trigger(5).now.delay_ms == in_use_ms and words in lab.warnings
    lab.set("delay_ms", measured_ms)
    assert not lab.warnings


def test_the_log_shows_how_the_study_moved():
    lab = Lab(day(HUNT, fixed("x"), fixed("y"))).do_block()
    assert lab.logged("block done")[0]["pct_mso"] == lab.now.threshold_pct_mso
    assert [facts["now"] for facts in lab.logged("state")] == ["disarmed", "armed", "disarmed"]
    lab.skip()
    lab.redo("rmt")
    assert lab.logged("block skipped") == [{"next": "y"}]
    assert lab.logged("block to be redone") == [{"next": "rmt"}]


def test_blocks_that_are_done_need_none_of_the_budget_of_a_redo():
    lab = Lab(day(fixed("x", 2), fixed("y", 1), safety={"max_pulses": 4})).do_block().do_block()
    lab.redo()
    assert not lab.warnings


def test_a_run_that_was_redone_stays_so_when_a_later_redo_is_taken_back():
    lab = Lab(day(fixed("x", 1), fixed("y"))).do_block()
    lab.redo()
    lab.do_block().redo()
    assert [run.redo_from_trial for run in lab.record.saves[-1][1].blocks] == [None, 3]


def test_the_second_pulse_of_a_pair_is_a_later_pulse():
    lab = Lab(day(fixed(trials=2, train=TRAIN | {"pulses": 2}), **REQUIRED))
    lab.recharge_s = 0.2
    assert lab.do_block().now.fault.startswith("3 trains") and "A later pulse" in lab.warnings
    assert lab.now.recent_meps_uv[-2:] == (309, 9)


def test_disarming_in_between_does_not_start_the_count_of_undelivered_pulses_again():
    lab = Lab(day(fixed(), **REQUIRED)).inject("trigger-cable").arm().trigger(2).disarm()
    assert len(lab.do_block().triggers) == 3 and lab.state == "fault"


def test_redo_alone_does_not_go_back_past_a_block_that_an_older_release_marked_as_redone():
    lab = Lab(day(fixed("x", 1), fixed("y", 1), fixed("z"))).do_block().do_block().run(0.5)
    lab.kill()
    lab.stored.blocks[1].outcome = "redone"
    lab.resume()
    assert "already to be redone" in refusal(lab.ready().redo)


def test_a_resumed_session_takes_its_delay_from_the_first_pulses_of_trains_only():
    lab = Lab(day(fixed(trials=9, train=TRAIN | {"pulses": 2}))).arm().trigger(6).disarm()
    for trial in lab.past_trials:
        trial.outcomes[1] = trial.outcomes[1]._replace(delay_s=0.03)
    assert lab.restart().now.measured_delay_s == 0


def test_the_train_of_any_condition_can_prevent_arming_also_without_a_stimulator():
    pair = [{"name": "one", "trials": 1}, {"name": "three", "trials": 1, "train": TRAIN}]
    lab = Lab(day(stimulator=None, conditions=pair))
    lab.set("safety.max_train_pulses", 2)
    assert "For condition three" in refusal(lab.arm)


def hunt_begun_again(**keys):
    """Return a lab whose hunt has had one pulse of its redo, and what it had found before."""
    lab = Lab(day(HUNT, block(trials=1), **keys)).do_block()
    found_pct = lab.now.threshold_pct_mso
    lab.redo("rmt")
    return lab.arm().trigger().disarm(), found_pct


@pytest.mark.parametrize("is_resumed", [False, True])
def test_skipping_a_redone_hunt_does_not_bring_back_a_higher_threshold_of_the_file(is_resumed):
    lab, found_pct = hunt_begun_again(threshold_pct_mso=70)
    (lab.restart() if is_resumed else lab).skip()
    assert lab.do_block().received_pct[-1] == round(1.1 * found_pct) < 60


def test_a_threshold_that_is_set_during_a_redone_hunt_holds_when_that_is_skipped():
    lab, _ = hunt_begun_again(threshold_pct_mso=70)
    assert "is now 66 %" in lab.set("threshold_pct_mso", 60)
    lab.skip()
    assert lab.do_block().received_pct[-1] == 66


def test_taking_one_redo_back_leaves_the_restart_that_another_needs():
    lab = Lab(day(fixed("first", trials=1), HUNT, block(trials=4))).do_block().do_block()
    lab.arm().trigger(2).disarm()
    lab.redo("rmt")
    lab.redo("first")
    lab.skip()
    assert lab.do_block().now.block.trials_left == 4


@pytest.mark.parametrize("between", ["end", "redo", "resume", "resume and cue"])
def test_the_pause_after_a_trial_outlasts_its_block_and_its_daemon(between):
    slow = fixed("slow", trials=1, refractory_s=30)
    lab = Lab(day(fixed("first", trials=1), slow, fixed(on_cue="cue" in between)))
    lab.do_block().do_block()
    if between == "redo":
        lab.redo("first")
    elif between != "end":
        lab.restart()
    lab.arm()
    if "cue" in between:
        assert len(lab.cue(within_s=10).run(11).triggers) == 2
        lab.cue(within_s=40)
    *_, last, following = lab.trigger().triggers
    assert 30 <= following.at_s - last.at_s < 35


def test_the_warnings_on_trains_end_with_their_block():
    fast = fixed("fast", trials=1, train={"pulses": 3, "interval_ms": 20})
    lab = Lab(day(fast, fixed())).do_block()
    assert "Wassermann" in lab.warnings and "Wassermann" not in lab.arm().warnings


def test_a_threshold_that_was_set_and_undone_leaves_the_redone_hunts_limit():
    lab, found_pct = hunt_begun_again(threshold_pct_mso=70)
    lab.set("threshold_pct_mso", 75)
    lab.reload()
    lab.skip()
    assert lab.do_block().received_pct[-1] == round(1.1 * found_pct)


def test_the_pause_after_a_redone_block_holds_for_a_half_done_one():
    lab = Lab(day(fixed("slow", trials=1, refractory_s=15), fixed())).do_block()
    lab.arm().trigger().disarm().redo("slow")
    lab.do_block().skip()
    *_, last, following = lab.arm().trigger().triggers
    assert following.at_s - last.at_s >= 15


def test_a_start_that_is_edited_before_resuming_does_not_raise_a_hunt_that_has_begun():
    lab = Lab(day(HUNT)).inject("trigger-cable").arm().trigger().disarm().inject("clear")
    lab.edit_file("blocks.rmt.threshold.start_pct_mso", 75)
    assert lab.restart().arm().trigger().received_pct == [40]


SECOND_HUNT = HUNT | {"name": "second"}


def dosed_by(hunt, name):
    return block(name, trials=1, threshold_from=hunt)


@pytest.mark.parametrize("how", ["set", "reload", "restart"])
def test_a_threshold_for_a_hunt_to_come_does_not_raise_another_hunts_result(how):
    lab = Lab(day(HUNT, SECOND_HUNT, dosed_by("second", "a"), dosed_by("rmt", "b"))).do_block()
    found_pct = lab.now.threshold_pct_mso
    if how == "set":
        lab.set("threshold_pct_mso", 65)
    else:
        lab.edit_file("threshold_pct_mso", 65)
        getattr(lab, how)()
    lab.skip()
    assert lab.do_block().do_block().received_pct[-2:] == [72, round(1.1 * found_pct)]


def test_reload_undoes_a_raised_threshold_of_a_hunt_that_is_not_the_next_in_use():
    later = [dosed_by("second", "b"), dosed_by("rmt", "c")]
    lab = Lab(day(HUNT, dosed_by("rmt", "a"), SECOND_HUNT, *later)).do_block()
    found_pct = lab.now.threshold_pct_mso
    lab.set("threshold_pct_mso", 60)
    lab.do_block().do_block().reload()
    assert lab.do_block().do_block().received_pct[-1] == round(1.1 * found_pct)


def test_reload_undoes_a_raised_threshold_although_the_files_is_higher_still():
    blocks = [HUNT, dosed_by("rmt", "a"), SECOND_HUNT, dosed_by("second", "b")]
    lab = Lab(day(*blocks, threshold_pct_mso=62)).do_block()
    found_pct = lab.now.threshold_pct_mso
    lab.set("threshold_pct_mso", 58)
    assert "was 64 %" in lab.reload()
    assert lab.do_block().received_pct[-1] == round(1.1 * found_pct)


def test_a_skipped_hunt_that_is_to_be_redone_restarts_a_half_done_block_too():
    lab = Lab(day(fixed("first", trials=1), HUNT, block(trials=4), threshold_pct_mso=35))
    lab.do_block().skip()
    lab.arm().trigger(2).disarm().redo("rmt")
    lab.redo("first")
    lab.skip()
    assert lab.do_block().now.block.trials_left == 4


def test_a_range_that_is_edited_before_resuming_replaces_the_one_that_was_set():
    lab = Lab(day(fixed(refractory_s=[4, 6]))).ready()
    lab.set("blocks.main.refractory_s", [1, 2])
    lab.edit_file("blocks.main.refractory_s", [4, 4.5])
    assert lab.restart().config.blocks[0].refractory_s == (4, 4.5)


@pytest.mark.parametrize("file_pct", [45, None])
def test_a_skipped_hunt_takes_no_threshold_that_is_meant_for_the_next(file_pct):
    blocks = [HUNT, SECOND_HUNT, dosed_by("second", "a"), dosed_by("rmt", "b")]
    lab = Lab(day(*blocks, threshold_pct_mso=file_pct))
    lab.skip()
    lab.set("threshold_pct_mso", 56)
    lab.reload()
    lab.set("threshold_pct_mso", 65)
    lab.skip()
    assert lab.do_block().now.block.doses[0].threshold_pct == file_pct


def test_reload_undoes_one_hunts_raised_threshold_and_keeps_anothers_lowered_one():
    later = [dosed_by("rmt", "x"), dosed_by("second", "y"), dosed_by("rmt", "z")]
    lab = Lab(day(HUNT, SECOND_HUNT, *later)).do_block().do_block()
    lab.set("threshold_pct_mso", 40)
    lab.do_block().set("threshold_pct_mso", 65)
    lab.reload()
    assert lab.do_block().do_block().received_pct[-3:] == [44, 50, 44]


@pytest.mark.parametrize("by_reload", [False, True])
def test_a_hunts_old_threshold_still_holds_only_for_its_own_coil(by_reload):
    lab = Lab(day(HUNT, block(), threshold_pct_mso=60)).do_block().inject("other-coil").run(2)
    lab.redo("rmt")
    with contextlib.suppress(EegtrigdError):  # the first `arm` only reports the change
        lab.arm()
    lab.arm().trigger().disarm()
    if by_reload:
        lab.set("threshold_pct_mso", 55)
    lab.skip()
    lab.reload()
    assert "holds for another setup" in refusal(lab.arm)


def test_a_hunt_whose_start_is_above_the_cap_gives_only_three_unanswered_pulses_there():
    lab = Lab(
        day(HUNT | {"threshold": {"start_pct_mso": 62}}, stimulator="rapid"), lambda pct: 0
    ).ready()
    lab.set("safety.max_intensity_pct_mso", 60)
    lab.shows_artefacts = False
    lab.arm().until_it_stops()
    assert lab.asked_pct == [60] * 3


@pytest.mark.parametrize("is_set_before_the_redo", [False, True])
def test_reload_goes_back_to_a_redone_hunts_result_and_not_to_the_files(is_set_before_the_redo):
    lab = Lab(day(HUNT, block(trials=1), threshold_pct_mso=60)).do_block()
    found_pct = lab.now.threshold_pct_mso
    if is_set_before_the_redo:
        lab.set("threshold_pct_mso", 60)
    lab.redo("rmt")
    lab.arm().trigger().disarm().reload()
    lab.skip()
    if not is_set_before_the_redo:
        lab.set("threshold_pct_mso", 64)
        lab.reload()
    assert lab.do_block().received_pct[-1] == round(1.1 * found_pct)
