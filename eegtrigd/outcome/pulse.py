"""What judging a pulse needs: its row of pulses.tsv, and samples from a ring or a file alike."""

from collections.abc import Sequence
from typing import Protocol

from eegtrigd.compiled.kernels import Floats
from eegtrigd.engine.rhythm.watch import locate
from eegtrigd.engine.state import MAIN


class TimedPulse(Protocol):
    @property
    def onset(self) -> float: ...
    @property
    def aux_onset(self) -> float: ...
    @property
    def delay_ms(self) -> float: ...
    @property
    def trial(self) -> int: ...


class Signal(Protocol):
    """One stream. A session has the main one, and perhaps an auxiliary one after it."""

    rate_hz: float

    @property
    def labels(self) -> Sequence[str]: ...

    def read(self, start: int, stop: int, columns: list[int]) -> Floats:
        """Return (rows, columns) in uV, as far as the rows have come. Lost ones are NaN."""

    def has_gap(self, start: int, stop: int) -> bool:
        """May samples be missing here, so that rows no longer tell the time?"""


def write_s(pulse: TimedPulse, stream: int = MAIN) -> float:
    """Return when its trigger was written, in that stream's seconds."""
    return (pulse.onset if stream == MAIN else pulse.aux_onset) - pulse.delay_ms / 1000


def find_in(signals: Sequence[Signal], name: str) -> tuple[int, int]:
    """Return the stream that has this channel, and its column."""
    return locate(name, signals[MAIN].labels, signals[-1].labels if len(signals) > 1 else ())
