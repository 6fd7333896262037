import math

import pytest

from eegtrigd.session.dose_guard import DoseGuard, Objection

NOTHING = {"stimulated": False, "responded": False, "is_hit": False}
MISS = NOTHING | {"stimulated": True}
SMALL_RESPONSE = MISS | {"responded": True}
HIT = SMALL_RESPONSE | {"is_hit": True}


def after(*pulses, start_pct=40, cap_pct=100):
    guard = DoseGuard(cap_pct)
    guard.allow_from(start_pct)
    for intensity_pct, signs in pulses:
        guard.note_pulse(intensity_pct, **signs)
    return guard


def limit(guard):
    """Return the highest intensity that the daemon may choose, and the objection to one more."""
    objections = [guard.objection(pct, chosen_by_daemon=True) for pct in range(1, 102)]
    highest_pct = objections.count(None)
    assert objections[:highest_pct] == [None] * highest_pct
    return highest_pct, objections[highest_pct]


@pytest.mark.parametrize("chosen_by_daemon", [False, True])
@pytest.mark.parametrize("intensity_pct", [61, 0, -1, None, 50.0, True, math.nan])
def test_only_a_whole_intensity_within_the_cap_passes(intensity_pct, chosen_by_daemon):
    guard = after(start_pct=60, cap_pct=60)
    assert (
        guard.objection(intensity_pct, chosen_by_daemon=chosen_by_daemon) is Objection.OUT_OF_RANGE
    )
    assert [guard.objection(pct, chosen_by_daemon=chosen_by_daemon) for pct in (1, 60)] == [
        None,
        None,
    ]


def test_the_operators_intensity_needs_no_evidence():
    guard = after(*[(100, NOTHING)] * 5)
    assert guard.objection(100, chosen_by_daemon=False) is None


def test_until_a_start_is_allowed_it_counts_from_nothing():
    assert limit(DoseGuard(100)) == (10, Objection.NO_STIMULUS)


@pytest.mark.parametrize(
    ("pulses", "expected"),
    [
        ([], (50, Objection.NO_STIMULUS)),
        ([(40, NOTHING), (50, NOTHING)], (50, Objection.NO_STIMULUS)),
        ([(30, NOTHING)], (40, Objection.NO_STIMULUS)),
        ([(50, MISS)], (60, Objection.NO_STIMULUS)),
        ([(50, NOTHING | {"responded": True})], (60, Objection.NO_STIMULUS)),
        ([(50, MISS), (60, MISS), (70, MISS)], (70, Objection.NO_RESPONSE)),
        ([(30, MISS), (60, MISS)], (60, Objection.NO_RESPONSE)),
        ([(50, SMALL_RESPONSE), (80, MISS)], (80, Objection.NO_RESPONSE)),
        ([(70, HIT), (45, HIT), (75, MISS)], (75, Objection.NO_RESPONSE)),
        ([(99, HIT), (100, MISS), (100, NOTHING)], (100, Objection.OUT_OF_RANGE)),
        ([(99, HIT), *[(99, MISS)] * 5, *[(100, HIT)] * 5], (100, Objection.OUT_OF_RANGE)),
        (
            [(100, MISS), (100, HIT), (100, NOTHING), (100, SMALL_RESPONSE)],
            (99, Objection.NO_MEP_AT_CAP),
        ),
    ],
)
def test_it_rises_only_on_evidence(pulses, expected):
    assert limit(after(*pulses)) == expected


def test_the_operator_allows_as_much_again():
    guard = after(*[(70, MISS)] * 3, start_pct=70, cap_pct=70)
    guard.allow_from(70)
    for _ in range(3):
        assert limit(guard)[0] == 70
        guard.note_pulse(70, **MISS)
    assert limit(guard) == (69, Objection.NO_MEP_AT_CAP)


def test_the_cap_only_falls_and_a_new_one_gets_three_pulses():
    guard = after(*[(70, MISS)] * 3, start_pct=70, cap_pct=70)
    for cap_pct in (70, 80):
        guard.tighten(cap_pct)
        assert limit(guard) == (69, Objection.NO_MEP_AT_CAP)
    guard.tighten(60)
    for _ in range(3):
        assert limit(guard) == (60, Objection.OUT_OF_RANGE)
        guard.note_pulse(60, **MISS)
    assert limit(guard) == (59, Objection.NO_MEP_AT_CAP)
