"""Finds an LSL stream and subscribes to it."""

import ctypes
import socket
import time
from typing import Any

import numpy as np

from eegtrigd.config.stream import Stream
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.channels import describe_channels
from eegtrigd.sources.description import Description, choose
from eegtrigd.sources.library import load_pylsl

# liblsl asks its known peers 0.5 s after it multicasts. A shorter search misses streams.
SEARCH_S = 0.7
# Enough to ride out a stall. Beyond it liblsl drops the oldest samples, which shows as a gap.
BUFFER_S = 5
_REPLY_TIMEOUT_S = 3.0
_SAME_CLOCK_S = 0.01


class StreamLostError(EegtrigdError):
    """The sender has gone, or does not answer."""


class Inlet:
    """One connection to one stream. It never reconnects: a restarted sender may have changed."""

    def __init__(self, found: Any, stream: Stream) -> None:
        self._pylsl = pylsl = load_pylsl()
        self.description = _describe(found)
        self.name, self.rate_hz = self.description.name, self.description.rate_hz
        # No post-processing: liblsl's dejittering hides the gaps that must be seen.
        self._inlet = pylsl.StreamInlet(found, max_buflen=BUFFER_S, recover=False)
        # This also fills the cache without which a chunk pull could wait for ever.
        info = self._inlet.info(_REPLY_TIMEOUT_S)
        holds_integers = info.channel_format() not in (pylsl.cf_float32, pylsl.cf_double64)
        self.labels, self.scales_to_uv, self.warnings = describe_channels(
            stream, info.channel_count(), _stated_channels(info), holds_integers
        )
        # For the compiled loop. The handle is valid until `close`, while this object lives.
        self.handle: int = self._inlet.obj.value
        self.pull_sample_address = _address(pylsl.lib.lib.lsl_pull_sample_d)
        self.pull_chunk_address = _address(pylsl.lib.lib.lsl_pull_chunk_d)
        self._has_our_hostname = self.description.hostname == socket.gethostname()
        self._offset_s = 0.0
        if self._has_our_hostname:
            self.clock_offset_s()
        else:
            self._await_first_offset()

    def _await_first_offset(self) -> None:
        try:
            self._offset_s = self._inlet.time_correction(_REPLY_TIMEOUT_S)
        except self._pylsl.util.TimeoutError as error:
            raise StreamLostError(
                f"{self.description} does not answer LSL's clock probes. Allow UDP ports "
                "16571 to 16604 through the firewalls of both machines."
            ) from error

    def open(self) -> None:
        """Start receiving. liblsl's thread inherits the calling thread's core and priority."""
        try:
            self._inlet.open_stream(_REPLY_TIMEOUT_S)
        except RuntimeError as error:
            raise self._lost() from error
        self.flush()

    def flush(self) -> None:
        """Drop the samples that are queued."""
        self._inlet.flush()

    def clock_offset_s(self) -> float:
        """Return what to add to a stamp to get this machine's monotonic time. It never blocks."""
        try:
            offset_s = self._inlet.time_correction(0.0)
        except RuntimeError:  # no estimate yet, or the stream is lost, which a pull reports
            return self._offset_s
        # On one machine the estimate is only noise. But two machines can share a host name.
        same_clock = self._has_our_hostname and abs(offset_s) < _SAME_CLOCK_S
        self._offset_s = 0.0 if same_clock else offset_s
        return self._offset_s

    def pull(self, timeout_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Wait for a sample; return all that are queued, in microvolts, and the sender's stamps."""
        try:
            values, stamps_s = self._inlet.pull_chunk(
                timeout_s, max_samples=round(self.rate_hz), min_samples=1, as_numpy=True
            )
        except RuntimeError as error:
            raise self._lost() from error
        values = np.reshape(values, (-1, len(self.labels)))
        return values * self.scales_to_uv, np.array(stamps_s, float)

    def close(self) -> None:
        """Disconnect and free the handle. No other thread may be using it."""
        self.handle = 0
        self._inlet = None  # pylsl destroys an inlet with its last reference

    def _lost(self) -> StreamLostError:
        return StreamLostError(f"The stream {self.name} was lost. Check the amplifier's program.")


def list_streams(search_s: float = SEARCH_S) -> list[Description]:
    """Return every stream that answers within the time."""
    return [_describe(info) for info in _search(search_s)]


def connect(stream: Stream, timeout_s: float) -> Inlet | None:
    """Return an inlet for the one stream that matches, or None if none appears in time.

    It searches for at least SEARCH_S. Raises ConfigError if several match, or the match is
    unusable; and StreamLostError if another machine's clock cannot be read.
    """
    deadline = time.monotonic() + timeout_s
    while True:
        found = _search(SEARCH_S)
        position = choose(stream, [_describe(info) for info in found])
        if position is not None:
            try:
                return Inlet(found[position], stream)
            except RuntimeError:  # it closed between answering and being asked for its labels
                pass
        if time.monotonic() >= deadline:
            return None


def _search(search_s: float) -> list[Any]:
    # Asking for all and matching here needs no XPath, which a quote in a name would break.
    return sorted(load_pylsl().resolve_streams(search_s), key=lambda info: _text(info.name))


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
    """Call one of pylsl's getters. Windows senders may write `µV` in their own code page."""
    try:
        return getter()
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", "replace")


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0
