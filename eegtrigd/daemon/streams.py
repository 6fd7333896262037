"""Finds the session's streams, at the start and after a fault."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future

import structlog

from eegtrigd.config.schema import Config, Realtime
from eegtrigd.daemon import realtime_scheduling
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.daemon.threads import in_background
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.state import MAIN
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources.description import Description
from eegtrigd.sources.interface import Source, StreamAbsentError, StreamLostError, Trigger
from eegtrigd.sources.registry import find_source

_SEARCH_S = 2.0  # how long one search for a stream lasts

log = structlog.get_logger()


class Streams:
    """Holds the session's sources. Once they are lost, it searches for the same streams again."""

    def __init__(
        self,
        config: Config,
        warn: Callable[[str], None],
        known_inputs: Sequence[dict[str, str]] = (),
    ) -> None:
        self.sources: list[Source] = []  # empty during a search
        self._given_before = 0  # how many samples the main stream's earlier sources gave
        self._lost_samples = 0
        self._config, self._warn = config, warn
        self._known: list[Description] = []  # the streams that were last attached
        self._known_inputs = known_inputs  # for each stream, the amplifier's input by label
        self._search: Future[list[Source]] | None = None

    def found(self) -> list[Source] | None:
        """Return the sources once they are open, or None while the search goes on.

        Start a search if none is running. Raise what the search raised.
        """
        if self._search is None:
            self._search = in_background(lambda: find_streams(self._config), "search")
        if not self._search.done():
            return None
        search, self._search = self._search, None
        return search.result()

    def check_identity(self, sources: list[Source]) -> None:
        """Raise EegtrigdError if these are not the streams that the session has had."""
        for before, source in zip(self._known, sources, strict=False):
            self._check_description(before, source.description)
        for inputs, source in zip(self._known_inputs, sources, strict=False):
            for label, known in inputs.items():
                if (now := source.inputs.get(label, known)) != known:
                    raise EegtrigdError(
                        f"The stream {source.name} came back with other inputs: the channel "
                        f"{label} was {known}, and is now {now}. Load the amplifier's earlier "
                        "protocol, or start a new session with labels to match."
                    )

    def attach(self, sources: list[Source], loop: LiveLoop) -> None:
        """Start the loop on these sources, or raise if their rate or channels do not fit."""
        orders = list(map(columns_for, loop.layouts, sources))
        for stream, (source, columns) in enumerate(zip(sources, orders, strict=True)):
            log.info("stream", name=source.name, rate_hz=source.rate_hz, channels=len(columns))
            source.flush()
            loop.connect(stream, source.callback(), columns, source.channels.scales_to_uv)
        self.sources = sources
        self._known = [source.description for source in sources]
        self._known_inputs = [source.inputs for source in sources]
        self._given_before = loop.samples(MAIN) + loop.dropped(MAIN)
        self._lost_samples = 0
        loop.send(EngineEvent.START)
        loop.start()

    def poll_triggers(self, loop: LiveLoop) -> list[Trigger]:
        """Return the main stream's new triggers, with `sample` counted as in the recording.

        Also warn if a source has lost samples.
        """
        by_stream = [source.poll_triggers() for source in self.sources]  # every source is polled
        triggers = by_stream[MAIN]
        if (lost := sum(source.lost_samples for source in self.sources)) > self._lost_samples:
            log.warning("samples lost", count=lost - self._lost_samples)
            self._warn("The amplifier's packets are being lost. Give it a network port of its own.")
            self._lost_samples = lost
        offset = self._given_before - loop.dropped(MAIN) if triggers else 0
        return [each._replace(sample=offset + each.sample) for each in triggers]

    def why_lost(self) -> str | None:
        return next(filter(None, (source.why_lost() for source in self.sources)), None)

    def close(self) -> None:
        """Close the sources. The loop must have stopped."""
        sources, self.sources = self.sources, []
        for source in sources:
            source.close()

    def _check_description(self, before: Description, now: Description) -> None:
        if now.name != before.name:
            raise EegtrigdError(
                f"The stream {now} is not the one that this session ran on, {before}. Bring that "
                "one back, or start a new session."
            )
        # Some connectors draw a new source ID at each start.
        if (now.source_id, now.hostname) != (before.source_id, before.hostname):
            self._warn(
                f"The stream came back as {now}, and was {before}. Before you arm, make sure that "
                "it is the same amplifier."
            )


def find_streams(config: Config) -> list[Source]:
    """Return open sources for the main stream, and for the auxiliary one if there is one."""
    sources = []
    with contextlib.ExitStack() as on_failure:
        for stream in filter(None, (config.stream, config.aux_stream)):
            sources.append(find_source(stream, _SEARCH_S))
            on_failure.callback(sources[-1].close)
        in_background(lambda: _subscribe(sources, config.realtime), "subscribe").result()
        on_failure.pop_all()
    return sources


def _subscribe(sources: list[Source], settings: Realtime) -> None:
    """Open the sources on the loop's core, at a priority just below the loop's.

    liblsl's receiver thread inherits both from this thread.
    """
    realtime_scheduling.schedule_this_thread(
        realtime_scheduling.cpu_for(settings), settings.priority - 1
    )
    try:
        for source in sources:
            source.open()
    except StreamLostError as loss:
        raise StreamAbsentError(str(loss)) from loss


def columns_for(layout: Layout, source: Source) -> Sequence[int]:
    """Return where the source has each of the session's channels, which may have moved."""
    remedy = "Restart it as it was, or start a new session."
    if source.rate_hz != layout.rate_hz:
        raise EegtrigdError(
            f"The stream {source.name} came back at {source.rate_hz:g} Hz, and this session is at "
            f"{layout.rate_hz:g} Hz. {remedy}"
        )
    if list(source.labels) == list(layout.labels):
        return range(len(layout.labels))
    if sorted(source.labels) != sorted(set(layout.labels)):
        raise EegtrigdError(
            f"The stream {source.name} came back with other channels: {', '.join(source.labels)}. "
            f"{remedy}"
        )
    return [list(source.labels).index(label) for label in layout.labels]
