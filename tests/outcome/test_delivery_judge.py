import math

import pytest

from eegtrigd.outcome.artefact_search import UNKNOWN, Evidence
from eegtrigd.outcome.delivery import DeliveryJudge
from eegtrigd.outcome.eeg_artefact import HOLD_SIZE_UV

CLEAR = Evidence(0.01, 5000, False)
FAINT = Evidence(0.01, 150, False)
MODEST = Evidence(0.01, 500, False)
HELD = Evidence(0.01, HOLD_SIZE_UV, False)
ABSENT = Evidence(math.nan, 100, True)
ABSENT_IN_NOISE = Evidence(math.nan, 4000, True)


def verdicts(judge, *evidence, group="a", confirmation="written", noticed=None, pct=math.nan):
    """Judge each piece of evidence in turn. Return a 1, 0 or ? for each."""
    values = [
        judge.judge(group, each, confirmation=confirmation, noticed=noticed, intensity_pct=pct)
        for each in evidence
    ]
    return "".join("?" if math.isnan(value) else f"{value:.0f}" for value in values)


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        ([ABSENT] * 4, "????"),
        ([CLEAR, ABSENT, ABSENT, ABSENT, CLEAR, UNKNOWN, ABSENT_IN_NOISE], "10001??"),
        ([FAINT] * 5 + [ABSENT], "11111?"),
        ([MODEST, ABSENT, MODEST, MODEST, ABSENT], "1?110"),
        (([ABSENT] * 12 + [CLEAR]) * 3 + [ABSENT], ("?" * 12 + "1") * 3 + "?"),
        ([ABSENT] * 30 + [CLEAR, CLEAR, ABSENT], "?" * 30 + "110"),
    ],
)
def test_no_artefact_means_missed_only_where_one_would_show(evidence, expected):
    assert verdicts(DeliveryJudge(), *evidence) == expected


def test_another_group_or_a_much_lower_intensity_proves_nothing():
    judge = DeliveryJudge()
    verdicts(judge, CLEAR, CLEAR, CLEAR, pct=60)
    assert verdicts(judge, ABSENT, group="sham", pct=60) == "?"
    assert [verdicts(judge, ABSENT, pct=pct) for pct in (0, 20, 50, 90)] == ["?", "?", "0", "0"]


def test_a_second_pass_has_hindsight():
    judge = DeliveryJudge()
    assert [verdicts(judge, ABSENT, CLEAR, CLEAR) for _ in range(2)] == ["?11", "011"]


@pytest.mark.parametrize(
    ("confirmation", "noticed", "expected"),
    [
        ("written", None, "??110"),
        ("write failed", None, "00110"),
        ("delivered", None, "11110"),
        ("not delivered", None, "00100"),
        ("written", True, "11110"),
        ("written", False, "00100"),
        ("delivered", False, "11110"),
        ("not delivered", True, "11110"),
        ("refused: too soon", True, "00000"),
        ("not sent", None, "?????"),
    ],
)
def test_the_verdict_weighs_the_reports_of_box_and_stimulator(confirmation, noticed, expected):
    evidence = (UNKNOWN, ABSENT, CLEAR, HELD, ABSENT)
    assert (
        verdicts(DeliveryJudge(), *evidence, confirmation=confirmation, noticed=noticed) == expected
    )
