"""A box that notes each write on the loop's virtual time, and a player that is wired to it."""

from typing import Annotated

import numpy as np

from eegtrigd.compiled.kernels import (
    Floats,
    Ints,
    Struct,
    address_of,
    c_address,
    field_views,
    kernel,
)
from eegtrigd.compiled.native import call_float
from eegtrigd.engine.feed import read_time_s
from eegtrigd.engine.output import Action, Port
from eegtrigd.replay.player import Player

_MOST_PULSES = 2000
# Large arrays that are always written before they are read, so `reset` need not restore them.
_SCRATCH = {"history_uv", "history", "readings", "pulses", "journal", "permits"}


class Box(Struct):
    """A trigger box that records the time and the action of each pulse."""

    read_time: int  # the address of `read_time_s`
    timebase: int  # the address of the loop's Timebase
    failing_pulse: int  # the write of this pulse fails, counted from 1
    count: int
    times_s: Annotated[Floats, _MOST_PULSES]
    actions: Annotated[Ints, _MOST_PULSES]


@kernel
def send(box: Box, action: int, marker_code: int, number: int) -> int:
    if (action != Action.PULSE and action != Action.TRAIN_PULSE) or box.count == _MOST_PULSES:
        return 0
    box.times_s[box.count] = call_float(box.read_time, (box.timebase,))
    box.actions[box.count] = action
    box.count += 1
    return 1 if box.count == box.failing_pulse else 0


def scratch_spans(dtype, offset=0):
    """Yield the byte ranges of the `_SCRATCH` arrays within a struct."""
    for name, (kind, start) in (dtype.fields or {}).items():
        if name in _SCRATCH and kind.shape:
            yield offset + start, offset + start + kind.itemsize
        elif kind.base.fields:
            for at in range(start, start + kind.itemsize, kind.base.itemsize):
                yield from scratch_spans(kind.base, offset + at)


class BenchPlayer(Player):
    """A player with a recording box. Its `reset` is far quicker than building another player."""

    def __init__(self, config, layouts):
        super().__init__(config, layouts)
        self.box = Box.new(
            read_time=c_address(read_time_s), timebase=address_of(self.loop.timebase)
        )
        self.use_port(
            Port.new(send=c_address(send), state=address_of(self.box), release_after_s=1e-3)
        )
        self.box = field_views(self.box)
        self.loop.spin_s = config.realtime.spin_ms / 1000
        self._fresh, self._first_trackers = [], (self.fits, self._estimator_states)
        for struct in (self.state, self.loop):
            edges = [0, *np.ravel(sorted(scratch_spans(struct.dtype))), struct.dtype.itemsize]
            spans = np.split(struct.base.view(np.uint8), edges[1:-1])[::2]
            self._fresh += [(span, span.copy()) for span in spans]

    def reset(self, plan, failing_pulse=_MOST_PULSES):
        for span, fresh in self._fresh:
            span[:] = fresh
        # The restored trackers point to these estimator states.
        self.fits, self._estimator_states = self._first_trackers
        self.drop_samples()
        self.box.count[...], self.box.failing_pulse[...] = 0, failing_pulse
        self.begin_session(plan)

    def drop_samples(self):
        for script, backlog in zip(self._scripts, self._backlogs, strict=True):
            script.position[...] = script.samples[...] = 0
            backlog.clear()

    def written(self):
        return self.box.times_s[: self.box.count].copy(), self.box.actions[: self.box.count].copy()
