"""How a stream is delivered, as the engine's own clock model sees it."""

from collections.abc import Iterator

import numpy as np

from eegtrigd.compiled.kernels import Floats, kernel
from eegtrigd.config.protection import Safety
from eegtrigd.engine.clock.envelope import line_s
from eegtrigd.engine.clock.following import observe
from eegtrigd.engine.clock.learning import start_clock
from eegtrigd.engine.clock.model import Clock, is_on_another_clock
from eegtrigd.engine.holds import Hold
from eegtrigd.errors import EegtrigdError
from eegtrigd.rig.check.finding import Finding, failure, judged
from eegtrigd.sources.listening import Capture

_LONGEST_GOOD_CHUNK_MS = 30
_GOOD_JITTER_MS = 10
_GOOD_RATE_ERROR = 0.002
_LESS_LOAD = "Use a wired network, and take other work off both machines."


def check_timing(heard: Capture, safety: Safety) -> Iterator[Finding]:
    ends = _chunk_ends(heard.arrivals_s, heard.rate_hz)
    chunk = np.median(np.diff(ends, prepend=-1))
    chunk_ms = 1000 * chunk / heard.rate_hz
    yield judged(
        "chunks",
        f"{chunk:.0f} samples, or {chunk_ms:.1f} ms",
        chunk_ms <= min(_LONGEST_GOOD_CHUNK_MS, safety.max_sample_age_ms),
        "Long chunks mean long forecasts, and no pulse rests on a sample older than "
        "safety.max_sample_age_ms. Lower the chunk size in the amplifier's program.",
    )
    clock, late_s = Clock.new(), np.full(len(heard.stamps_s), np.nan)
    start_clock(clock, 1 / heard.rate_hz, heard.arrivals_s[0])
    _follow(clock, heard.stamps_s, heard.arrivals_s, late_s)
    if not np.isfinite(late_s[ends]).any():
        yield failure("clock", _why_never_trusted(heard, ends))
        return
    error = 1 / (1 + clock.arrivals.drift) - 1
    yield judged(
        "rate",
        f"{heard.rate_hz * (1 + error):.2f} Hz measured, {heard.rate_hz:g} Hz stated",
        abs(error) < _GOOD_RATE_ERROR,
        "Beyond 0.3 % the daemon will not fire. Correct the rate in the amplifier's program.",
    )
    median_ms, high_ms = 1000 * np.nanpercentile(np.maximum(late_s[ends], 0), [50, 99])
    text = f"chunks are {median_ms:.1f} ms late at the median, {high_ms:.1f} ms at p99"
    yield judged("jitter", text, high_ms < _GOOD_JITTER_MS, _LESS_LOAD)
    gaps = clock.gaps + (not clock.locked)
    losses = [f"{gaps}, where samples were lost or stamps jumped"] if gaps else []
    losses += [f"{heard.lost_samples} samples never arrived"] if heard.lost_samples else []
    yield judged(
        "gaps",
        "; ".join(losses) or "none",
        not losses,
        f"Each holds pulses for a second or more. {_LESS_LOAD}",
    )
    if is_on_another_clock(clock):
        remedy = "Arrival times are used instead, so delay_ms must include the transport."
        yield Finding("stamps", "they are erratic, or not on LSL's clock", remedy)
    else:
        yield Finding("stamps", f"samples arrive {1000 * clock.lag_s:.1f} ms after them, at best")


def _chunk_ends(arrivals_s: Floats, rate_hz: float) -> list[int]:
    """Return each chunk's last sample. One chunk may take several pulls, in quick succession."""
    pull_ends = [*np.flatnonzero(np.diff(arrivals_s)).tolist(), len(arrivals_s) - 1]
    ends, first = pull_ends[:1], 0
    for end in pull_ends[1:]:
        if arrivals_s[end] - arrivals_s[first] < 0.3 * (end + 1 - first) / rate_hz:
            ends[-1] = end
        else:
            first = ends[-1] + 1
            ends.append(end)
    return ends


def _why_never_trusted(heard: Capture, ends: list[int]) -> EegtrigdError:
    span_s = heard.arrivals_s[ends[-1]] - heard.arrivals_s[ends[0]]
    measured_hz = (ends[-1] - ends[0]) / span_s if span_s else 0
    return EegtrigdError(
        f"The stream's timing cannot be followed, so no pulse would fire: {measured_hz:.1f} "
        f"samples a second arrive, for a stated {heard.rate_hz:g}. If these differ by over 0.3 %, "
        f"correct the rate in the amplifier's program. If not, they come unevenly. {_LESS_LOAD}"
    )


@kernel
def _follow(clock: Clock, stamps_s: Floats, arrivals_s: Floats, late_s: Floats) -> None:
    """Fill `late_s` wherever the clock is locked, and no samples seem lost."""
    for index in range(len(stamps_s)):
        observe(clock, stamps_s[index], arrivals_s[index])
        if clock.locked and clock.hold != Hold.LOST_SAMPLES:
            late_s[index] = arrivals_s[index] - line_s(clock.arrivals, index)
