"""Opens and closes a live session's box and stimulator, and finds the same devices again."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext

from eegtrigd.boxes.interface import Box, Reply
from eegtrigd.boxes.registry import open_box
from eegtrigd.config.protection import Safety
from eegtrigd.config.schema import Config
from eegtrigd.daemon.device_state_after_kill import DeviceStateFiles, disable_known_stimulator
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.daemon.streams import Streams
from eegtrigd.daemon.threads import in_background
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.serial_ports import PortIdentity, check_port, check_told_apart, identify
from eegtrigd.session.io_interfaces import Devices
from eegtrigd.session.session import Session
from eegtrigd.stimulators.interface import Stimulator
from eegtrigd.stimulators.registry import open_stimulator

_RETRY_S = 0.3  # between two tries to disable a stimulator that is lost
_CLOSING_S = 1.5  # at exit, the longest wait for a job that has the stimulator's port


def sets_intensity(config: Config) -> bool:
    """Does the daemon control a stimulator? In a dry run it leaves the stimulator alone."""
    return config.stimulator is not None and not config.is_dry_run()


class LiveDevices(Devices):
    """Gives the session its real box, stimulator and streams.

    Reopening a device, and closing or disabling a lost stimulator, is done in a separate thread, so
    that the session can go on stepping.
    """

    def __init__(
        self,
        session: Session,
        streams: Streams,
        ports: dict[str, PortIdentity],
        state_files: DeviceStateFiles,
    ) -> None:
        """`ports` has the identity of each device so far, and this class keeps it up to date."""
        self.sets_intensity = sets_intensity(session.config)
        self.box: Box | None = None
        self.box_confirms = False  # the box replies to each trigger
        self.gets_notices = False  # the stimulator reports each pulse
        self._session, self._streams, self._ports = session, streams, ports
        self._state_files = state_files
        self._loop: LiveLoop | None = None
        self._stimulator_job: Future[None] | None = None  # only one job at a time has the port
        self._retry_at_s = 0.0

    def open(self) -> None:
        """Check the ports, then open the stimulator and the box. This waits for both."""
        self._check_ports()
        # Skip this check for a simulator, whose ports are not USB and are new at each start. Skip
        # it too if a port's name was edited, since the operator then means another device.
        names = self._port_names()
        if all(
            port.usb_model and port.name == names.get(role) for role, port in self._ports.items()
        ):
            check_told_apart(names, self._ports)
        # The stimulator is first: opening disables it, and opening a box can raise the line.
        if self.sets_intensity:
            self.stimulator = self._open_stimulator()
            self.gets_notices = self.stimulator.reports_pulses
        self.box = self._open_box()
        self.box_confirms = self.box.confirms

    def connect_loop(self, loop: LiveLoop) -> None:
        """Give the stopped loop the box's port."""
        self._loop = loop
        loop.use_port(self.box.port if self.box else None)

    def poll_box(self) -> list[Reply]:
        return self.box.poll() if self.box else []

    def settle(self) -> None:
        """Wait until no pulse is queued in the box's port.

        Any thread may call it after a disarm.
        """
        if box := self.box:
            box.settle()

    def tighten_box(self, safety: Safety) -> None:
        if self.box and self.box.keeps_limits:
            with self._loop_stopped():
                self.box.tighten(safety)

    def close_box(self) -> None:
        self._swap_box(None)

    def close_stimulator(self) -> None:
        if stimulator := self.stimulator:
            self.lost_stimulator_may_be_enabled = stimulator.may_stay_enabled
            self.stimulator = None
            self._start_stimulator_job(lambda: self._close(stimulator))

    def disable_lost_stimulator(self) -> None:
        if not self._has_stimulator_job() and time.monotonic() >= self._retry_at_s:
            self._start_stimulator_job(self._try_to_disable)

    def reopen(self, part: str) -> Iterator[None]:
        self._check_ports()
        check_told_apart(self._port_names(), self._ports)
        if part == "box":
            box = in_background(self._open_box, "reopen")
            while not box.done():
                yield
            self._swap_box(box.result())
            return
        while self._has_stimulator_job():
            yield
        opened: list[Stimulator] = []
        job = self._start_stimulator_job(lambda: opened.append(self._open_stimulator()))
        while not job.done():
            yield
        job.result()
        self.stimulator = opened[0]

    def why_stream_lost(self) -> str | None:
        return self._streams.why_lost()

    def close_streams(self) -> None:
        if self._loop:
            self._loop.stop()
        self._streams.close()

    def close(self) -> None:
        """Close both devices at exit, and warn if the stimulator may still be enabled."""
        if self.stimulator:
            self._close(self.stimulator)
        elif self._stimulator_job:
            wait([self._stimulator_job], _CLOSING_S)
        if self.box:
            self.box.close()
        if self.lost_stimulator_may_be_enabled:
            print("The stimulator may still be enabled. Disable it at its panel.", file=sys.stderr)

    def _port_names(self) -> dict[str, str | None]:
        config = self._session.config
        names = {"box": config.box.port if config.box and not config.is_dry_run() else None}
        if self.sets_intensity and config.stimulator:
            names["stimulator"] = config.stimulator.port
        return names

    def _check_ports(self) -> None:
        """Raise if a port's name now leads to the wrong device.

        Call this before any port is opened, since a stimulator's commands would fire a trigger box.
        The last run's ports count too, if the config still has their names.
        """
        names, last_run = self._port_names(), self._state_files.last_ports()
        for role, name in names.items():
            check_port(role, name, self._ports)
            if all(names.get(each) == port.name for each, port in last_run.items()):
                check_port(role, name, {each: last_run[each] for each in last_run.keys() - {role}})

    def _record_port(self, role: str) -> None:
        """Remember which device this role has. Once both are known, store them for the next run."""
        if identity := identify(self._port_names()[role]):
            self._ports[role] = identity
        if self._ports.keys() >= {"box", "stimulator"}:
            self._state_files.write_ports(self._ports)

    def _open_box(self) -> Box:
        with contextlib.ExitStack() as on_failure:
            box = on_failure.enter_context(open_box(self._session.config))
            self._record_port("box")
            if self.stimulator:
                self._record_stimulator(self.stimulator)
            on_failure.pop_all()
        return box

    def _open_stimulator(self) -> Stimulator:
        session = self._session
        with contextlib.ExitStack() as on_failure:
            stimulator = open_stimulator(
                session.config, session.arming.is_armed, session.disarms.disarm
            )
            on_failure.enter_context(stimulator)
            self.lost_stimulator_may_be_enabled = False
            self._record_port("stimulator")
            self._record_stimulator(stimulator)
            on_failure.pop_all()
        return stimulator

    def _record_stimulator(self, stimulator: Stimulator) -> None:
        """Write the state file for a stimulator that would stay enabled after a kill."""
        if stimulator.stays_enabled and (settings := self._session.config.stimulator):
            self._state_files.write_stimulator(settings, self._ports)

    def _close(self, stimulator: Stimulator) -> None:
        """Close the stimulator, and remove its state file if it is known to be disabled."""
        stimulator.close()
        self.lost_stimulator_may_be_enabled = stimulator.may_stay_enabled
        if stimulator.stays_enabled and not stimulator.may_stay_enabled:
            self._state_files.remove_stimulator()

    def _try_to_disable(self) -> None:
        settings = self._session.config.stimulator
        assert settings
        disable_known_stimulator(settings, self._ports)
        self.lost_stimulator_may_be_enabled = False
        self._state_files.remove_stimulator()
        self._session.logbook.log("info", "stimulator disabled")

    def _has_stimulator_job(self) -> bool:
        return bool(self._stimulator_job and not self._stimulator_job.done())

    def _start_stimulator_job(self, job: Callable[[], None]) -> "Future[None]":
        def run_and_delay_retry() -> None:
            try:
                job()
            finally:
                self._retry_at_s = time.monotonic() + _RETRY_S

        self._stimulator_job = in_background(run_and_delay_retry, "stimulator job")
        return self._stimulator_job

    def _swap_box(self, box: Box | None) -> None:
        """Replace the box while the loop is stopped, clear its fault, and close the old box."""
        old, self.box = self.box, box
        if self._loop:
            with self._loop_stopped():
                self.connect_loop(self._loop)
                self._loop.send(EngineEvent.CLEAR_FAULT)
        if old:
            old.close()

    def _loop_stopped(self) -> AbstractContextManager[None]:
        return self._loop.paused() if self._loop else nullcontext()
