"""Decides where to look for a pulse's artefact, given the other pulses around it.

A "write" is the moment at which a trigger was written to the box. The search serves the EEG and a
trigger channel alike: "artefact" here also stands for a pulse on the trigger channel.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

SEARCH_S = 0.2  # how long after its write an artefact is sought
QUIET_S = 0.1  # the stretch before a write that shows what the signal is like without a pulse
BEFORE_S = 0.35  # data from this far before the write hold the quiet stretch of a short train too
AFTER_S = 0.35  # data that reach this far past the write always give the final answer
_JITTER_S = 0.002  # how far the times of writes and of samples may be off


class Evidence(NamedTuple):
    """The result of a search: the artefact was found, is absent, or neither is known."""

    delay_s: float  # from the write to the artefact's start; NaN if nothing was found
    size_uv: float  # the artefact's size; if it is absent, the least that would have been found
    absent: bool  # the whole search window was there, was intact, and shows nothing

    @property
    def found(self) -> bool:
        return not math.isnan(self.delay_s)


UNKNOWN = Evidence(math.nan, math.nan, absent=False)


class SearchWindow(NamedTuple):
    """The rows that one search covers. Positions are fractional rows of the data."""

    write_at: float
    start: float
    stop: float
    quiet_until: float  # the end of the quiet stretch
    crowded: bool  # other pulses may have left their artefacts in the quiet stretch
    is_later_in_train: bool  # the pulse is in a train, and not its first

    def quiet_rows(self, rate_hz: float) -> slice:
        stop = max(math.floor(self.quiet_until), 0)
        return slice(max(stop - round(QUIET_S * rate_hz), 0), stop)

    def found(self, row: float, rate_hz: float, size_uv: float) -> Evidence:
        """Return the evidence of an artefact that begins at that row."""
        return Evidence(float((row - self.write_at) / rate_hz), float(size_uv), absent=False)


def search(
    scan: Callable[[SearchWindow], Evidence],
    rate_hz: float,
    write_at: float,
    other_writes: Iterable[float],
    expected_delay_s: float | None,
) -> Evidence:
    """Find the artefact that belongs to this write. `scan` finds the first one in a window.

    Writes whose search windows overlap count as a train. The first pulse's delay, or else
    `expected_delay_s`, then tells where each later pulse's artefact is due.
    """
    if not math.isfinite(write_at):
        return UNKNOWN
    writes = sorted({write_at, *(at for at in other_writes if math.isfinite(at))})
    jitter = max(_JITTER_S * rate_hz, 2)
    reach = SEARCH_S * rate_hz + jitter
    own = head = writes.index(write_at)  # `head` goes back to the train's first write
    while head and writes[head] - writes[head - 1] < reach:
        head -= 1
    # The first pulse of a train is the only one whose artefact cannot be an earlier pulse's.
    head_in_data = writes[head] - jitter >= QUIET_S * rate_hz / 2
    quiet_until = (writes[head] if head_in_data else write_at) - jitter
    crowded = any(0 < quiet_until - at < reach + QUIET_S * rate_hz for at in writes)

    def scan_between(at: float, start: float, stop: float) -> Evidence:
        """Scan from `start` to `stop` rows after the write at `at`, within its search window."""
        start, stop = at + max(start, -jitter), at + min(stop, reach)
        is_later_in_train = at > writes[head]
        return scan(SearchWindow(at, start, stop, quiet_until, crowded, is_later_in_train))

    def first_of_train() -> Evidence:
        evidence = scan_between(writes[head], -jitter, reach)
        if expected_delay_s is None or not evidence.found:
            return evidence
        # If the first pulse gave no stimulus, this artefact is a later pulse's.
        implied_write = writes[head] + (evidence.delay_s - expected_delay_s) * rate_hz
        nearest = min(writes[head:], key=lambda at: abs(at - implied_write))
        if nearest > writes[head] and abs(nearest - implied_write) < jitter:
            return UNKNOWN
        return evidence

    if own == head:
        return first_of_train()
    first = first_of_train() if head_in_data else UNKNOWN
    delay_s = first.delay_s if first.found else expected_delay_s
    if delay_s is None:  # an artefact could be any pulse's, so only its absence tells anything
        whole = scan_between(write_at, -jitter, reach)
        return whole if whole.absent else UNKNOWN
    # Look close to where the artefact is due, and then up to halfway to the neighbours' artefacts.
    due = delay_s * rate_hz
    early = (write_at - writes[own - 1]) / 2
    late = min(early, (writes[own + 1] - write_at) / 2) if own + 1 < len(writes) else early
    near = scan_between(write_at, due - min(early, jitter), due + min(late, jitter))
    if near.found and (first.found or min(early, late) <= jitter):
        return near
    wide = scan_between(write_at, due - early, due + late)
    # An artefact away from the delay just measured may as well be an earlier pulse's recharge.
    return UNKNOWN if wide.found and first.found else wide
