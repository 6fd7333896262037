"""Controls a running daemon from an experiment script. It needs the standard library only.

    from eegtrigd.client import Client

    daemon = Client()
    daemon.set("target_phase_deg", 0)
    daemon.arm()
    pulse = daemon.wait_for_pulse(timeout_s=10)

docs/control.md describes the protocol and every field.
"""

import contextlib
import json
import os
import socket
import sys
from collections.abc import Generator
from typing import Any, Literal, TypedDict

from eegtrigd.errors import ConfigError, EegtrigdError

__all__ = [
    "Client",
    "ConfigError",
    "EegtrigdError",
    "LiveSignal",
    "Pulse",
    "Results",
    "Status",
    "Sweeps",
]

_SERVICE_SOCKET = "/run/eegtrigd/control.sock"
# The suffixes of two files beside the socket.
_EARLY_DISARM_SUFFIX = ".disarmed"  # its time is that of the last disarm that reached no daemon
_STIMULATOR_FILE_SUFFIX = ".stimulator"  # it exists while a daemon's stimulator may be enabled
_REPLY_TIMEOUT_S = 15.0  # reopening a box and a stimulator can take half of this


class _Stream(TypedDict):
    """The EEG stream, as a status describes it."""

    name: str
    rate_hz: float
    channels: int


class _CatchError(TypedDict):
    """The phase error over a number of trials, as a status gives it."""

    count: int
    bias_deg: float
    sd_deg: float


class Status(TypedDict):
    """The daemon's state, which most commands return. What is not known yet is None."""

    state: Literal["waiting", "calibrating", "disarmed", "armed", "resting", "finished", "fault"]
    pulses: int
    max_pulses: int
    trials: int
    total_trials: int | None
    hold: str  # why it is not firing right now, as a keyword; "none" if it is free to
    reason: str  # the same, as a sentence
    condition: str | None
    target_phase_deg: float | None
    power_uv: float | None
    lower_uv: float | None
    upper_uv: float | None
    sample_age_ms: float | None
    gaps: int
    withheld: dict[str, int]
    catch_error: _CatchError | None
    calibration_progress: float | None  # from 0 to 1
    stream: _Stream | None
    last_fault: str | None
    warnings: list[str]
    folder: str
    block: str | None  # the block that is running, or is next
    block_progress: float | None  # from 0 to 1
    arm_starts: str | None  # what `arm` would start, in words
    threshold_pct_mso: float | None
    intensity_pct_mso: int | None
    coil_temperature_c: float | None
    delay_ms: float | None  # the delay in use
    measured_delay_ms: float | None
    recent_meps_uv: list[float]  # the oldest first
    live_error: _CatchError | None
    doses: dict[str, int | None]  # in % of the maximum output, for each of the block's conditions
    dose_change: str | None  # how this command changed the doses, in words
    trains: list[str]  # how the block's trains compare with the published limits
    stimulator_may_be_enabled: bool  # although the daemon has lost it
    why_cannot_arm: str | None  # what about the block keeps `arm` from starting it
    disarms: int  # how often it has been disarmed, for any reason
    blind: bool
    muscles: list[str]  # `recent_meps_uv` are those of the first
    block_kind: str | None  # "conditions", "rest", "hotspot", "threshold" or "times_from"
    block_trials_left: int | None
    on_cue: bool
    next_intensity_pct_mso: int | None
    dial_to_pct_mso: int | None  # what a `manual` stimulator waits to have dialled and confirmed
    wait_left_s: float | None  # until `not_before` lets the next block begin
    external_gates: dict[str, bool]  # whether each is open
    live_errors: dict[str, _CatchError]  # by rhythm; `live_error` is the first of them


class Pulse(TypedDict):
    """The main columns of a row of pulses.tsv. The others are present too."""

    row: int  # from 1
    onset: float
    lsl_time_s: float
    trial_type: Literal["pulse", "catch", "by_hand"]
    condition: str  # None if the session is blind
    target_phase_deg: float | None
    trial: int
    train_pulse: int
    confirmation: str


