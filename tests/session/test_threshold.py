import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegtrigd.benchmarks.threshold import CASES, score
from eegtrigd.session.threshold import Hunt
from eegtrigd.simulator.excitability import Excitability


def hunted(responds, start_pct=40, cap_pct=75, pulses=30):
    hunt = Hunt(start_pct)
    for pulse in range(pulses):
        intensity_pct = hunt.next_pct(cap_pct)
        hunt.add(intensity_pct, responds(pulse, intensity_pct))
    return hunt.result()


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    return [Excitability.draw(random) for _ in range(40)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_it_finds_the_thresholds_of_goetzs_people(people, case):
    it = score(people, case, pulses=30)  # the benchmark has enough people for tighter limits
    assert it.found_share > 0.95 and it.median_error_pct < 2
    assert it.covered_share > 0.85 and it.median_width_pct < 11


@given(st.integers(1, 100), st.lists(st.tuples(st.integers(1, 100), st.booleans()), max_size=30))
def test_it_never_rises_by_more_than_ten_or_past_the_cap(start_pct, trials):
    hunt, most_pct = Hunt(start_pct), start_pct
    for cap_pct, hit in trials:
        intensity_pct = hunt.next_pct(cap_pct)
        assert type(intensity_pct) is int and 1 <= intensity_pct <= min(cap_pct, most_pct)
        hunt.add(intensity_pct, hit)
        most_pct = intensity_pct + 10
        if found := hunt.result():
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
    hunt = Hunt(60)
    for hit in [True] * 14 + [False] * 16:
        hunt.add(60, hit)
    assert hunt.result().pct_mso == pytest.approx(60.5, abs=0.2)


@pytest.mark.parametrize("wrong", range(5))
def test_it_recovers_from_one_wrong_outcome(wrong):
    found = hunted(lambda pulse, pct: (pct > 62) != (pulse == wrong), start_pct=20)
    assert found.pct_mso == pytest.approx(62.5, abs=1.5)
