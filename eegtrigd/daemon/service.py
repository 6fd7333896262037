"""Runs the daemon from start to exit: sets a session up, ticks it, and reports to systemd."""

import contextlib
import functools
import gc
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import structlog

from eegtrigd.boxes.registry import check_box_present
from eegtrigd.daemon.config_and_resume import prepare
from eegtrigd.daemon.control import requests
from eegtrigd.daemon.control.server import ControlServer
from eegtrigd.daemon.control.socket_path_and_lock import was_disarmed_before_listening
from eegtrigd.daemon.control.startup_replies import StartupHandler
from eegtrigd.daemon.control.status import status_of
from eegtrigd.daemon.device_state_after_kill import DeviceStateFiles
from eegtrigd.daemon.devices import sets_intensity
from eegtrigd.daemon.live_session import LiveSession
from eegtrigd.daemon.precompile import compile_kernels
from eegtrigd.daemon.realtime_scheduling import give_way_to_the_kernel
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.log import logging_to
from eegtrigd.record.session_writer import SessionWriter, refuse_used_folder
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Logbook
from eegtrigd.session.states_and_faults import State
from eegtrigd.stimulators.registry import check_stimulator_present

# SIGHUP stops the daemon because its terminal has gone. Ctrl-Z (SIGTSTP) stops it because a
# suspended daemon would stay armed, and out of `disarm`'s reach.
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)

log = structlog.get_logger()


