"""The clock model says when each sample was taken, and whether that can be trusted right now.

Two lines are fitted against the sample count, one under the stamps and one under the arrival
times. The stamps give the precision and the arrivals check them:

    stamps    arrivals   meaning
    on line   on line    all is well
    jump      jump       samples were lost: learn the lines again, at the same rate
    jump      on line    the sender's clock stepped: learn them again, and undo the step
    on line   late       a backlog: wait for it to clear
    nominal   drifting   the stamps only count samples: use the arrivals
    erratic   on line    the stamps are useless: use the arrivals

`observe` takes each sample. While the lines are being learned it calls `try_to_lock`. Once the
clock is locked, it checks the sample against the lines.
"""

import math

from eegtrigd.compiled.kernels import Struct, kernel
from eegtrigd.engine.clock.envelope import (
    Envelope,
    add_point,
    clear_envelope,
    dip_s,
    drift_uncertainty,
    forget_early_excess,
    is_straight,
    jitter_limit_s,
    line_s,
    tolerance_s,
)
from eegtrigd.engine.holds import Hold

EXACT_S = 1e-6  # stamps this regular were computed, not read off a clock
_EXACT_DRIFT = 1e-7  # stamps that drift less than this run at exactly the nominal rate

_STAMP_TOLERANCE_S = 0.00075
_ARRIVAL_TOLERANCE_S = 0.002
_LEAST_BINS = 4  # of the envelope, before the clock can lock
_MOST_BINS = 10
# A lasting backlog with fresh stamps looks like lost samples until it clears, so give it time.
_BINS_AFTER_DOUBTFUL_GAP = 8
_MAX_INCOHERENT_ATTEMPTS = 2  # after this many, the stamps are ignored
_MAX_RATE_ERROR = 0.003  # beyond this, a draining backlog is likelier than a crystal's error
_MAX_DRIFT_CHANGE = 0.0003  # from one lock to the next
_FOREIGN_CLOCK_S = 10.0  # stamps this old are on some other clock

_SMALL_LOSS_S = 0.005  # a loss this short may hide in the jitter until the line goes unconfirmed
_UNCONFIRMED_HOLD_S = 0.25  # if no point confirms a line for this long, pulses are held
_UNCONFIRMED_RESTART_S = 0.75  # after this long, the lines are learned again


class PreviousLines(Struct):
    """The two lines as they were when the lock was lost."""

    index: int  # the sample at which the lock was lost
    arrival_s: float  # the arrival line at that sample
    drift: float  # of the arrival line
    stamp_s: float  # the stamp line at that sample
    stamp_drift: float
    drift_uncertainty: float  # of the stamp line
    dip_s: float  # how far the stamp line lay below its usual floor
    stamps_were_exact: bool


class Clock(Struct):
    """The model of one stream's timing: its two lines, and how far they can be trusted."""

    stamps: Envelope
    arrivals: Envelope
    samples: int  # how many have been observed
    arrived_s: float  # of the newest sample
    stamp_s: float  # of the newest sample
    chunk_s: float  # the last chunk's length: how long the stamps kept exactly the nominal spacing
    chunk_start: int  # the first sample of the current chunk
    hold: int  # a Hold: what is wrong with the timing right now
    locked: bool  # both lines have been learned, and the samples still follow them
    ever_locked: bool  # on this connection
    learning_since_s: float
    # Attempts to lock in which the arrivals were straight but the stamps disagreed.
    incoherent_attempts: int
    ignores_stamps: bool
    stamp_shift_s: float  # added to stamps that are on another clock, or have stepped
    lag_s: float  # the shortest time from a shifted stamp to its arrival
    least_raw_lag_s: float  # the same without the shift, in this attempt to lock
    stamps_off_since_s: float  # when the stamps left their line; infinite while they are on it
    arrivals_off_since_s: float
    previous: PreviousLines
    gaps: int  # how often the stamp line has jumped, or the stream was connected again
    # The total time that was taken for lost samples, though a lasting delay would look the same.
    unexplained_s: float


@kernel
def _stamps_only_count(clock: Clock) -> bool:
    """Return whether the sender computes its stamps from the sample count and the nominal rate."""
    return clock.stamps.excess_s < EXACT_S and abs(clock.stamps.drift) < _EXACT_DRIFT


