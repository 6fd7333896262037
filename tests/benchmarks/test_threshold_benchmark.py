import numpy as np
import pytest

from eegtrigd.benchmarks.threshold import CASES, score
from eegtrigd.simulator.responses import Excitability


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    return [Excitability.draw(random) for _ in range(40)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_it_finds_the_thresholds_of_goetzs_people(people, case):
    it = score(people, case, pulses=30)  # the benchmark has enough people for tighter limits
    assert it.found_share > 0.92 and it.median_error_pct < 2
    assert it.covered_share > 0.85 and it.median_width_pct < 11
    assert it.stopped_or_refused_share < 0.1 or case.start_pct == 20
