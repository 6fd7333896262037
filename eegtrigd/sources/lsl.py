"""Finds an LSL stream and subscribes to it."""

import ctypes
import math
import socket
import time
from typing import Annotated, Any

import numpy as np

from eegtrigd.compiled.kernels import Struct, address_of, c_address, kernel
from eegtrigd.compiled.native import call_float, monotonic_s
from eegtrigd.config.stream import Stream
from eegtrigd.engine.feed import ReadResult, Row, SourceCallback
from eegtrigd.sources.channels import describe_channels
from eegtrigd.sources.description import Description, choose, listing, selection
from eegtrigd.sources.interface import (
    Source,
    SourceDriver,
    StreamAbsentError,
    StreamLostError,
    Trigger,
)
from eegtrigd.sources.liblsl import load_pylsl

# liblsl asks its known peers 0.5 s after it multicasts. A shorter search misses streams.
SEARCH_S = 0.7
# Enough to ride out a stall. Beyond it liblsl drops the oldest samples, which shows as a gap.
BUFFER_S = 5
REPLY_TIMEOUT_S = 3.0
_SAME_CLOCK_S = 0.01  # a smaller offset, from a host of this machine's name, is taken to be 0
_LSL_TIMEOUT = -1  # liblsl's error code for a timeout; the other errors are below it


class LslState(Struct):
    """What the `take` kernel needs to read from an LSL inlet."""

    pull_sample: int  # the address of lsl_pull_sample_d
    inlet: int  # liblsl's handle of the inlet
    channels: int
    clock_offset_s: float  # another thread refreshes it, with one aligned store
    error: Annotated[np.ndarray[tuple[int], np.dtype[np.int32]], 2]


@kernel
def take(state: LslState, row: Row, until_s: float) -> int:
    """Fill `row` with the next sample, waiting until `until_s` at most. Return a ReadResult."""
    wait_s = max(until_s - monotonic_s(), 0.0) if until_s > 0 else 0.0
    values, error = row.values.ctypes.data, state.error.ctypes.data
    stamp_s = call_float(
        state.pull_sample, (state.inlet, values, np.int32(state.channels), wait_s, error)
    )
    if stamp_s == 0.0:
        return ReadResult.LOST.value if state.error[0] < _LSL_TIMEOUT else ReadResult.NOTHING.value
    row.stamp_s, row.arrived_s = stamp_s + state.clock_offset_s, math.nan
    return ReadResult.SAMPLE.value


class LslSource(Source):
    """An LSL inlet, whose stamps are moved to this machine's clock."""

    def __init__(self, found: Any, stream: Stream) -> None:
        self._pylsl = pylsl = load_pylsl()
        self.description = _describe(found)
        # No post-processing: liblsl's dejittering hides the gaps that must be seen. Without
        # `max_chunklen`, an older sender holds samples back until its own chunk is full.
        self._inlet = pylsl.StreamInlet(found, max_buflen=BUFFER_S, max_chunklen=1, recover=False)
        # This also fills the cache without which a chunk pull could wait for ever.
        info = self._inlet.info(REPLY_TIMEOUT_S)
        holds_integers = info.channel_format() not in (pylsl.cf_float32, pylsl.cf_double64)
        self.channels = describe_channels(
            stream, info.channel_count(), _stated_channels(info), holds_integers
        )
        self._state = LslState.new(
            pull_sample=ctypes.cast(pylsl.lib.lib.lsl_pull_sample_d, ctypes.c_void_p).value,
            inlet=self._inlet.obj.value,
            channels=info.channel_count(),
        )
        if self.description.hostname == socket.gethostname():
            self.poll_triggers()  # reads the clock offset, without waiting
        else:
            self._await_first_offset()

    def _await_first_offset(self) -> None:
        """Wait for the offset of another machine's clock. Raise StreamLostError if none comes."""
        try:
            self._state.clock_offset_s = self._inlet.time_correction(REPLY_TIMEOUT_S)
        except self._pylsl.util.TimeoutError as error:
            raise StreamLostError(
                f"{self.description} does not answer LSL's clock probes. Allow UDP ports "
                "16571 to 16604 through the firewalls of both machines."
            ) from error

    def open(self) -> None:
        try:
            self._inlet.open_stream(REPLY_TIMEOUT_S)
        except RuntimeError as error:
            raise self._lost() from error
        self.flush()

    def flush(self) -> None:
        self._inlet.flush()

    def callback(self) -> SourceCallback:
        return SourceCallback.new(take_sample=c_address(take), state=address_of(self._state))

    def poll_triggers(self) -> list[Trigger]:
        state = self._state
        state.clock_offset_s = clock_offset_s(self._inlet, self.description, state.clock_offset_s)
        return []

    def pull(self, timeout_s: float) -> tuple[np.ndarray, np.ndarray]:
        try:
            values, stamps_s = self._inlet.pull_chunk(
                timeout_s, max_samples=round(self.rate_hz), min_samples=1, as_numpy=True
            )
        except RuntimeError as error:
            raise self._lost() from error
        values = np.reshape(values, (-1, len(self.labels)))
        self.poll_triggers()  # refreshes the clock offset
        stamps_s = np.array(stamps_s, float) + self._state.clock_offset_s
        return values * self.channels.scales_to_uv, stamps_s

    def close(self) -> None:
        self._inlet = None  # pylsl destroys an inlet with its last reference

    def _lost(self) -> StreamLostError:
        return StreamLostError(f"The stream {self.name} was lost. Check the amplifier's program.")


