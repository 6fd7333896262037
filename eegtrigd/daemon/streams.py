"""Finds the session's streams, at the start and after a fault."""

from collections.abc import Sequence

from eegtrigd.config.schema import Config, Realtime
from eegtrigd.config.stream import Stream
from eegtrigd.daemon import realtime
from eegtrigd.daemon.background import in_background
from eegtrigd.engine.build import Layout
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.lsl import SEARCH_S, Inlet, StreamLostError, connect, list_streams


class StreamAbsentError(EegtrigdError):
    """No stream matches yet."""


def find_streams(config: Config) -> list[Inlet]:
    """Return open inlets for the main stream, and for the auxiliary one if there is one."""
    inlets = [_find(stream) for stream in (config.stream, config.aux_stream) if stream is not None]
    in_background(lambda: _subscribe(inlets, config.realtime), "subscribe").result()
    return inlets


def _subscribe(inlets: list[Inlet], settings: Realtime) -> None:
    """liblsl's receiver inherits this thread's core, and a priority just below the loop's."""
    realtime.schedule_this_thread(realtime.cpu_for(settings), settings.priority - 1)
    try:
        for inlet in inlets:
            inlet.open()
    except StreamLostError as loss:
        raise StreamAbsentError(str(loss)) from loss


def _find(stream: Stream) -> Inlet:
    if inlet := connect(stream, 3 * SEARCH_S):
        return inlet
    wanted = stream.model_dump(include={"name", "type", "source_id"}, exclude_none=True)
    words = ", ".join(f"{key} {value}" for key, value in wanted.items()) or "any name"
    found = "; ".join(map(str, list_streams())) or "none"
    raise StreamAbsentError(f"Waiting for a stream with {words}. Streams found: {found}.")


def columns_for(layout: Layout, inlet: Inlet) -> Sequence[int]:
    """Return where the inlet has each of the session's channels, which may have moved."""
    remedy = "Restart it as it was, or start a new session."
    if inlet.rate_hz != layout.rate_hz:
        raise EegtrigdError(
            f"The stream {inlet.name} came back at {inlet.rate_hz:g} Hz, and this session is at "
            f"{layout.rate_hz:g} Hz. {remedy}"
        )
    if list(inlet.labels) == list(layout.labels):
        return range(len(layout.labels))
    if sorted(inlet.labels) != sorted(set(layout.labels)):
        raise EegtrigdError(
            f"The stream {inlet.name} came back with other channels: {', '.join(inlet.labels)}. "
            f"{remedy}"
        )
    return [list(inlet.labels).index(label) for label in layout.labels]
