"""The loop on virtual time, with sources that play from a script."""

from collections import deque
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.kernels import (
    Floats,
    Floats32,
    Struct,
    address_of,
    bind_kernel,
    c_address,
    field_views,
    kernel,
)
from eegtrigd.config.schema import Config
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout, LoopControl
from eegtrigd.engine.feed import ReadResult, Row, SourceCallback
from eegtrigd.engine.loop import run_loop
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.state import MAIN

BLOCK_SAMPLES = 8192  # no more than this between two reads of the engine's rings
_SCRIPT_VALUES = 2**19


class Script(Struct):
    """A block of prepared samples, which the loop reads as if they came from a source."""

    channels: int
    samples: int
    position: int  # the next sample to deliver
    stamps_s: Annotated[Floats, BLOCK_SAMPLES]
    arrivals_s: Annotated[Floats, BLOCK_SAMPLES]
    values: Annotated[Floats32, _SCRIPT_VALUES]  # sample after sample, each with all channels


@kernel
def take_scripted_sample(script: Script, row: Row, until_s: float) -> int:
    """Deliver the script's next sample if it arrives by `until_s`. Return a ReadResult."""
    at = script.position
    if at == script.samples or script.arrivals_s[at] > until_s:
        return ReadResult.NOTHING.value
    row.stamp_s, row.arrived_s = script.stamps_s[at], script.arrivals_s[at]
    for channel in range(script.channels):
        row.values[channel] = script.values[at * script.channels + channel]
    script.position += 1
    return ReadResult.SAMPLE.value


class VirtualLoop(LoopControl):
    """Runs the loop on virtual time, in the calling thread.

    Nothing happens between calls. A pulse is written exactly when it is due.
    """

    def __init__(
        self, config: Config, layouts: Sequence[Layout], fits: Sequence[RhythmFit] | None = None
    ) -> None:
        super().__init__(config, layouts, fits)
        self.loop.timebase.is_virtual = True
        self._virtual_s = field_views(self.loop.timebase).virtual_s
        arguments = (self.loop, self.state, self.rings[0], self.rings[-1])
        self._run_loop = bind_kernel(run_loop, *arguments, then=(0.0,))
        scripts = [Script.new(channels=len(layout.labels)) for layout in layouts]
        self._scripts = list(map(field_views, scripts))
        self._backlogs: list[deque[list[Any]]] = [deque() for _ in layouts]
        for stream, script in enumerate(scripts):
            callback = SourceCallback.new(
                take_sample=c_address(take_scripted_sample), state=address_of(script)
            )
            self.connect(stream, callback, range(script.channels), 1.0)

    @property
    def now_s(self) -> float:
        return float(self._virtual_s)

    def start(self, now_s: float) -> None:
        """Connect the streams anew at that time."""
        self._virtual_s[...] = now_s
        self.send(EngineEvent.START)

    def stall(self, seconds: float) -> None:
        """Let time pass while the loop does not run."""
        self._virtual_s += seconds

    def feed(
        self, rows_uv: ArrayLike, stamps_s: ArrayLike, arrivals_s: ArrayLike, stream: int = MAIN
    ) -> None:
        """Add samples to a stream's script. Each has its stamp, and its time of arrival."""
        parts = [np.asarray(part) for part in (rows_uv, stamps_s, arrivals_s)]
        size = min(BLOCK_SAMPLES, _SCRIPT_VALUES // len(self.layouts[stream].labels))
        if len({len(part) for part in parts}) > 1:
            raise ValueError("the samples and their times do not match")
        for start in range(0, len(parts[0]), size):
            self._backlogs[stream].append([part[start : start + size] for part in parts])

    def run_until(self, until_s: float) -> None:
        """Run the loop until that time, and until it has read all samples that have arrived."""
        while True:
            stop_s = min(until_s, *map(self._refill, self._scripts, self._backlogs))
            self._run_loop(float(stop_s))
            self.supply()
            if until_s <= self.now_s and not any(
                map(self._has_due_samples, self._scripts, self._backlogs)
            ):
                return

    def supply(self) -> None:
        """Let a subclass issue permits. Called when they have run out, and now and then besides."""

    def _has_due_samples(self, script: Any, backlog: deque[list[Any]]) -> bool:
        self._refill(script, backlog)
        return script.position < script.samples and script.arrivals_s[script.position] <= self.now_s

    def _refill(self, script: Any, backlog: deque[list[Any]]) -> float:
        """Load the next block into a script that has been played to its end.

        Return when the script next needs a refill, or infinity if no further block is waiting.
        """
        if backlog and script.position == script.samples:
            rows_uv, stamps_s, arrivals_s = backlog.popleft()
            count = len(rows_uv)
            with np.errstate(over="ignore"):
                script.values[: rows_uv.size] = rows_uv.ravel()
            script.stamps_s[:count], script.arrivals_s[:count] = stamps_s, arrivals_s
            script.position[...], script.samples[...] = 0, count
        return float(script.arrivals_s[script.samples - 1]) if backlog else np.inf