def clock_offset_s(inlet: Any, description: Description, last_s: float) -> float:
    """Return, without waiting, what is added to a stamp to get this machine's monotonic time."""
    try:
        offset_s: float = inlet.time_correction(0.0)
    except RuntimeError:  # no estimate yet, or the stream is lost, which a pull reports
        return last_s
    # On one machine the estimate is only noise. But two machines can share a host name.
    same_clock = abs(offset_s) < _SAME_CLOCK_S and description.hostname == socket.gethostname()
    return 0.0 if same_clock else offset_s


def list_streams(search_s: float = SEARCH_S) -> list[Description]:
    """Return every stream that answers within the time."""
    return [description for _, description in search(search_s)]


def connect(stream: Stream, timeout_s: float) -> Source:
    """Return the one stream that matches.

    It searches for at least SEARCH_S. Raises ConfigError if several match, or the match is
    unusable; and StreamLostError if another machine's clock cannot be read.
    """
    deadline = time.monotonic() + timeout_s
    while True:
        found = search(SEARCH_S)
        descriptions = [description for _, description in found]
        position = choose(stream, descriptions)
        if position is not None:
            try:
                return LslSource(found[position][0], stream)
            except RuntimeError:  # the stream closed before it could be asked for its labels
                pass
        if time.monotonic() >= deadline:
            raise StreamAbsentError(
                f"There is no stream with {selection(stream)}. Start the amplifier's LSL "
                "connector, or correct the config. From another machine, both firewalls must pass "
                "ports 16571 to 16604. "
                f"Streams found: {listing(descriptions)}."
            )


def search(search_s: float) -> list[tuple[Any, Description]]:
    """Return pylsl's info and the description of every stream that answers."""
    # Asking for all and matching here needs no XPath, which a quote in a name would break.
    found = [(info, _describe(info)) for info in load_pylsl().resolve_streams(search_s)]
    return sorted(found, key=lambda pair: pair[1].name)


def _describe(info: Any) -> Description:
    return Description(
        name=_text(info.name),
        type=_text(info.type),
        source_id=_text(info.source_id),
        hostname=_text(info.hostname),
        channels=info.channel_count(),
        rate_hz=info.nominal_srate(),
        is_numeric=info.channel_format() != load_pylsl().cf_string,
    )


def _stated_channels(info: Any) -> list[dict[str, str]]:
    """Return the fields of each `desc/channels/channel` element of a stream's info."""
    stated = []
    channel = info.desc().child("channels").child("channel")
    while not channel.empty():
        fields, field = {}, channel.first_child()
        while not field.empty():
            fields[_text(field.name)] = _text(field.child_value)
            field = field.next_sibling()
        stated.append(fields)
        channel = channel.next_sibling("channel")
    return stated


def _text(getter: Any) -> str:
    """Call one of pylsl's getters, and return its text even if that is not UTF-8."""
    try:
        return getter()
    except UnicodeDecodeError as error:
        return decoded(error.object)


def decoded(text: bytes) -> str:
    """Decode text as UTF-8, or else as cp1252, in which Windows senders may write `µV`."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


DRIVER = SourceDriver(find=connect, compile=lambda: (load_pylsl(), c_address(take)))
