"""Answers requests from the first moment, long before there is a session to pass them to."""

import threading
from collections.abc import Callable
from typing import Any

from eegtrigd.client import LiveSignal, Results, Status
from eegtrigd.daemon.control.server import Answer, Connection
from eegtrigd.errors import EegtrigdError


class StartupHandler:
    """Answers requests while the daemon starts, and passes them on once the session is open.

    Until then it answers `status`, `disarm`, `stop` and the requests for data, refuses `arm` and
    `cue`, and makes other requests wait.
    """

    def __init__(self) -> None:
        self.activity = "Starting."  # the reason that `status` gives until the session is open
        self.stop_requested = False
        self._answer: Answer | None = None
        self._opened = threading.Event()

    def open(self, answer: Answer) -> None:
        """Pass all requests to `answer` from now on."""
        self._answer = answer
        self._opened.set()

    def answer(self, request: dict[str, Any], connection: Connection) -> dict[str, Any]:
        command = request.get("command")
        if command == "stop":
            self.stop_requested = True
        if command == "arm" and self.stop_requested:
            raise EegtrigdError("Not armed: the daemon is stopping.")
        if self._answer is None:
            if command in ("status", "disarm", "stop"):
                return {"status": blank_status(self.activity)}
            if isinstance(command, str) and command in _NOTHING_TO_SHOW:
                return {command: _NOTHING_TO_SHOW[command]()}
            if command in ("arm", "cue"):
                raise EegtrigdError(f"Cannot {command} in the state waiting. {self.activity}")
            self._opened.wait()
        assert self._answer
        return self._answer(request, connection)


def blank_signal() -> LiveSignal:
    """Return the signal of a daemon that has no stream yet."""
    return LiveSignal(time_s=[], signal_uv=[], power_uv=[], pulses_s=[], emg=[])


def blank_status(reason: str) -> Status:
    """Return the status of a daemon that has no session yet."""
    return Status(
        state="waiting",
        pulses=0,
        max_pulses=0,
        trials=0,
        total_trials=None,
        hold="waiting",
        reason=reason,
        condition=None,
        target_phase_deg=None,
        power_uv=None,
        lower_uv=None,
        upper_uv=None,
        sample_age_ms=None,
        gaps=0,
        withheld={},
        catch_error=None,
        calibration_progress=None,
        stream=None,
        last_fault=None,
        warnings=[],
        folder="",
        block=None,
        block_progress=None,
        arm_starts=None,
        threshold_pct_mso=None,
        intensity_pct_mso=None,
        coil_temperature_c=None,
        delay_ms=None,
        measured_delay_ms=None,
        recent_meps_uv=[],
        live_error=None,
        doses={},
        dose_change=None,
        trains=[],
        stimulator_may_be_enabled=False,
        why_cannot_arm=None,
        disarms=0,
        blind=False,
        muscles=[],
        block_kind=None,
        block_trials_left=None,
        on_cue=False,
        next_intensity_pct_mso=None,
        dial_to_pct_mso=None,
        wait_left_s=None,
        external_gates={},
        live_errors={},
    )


# What each request for data answers before there is a session.
_NOTHING_TO_SHOW: dict[str, Callable[[], object]] = {
    "signal": blank_signal,
    "channels": list,
    "sweeps": lambda: None,
    "results": lambda: Results(block=None, spots=[], hunt=None, conditions=[]),
}
