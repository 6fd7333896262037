"""How the loop reads a source: through one C function that the source provides.

    take_sample(state, row, until_s) -> a Taken

It fills `row` with the next sample, and waits for one until `until_s` on the monotonic clock at
most. It does so without the GIL, and allocates nothing.
"""

from enum import IntEnum
from typing import Annotated

from eegtrigd.compiled.kernels import Floats, Struct
from eegtrigd.config.stream import MAX_CHANNELS


class ReadResult(IntEnum):
    LOST = -1  # for good
    NOTHING = 0
    SAMPLE = 1


class Row(Struct):
    stamp_s: float
    arrived_s: float  # on the monotonic clock; NaN if the source cannot tell
    values: Annotated[Floats, MAX_CHANNELS]  # in the source's own order and units


class SourceCallback(Struct):
    take_sample: int  # the function's address; 0 if there is no such stream
    state: int  # the address of its first argument
