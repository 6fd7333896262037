"""No block fires far above the dose meant for the person without a warning, on any day."""

import os

import pytest

from tests.session.lab_days import check_days

DAYS, DAYS_AT_ONCE = int(os.environ.get("EEGTRIGD_DAYS", 125)), 125  # `make days` asks for more


@pytest.mark.parametrize("first", range(0, DAYS, DAYS_AT_ONCE))
def test_no_wrong_dose_on_days_that_go_wrong(first):
    counts, failures = check_days(range(first, first + DAYS_AT_ONCE))
    assert failures == []
    # A session that never fired, or a lab in which nothing went wrong, would pass too.
    assert counts["finished"] > 0.9 * DAYS_AT_ONCE and counts["main"] > 2 * DAYS_AT_ONCE
    assert min(counts[what] for what in ("curve", "cued", "trains", "withheld", "crashes")) > 5
    assert min(counts["search"], counts["by hand"]) > 5
    assert counts["high, after a warning"]
