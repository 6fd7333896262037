"""When was each sample taken, and can that be trusted right now?

Two lines are fitted against the sample count, one under the stamps and one under the arrival
times. The stamps give the precision and the arrivals check them:

    stamps    arrivals   meaning
    on line   on line    all is well
    jump      jump       samples were lost: learn the lines again
    jump      on line    the sender's clock stepped: learn them again, and undo the step
    on line   late       a backlog: wait for it to clear
    drift apart          the stamps only count samples: use the arrivals
"""

import math

from eegtrigd.compiled import Struct, kernel
from eegtrigd.engine.envelope import (
    Envelope,
    add_point,
    clear_envelope,
    forget_early_excess,
    jitter_limit_s,
    line_s,
    tolerance_s,
)
from eegtrigd.engine.holds import Hold

_STAMP_TOLERANCE_S = 0.00075
_ARRIVAL_TOLERANCE_S = 0.002
_LEAST_BINS = 4
_MOST_BINS = 12
# A lasting backlog with fresh stamps looks like lost samples until it clears, so give it time.
_BINS_AFTER_DOUBTFUL_GAP = 8
_EXACT_STAMPS_S = 1e-5
_MAX_NOISE_S = 0.008
_UNCONFIRMED_HOLD_S = 0.25
_UNCONFIRMED_RESTART_S = 0.75
_BACKLOG_S = 0.05  # beyond the usual jitter
_FOREIGN_CLOCK_S = 10.0  # stamps this old are on some other clock


class Clock(Struct):
    stamps: Envelope
    arrivals: Envelope
    samples: int
    arrived_s: float  # of the newest sample
    hold: int
    locked: bool
    ever_locked: bool
    learning_since_s: float
    stamp_shift_s: float  # added to stamps that are on another clock, or have stepped
    lag_s: float  # the shortest time from a shifted stamp to its arrival
    least_raw_lag_s: float  # the same without the shift, while learning
    stamps_off_since_s: float  # when they left their line; infinite while they are on it
    arrivals_off_since_s: float
    stamps_were_exact: bool
    old_index: int  # the arrival line as it was when the lock was lost
    old_arrival_s: float
    old_period_s: float
    gaps: int
    lost_s: float


@kernel
def start_clock(clock: Clock, period_s: float, now_s: float) -> None:
    """Begin on a new connection. The count of samples runs on."""
    clock.stamps.period_s = clock.arrivals.period_s = period_s
    clock.stamps.least_tolerance_s = _STAMP_TOLERANCE_S
    clock.arrivals.least_tolerance_s = _ARRIVAL_TOLERANCE_S
    clock.gaps += clock.samples > 0
    clock.locked = clock.ever_locked = False
    clock.arrived_s = clock.learning_since_s = now_s
    clock.hold = Hold.CLOCK
    _learn_again(clock)


@kernel
def sample_time_s(clock: Clock, index: int) -> float:
    """Return a sample's stamp as it should be, on this machine's clock."""
    by_stamps_s = line_s(clock.stamps, index) + clock.stamp_shift_s
    by_arrivals_s = line_s(clock.arrivals, index) - clock.lag_s
    agree = abs(by_arrivals_s - by_stamps_s) <= tolerance_s(clock.arrivals)
    return by_stamps_s if agree else by_arrivals_s


@kernel
def position_at(clock: Clock, time_s: float) -> float:
    """Return the sample number, with its fraction, that belongs to a time."""
    newest = clock.samples - 1
    period_s = clock.stamps.period_s * (1 + clock.stamps.drift)
    return newest + (time_s - sample_time_s(clock, newest)) / period_s


@kernel
def fresh_until_s(clock: Clock, max_age_s: float) -> float:
    """Return when the newest sample gets too old to act on: soon after the next chunk is due."""
    usual_s = max(0.03, 2.5 * clock.arrivals.excess_s + 0.01)
    return line_s(clock.arrivals, clock.samples - 1) + min(usual_s, max_age_s)


@kernel
def observe(clock: Clock, stamp_s: float, arrived_s: float) -> int:
    """Take in the next sample's times. Return a Hold if the signal's history is spoilt."""
    index = clock.samples
    clock.samples += 1
    clock.arrived_s = arrived_s
    if not math.isfinite(stamp_s):
        stamp_s = arrived_s
    if clock.locked:
        return _follow(clock, index, stamp_s, arrived_s)
    add_point(clock.stamps, index, stamp_s, arrived_s)
    add_point(clock.arrivals, index, arrived_s, arrived_s)
    clock.least_raw_lag_s = min(clock.least_raw_lag_s, arrived_s - stamp_s)
    return _try_to_lock(clock, index)


