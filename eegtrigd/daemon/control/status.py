"""What `status` answers, from the session's snapshot and the loop's own counters."""

import math
import time

from eegtrigd.client import Status
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.daemon.control.startup_replies import blank_status
from eegtrigd.daemon.live_engine import LiveEngine
from eegtrigd.daemon.live_session import LiveSession
from eegtrigd.engine.holds import EXPLANATIONS, Hold
from eegtrigd.engine.state import MAIN
from eegtrigd.session.arming import UNDER_WAY, State
from eegtrigd.session.snapshot import MAY_BE_ENABLED, BlockSnapshot, Snapshot
from eegtrigd.session.train_limits import judge_trains


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def status_of(live: LiveSession) -> Status:
    """Any thread may call this. It takes no lock, so it answers whatever else goes on."""
    now = live.session.snapshot
    state = now.state_at(live.session.disarms.count)
    hold, reason = _why(live, now, state)
    status = blank_status(reason)
    status["state"], status["hold"] = state.value, hold  # type: ignore[typeddict-item]
    status["max_pulses"], status["total_trials"] = now.config.safety.max_pulses, now.total_trials
    status["last_fault"], status["warnings"] = now.last_fault, live.logbook.warnings
    if now.stimulator_may_be_enabled:
        status["stimulator_may_be_enabled"] = True
        status["warnings"].insert(0, MAY_BE_ENABLED)
    status["folder"] = str(live.writer.path)
    status["threshold_pct_mso"] = now.threshold_pct_mso
    status["calibration_progress"] = now.calibration_progress
    if now.block:
        _add_block(status, now, now.block, state, live.logbook.time_s())
    if now.stimulator:
        status["intensity_pct_mso"] = now.stimulator.intensity_pct
        status["coil_temperature_c"] = now.stimulator.coil_temperature_c
    if live_engine := live.live_engine:
        _add_loop(status, live, now, live_engine)
        _add_outcomes(status, now, live_engine)
    return status


def _add_block(
    status: Status, now: Snapshot, block: BlockSnapshot, state: State, time_s: float
) -> None:
    if now.config.stimulator:
        status["doses"] = {dose.condition: dose.intensity_pct for dose in block.doses}
    status["trains"] = [verdict.text for verdict in judge_trains(now.config, list(block.doses))]
    if not now.config.blocks:
        return
    status["block"] = block.name
    if isinstance(block.kind, Rest):
        rested_s = time_s - (block.start_s or 0) if state == State.RESTING else 0
        status["block_progress"] = min(rested_s / block.kind.duration_s, 1)
    else:
        status["block_progress"] = 1 - (block.trials_left or 0) / block.trials
    if state not in UNDER_WAY:
        status["arm_starts"] = block.obstacle or block.in_words()


def _add_loop(status: Status, live: LiveSession, now: Snapshot, live_engine: LiveEngine) -> None:
    loop = live_engine.loop
    status["pulses"], status["trials"] = loop.pulses_sent, loop.trials_done
    status["gaps"], status["withheld"] = loop.gaps, loop.withheld()
    if trial := now.next_trial:
        status["condition"], status["target_phase_deg"] = (
            trial.condition,
            finite_or_none(trial.permit.target_deg),
        )
    status["lower_uv"], status["upper_uv"] = map(finite_or_none, loop.power_window_uv())
    for source in live.streams.sources[:1]:
        channels = len(source.labels)
        status["stream"] = {"name": source.name, "rate_hz": source.rate_hz, "channels": channels}
        for reading in loop.reading_reader().latest(1):
            status["power_uv"] = finite_or_none(reading["power_uv"])
            status["sample_age_ms"] = finite_or_none(1000 * (time.monotonic() - reading["time_s"]))


def _add_outcomes(status: Status, now: Snapshot, live_engine: LiveEngine) -> None:
    status["delay_ms"], status["recent_meps_uv"] = now.delay_ms, list(now.recent_meps_uv)
    if now.measured_delay_s is not None:
        status["measured_delay_ms"] = 1000 * float(now.measured_delay_s)
    if live := live_engine.live_error.summary:
        status["live_error"] = {
            "count": live.count,
            "bias_deg": live.bias_deg,
            "sd_deg": live.sd_deg,
        }
    if summary := live_engine.catch_score.summary:
        count, bias_deg, sd_deg, _ = summary
        status["catch_error"] = {"count": count, "bias_deg": bias_deg, "sd_deg": sd_deg}


def _why(live: LiveSession, now: Snapshot, state: State) -> tuple[str, str]:
    if state == State.FAULT:
        return "fault", now.fault
    if state == State.FINISHED:
        return "finished", EXPLANATIONS[Hold.FINISHED]
    if state == State.WAITING or live.live_engine is None:
        return "waiting", live.waiting_for
    loop = live.live_engine.loop
    hold = loop.hold if state == State.ARMED else Hold.DISARMED
    keyword, reason = hold.name.lower(), EXPLANATIONS[hold]
    if state in (State.CALIBRATING, State.RESTING):
        keyword = reason = state.value
    if state == State.ARMED and now.stimulator and now.stimulator.waiting_for:
        return "stimulator", now.stimulator.waiting_for
    for trouble, column in loop.troubles():
        if state != State.ARMED and trouble not in (Hold.NONE, Hold.SETTLING):
            hold, reason = trouble, f"{reason}; and {EXPLANATIONS[trouble]}"
        if trouble == hold != Hold.NONE and column >= 0:
            return keyword, f"{reason} ({loop.layouts[MAIN].labels[column]})"
    return keyword, reason
