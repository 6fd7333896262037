"""The control protocol's commands: what each takes, and which thread carries it out."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

from eegtrigd.client import Sweeps
from eegtrigd.config.loading import load_config, parse_value
from eegtrigd.daemon.control.block_results import results_of
from eegtrigd.daemon.control.live_signals import channels_of, signal_of
from eegtrigd.daemon.control.server import Connection
from eegtrigd.daemon.control.startup_replies import blank_signal
from eegtrigd.daemon.control.status import status_of
from eegtrigd.daemon.json_values import finite_or_none
from eegtrigd.daemon.live_session import LiveSession
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.session.snapshot import MAY_BE_ENABLED
from eegtrigd.session.states_and_faults import State

_MAX_WAIT_S = 86_400
_MAX_WAITERS = 32  # far fewer than the server's threads, so that other requests get one
_DRAWING_S = 0.04  # about how long a display takes to draw a signal
_STREAM_RETRY_S = 1.0  # without a stream, `sweeps` waits no longer than this
_CUE_S, _MAX_CUE_S = 1.0, 60.0  # the default and the limit of a cue's `within_s`
_MAX_ALLOW_S = 3600
_MAX_NOTE_CHARACTERS = 2000
_ENABLING_S = 3.0  # how long `arm` waits for the stimulator to be enabled
_GIVING_UP_S = 1.0  # a change that has waited longer is dropped if its client has gone
_waiters = threading.Semaphore(_MAX_WAITERS)


def answer(live: LiveSession, request: dict[str, Any], connection: Connection) -> dict[str, Any]:
    """Carry out one request and return the reply, or raise EegtrigdError to refuse it.

    A refusal also warns if the stimulator may still be enabled.
    """
    try:
        return live.blinding.reply(_answer(live, request, connection))
    except EegtrigdError as problem:
        message = live.blinding.text(str(problem))
        if live.session.snapshot.stimulator_may_be_enabled:
            message += f" {MAY_BE_ENABLED}"
        raise type(problem)(message) from problem


def _answer(live: LiveSession, request: dict[str, Any], connection: Connection) -> dict[str, Any]:
    session, command_queue = live.session, live.command_queue
    config, rows = session.snapshot.config, live.published_rows.rows
    loop = live.live_engine.loop if live.live_engine else None
    dose_change = ""
    closes_a_gate = request.get("command") == "allow" and request.get("for_s") == 0
    if not (closes_a_gate or request.get("command") in ("disarm", "stop")):  # never too late
        _refuse_if_outdated(request, connection)
    match request:
        case {"command": "status"}:
            pass
        case {"command": "disarm" | "stop"}:  # the server has already disarmed
            live.devices.settle()
            command_queue.wake()
        case {"command": "arm"}:
            command_queue.call(
                lambda: session.reopen_and_arm(connection.disarm_count, connection.is_connected)
            )
            _await_stimulator(live)
        case {"command": "reload"}:
            dose_change = _reload(live, connection)
        case {"command": "set", "key": str(key)} if "value" in request or isinstance(
            request.get("yaml"), str
        ):
            value = request["value"] if "value" in request else parse_value(request["yaml"])
            dose_change = _change(live, connection, lambda: session.set(key, value))
        case {"command": "cue"}:
            condition = _optional_name(request, "condition")
            within_s = _seconds(request.get("within_s", _CUE_S), "within_s", _MAX_CUE_S)
            disarm_count, given_s = connection.disarm_count, connection.sent_s
            command_queue.call(lambda: session.cue(condition, within_s, disarm_count, given_s))
        case {"command": "allow", "gate": str() | int() as gate}:
            _allow(live, str(gate), request, connection)
        case {"command": "note", "text": str(text)}:
            live.logbook.note(_note(text))
        case {"command": "confirm", "intensity_pct_mso": int(intensity_pct)}:
            dose_change = _change(live, connection, lambda: session.confirm(intensity_pct))
        case {"command": "adjust"}:
            by_pct = _points(request.get("by_pct"))
            dose_change = _change(live, connection, lambda: session.adjust(by_pct))
        case {"command": "spot"}:
            command_queue.call(session.new_spot)
        case {"command": "skip"}:
            dose_change = _change(live, connection, session.skip)
        case {"command": "redo"}:
            block = _optional_name(request, "block")
            dose_change = _change(live, connection, lambda: session.redo(block))
        case {"command": "wait_for_pulse"}:
            timeout_s = _seconds(request.get("timeout_s", 60), "timeout_s", _MAX_WAIT_S)
            return {"pulse": _wait_for_pulse(live, request.get("after"), timeout_s)}
        case {"command": "signal"}:
            return {
                "signal": _between_pulses(loop, signal_of, config, rows) if loop else blank_signal()
            }
        case {"command": "channels"}:
            return {"channels": _between_pulses(loop, channels_of, config) if loop else []}
        case {"command": "sweeps"}:
            timeout_s = _seconds(request.get("timeout_s", 0), "timeout_s", _MAX_WAIT_S)
            return {"sweeps": _sweeps(live, request.get("after", 0), timeout_s)}
        case {"command": "results"}:
            return {"results": results_of(config, live.writer.metadata.blocks, rows)}
        case _:
            raise ConfigError(
                "The commands are status, arm, disarm, stop, reload, set (with key and value), "
                "cue, allow (with gate and for_s), note (with text), confirm (with "
                "intensity_pct_mso), adjust (with by_pct), spot, skip, redo, wait_for_pulse, "
                "signal, channels, sweeps and results."
            )
    return {"status": status_of(live) | {"dose_change": dose_change or None}}


def _refuse_if_outdated(request: dict[str, Any], connection: Connection) -> None:
    """Refuse a request whose optional `disarms` or `not_after_s` show that it was held up."""
    if request.get("disarms", connection.disarm_count) != connection.disarm_count:
        raise EegtrigdError("Not done: it was disarmed in the meantime.")
    if time.monotonic() > _seconds(request.get("not_after_s", math.inf), "not_after_s", math.inf):
        raise EegtrigdError("Not done: the command was held up on its way, and is too old.")


def _allow(live: LiveSession, gate: str, request: dict[str, Any], connection: Connection) -> None:
    """Open or close an external gate. The time counts from when the request may have been sent."""
    for_s = _seconds(request.get("for_s"), "for_s", _MAX_ALLOW_S)
    if for_s == 0:
        live.session.external_gates.close(gate, time.monotonic())
        return
    live.session.external_gates.open(gate, connection.sent_s, connection.sent_s + for_s)


def _between_pulses(loop: LiveLoop, display_data: Callable[..., Any], *arguments: Any) -> Any:
    """Return data for a display, at a moment when drawing them takes no core from a pulse."""
    loop.sleep_through_next_pulse()
    data = display_data(loop, *arguments)
    loop.sleep_through_next_target(_DRAWING_S)
    return data


def _change(live: LiveSession, connection: Connection, command: Callable[[], str]) -> str:
    """Run a command that changes the study, save session.json, and return the change of dose."""
    dose_changes = []

    def unless_given_up() -> None:
        # A client that gave up waiting has reported that the command may have failed, so drop it.
        if (
            time.monotonic() - connection.connected_s > _GIVING_UP_S
            and not connection.is_connected()
        ):
            raise EegtrigdError("The client has gone.")
        try:
            dose_changes.append(command())
        except ConfigError as problem:
            live.logbook.log("warning", "change refused", reason=str(problem))
            raise

    live.command_queue.call(unless_given_up)
    live.logbook.flush()
    return dose_changes[0]


def _reload(live: LiveSession, connection: Connection) -> str:
    """Reopen lost devices and reload the config. Each is tried even if the other fails."""
    still_lost = None
    try:
        live.command_queue.call(live.session.reopen)
    except EegtrigdError as problem:
        still_lost = problem
    written = load_config(live.startup.config_path, live.logbook.warn, within_limits=False)
    dose_change = _change(live, connection, lambda: live.reload(written))
    if still_lost:
        raise type(still_lost)(f"{still_lost} The config was read. {dose_change}".strip())
    return dose_change


def _await_stimulator(live: LiveSession) -> None:
    """Give the stimulator time to be enabled, so that `arm` can report a fault in doing so."""
    settings = live.startup.config.stimulator
    deadline_s = time.monotonic() + _ENABLING_S
    while settings and settings.kind != "manual" and time.monotonic() < deadline_s:
        snapshot = live.session.snapshot
        if snapshot.state == State.FAULT:
            raise EegtrigdError(f"Not armed. {snapshot.last_fault}")
        if snapshot.state != State.ARMED or not snapshot.stimulator or snapshot.stimulator.enabled:
            return
        time.sleep(0.02)


def _seconds(value: Any, name: str, most_s: float) -> float:
    if type(value) not in (int, float) or not 0 <= value <= most_s:
        raise ConfigError(f"{name} must be a number from 0 to {most_s:g}.")
    return float(value)


def _points(value: Any) -> int:
    if type(value) is not int or not 0 < abs(value) < 100:
        raise ConfigError("by_pct must be a whole number of points, such as 1 or -5.")
    return value


def _optional_name(request: dict[str, Any], key: str) -> str | None:
    name = request.get(key)
    if type(name) not in (str, int, type(None)):
        raise ConfigError(f"{key} must be a name.")
    return None if name is None else str(name)


def _note(text: str) -> str:
    if not 0 < len(text.strip()) <= _MAX_NOTE_CHARACTERS:
        raise ConfigError(f"A note needs from 1 to {_MAX_NOTE_CHARACTERS} characters.")
    return text.encode(errors="replace").decode()  # a shell may hand over bytes that are not text


def _wait_for_pulse(live: LiveSession, after: Any, timeout_s: float) -> dict[str, Any] | None:
    if after is not None and (type(after) is not int or after < 0):
        raise ConfigError("after must be a row number, or 0 for the first row.")
    with _as_one_of_the_waiters():
        found = live.published_rows.wait_for_row(after, timeout_s)
    if found is None:
        return None
    number, row = found
    return {"row": number} | {
        name: finite_or_none(value) if isinstance(value, float) else value
        for name, value in asdict(row).items()
    }


def _sweeps(live: LiveSession, after: Any, timeout_s: float) -> Sweeps | None:
    if type(after) is not int or after < 0:
        raise ConfigError("after must be a trial's number, or 0.")
    with _as_one_of_the_waiters():
        if live.live_engine is None:
            time.sleep(min(timeout_s, _STREAM_RETRY_S))
            return None
        return live.live_engine.sweeps.wait_for(after, timeout_s)


@contextlib.contextmanager
def _as_one_of_the_waiters() -> Iterator[None]:
    if not _waiters.acquire(blocking=False):
        raise EegtrigdError(f"{_MAX_WAITERS} clients are already waiting. Use shorter timeouts.")
    try:
        yield
    finally:
        _waiters.release()
