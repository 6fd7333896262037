"""Where to look for a pulse's trace in the signal, given the other pulses around it."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

SEARCH_S = 0.2
QUIET_S = 0.1  # the stretch before a write that shows what the signal is like without a pulse
BEFORE_S = 0.35  # with room for that stretch before the first pulse of a short train
AFTER_S = 0.35  # data that reach this far past the write always give the final answer
_JITTER_S = 0.002  # of writes and stamps


class Evidence(NamedTuple):
    delay_s: float  # NaN if nothing was found
    size_uv: float  # of what was found; if absent, the least that would have been found
    absent: bool  # the whole search window was there, sound, and shows nothing

    @property
    def found(self) -> bool:
        return not math.isnan(self.delay_s)


UNKNOWN = Evidence(math.nan, math.nan, absent=False)


class SearchWindow(NamedTuple):
    """One search, in fractional rows."""

    write_at: float
    start: float
    stop: float
    quiet_until: float
    crowded: bool  # other pulses may have left their traces in the quiet stretch
    follows: bool  # it is for a later pulse of a train

    def quiet_rows(self, rate_hz: float) -> slice:
        stop = max(math.floor(self.quiet_until), 0)
        return slice(max(stop - round(QUIET_S * rate_hz), 0), stop)

    def found(self, row: float, rate_hz: float, size_uv: float) -> Evidence:
        return Evidence(float((row - self.write_at) / rate_hz), float(size_uv), absent=False)


def search(
    scan: Callable[[SearchWindow], Evidence],
    rate_hz: float,
    write_at: float,
    other_writes: Iterable[float],
    expected_delay_s: float | None,
) -> Evidence:
    """Have `scan`, which finds the first trace in a window, look for this write's own."""
    if not math.isfinite(write_at):
        return UNKNOWN
    writes = sorted({write_at, *(at for at in other_writes if math.isfinite(at))})
    jitter = max(_JITTER_S * rate_hz, 2)
    reach = SEARCH_S * rate_hz + jitter
    own = head = writes.index(write_at)
    while head and writes[head] - writes[head - 1] < reach:
        head -= 1
    # The first pulse of a train is the only one whose trace cannot be an earlier pulse's.
    head_visible = writes[head] - jitter >= QUIET_S * rate_hz / 2
    quiet_until = (writes[head] if head_visible else write_at) - jitter
    crowded = any(0 < quiet_until - at < reach + QUIET_S * rate_hz for at in writes)

    def between(at: float, start: float, stop: float) -> Evidence:
        start, stop = at + max(start, -jitter), at + min(stop, reach)
        return scan(SearchWindow(at, start, stop, quiet_until, crowded, follows=at > writes[head]))

    def first_of_train() -> Evidence:
        evidence = between(writes[head], -jitter, reach)
        if expected_delay_s is None or not evidence.found:
            return evidence
        # If it gave no stimulus, this is the trace of a later pulse.
        implied_write = writes[head] + (evidence.delay_s - expected_delay_s) * rate_hz
        nearest = min(writes[head:], key=lambda at: abs(at - implied_write))
        if nearest > writes[head] and abs(nearest - implied_write) < jitter:
            return UNKNOWN
        return evidence

    if own == head:
        return first_of_train()
    first = first_of_train() if head_visible else UNKNOWN
    delay_s = first.delay_s if first.found else expected_delay_s
    if delay_s is None:
        whole = between(write_at, -jitter, reach)
        return whole if whole.absent else UNKNOWN
    due = delay_s * rate_hz
    early = (write_at - writes[own - 1]) / 2
    late = min(early, (writes[own + 1] - write_at) / 2) if own + 1 < len(writes) else early
    near = between(write_at, due - min(early, jitter), due + min(late, jitter))
    if near.found and (first.found or min(early, late) <= jitter):
        return near
    wide = between(write_at, due - early, due + late)
    # Away from a delay just measured, it may as well be an earlier pulse's recharge artefact.
    return UNKNOWN if wide.found and first.found else wide
