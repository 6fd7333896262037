"""No block fires far above the dose meant for the person without a warning, on any day.

For a long run: EEGTRIGD_DAYS=100000 pytest tests/session/test_safety_property.py
"""

import os
from collections import Counter

import pytest

from tests.session.design_days import DesignDay
from tests.session.lab_days import Day

DAYS, DAYS_AT_ONCE = int(os.environ.get("EEGTRIGD_DAYS", 125)), 125  # `make days` asks for more
DESIGN_DAYS_AT_ONCE = 25


def play(kind_of_day, first, days):
    """Return what happened on the days with these seeds, on none of which a check may fail."""
    counts, failures = Counter(), []
    for seed in range(first, first + days):
        try:
            counts += kind_of_day(seed).play()
        except Exception as failure:
            failures.append(f"day {seed}: {failure!r}")
    assert failures == []
    return counts


@pytest.mark.parametrize("first", range(0, DAYS, DAYS_AT_ONCE))
def test_no_wrong_dose_on_days_that_go_wrong(first):
    counts = play(Day, first, DAYS_AT_ONCE)
    # A session that never fired, or a lab in which nothing went wrong, would pass too.
    assert counts["finished"] > 0.9 * DAYS_AT_ONCE and counts["main"] > 2 * DAYS_AT_ONCE
    assert min(counts[what] for what in ("curve", "cued", "trains", "withheld", "crashes")) > 5
    assert min(counts["search"], counts["by hand"]) > 5
    assert counts["high, after a warning"]


@pytest.mark.parametrize("first", range(0, DAYS, DAYS_AT_ONCE))
def test_gates_set_times_and_rhythms_hold_on_such_days_and_each_replays_exactly(first):
    counts = play(DesignDay, first, DESIGN_DAYS_AT_ONCE)
    assert counts["replayed"] >= counts["triggers"] > 20 * DESIGN_DAYS_AT_ONCE
    assert min(counts[what] for what in ("two", "on time", "too early", "waited")) > 15
    assert counts["on a new model"] and counts["crashes"]
