import pytest

from eegtrigd.config.trial import Train
from eegtrigd.rig.check.plan import check_plan
from eegtrigd.session.train_limits import by_the_table
from tests.session.lab import HUNT, STIMULATORS, Lab, block, day, fixed

SAFETY = {"max_train_pulses": 100, "min_train_interval_ms": 10}
TEN_HZ = {"pulses": 5, "interval_ms": 100}


@pytest.mark.parametrize(
    ("pulses", "interval_ms", "pct_rmt", "verdict", "words"),
    [
        (
            42,
            100,
            120,
            "within",
            "they last 4.2 s, and at 10 Hz and 120 % of the threshold it allows 4.2 s",
        ),
        (43, 100, 120, "beyond", "allows 4.2 s"),
        (30, 100, 121, "beyond", "130 % of the threshold it allows 2.9 s"),
        (9, 100, 160, "beyond", "allows 0.8 s"),  # the entry is 0.9, and 0.8 at 150 %
        (16, 66, 120, "beyond", "at 20 Hz"),
        (32, 40, 100, "within", "allows 1.28 s"),
        (33, 40, 100, "beyond", "allows 1.28 s"),
        (32, 40, 80, "within", "100 %"),
        (33, 40, 99, "not covered", "no lower intensity"),
        (51, 100, 110, "not covered", "none longer than 5 s was tested"),
        (51, 1000, 130, "not covered", "none longer than 50 s"),
        (28, 1000, 170, "beyond", "allows 27 s"),
        (50, 100, 120, "beyond", "allows 4.2 s"),
        (2, 40, 220, "within", "allows 0.08 s"),
        (2, 40, 221, "not covered", "it ends at 220 % of the threshold"),
        (3, 39, 100, "not covered", "it ends at 25 Hz"),
        (3, 100, None, "not covered", "not known in % of a resting motor threshold"),
    ],
)
def test_the_table(pulses, interval_ms, pct_rmt, verdict, words):
    found, why = by_the_table(Train(pulses=pulses, interval_ms=interval_ms), pct_rmt)
    assert found == verdict and words in why


def findings(*blocks, **keys):
    config = day(*blocks, **{"safety": SAFETY, "refractory_s": 5} | keys)
    return [(each.level, each.text) for each in check_plan(config) if each.topic == "trains"]


@pytest.mark.parametrize(
    ("blocks", "keys", "verdict"),
    [
        ([HUNT, block(train=TEN_HZ)], {}, "within"),
        ([HUNT, block(train=TEN_HZ, intensity_pct_rmt=200)], {}, "beyond"),
        ([fixed(train=TEN_HZ)], {"threshold_pct_mso": 50 / 1.8}, "within"),
        ([fixed(train=TEN_HZ)], {"threshold_pct_mso": 25}, "beyond"),
        ([fixed(train=TEN_HZ)], {}, "not covered by"),
        ([HUNT, fixed(train=TEN_HZ)], {"threshold_pct_mso": 50}, "not covered by"),
        ([block(train=TEN_HZ, intensity_pct_rmt=None)], {"stimulator": None}, "not covered by"),
    ],
)
def test_check_gives_the_verdict(blocks, keys, verdict):
    ((level, text),) = findings(*blocks, **keys)
    assert text.startswith(
        f"The trains of condition a of block main (5 pulses at 10 Hz) are {verdict} Wassermann's"
    )
    assert level == ("ok" if verdict == "within" else "warn")


@pytest.mark.parametrize(
    ("keys", "level"), [({"criterion_uv": 51}, "warn"), ({"active": True}, "ok")]
)
def test_a_threshold_for_a_larger_mep_is_no_resting_motor_threshold(keys, level):
    other = HUNT | {"name": "other", "threshold": HUNT["threshold"] | keys}
    assert findings(HUNT, other, block(train=TEN_HZ, threshold_from="other"))[0][0] == level
    assert findings(HUNT, other, block(train=TEN_HZ, threshold_from="rmt"))[0][0] == "ok"


def test_single_pulses_get_none_and_a_pair_does():
    assert findings(fixed(), fixed("x", train=TEN_HZ | {"pulses": 1})) == []
    assert findings(fixed(train=TEN_HZ | {"pulses": 2}))


@pytest.mark.parametrize(
    ("recharge_s", "pause_s", "words"),
    [(0.1, 5, None), (0.1001, 5, "recharge_s is"), (0, 4.9, "4.9 s apart")],
)
def test_a_short_interval_or_pause_is_a_warning(monkeypatch, recharge_s, pause_s, words):
    monkeypatch.setitem(STIMULATORS["magpro"], "recharge_s", recharge_s)
    _, *cautions = findings(HUNT, block(train=TEN_HZ, refractory_s=[pause_s, 9]))
    assert [words in text for _, text in cautions] == [True] * bool(words)


def test_arm_and_each_change_warn_and_record_but_do_not_refuse():
    lab = Lab(day(block(trials=9, train=TEN_HZ), threshold_pct_mso=40, refractory_s=5)).arm()
    assert not lab.disarm().arm().warnings
    lab.set("blocks.main.intensity_pct_rmt", 200)
    verdicts = lab.record.saves[-1][1].trains
    assert [(each.block, each.condition, each.verdict) for each in verdicts] == [
        ("main", "a", "within"),
        ("main", "a", "beyond"),
    ]
    assert verdicts[1].text in lab.warnings and lab.trigger(5).received_pct == [80] * 5
    lab.set("refractory_s", 4)
    assert "4 s apart" in lab.restart().arm().warnings and len(lab.record.saves[-1][1].trains) == 3


@pytest.mark.parametrize(("intensity_pct", "column_pct"), [(44, 110), (45, 120)])
def test_a_fixed_intensity_is_judged_by_its_share_of_the_threshold(intensity_pct, column_pct):
    trains = fixed(train=TEN_HZ) | {"intensity_pct_mso": intensity_pct}
    assert f"{column_pct} % of the threshold" in findings(trains, threshold_pct_mso=40)[0][1]