class EmgTrace(TypedDict):
    """The last 4 s of one muscle, filtered as for its gate."""

    name: str
    limit_uv: float
    problem: str | None  # "flat" or "not a number"
    low_uv: list[float | None]  # the lowest value in each of many equal steps
    high_uv: list[float | None]


class LiveSignal(TypedDict):
    """The last 4 s of the rhythm and the muscles, thinned out for display."""

    time_s: list[float]  # as `onset` in pulses.tsv
    signal_uv: list[float | None]  # None where the signal is bad or blanked, or if blind
    power_uv: list[float | None]
    pulses_s: list[float]
    emg: list[EmgTrace]


class Channel(TypedDict):
    """The last 4 s of one channel, about its median."""

    name: str
    in_montage: bool
    problem: str | None  # "flat", "not a number" or "noisy"
    low_uv: list[float | None]  # as in `EmgTrace`
    high_uv: list[float | None]


class MuscleSweep(TypedDict):
    """One muscle's response to a trial. The traces are at the `time_ms` of their `Sweeps`."""

    name: str
    mep_uv: float | None
    latency_ms: float | None
    rejected: str | None  # why the MEP does not count
    sweep_uv: list[float | None]
    previous_uv: list[float | None]
    # The mean is of the MEPs that count in this block, or at this spot and intensity.
    mean_uv: list[float | None]
    mean_mep_uv: float | None
    mean_count: int


class Sweeps(TypedDict):
    """The response of each muscle to the latest trial."""

    trial: int
    lsl_time_s: float
    intensity_pct_mso: int | None
    time_ms: list[float]  # from the stimulus
    window_ms: list[float]
    criterion_uv: float  # the hunt's, or else 50
    muscles: list[MuscleSweep]


class SpotResult(TypedDict):
    """The first muscle's MEPs at one spot and one intensity."""

    spot: int
    is_current: bool
    intensity_pct_mso: int | None
    count: int
    mean_mep_uv: float | None


class HuntCourse(TypedDict):
    """The pulses that have counted in a threshold hunt, and its estimate."""

    pulses: int  # how many must count
    intensities_pct_mso: list[int]
    hits: list[bool]
    threshold_pct_mso: float | None
    interval_pct_mso: list[float] | None


class ConditionResult(TypedDict):
    """The trials of one condition, or of all if the session is blind. Lists have the latest 50."""

    name: str | None
    target_phase_deg: float | None
    trials: int
    mean_mep_uv: float | None
    meps_uv: list[float]
    estimated_phases_deg: list[float]
    rhythm: str | None  # its key in the status's `live_errors`


class Results(TypedDict):
    """How the latest block that has begun is going. Its kind decides which field is filled."""

    block: str | None
    spots: list[SpotResult]  # the best first
    hunt: HuntCourse | None
    conditions: list[ConditionResult]