@kernel
def _follow(clock: Clock, index: int, stamp_s: float, arrived_s: float) -> int:
    stamps, arrivals = clock.stamps, clock.arrivals
    stamp_height_s = stamp_s - line_s(stamps, index)
    arrival_height_s = arrived_s - line_s(arrivals, index)
    stamp_limit_s, arrival_limit_s = jitter_limit_s(stamps), jitter_limit_s(arrivals)
    # No sample is taken before the line says, unless it also arrives before the line says.
    stamp_is_wrong = stamp_height_s < min(arrival_height_s, 0.0) - tolerance_s(stamps)
    stamp_confirms = stamp_height_s <= tolerance_s(stamps) and not stamp_is_wrong
    arrival_confirms = arrival_height_s <= tolerance_s(arrivals)
    clock.stamps_off_since_s = (
        math.inf if stamp_confirms else min(clock.stamps_off_since_s, arrived_s)
    )
    clock.arrivals_off_since_s = (
        math.inf if arrival_confirms else min(clock.arrivals_off_since_s, arrived_s)
    )
    unconfirmed_s = arrived_s - min(clock.stamps_off_since_s, clock.arrivals_off_since_s)
    late = stamp_height_s > stamp_limit_s or arrival_height_s > arrival_limit_s
    if late or unconfirmed_s > _UNCONFIRMED_HOLD_S:
        clock.hold = Hold.BACKLOG if stamp_confirms else Hold.LOST_SAMPLES
    else:
        clock.hold = Hold.NONE
    if unconfirmed_s > _UNCONFIRMED_RESTART_S or arrival_height_s < -arrival_limit_s:
        _lose_lock(clock, index)
        return clock.hold
    if stamp_height_s <= stamp_limit_s and not stamp_is_wrong:
        add_point(stamps, index, stamp_s, arrived_s)
    if arrival_height_s <= arrival_limit_s:
        add_point(arrivals, index, arrived_s, arrived_s)
    return clock.hold if arrival_height_s > arrival_limit_s + _BACKLOG_S else Hold.NONE.value


@kernel
def _lose_lock(clock: Clock, index: int) -> None:
    clock.locked = False
    if clock.hold == Hold.NONE:
        clock.hold = Hold.CLOCK
    clock.learning_since_s = clock.arrived_s
    clock.stamps_were_exact = clock.stamps.excess_s < _EXACT_STAMPS_S
    clock.old_index, clock.old_arrival_s = index, line_s(clock.arrivals, index)
    clock.old_period_s = clock.arrivals.period_s * (1 + clock.arrivals.drift)
    _learn_again(clock)


@kernel
def _learn_again(clock: Clock) -> None:
    clear_envelope(clock.stamps)
    clear_envelope(clock.arrivals)
    clock.least_raw_lag_s = math.inf
    clock.stamps_off_since_s = clock.arrivals_off_since_s = math.inf


@kernel
def _is_straight(envelope: Envelope) -> bool:
    allowed_s = 3 * envelope.noise_s + envelope.least_tolerance_s / 2
    return envelope.noise_s <= _MAX_NOISE_S and envelope.misfit_s <= allowed_s


@kernel
def _try_to_lock(clock: Clock, index: int) -> int:
    stamps, arrivals = clock.stamps, clock.arrivals
    # The rougher the floor, the more of it is needed: four more bins for each millisecond.
    rough_s = max(max(stamps.noise_s, stamps.misfit_s), max(arrivals.noise_s, arrivals.misfit_s))
    needed = min(_LEAST_BINS + 4000 * rough_s, _MOST_BINS * 1.0)
    if clock.ever_locked and not clock.stamps_were_exact:
        needed = max(needed, _BINS_AFTER_DOUBTFUL_GAP * 1.0)
    if stamps.bins + 0.5 < needed:
        return Hold.NONE.value
    if _is_straight(stamps) and _is_straight(arrivals) and _adopt_lag(clock, index):
        clock.locked = clock.ever_locked = True
        forget_early_excess(stamps)
        forget_early_excess(arrivals)
        return Hold.NONE.value
    _learn_again(clock)
    return clock.hold


@kernel
def _adopt_lag(clock: Clock, index: int) -> bool:
    """Tie the new stamp line to this machine's clock. Return False while a backlog lasts."""
    raw_lag_s, slack_s = clock.least_raw_lag_s, tolerance_s(clock.arrivals)
    if not clock.ever_locked:
        foreign = not -_ARRIVAL_TOLERANCE_S < raw_lag_s < _FOREIGN_CLOCK_S
        clock.stamp_shift_s = raw_lag_s if foreign else 0.0
        clock.lag_s = raw_lag_s - clock.stamp_shift_s
        return True
    expected_s = clock.old_arrival_s + (index - clock.old_index) * clock.old_period_s
    jump_s = line_s(clock.arrivals, index) - expected_s
    jumped = abs(jump_s) > slack_s + 0.001 * (clock.arrived_s - clock.learning_since_s)
    growth_s = raw_lag_s - clock.stamp_shift_s - clock.lag_s
    if jumped and growth_s > slack_s:
        clock.hold = Hold.BACKLOG
        return False
    if jumped and clock.lag_s + growth_s > -_ARRIVAL_TOLERANCE_S:
        clock.lag_s += growth_s
    elif abs(growth_s) > _STAMP_TOLERANCE_S + 5 * clock.arrivals.noise_s:
        clock.stamp_shift_s += growth_s
    clock.gaps += 1
    clock.lost_s += max(jump_s, 0.0)
    return True


def is_on_another_clock(clock: Clock) -> bool:
    """Are the stamps so far from this machine's time that only the arrivals place the samples?"""
    return bool(clock.ever_locked and abs(clock.stamp_shift_s) > 1)
