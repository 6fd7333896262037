import numpy as np
import pytest

from eegtrigd.benchmarks.threshold import SCENARIOS, score
from eegtrigd.simulator.responses import Excitability


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    return [Excitability.draw(random) for _ in range(40)]


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.name)
def test_a_hunt_finds_the_thresholds_of_goetzs_people(people, scenario):
    # The limits are loose, because there are far fewer people here than in the benchmark.
    result = score(people, scenario, pulses=30)
    assert result.found_share > 0.92 and result.median_error_pct < 2
    assert result.covered_share > 0.85 and result.median_width_pct < 11
    assert result.stopped_or_refused_share < 0.1 or scenario.start_pct == 20
