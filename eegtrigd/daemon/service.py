"""The daemon's life from start to exit: sets a session up, ticks it, and takes it down."""

import contextlib
import functools
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import structlog

from eegtrigd.boxes.registry import check_box_present
from eegtrigd.daemon.control import requests
from eegtrigd.daemon.control.address import was_disarmed_unheard
from eegtrigd.daemon.control.desk import Desk
from eegtrigd.daemon.control.server import ControlServer
from eegtrigd.daemon.control.status import status_of
from eegtrigd.daemon.devices import Devices, sets_intensity
from eegtrigd.daemon.logbook import Logbook
from eegtrigd.daemon.notify import Notifier
from eegtrigd.daemon.session import Session
from eegtrigd.daemon.start import prepare
from eegtrigd.daemon.warm_up import compile_kernels
from eegtrigd.errors import EegtrigdError, LoopStuckError
from eegtrigd.record.log import logging_to
from eegtrigd.record.session_writer import SessionWriter, refuse_used_folder
from eegtrigd.session.arming import Owner
from eegtrigd.session.disarm_counter import Latch
from eegtrigd.session.states import State
from eegtrigd.stimulators.registry import check_stimulator_present

# After SIGHUP nobody is watching, and Ctrl-Z would leave it armed and out of `disarm`'s reach.
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)

log = structlog.get_logger()


class Service:
    def __init__(self, latch: Latch, desk: Desk, server: ControlServer, *, arm: bool) -> None:
        self._latch, self._desk, self._server = latch, desk, server
        self._arms_when_ready = arm
        self._outages = 0

    def run(self, config_path: Path, out: Path | None, resume: Path | None) -> None:
        start = prepare(config_path, resume)
        config, seed = start.study.plan.config, start.study.plan.seed
        out = (out or _new_folder(config_path)).absolute()
        refuse_used_folder(out)
        check_box_present(config)
        if sets_intensity(config):
            check_stimulator_present(config)
        # The compiler takes seconds, and there is nothing to clean up yet.
        with _handling(signal.SIG_DFL):
            compile_kernels(config, self._say)
        if self._desk.stop_requested:
            return
        with contextlib.ExitStack() as stack:
            stack.enter_context(_handling(self._stop))
            owner = Owner(self._latch, lambda message: logbook.incident(message))
            devices = stack.enter_context(Devices(config, owner))
            writer = SessionWriter(out, "live", config, seed)
            writer.metadata.model_given = start.model is not None
            if start.resumed_from:
                writer.go_on_from(start.resumed_from)
            logbook: Logbook = Logbook(writer.metadata)
            session = Session(start, owner, devices, writer, logbook)
            stack.enter_context(_closing(session))
            session.open()
            threading.excepthook = functools.partial(self._thread_failed, logbook)
            gc.freeze()  # a full collection would hold the GIL, and so `disarm`, for 0.1 s
            self._desk.open(functools.partial(requests.answer, session))
            log.info("started", folder=str(out), socket=str(self._server.path), seed=seed)
            self._supervise(session)

    def _say(self, doing: str) -> None:
        self._desk.doing = doing
        print(doing, file=sys.stderr, flush=True)

    def _stop(self, *_: object) -> None:
        self._desk.stop_requested = True
        self._latch.trip()

    def _thread_failed(self, logbook: Logbook, failure: threading.ExceptHookArgs) -> None:
        self._latch.trip()
        logbook.warn(f"A thread failed, so it was disarmed: {failure.exc_value!r}.")
        threading.__excepthook__(failure)

    def _supervise(self, session: Session) -> None:
        notifier = Notifier()
        notifier.send("READY=1")
        rounds, report_due_s = -1, 0.0
        while not self._desk.stop_requested:
            self._watch_socket(session)
            session.tick()
            if self._arms_when_ready and session.owner.state == State.DISARMED:
                self._arm_once(session)
            if time.monotonic() >= report_due_s:
                report_due_s = time.monotonic() + notifier.period_s
                rounds = _report(notifier, session, rounds)
            session.serve()
        notifier.send("STOPPING=1")

    def _watch_socket(self, session: Session) -> None:
        if problem := self._server.problem:
            session.owner.fault("control", problem)
        else:
            session.owner.faults.pop("control", None)
        if self._server.outages > self._outages:
            self._outages = self._server.outages
            session.logbook.warn(f"{self._server.path} was removed or replaced, which disarms.")

    def _arm_once(self, session: Session) -> None:
        self._arms_when_ready = False
        if was_disarmed_unheard(self._server.path):
            self._latch.trip()
        try:
            session.arm(ticket=0)  # it began with the process
        except LoopStuckError:
            raise
        except EegtrigdError as problem:
            session.logbook.warn(f"--arm is cancelled. {problem}")


def _report(notifier: Notifier, session: Session, rounds_before: int) -> int:
    """Tell systemd the state, and that the loop is alive. Return how many rounds it has done."""
    hot, state = session.pipeline.hot if session.pipeline else None, session.owner.state
    rounds = hot.rounds if hot and hot.running else -1
    if rounds != rounds_before or rounds < 0:
        notifier.feed_watchdog()
    why = f": {status_of(session)['reason']}" if state in (State.WAITING, State.FAULT) else ""
    notifier.show(f"{state}, {hot.pulses_sent if hot else 0} pulses{why}")
    return rounds


def _new_folder(config_path: Path) -> Path:
    parent = os.environ.get("STATE_DIRECTORY", "sessions").split(":")[0]
    return Path(parent, f"{config_path.stem}-{datetime.now():%Y%m%d-%H%M%S}")


@contextlib.contextmanager
def _closing(session: Session) -> Iterator[None]:
    """Close the session on every way out. A start that failed leaves no folder behind."""
    whole, failed = False, True
    try:
        with logging_to(session.writer.path):
            try:
                yield
                failed = False
            finally:
                whole = session.close()
                log.info("stopped", pulses=status_of(session)["pulses"])
    finally:
        if failed and session.pipeline is None:
            session.writer.discard()
        else:
            try:
                session.writer.close()
            except OSError:
                whole = False
    if not whole:
        raise EegtrigdError(
            session.owner.faults.get(
                "recording", f"The end of {session.writer.path} was not written."
            )
        )


@contextlib.contextmanager
def _handling(handler: "signal._HANDLER") -> Iterator[None]:
    usual = [signal.signal(number, handler) for number in _STOP_SIGNALS]
    try:
        yield
    finally:
        for number, before in zip(_STOP_SIGNALS, usual, strict=True):
            signal.signal(number, before)
