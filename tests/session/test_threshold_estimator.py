import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegtrigd.session.threshold_estimator import ThresholdEstimator


def hunted(responds, start_pct=40, cap_pct=75, pulses=30):
    hunt, intensity_pct = ThresholdEstimator(), start_pct
    for pulse in range(pulses):
        hunt.add(intensity_pct, responds(pulse, intensity_pct))
        intensity_pct = hunt.next_pct(cap_pct)
    return hunt.result(cap_pct)


@given(st.integers(1, 100), st.lists(st.tuples(st.integers(1, 100), st.booleans()), max_size=30))
def test_it_never_rises_by_more_than_ten_or_past_the_cap(start_pct, trials):
    hunt, intensity_pct = ThresholdEstimator(), start_pct
    for cap_pct, hit in trials:
        hunt.add(intensity_pct, hit)
        intensity_pct, most_pct = hunt.next_pct(cap_pct), intensity_pct + 10
        assert type(intensity_pct) is int and 1 <= intensity_pct <= min(cap_pct, most_pct)
        if found := hunt.result(cap_pct):
            assert found.interval_pct_mso[0] <= found.pct_mso <= found.interval_pct_mso[1]
            assert found.pct_mso <= cap_pct


@pytest.mark.parametrize(
    "responds",
    [
        lambda pulse, pct: False,
        lambda pulse, pct: True,
        lambda pulse, pct: pulse == 1,
        lambda pulse, pct: pulse != 1,
        lambda pulse, pct: pct == 75 and pulse % 3 == 0,
    ],
    ids=["never", "always", "one twitch", "one miss", "a third at the cap"],
)
def test_there_is_no_threshold_unless_one_is_enclosed(responds):
    assert hunted(responds) is None


def test_a_threshold_just_above_every_intensity_tried_is_found():
    hunt = ThresholdEstimator((60, hit) for hit in [True, False] * 14 + [False] * 2)
    assert hunt.result(100).pct_mso == pytest.approx(60.5, abs=0.2)


@pytest.mark.parametrize("pulses", [16, 30, 200])
@pytest.mark.parametrize("lead_is_off", [range(6), range(4, 200), range(8, 200)])
def test_a_lead_that_is_off_for_part_of_the_time_gives_no_high_threshold(lead_is_off, pulses):
    found = hunted(lambda pulse, pct: pct > 45 and pulse not in lead_is_off, 50, 100, pulses)
    assert found is None or found.pct_mso < 1.15 * 45


def test_early_false_misses_against_later_hits_fit_no_curve():
    hunt = ThresholdEstimator(
        [(pct, False) for pct in range(40, 91, 10)] + [(70, True), (65, True)] * 12
    )
    assert hunt.result(100) is None and "do not fit one curve" in hunt.why_none(100)


@pytest.mark.parametrize(
    ("responses", "words"),
    [
        ([(50, True), (48, False)] * 4, ""),
        ([(50, True), (48, False)] * 3 + [(50, True), (40, False)], "too seldom"),
        ([(50, True), (48, False)] * 10 + [(50, True)] * 6, ""),
        ([(50, True), (48, False)] * 10 + [(50, True)] * 7, "fit one curve poorly"),
        ([(70, True), (40, False)] * 5, "only place it between"),
    ],
)
def test_what_puts_a_threshold_in_doubt(responses, words):
    hunt = ThresholdEstimator(responses)
    doubt = hunt.doubt(hunt.result(100))
    assert words in doubt and bool(doubt) == bool(words)


@pytest.mark.parametrize("wrong", range(5))
def test_it_recovers_from_one_wrong_outcome(wrong):
    found = hunted(lambda pulse, pct: (pct > 62) != (pulse == wrong), start_pct=20)
    assert found.pct_mso == pytest.approx(62.5, abs=1.5)


@pytest.mark.parametrize(("hit", "words"), [(True, "Every pulse"), (False, "No pulse")])
def test_it_says_why_there_is_none(hit, words):
    assert ThresholdEstimator([(50, hit)] * 5).why_none(100) == f"{words} reached the criterion."


def test_a_threshold_may_lie_at_the_cap_but_not_above_it():
    hunt = ThresholdEstimator([(50, True), (50, False)] * 8)
    assert hunt.result(50).pct_mso == 50
    assert hunt.why_none(49).startswith("It lies outside the intensities tried")


@pytest.mark.parametrize(
    ("step_pct", "verdict"), [(12, "found"), (13, "doubt"), (16, "doubt"), (17, "none")]
)
def test_a_threshold_that_shifts_is_doubted_and_then_refused(step_pct, verdict):
    early, late = [(40, True), (40, False)] * 3, [(40 + step_pct, True), (40 + step_pct, False)] * 5
    hunt = ThresholdEstimator(early + late)
    found = hunt.result(100)
    assert (
        "none" if not found else "doubt" if "poorly" in hunt.doubt(found) else "found"
    ) == verdict


def test_the_odds_of_a_shift_are_those_of_two_hunts_against_one():
    responses = [(40, False), (50, True), (45, True), (41, False), (60, False), (43, True)]

    def evidence(pulses):
        return (
            ThresholdEstimator(pulses)._likelihood().mean()
            / ThresholdEstimator()._likelihood().mean()
        )

    splits = [evidence(responses[:at]) * evidence(responses[at:]) for at in range(1, 6)]
    assert ThresholdEstimator(responses)._odds_of_a_shift() == pytest.approx(
        sum(splits) / 5 / evidence(responses)
    )


def test_it_can_go_down_to_one_percent_and_find_a_threshold_there():
    assert (
        ThresholdEstimator([(2, True)]).next_pct(100)
        == ThresholdEstimator([(1, True)]).next_pct(100)
        == 1
    )
    assert ThresholdEstimator([(3, True)] * 8 + [(3, False)] * 3).why_none(100) == ""


@pytest.mark.parametrize(("hits", "misses", "is_outside"), [(14, 5, False), (9, 3, True)])
def test_a_threshold_may_lie_three_points_below_every_intensity_tried(hits, misses, is_outside):
    hunt = ThresholdEstimator([(50, True), (50, False)] * misses + [(50, True)] * (hits - misses))
    assert hunt.why_none(100).startswith("It lies outside") == is_outside