class SystemdNotifier:
    """Sends readiness, status and watchdog messages to systemd. Without systemd it does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        # A leading @ stands for the abstract socket namespace.
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog_us = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._has_watchdog = watchdog_us.isdigit() and is_ours
        # How often to call `show` and `feed_watchdog`: at least four times per watchdog period.
        self.period_s = min(int(watchdog_us) / 4e6, 0.5) if self._has_watchdog else 0.5
        self._status = ""

    def send(self, message: str) -> None:
        if self._address:
            kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as link:
                link.sendto(message.encode(), self._address)

    def show(self, status: str) -> None:
        if status != self._status:
            self._status = status
            self.send(f"STATUS={' '.join(status.split())}")

    def feed_watchdog(self) -> None:
        if self._has_watchdog:
            self.send("WATCHDOG=1")


class Service:
    """Runs one live session in the main thread, until `stop` or a signal ends it."""

    def __init__(
        self,
        disarms: DisarmCounter,
        startup_handler: StartupHandler,
        server: ControlServer,
        *,
        arm: bool,
    ) -> None:
        self._disarms, self._startup_handler, self._server = disarms, startup_handler, server
        self._arms_when_ready = arm
        self._outages = 0  # how many of the socket's outages have been warned of
        self._state_files = DeviceStateFiles(server.path)

    def run(self, config_path: Path, out: Path | None, resume: Path | None) -> None:
        left_enabled = self._disable_left_stimulator()
        startup = prepare(config_path, resume)
        config, seed = startup.config, startup.plan.seed
        out = (out or _new_folder(config_path)).absolute()
        refuse_used_folder(out)
        check_box_present(config)
        if sets_intensity(config):
            check_stimulator_present(config)
        # Compiling takes seconds and there is nothing to clean up yet, so a signal may just kill.
        with _stop_signals_handled_by(signal.SIG_DFL):
            compile_kernels(config, self._announce)
        if self._startup_handler.stop_requested:
            return
        give_way_to_the_kernel()  # the control socket's thread has begun, and stays as prompt
        if was_disarmed_before_listening(self._server.path):
            self._disarms.disarm()
        with _stop_signals_handled_by(self._stop):
            writer = SessionWriter(out, "live", startup.plan.config, seed)
            live = LiveSession(startup, self._disarms, writer, self._state_files)
            with _closing(live):
                live.open()
                if left_enabled and not live.devices.stimulator:
                    live.logbook.warn(left_enabled)
                live.session.arms_when_ready = self._arms_when_ready
                threading.excepthook = functools.partial(self._thread_failed, live.logbook)
                gc.freeze()  # a full collection would hold the GIL, and so `disarm`, for 0.1 s
                self._startup_handler.open(functools.partial(requests.answer, live))
                log.info("started", folder=str(out), socket=str(self._server.path), seed=seed)
                self._supervise(live)

    def _disable_left_stimulator(self) -> str:
        """Disable a stimulator that an earlier daemon left enabled. Return a warning on failure."""
        try:
            if done := self._state_files.disable_left_stimulator():
                print(done, file=sys.stderr, flush=True)
        except EegtrigdError as problem:
            self._announce(str(problem))
            return str(problem)
        return ""

    def _announce(self, activity: str) -> None:
        """Show what the daemon is doing, on the terminal and in `status`."""
        self._startup_handler.activity = activity
        print(activity, file=sys.stderr, flush=True)

    def _stop(self, *_: object) -> None:
        self._startup_handler.stop_requested = True
        self._disarms.disarm()

    def _thread_failed(self, logbook: Logbook, failure: threading.ExceptHookArgs) -> None:
        self._disarms.disarm()
        logbook.warn(f"A thread failed, so it was disarmed: {failure.exc_value!r}.")
        threading.__excepthook__(failure)

    def _supervise(self, live: LiveSession) -> None:
        """Tick the session and run its commands until a stop is requested."""
        notifier = SystemdNotifier()
        notifier.send("READY=1")
        rounds, report_due_s = -1, 0.0
        while not self._startup_handler.stop_requested:
            self._check_socket(live)
            live.tick()
            if time.monotonic() >= report_due_s:
                report_due_s = time.monotonic() + notifier.period_s
                rounds = _report_to_systemd(notifier, live, rounds)
            live.wait_and_run_command()
        notifier.send("STOPPING=1")

    def _check_socket(self, live: LiveSession) -> None:
        """Keep a fault while the control socket is unreachable, and warn of each outage."""
        if problem := self._server.problem:
            live.session.arming.fault("control", problem)
        else:
            live.session.arming.clear_fault("control")
        if self._server.outages > self._outages:
            self._outages = self._server.outages
            live.logbook.warn(f"{self._server.path} was removed or replaced, which disarms.")


def _report_to_systemd(notifier: SystemdNotifier, live: LiveSession, rounds_before: int) -> int:
    """Send systemd the state, and feed its watchdog unless the loop is running but stuck.

    Return the loop's count of rounds, or -1 if the loop is not running.
    """
    loop = live.live_engine.loop if live.live_engine else None
    state = live.session.arming.state
    rounds = loop.rounds if loop and loop.running else -1
    if rounds != rounds_before or rounds < 0:
        notifier.feed_watchdog()
    why = f": {status_of(live)['reason']}" if state in (State.WAITING, State.FAULT) else ""
    notifier.show(f"{state}, {loop.pulses_sent if loop else 0} pulses{why}")
    return rounds


def _new_folder(config_path: Path) -> Path:
    parent = os.environ.get("STATE_DIRECTORY", "sessions").split(":")[0]
    return Path(parent, f"{config_path.stem}-{datetime.now():%Y%m%d-%H%M%S}")


@contextlib.contextmanager
def _closing(live: LiveSession) -> Iterator[None]:
    """Close the session on every way out. A start that failed leaves no folder behind."""
    is_complete = False  # whether all of the session's data reached the disk
    failed = True
    try:
        with logging_to(live.writer.path, live.blinding.log_entry):
            try:
                yield
                failed = False
            finally:
                is_complete = live.close()
                log.info("stopped", pulses=status_of(live)["pulses"])
    finally:
        if failed and live.live_engine is None:
            live.writer.discard()
        else:
            try:
                live.writer.close()
            except OSError:
                is_complete = False
    if not is_complete:
        arming = live.session.arming
        unwritten = f"The end of {live.writer.path} was not written."
        raise EegtrigdError(arming.fault_text if arming.has_fault("recording") else unwritten)


@contextlib.contextmanager
def _stop_signals_handled_by(handler: "signal._HANDLER") -> Iterator[None]:
    """Use this handler for all the stop signals within a `with` block."""
    usual = [signal.signal(number, handler) for number in _STOP_SIGNALS]
    try:
        yield
    finally:
        for number, before in zip(_STOP_SIGNALS, usual, strict=True):
            signal.signal(number, before)
