"""Listens to a task's LSL marker streams, which may come and go during a session."""

import collections
import contextlib
import socket
import threading
import time
from collections.abc import Collection
from typing import Any, NamedTuple

from eegtrigd.config.stream import Stream
from eegtrigd.sources.description import Description, selection
from eegtrigd.sources.liblsl import load_pylsl
from eegtrigd.sources.lsl import REPLY_TIMEOUT_S, SEARCH_S, clock_offset_s, decoded, search

# The search is repeated even when all streams are connected, because a sender whose machine lost
# power still looks connected.
_SEARCH_AGAIN_S = 5.0
_WAIT_S = 0.2
_FOREIGN_CLOCK_S = 60.0  # a stamp this far from its arrival is not on LSL's clock
_MAX_WAITING = 100_000  # beyond this many unread markers, the oldest are dropped


class Marker(NamedTuple):
    """One sample of a marker stream, as text."""

    lsl_time_s: float  # on this machine's clock
    stream: str
    text: str  # as it was sent, so it may hold any character; channels are joined by ", "


class MarkerStreams:
    """Collects the markers of every stream that matches the config.

    Each stream is read by a thread of its own, and no method waits for a stream.
    """

    def __init__(self, streams: list[Stream], ignored_names: Collection[str] = ()) -> None:
        """Start searching for these streams.

        `ignored_names` are the daemon's own outlets, which a bare `type` could match.
        """
        self._wanted, self._ignored_names = list(streams), ignored_names
        self._markers: collections.deque[Marker] = collections.deque(maxlen=_MAX_WAITING)
        self._readers: dict[str, threading.Thread] = {}  # by LSL's uid, which a restart changes
        self._connected: dict[str, Description] = {}
        self._closed = threading.Event()
        if streams:
            self._pylsl = load_pylsl()
            threading.Thread(target=self._keep_searching, name="markers", daemon=True).start()

    def pull(self) -> list[Marker]:
        """Return the markers since the last call, in order of time."""
        return sorted(
            (self._markers.popleft() for _ in range(len(self._markers))),
            key=lambda marker: marker.lsl_time_s,
        )

    def missing(self) -> list[str]:
        """Return what the config asks for and is not connected now, such as `name task`."""
        connected = list(self._connected.values())
        return [
            selection(stream)
            for stream in self._wanted
            if not any(found.matches(stream) for found in connected)
        ]

    def close(self) -> None:
        """Stop listening. `pull` still returns what has come."""
        self._closed.set()

    def _keep_searching(self) -> None:
        searched_s = -_SEARCH_AGAIN_S
        while not self._closed.is_set():
            if not self.missing() and time.monotonic() - searched_s < _SEARCH_AGAIN_S:
                self._closed.wait(_WAIT_S)
                continue
            self._readers = {
                uid: thread for uid, thread in self._readers.items() if thread.is_alive()
            }
            for info, found in search(SEARCH_S):
                if info.uid() not in self._readers and self._is_wanted(found):
                    self._readers[info.uid()] = reader = threading.Thread(
                        target=self._read, args=(info, found), name="markers", daemon=True
                    )
                    reader.start()
            searched_s = time.monotonic()

    def _is_wanted(self, found: Description) -> bool:
        # An amplifier's samples often share their name with its markers.
        is_markers = not (found.is_numeric and found.rate_hz)
        is_ours = found.name in self._ignored_names
        return is_markers and not is_ours and any(map(found.matches, self._wanted))

    def _read(self, info: Any, found: Description) -> None:
        """Queue one stream's markers, until it is lost or `close` is called.

        The thread waits on the inlet all the time, because liblsl drops what is still queued when
        the sender closes.
        """
        with contextlib.suppress(RuntimeError):  # if the stream is lost, the search finds it again
            inlet = self._pylsl.StreamInlet(info, max_chunklen=1, recover=False, as_numpy=True)
            inlet.open_stream(REPLY_TIMEOUT_S)
            offset_s = 0.0
            if found.hostname != socket.gethostname():
                offset_s = inlet.time_correction(REPLY_TIMEOUT_S)
            self._connected[info.uid()] = found
            while not self._closed.is_set():
                values, stamp_s = inlet.pull_sample(_WAIT_S)
                offset_s = clock_offset_s(inlet, found, offset_s)
                if values is not None:
                    self._markers.append(_marker(found.name, values, stamp_s + offset_s))
        self._connected.pop(info.uid(), None)


def _marker(name: str, values: Any, stamp_s: float) -> Marker:
    """Make a marker of a sample. A stamp that is not on LSL's clock is replaced by the time now."""
    now_s = time.monotonic()
    texts = (
        decoded(value) if isinstance(value, bytes) else str(value).removesuffix(".0")
        for value in values
    )
    is_credible = abs(now_s - stamp_s) < _FOREIGN_CLOCK_S
    return Marker(stamp_s if is_credible else now_s, name, ", ".join(texts))
