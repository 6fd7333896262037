import math

import pytest

from eegtrigd.outcome.delay_tracking import DelayTracker


def after(*delays_ms):
    tracker = DelayTracker()
    for delay_ms in delays_ms:
        tracker.add(delay_ms / 1000)
    return tracker


def test_it_follows_only_delays_that_agree():
    assert after(math.nan).median_s is None
    assert after(17, math.nan).count == 1
    assert after(17, 17).followed_s is None
    assert after(10, 50, 90, 130, 170).followed_s is None
    assert after(150, 17, 17.4, 16.6).followed_s == pytest.approx(0.017)


def test_an_outlier_does_not_move_it_but_a_step_does():
    assert after(*[17] * 20, 120).followed_s == 0.017
    for count in range(1, 10):
        assert after(*[17] * 20, *[40] * count).followed_s == (0.04 if count >= 5 else 0.017)


def test_it_stays_within_what_delay_ms_allows():
    assert after(-1, -1, -1).followed_s == 0
    assert after(202, 202, 202).followed_s == 0.2


def test_the_warning_gives_the_value_and_the_cost():
    tracker = after(17, 17, 17)
    assert "43 degrees late. Set delay_ms to 17.0" in tracker.warning(5, 1000, 10)
    assert "14 degrees early" in tracker.warning(21, 1000, 10)
    assert "12.0 ms late" in tracker.warning(5, 1000, math.nan)
    assert tracker.warning(14.5, 1000, 10) is None
    assert tracker.warning(10, 250, 10) is None
    assert after(90).warning(5, 1000, 10) is None


def test_with_no_delay_in_the_config_the_first_measured_one_is_trusted():
    tracker = after(52, 52, 52)
    assert (tracker.to_follow_ms(0, 10), tracker.to_follow_ms(2, 10)) == (52, None)
    for _ in range(9):
        tracker.add(0.102)
    assert tracker.to_follow_ms(0, 10) is None