@kernel
def sample_time_s(clock: Clock, index: int) -> float:
    """Return when a sample was taken, on this machine's clock and without its stamp's jitter."""
    by_stamps_s = line_s(clock.stamps, index) + clock.stamp_shift_s
    by_arrivals_s = line_s(clock.arrivals, index) - clock.lag_s
    slack_s = clock.arrivals.least_tolerance_s + clock.arrivals.noise_s
    lines_differ = abs(by_arrivals_s - by_stamps_s) > slack_s
    return by_arrivals_s if lines_differ and _stamps_only_count(clock) else by_stamps_s


@kernel
def position_at(clock: Clock, time_s: float) -> float:
    """Return the sample number, with its fraction, that belongs to a time."""
    newest = clock.samples - 1
    period_s = clock.stamps.period_s * (1 + clock.stamps.drift)
    return newest + (time_s - sample_time_s(clock, newest)) / period_s


@kernel
def fresh_until_s(clock: Clock, max_age_s: float) -> float:
    """Return when the newest sample gets too old to act on: soon after the next chunk is due."""
    # The next chunk is overdue after 2.5 times the mean jitter plus 10 ms, and at least 30 ms.
    newest, usual_s = clock.samples - 1, max(0.03, 2.5 * clock.arrivals.excess_s + 0.01)
    return min(line_s(clock.arrivals, newest) + usual_s, sample_time_s(clock, newest) + max_age_s)


def is_on_another_clock(clock: Clock) -> bool:
    """Return whether the stamps are so far off, or so erratic, that the arrivals set the times."""
    return bool(clock.ever_locked and (clock.ignores_stamps or abs(clock.stamp_shift_s) > 1))


@kernel
def start_clock(clock: Clock, period_s: float, now_s: float, polled_s: float = 0.0) -> None:
    """Reset the clock for a new connection.

    `polled_s` is the time between reads of a stream that the loop polls and does not wait for. It
    widens the tolerance of the arrivals.
    """
    clock.stamps.period_s = clock.arrivals.period_s = period_s
    clock.stamps.least_tolerance_s = _STAMP_TOLERANCE_S
    clock.arrivals.least_tolerance_s = _ARRIVAL_TOLERANCE_S + polled_s
    clock.gaps += clock.samples > 0
    clock.locked = clock.ever_locked = clock.ignores_stamps = False
    clock.incoherent_attempts = 0
    clock.arrived_s = clock.learning_since_s = now_s
    clock.stamp_shift_s, clock.lag_s = 0.0, math.inf
    clock.hold = Hold.CLOCK
    _clear_lines(clock)


@kernel
def lose_lock(clock: Clock, index: int) -> None:
    """Store the lines as they are at sample `index`, and start to learn new ones."""
    clock.locked = False
    if clock.hold == Hold.NONE:
        clock.hold = Hold.CLOCK
    clock.learning_since_s = clock.arrived_s
    previous, arrival_s = clock.previous, line_s(clock.arrivals, index)
    previous.index, previous.arrival_s, previous.drift = index, arrival_s, clock.arrivals.drift
    previous.stamp_s, previous.stamp_drift = line_s(clock.stamps, index), clock.stamps.drift
    previous.dip_s = dip_s(clock.stamps)
    previous.drift_uncertainty = drift_uncertainty(clock.stamps)
    previous.stamps_were_exact = clock.stamps.excess_s < 10 * EXACT_S
    # Stamps that only count may have drifted off, and the next line must go on from here.
    clock.stamp_shift_s = sample_time_s(clock, index) - previous.stamp_s
    _clear_lines(clock)


@kernel
def _clear_lines(clock: Clock) -> None:
    clear_envelope(clock.stamps)
    clear_envelope(clock.arrivals)
    clock.least_raw_lag_s = math.inf
    clock.stamps_off_since_s = clock.arrivals_off_since_s = math.inf


