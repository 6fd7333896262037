"""The session's box and stimulator. One that is lost is opened again only on command."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Self

import structlog

from eegtrigd.boxes.interface import Box, Reply
from eegtrigd.boxes.registry import open_box
from eegtrigd.config.schema import Config
from eegtrigd.daemon.background import in_background
from eegtrigd.daemon.hot_loop import HotLoop
from eegtrigd.engine.journal import Kind
from eegtrigd.errors import EegtrigdError
from eegtrigd.session.arming import Owner
from eegtrigd.stimulators.interface import Notice, Stimulator
from eegtrigd.stimulators.registry import open_stimulator

_REMEDY = "`eegtrigd reload` or `eegtrigd arm` opens it again."

log = structlog.get_logger()


def sets_intensity(config: Config) -> bool:
    """A dry run leaves the stimulator alone."""
    return bool(config.stimulator and config.box and config.box.kind != "none")


class Devices:
    def __init__(self, config: Config, owner: Owner) -> None:
        self._owner = owner
        self._hot: HotLoop | None = None
        self.box: Box | None = None
        # The stimulator first: opening disables it, and opening a box can raise its line.
        self.stimulator = self._open_stimulator(config) if sets_intensity(config) else None
        self.gets_notices = bool(self.stimulator and self.stimulator.reports_pulses)
        try:
            self.box = open_box(config)
            self.box_confirms = self.box.confirms
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def serve(self, hot: HotLoop) -> None:
        self._hot = hot
        hot.use_port(self.box.port if self.box else None)

    def poll(self) -> tuple[list[Reply], list[Notice]]:
        replies, notices = [], []
        try:
            notices = self.stimulator.poll() if self.stimulator else []
        except EegtrigdError as problem:
            self._owner.fault("stimulator", f"{problem} {_REMEDY}")
            self._close_stimulator()
        try:
            replies = self.box.poll() if self.box else []
        except EegtrigdError as problem:
            self.lose_box(str(problem))
        return replies, notices

    def settle(self) -> None:
        """From any thread, after a disarm: leave no pulse queued in the box's port."""
        if box := self.box:
            box.settle()

    def lose_box(self, message: str) -> None:
        self._owner.fault("box", f"{message} {_REMEDY}")
        self._swap_box(None)

    def reopen(self, config: Config) -> Iterator[None]:
        """Opening can take seconds, so the session goes on between the steps."""
        if self.stimulator is None and sets_intensity(config):
            stimulator = in_background(lambda: self._open_stimulator(config), "reopen")
            while not stimulator.done():
                yield
            self.stimulator = stimulator.result()
            self._mended("stimulator")
        if self.box is None:
            box = in_background(lambda: open_box(config), "reopen")
            while not box.done():
                yield
            self._swap_box(box.result())
            self._mended("box")

    def tighten(self, config: Config) -> None:
        """Hand stricter limits to the devices that keep their own."""
        if self.stimulator and config.safety.max_intensity_pct_mso:
            self.stimulator.limit(config.safety.max_intensity_pct_mso)
        if self.box and self.box.keeps_limits:
            try:
                with self._loop_stopped():
                    self.box.tighten(config.safety)
            except EegtrigdError as problem:
                self.lose_box(str(problem))

    def close(self) -> None:
        self._close_stimulator()
        if self.box:
            self.box.close()

    def _open_stimulator(self, config: Config) -> Stimulator:
        return open_stimulator(config, self._owner.is_armed, self._owner.latch.trip)

    def _close_stimulator(self) -> None:
        stimulator, self.stimulator = self.stimulator, None
        if stimulator:
            stimulator.close()

    def _mended(self, part: str) -> None:
        del self._owner.faults[part]
        log.info(f"{part} reopened")

    def _swap_box(self, box: Box | None) -> None:
        old, self.box = self.box, box
        if self._hot:
            with self._loop_stopped():
                self.serve(self._hot)
                self._hot.send(Kind.CLEAR_FAULT)
        if old:
            old.close()

    def _loop_stopped(self) -> AbstractContextManager[None]:
        return self._hot.paused() if self._hot else nullcontext()
