"""Fires test pulses through the engine's last guard, and finds them in the stream."""

import math
import random
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegtrigd.boxes.interface import Box
from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.schema import Config
from eegtrigd.engine.decision.guard import Guard, count_pulse, objection, set_up_limits
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.output import Output, next_service_s, schedule_release, send_pulse, service_box
from eegtrigd.errors import EegtrigdError
from eegtrigd.rig.timed_stream import TimedStream

_MIN_CLARITY = 10  # neither noise nor a rhythm peaks at this many times its usual size

# The stretch of signal that is searched for a pulse, before and after the write.
_BEFORE_S = 0.05  # some LSL connectors stamp a chunk before it is sampled
_AFTER_S = 0.3  # long enough for the longest `delay_ms`, the pulse, and a chunk
_MAX_MISSED_DEADLINES = 20


class TtlPulse(NamedTuple):
    """A pulse of the trigger box, as it appears in one channel of the stream."""

    start_s: float  # when the pulse crosses half its height; a filter adds its own delay to this
    width_s: float
    height_uv: float  # from the resting level, in either direction
    clarity: float  # the height divided by the channel's usual deviation


def find_pulse(times_s: Floats, trace_uv: Floats) -> TtlPulse | None:
    """Return the first pulse in a stretch that is mostly at rest, if one stands out."""
    if len(trace_uv) < 3 or not np.isfinite(trace_uv).all():
        return None
    from_rest_uv = trace_uv - np.median(trace_uv)
    height_uv = np.abs(from_rest_uv).max()
    noise_uv = max(np.percentile(np.abs(from_rest_uv), 60), 1e-6)
    if height_uv < _MIN_CLARITY * noise_uv:
        return None
    # The first swing gives the direction: an AC-coupled input swings back as far afterwards.
    first = int(np.argmax(np.abs(from_rest_uv) > height_uv / 2))
    over_half_uv = from_rest_uv * np.sign(from_rest_uv[first]) - height_uv / 2
    after = first + int(np.argmax(over_half_uv[first:] <= 0))
    if first == 0 or after == first:  # the pulse began before the stretch, or does not end in it
        return None
    start_s, end_s = (_crossing_s(times_s, over_half_uv, index) for index in (first, after))
    if not np.isfinite(end_s - start_s):
        return None
    return TtlPulse(start_s, end_s - start_s, float(height_uv), float(height_uv / noise_uv))


def _crossing_s(times_s: Floats, values: Floats, index: int) -> float:
    """Return when the values pass zero, just before this sample."""
    share = values[index - 1] / (values[index - 1] - values[index])
    return float(times_s[index - 1] + share * (times_s[index] - times_s[index - 1]))


class RigPulser:
    """Fires single test pulses outside a session, under the config's safety limits."""

    def __init__(self, config: Config, box: Box, stream: TimedStream) -> None:
        self._box, self._stream = box, stream
        # The pulser controls no stimulator, so there is no intensity to confirm.
        self._guard = Guard.new(armed=True, intensity_confirmed_until_s=math.inf)
        self._max_sample_age_s = config.safety.max_sample_age_ms / 1000
        set_up_limits(self._guard.limits, config.safety)
        self._output = Output.new(port=box.port)
        self._warm_up()
        # Raise only the stimulator's line, whatever marker codes the config sends.
        self._code = config.box.lines_for(0) if config.box else 1
        # Wait the minimum interval first, since another program may have fired just now.
        self._next_allowed_s = time.monotonic() + config.safety.min_interval_s

    def _warm_up(self) -> None:
        """Compile every step on a dry run. Otherwise the first pulse would be late and too long."""
        guard, output = Guard.new(), Output.new()
        objection(guard, 0.0, 0.0, False)
        send_pulse(output, False, 1, 1)
        count_pulse(guard, 0.0, False)
        schedule_release(output, 0.0)
        service_box(output, False, 0.0, next_service_s(output))

    def fire_and_detect(self, columns: Sequence[int]) -> list[tuple[int, TtlPulse]]:
        """Fire one pulse, and return each of the columns that shows it, with the pulse found.

        The pulse's times are counted from the write.
        """
        written_s = self._fire()
        self._wait_until(written_s + _AFTER_S)
        times_s, data_uv = self._stream.pop_samples()
        found = [
            (column, find_pulse(times_s - written_s, data_uv[:, column])) for column in columns
        ]
        return [(column, pulse) for column, pulse in found if pulse]

    def _fire(self) -> float:
        """Fire one pulse as soon as the guard allows it, and return the time of the write."""
        for _ in range(_MAX_MISSED_DEADLINES):
            self._wait_until(self._next_allowed_s - _BEFORE_S)
            self._stream.settle()
            # A random moment spreads the edges between samples, so the median resolves finer.
            due_s = time.monotonic() + _BEFORE_S + random.uniform(0, 0.02)
            self._wait_until(due_s - 0.002)
            self._guard.fresh_until_s = self._stream.fresh_until_s(self._max_sample_age_s)
            while (now_s := time.monotonic()) < due_s:  # spin, since a sleep could overshoot
                pass
            if objection(self._guard, now_s, due_s, False) == Hold.NONE:
                return self._write()
        if now_s > self._guard.fresh_until_s:
            raise EegtrigdError(
                "The stream's newest sample is always too old for a pulse. Make its chunks "
                "smaller, or raise safety.max_sample_age_ms."
            )
        raise EegtrigdError(
            "This machine is too busy to send a pulse on time. Close other programs."
        )

    def _write(self) -> float:
        """Send a pulse, and return the time just before the write."""
        number = int(self._guard.pulses) + 1
        before_s = time.monotonic()
        write_succeeded = send_pulse(self._output, False, self._code, number)
        written_s = time.monotonic()
        count_pulse(self._guard, written_s, False)
        schedule_release(self._output, written_s)
        self._next_allowed_s = written_s + self._guard.limits.min_interval_s
        self._check_box(write_succeeded)
        return before_s

    def _wait_until(self, until_s: float) -> None:
        """Keep reading the stream and servicing the box until that time."""
        while (now_s := time.monotonic()) < until_s:
            self._check_box(service_box(self._output, True, now_s, math.inf))
            self._stream.pull(min(until_s, next_service_s(self._output), now_s + 0.01) - now_s)

    def _check_box(self, write_succeeded: bool) -> None:
        """Raise an error if the box has refused a pulse, or if the write failed."""
        for reply in self._box.poll():
            if reply.is_refusal:
                raise EegtrigdError(f"The box did not fire ({reply.outcome}). Mend that and retry.")
        if not write_succeeded:
            raise EegtrigdError("A write to the box failed. Check the box and its cable.")