@kernel
def try_to_lock(clock: Clock, index: int) -> int:
    """Lock the clock if the lines have enough bins and are credible, or else start them again.

    Return the clock's Hold if an attempt has just failed, and otherwise Hold.NONE.
    """
    stamps, arrivals = clock.stamps, clock.arrivals
    # The rougher the floor, the more bins are needed: four more for each millisecond.
    rough_s = max(max(stamps.noise_s, stamps.misfit_s), max(arrivals.noise_s, arrivals.misfit_s))
    needed = min(_LEAST_BINS + 4000 * rough_s, _MOST_BINS * 1.0)
    if clock.ever_locked and not clock.previous.stamps_were_exact:
        needed = max(needed, _BINS_AFTER_DOUBTFUL_GAP * 1.0)
    if arrivals.bins + 0.5 < needed:
        return Hold.NONE.value
    # If the stamps stray, or have just stepped, the two lines are not the shortest lag apart.
    apart_s = line_s(arrivals, index) - clock.least_raw_lag_s - line_s(stamps, index)
    coherent = stamps.bins >= arrivals.bins - 1 and is_straight(stamps)
    coherent = coherent and abs(apart_s) <= tolerance_s(arrivals)
    is_credible = coherent and is_straight(arrivals) and _rate_is_credible(clock)
    if is_credible and (
        _join_previous_line(clock, index) if clock.ever_locked else _anchor_first_line(clock)
    ):
        clock.locked = clock.ever_locked = True
        clock.incoherent_attempts = 0
        forget_early_excess(stamps)
        forget_early_excess(arrivals)
        return Hold.NONE.value
    if not clock.ever_locked:
        clock.lag_s = min(clock.lag_s, clock.least_raw_lag_s)
    clock.incoherent_attempts += is_straight(arrivals) and not coherent
    if clock.incoherent_attempts == _MAX_INCOHERENT_ATTEMPTS and not clock.ignores_stamps:
        clock.ignores_stamps, clock.learning_since_s = True, clock.arrived_s
        clock.stamp_shift_s, clock.previous.stamp_drift = 0.0, clock.previous.drift
        clock.lag_s = clock.lag_s if clock.ever_locked else 0.0
    _clear_lines(clock)
    return clock.hold


@kernel
def _rate_is_credible(clock: Clock) -> bool:
    """Return whether the fitted sample rate is near the nominal rate and the previous lock's.

    A crystal keeps its rate, so a slope that has changed means a delay that grows or shrinks.
    """
    if abs(clock.arrivals.drift) > _MAX_RATE_ERROR + drift_uncertainty(clock.arrivals):
        return False
    allowed = _MAX_DRIFT_CHANGE + clock.previous.drift_uncertainty + drift_uncertainty(clock.stamps)
    return not clock.ever_locked or abs(clock.stamps.drift - clock.previous.stamp_drift) <= allowed


@kernel
def _anchor_first_line(clock: Clock) -> bool:
    """Tie the first stamp line to this machine's clock. Return False if the lag has grown."""
    raw_lag_s = clock.least_raw_lag_s
    if raw_lag_s > clock.lag_s + tolerance_s(clock.arrivals):
        return False
    clock.stamp_shift_s = 0.0 if 0 <= raw_lag_s < _FOREIGN_CLOCK_S else raw_lag_s
    clock.lag_s = raw_lag_s - clock.stamp_shift_s
    return True


@kernel
def _join_previous_line(clock: Clock, index: int) -> bool:
    """Tie a new stamp line to the previous one. Return False while a backlog lasts."""
    previous, slack_s = clock.previous, tolerance_s(clock.arrivals)
    since_s = (index - previous.index) * clock.stamps.period_s
    jump_s = line_s(clock.arrivals, index) - previous.arrival_s - since_s * (1 + previous.drift)
    step_s = line_s(clock.stamps, index) - previous.stamp_s - since_s * (1 + previous.stamp_drift)
    # Unless the stamps moved alone, the change came from the transport, not the sender's clock.
    jumped = abs(jump_s) > slack_s + 0.001 * since_s or abs(step_s) <= tolerance_s(clock.stamps)
    lag_s = clock.least_raw_lag_s - clock.stamp_shift_s
    growth_s = lag_s - clock.lag_s
    if jumped and growth_s > slack_s:
        clock.hold = Hold.BACKLOG
        return False
    if jumped and lag_s > -_ARRIVAL_TOLERANCE_S:
        clock.lag_s = lag_s
    elif abs(growth_s) > _STAMP_TOLERANCE_S + 5 * clock.arrivals.noise_s:
        clock.stamp_shift_s += growth_s
    # A line that only returns from a dip, as with sawtooth stamps, has lost nothing.
    clock.gaps += max(-step_s, step_s - previous.dip_s) > tolerance_s(clock.stamps)
    if jump_s > slack_s + previous.dip_s and not previous.stamps_were_exact:
        clock.unexplained_s += jump_s
    return True