class Client:
    """Sends commands to a running daemon through its control socket.

    Each call raises EegtrigdError if the command is refused, or if no daemon answers.
    """

    def __init__(self, socket_path: str | os.PathLike[str] | None = None) -> None:
        """Use `socket_path`, or else EEGTRIGD_SOCKET, or else the default sockets.

        The defaults are the user's own socket and then the service's. Nothing is connected yet.
        """
        chosen = socket_path or os.environ.get("EEGTRIGD_SOCKET")
        self._paths = [os.fspath(chosen)] if chosen else [_user_socket(), _SERVICE_SOCKET]

    def status(self) -> Status:
        return self._status_after("status")

    def arm(self) -> Status:
        return self._status_after("arm")

    def disarm(self) -> Status:
        """Disarm every daemon that this client can reach. Return once no further pulse can go out.

        If no daemon answers, disable a stimulator that the last daemon left enabled, and raise.
        """
        with contextlib.ExitStack() as stack:
            try:
                links = [stack.enter_context(link) for link in self._connections()]
            except EegtrigdError as problem:
                self._write_disarm_file()
                if outcome := self._disable_left_stimulator():
                    raise EegtrigdError(f"No daemon answers. {outcome}") from problem
                raise
            failures, replies = [], []
            for link in links:  # send to all first, so that a hung daemon delays no other
                with contextlib.suppress(OSError):
                    link.sendall(b'{"command": "disarm"}\n')
            for link in links:
                try:
                    replies.append(_exchange(link, "disarm", b"", 0))
                except EegtrigdError as problem:
                    failures.append(problem)
        if failures:
            raise failures[0]
        status: Status = replies[0]["status"]
        return status

    def stop(self) -> Status:
        """Disarm the daemon and end it."""
        if len(self._paths) > 1:  # `stop` reaches only the first daemon, so disarm both
            with contextlib.suppress(EegtrigdError):
                self.disarm()
        return self._status_after("stop")

    def reload(self) -> Status:
        """Make the daemon read its config file again, and reopen a box that was lost."""
        return self._status_after("reload")

    def set(self, key: str, value: object) -> Status:
        """Change one key of the config, such as "power_threshold.percentile"."""
        return self._status_after("set", key=key, value=value)

    def cue(self, condition: str | None = None, within_s: float = 1) -> Status:
        """Ask for one trial, at the next target within that time. It returns at once."""
        return self._status_after("cue", condition=condition, within_s=within_s)

    def allow(self, gate: str, for_s: float) -> Status:
        """Hold an external gate open for that long from now. 0 closes it at once."""
        return self._status_after("allow", gate=gate, for_s=for_s)

    def note(self, text: str) -> Status:
        """Put a timed note in the record."""
        return self._status_after("note", text=text)

    def confirm(self, intensity_pct_mso: int) -> Status:
        """Confirm that the dial of a `manual` stimulator shows this intensity."""
        return self._status_after("confirm", intensity_pct_mso=intensity_pct_mso)

    def adjust(self, by_pct: int) -> Status:
        """Move the block's intensities up or down, by so many points of the maximum output."""
        return self._status_after("adjust", by_pct=by_pct)

    def spot(self) -> Status:
        """In a hot spot search, count the next pulses for a new spot."""
        return self._status_after("spot")

    def skip(self) -> Status:
        """Leave out the block that is next, or what is left of it."""
        return self._status_after("skip")

    def redo(self, block: str | None = None) -> Status:
        """Make a block the next to run again. The default is the latest block."""
        return self._status_after("redo", block=block)

    def wait_for_pulse(self, timeout_s: float = 60, after: int | None = None) -> Pulse | None:
        """Return the next pulse or catch trial, or None if none comes in time.

        To miss none between calls, pass the last one's "row" as `after`.
        """
        reply = self._request("wait_for_pulse", timeout_s, timeout_s=timeout_s, after=after)
        pulse: Pulse | None = reply["pulse"]
        return pulse

    def signal(self) -> LiveSignal:
        """Return the last seconds of the rhythm and of each muscle."""
        signal: LiveSignal = self._request("signal")["signal"]
        return signal

    def channels(self) -> list[Channel]:
        """Return the last seconds of every channel."""
        channels: list[Channel] = self._request("channels")["channels"]
        return channels

    def sweeps(self, timeout_s: float = 0, after: int = 0) -> Sweeps | None:
        """Return the latest trial's MEPs, or None if no trial later than `after` comes in time."""
        reply = self._request("sweeps", timeout_s, timeout_s=timeout_s, after=after)
        sweeps: Sweeps | None = reply["sweeps"]
        return sweeps

    def results(self) -> Results:
        """Return the spots, the hunt or the conditions of the latest block that has begun."""
        results: Results = self._request("results")["results"]
        return results

    def _status_after(self, command: str, **arguments: object) -> Status:
        status: Status = self._request(command, **arguments)["status"]
        return status

    def _request(self, command: str, wait_s: float = 0, /, **arguments: object) -> dict[str, Any]:
        """Send a command to the first daemon that listens, and return its reply.

        `wait_s` is how much longer than usual the reply may take.
        """
        request = (
            json.dumps({"command": command} | arguments, default=_to_json_value).encode() + b"\n"
        )
        with contextlib.closing(self._connections()) as links, next(links) as link:
            return _exchange(link, command, request, wait_s)

    def _connections(self) -> Generator[socket.socket, None, None]:
        """Yield a connection to each daemon that listens. Raise EegtrigdError if none does."""
        remedy = "Start one with `eegtrigd run`, or set EEGTRIGD_SOCKET."
        found = False
        for path in self._paths:
            link = socket.socket(socket.AF_UNIX)
            link.settimeout(_REPLY_TIMEOUT_S)
            try:
                # Anyone can make a folder in /tmp, so only a socket that the user owns is trusted.
                if path == _user_socket() and os.stat(path).st_uid != os.getuid():  # noqa: PTH116
                    raise FileNotFoundError
                link.connect(path)
            except OSError as problem:
                link.close()
                if isinstance(problem, PermissionError):
                    remedy = (
                        f"This user may not use {path}: join the group eegtrigd and log in again."
                    )
                continue
            found = True
            yield link
        if not found and self._paths_with_stimulator_file():
            remedy += (
                " The last one ended without disabling the stimulator, which may still be "
                "enabled: run `eegtrigd disarm`, or disable it at its panel."
            )
        if not found:
            raise EegtrigdError(f"No daemon answers at {' or '.join(self._paths)}. {remedy}")

    def _paths_with_stimulator_file(self) -> list[str]:
        return [path for path in self._paths if os.path.exists(path + _STIMULATOR_FILE_SUFFIX)]  # noqa: PTH110

    def _disable_left_stimulator(self) -> str:
        """Disable a stimulator that a daemon left enabled. Return the outcome in words, or "".

        That needs the whole package, which this module must not import, so another process does it.
        """
        outputs = []
        for path in self._paths_with_stimulator_file():
            import subprocess  # imported here: it is seldom needed, and `disarm` must be quick

            with contextlib.suppress(OSError, subprocess.SubprocessError):
                done = subprocess.run(
                    [sys.executable, "-P", "-m", "eegtrigd", "disarm", "--if-killed"],
                    env=os.environ | {"EEGTRIGD_SOCKET": path},
                    capture_output=True,
                    text=True,
                    timeout=_REPLY_TIMEOUT_S,
                )
                outputs.append(done.stdout + done.stderr.removeprefix("eegtrigd: "))
        return " ".join(" ".join(outputs).split())

    def _write_disarm_file(self) -> None:
        """Record the time of a disarm that reached no daemon, in a file beside the socket.

        A daemon that was started with --arm, and is not listening yet, looks for this file.
        """
        path = self._paths[0]
        with contextlib.suppress(OSError):
            if path == _user_socket():
                os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)  # noqa: PTH103, PTH120
            flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
            descriptor = os.open(path + _EARLY_DISARM_SUFFIX, flags, 0o660)
            try:
                os.utime(descriptor)
            finally:
                os.close(descriptor)


def _exchange(link: socket.socket, command: str, request: bytes, wait_s: float) -> dict[str, Any]:
    """Send the request, unless it is empty, and return the reply. Raise if it is a refusal."""
    try:
        link.settimeout(_REPLY_TIMEOUT_S + max(wait_s, 0))
        if request:
            link.sendall(request)
        with link.makefile("rb") as replies:
            reply: dict[str, Any] = json.loads(replies.readline())
    except (OSError, ValueError) as problem:
        raise EegtrigdError(
            f"The daemon did not answer `{command}`, which may not have taken effect. "
            "Disarm the stimulator, and look at the daemon's log."
        ) from problem
    if not reply["ok"]:
        raise (ConfigError if reply["bad_request"] else EegtrigdError)(reply["error"])
    return reply


def _user_socket() -> str:
    return f"/tmp/eegtrigd-{os.getuid()}/control.sock"


def _to_json_value(value: Any) -> Any:
    """Convert NumPy's numbers and arrays for JSON, since scripts often pass those."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{value!r} cannot be sent: use numbers, strings, lists and dicts")
