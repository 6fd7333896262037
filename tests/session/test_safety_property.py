"""No block fires far above the dose meant for the person without a warning, on any day."""

import pytest

from tests.session.lab_days import check_days

DAYS, PARTS = 2000, 8


@pytest.mark.parametrize("part", range(PARTS))
def test_no_wrong_dose_on_days_that_go_wrong(part):
    counts, failures = check_days(range(part, DAYS, PARTS))
    assert failures == []
    # A session that never fired, or a lab in which nothing went wrong, would pass too.
    days = DAYS // PARTS
    assert counts["finished"] > 0.9 * days and counts["main"] > 2 * days
    assert min(counts[what] for what in ("curve", "cued", "trains", "withheld", "crashes")) > 20
    assert counts["high, after a warning"]