@kernel
def observe(clock: Clock, stamp_s: float, arrived_s: float) -> int:
    """Take in the next sample's stamp and arrival time.

    Return a Hold if the lock was just lost or an attempt to lock failed, since the samples so far
    may then have a gap. Otherwise return Hold.NONE.
    """
    index, period_s = clock.samples, clock.stamps.period_s
    if clock.ignores_stamps or not math.isfinite(stamp_s):
        stamp_s = arrived_s - (clock.lag_s + clock.stamp_shift_s if clock.ever_locked else 0.0)
    if abs(stamp_s - clock.stamp_s - period_s) > EXACT_S:
        clock.chunk_s, clock.chunk_start = (index - clock.chunk_start) * period_s, index
    clock.samples, clock.stamp_s, clock.arrived_s = index + 1, stamp_s, arrived_s
    if clock.locked:
        _check_against_lines(clock, index, stamp_s, arrived_s)
        return Hold.NONE.value if clock.locked else clock.hold
    add_point(clock.arrivals, index, arrived_s, arrived_s)
    clock.least_raw_lag_s = min(clock.least_raw_lag_s, arrived_s - stamp_s)
    if clock.stamps.points == 0 or not _is_too_early(clock, index, stamp_s):
        add_point(clock.stamps, index, stamp_s, arrived_s)
    return try_to_lock(clock, index)


@kernel
def _is_too_early(clock: Clock, index: int, stamp_s: float) -> bool:
    """Return whether a stamp is earlier than both lines allow, and so must be wrong.

    A stamp may truly lie below its own line only if the arrivals are that early too.
    """
    by_arrivals_s = line_s(clock.arrivals, index) - clock.least_raw_lag_s
    return stamp_s < min(
        line_s(clock.stamps, index) - tolerance_s(clock.stamps),
        by_arrivals_s - clock.arrivals.least_tolerance_s,
    )


@kernel
def _check_against_lines(clock: Clock, index: int, stamp_s: float, arrived_s: float) -> None:
    """Set a locked clock's Hold from a sample, and refine the lines or give up the lock."""
    stamps, arrivals = clock.stamps, clock.arrivals
    stamp_height_s = stamp_s - line_s(stamps, index)
    arrival_height_s = arrived_s - line_s(arrivals, index)
    stamp_limit_s, arrival_limit_s = jitter_limit_s(stamps), jitter_limit_s(arrivals)
    if arrival_height_s <= arrival_limit_s:
        add_point(arrivals, index, arrived_s, arrived_s)
    stamp_is_wrong = _is_too_early(clock, index, stamp_s)
    stamp_confirms = stamp_height_s <= tolerance_s(stamps) and not stamp_is_wrong
    arrival_confirms = arrival_height_s <= tolerance_s(arrivals)
    clock.stamps_off_since_s = (
        math.inf if stamp_confirms else min(clock.stamps_off_since_s, arrived_s)
    )
    clock.arrivals_off_since_s = (
        math.inf if arrival_confirms else min(clock.arrivals_off_since_s, arrived_s)
    )
    unconfirmed_s = arrived_s - min(clock.stamps_off_since_s, clock.arrivals_off_since_s)
    # Only a stamp that is less than a chunk late shows that no chunk is missing.
    unbroken_s = min(stamp_limit_s, max(0.8 * clock.chunk_s, _SMALL_LOSS_S))
    late = stamp_height_s > unbroken_s or arrival_height_s > arrival_limit_s
    if late or unconfirmed_s > _UNCONFIRMED_HOLD_S:
        clock.hold = Hold.BACKLOG if stamp_confirms else Hold.LOST_SAMPLES
    else:
        clock.hold = Hold.NONE
    apart_s = line_s(arrivals, index) - clock.lag_s - sample_time_s(clock, index)
    moved_s = max(abs(apart_s) - tolerance_s(stamps), arrivals.sunk_s)
    if unconfirmed_s > _UNCONFIRMED_RESTART_S or moved_s > tolerance_s(arrivals):
        lose_lock(clock, index)
    elif stamp_height_s <= stamp_limit_s and not stamp_is_wrong:
        add_point(stamps, index, stamp_s, arrived_s)
