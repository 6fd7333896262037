"""What `status` answers. It only reads, and takes no lock, so it answers whatever else goes on."""

import math
import time

from eegtrigd.client import Status
from eegtrigd.daemon.control.desk import blank_status
from eegtrigd.daemon.pipeline import Pipeline
from eegtrigd.daemon.session import Session
from eegtrigd.engine.holds import EXPLANATIONS, Hold
from eegtrigd.engine.state import MAIN
from eegtrigd.session.arming import UNDER_WAY
from eegtrigd.session.course import Course
from eegtrigd.session.states import State


def known(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def status_of(session: Session) -> Status:
    state, pipeline, plans = session.owner.state, session.pipeline, session.study.plan.blocks
    hold, reason = _why(session, state)
    status = blank_status(reason)
    status["state"], status["hold"] = state.value, hold  # type: ignore[typeddict-item]
    status["max_pulses"] = session.config.safety.max_pulses
    status["total_trials"] = sum(plan.trials for plan in plans.values() if not plan.endless) or None
    status["last_fault"], status["warnings"] = session.owner.last_fault, session.logbook.warnings
    status["folder"] = str(session.writer.path)
    status["threshold_pct_mso"] = session.study.threshold_pct()
    if session.config.blocks and (course := session.study.course):
        _add_block(status, session, course, state)
    if stimulator := session.devices.stimulator:
        reading = stimulator.reading()
        status["intensity_pct_mso"] = reading.intensity_pct
        status["coil_temperature_c"] = reading.coil_temperature_c
    if calibration := session.calibration:
        status["calibration_progress"] = calibration.progress
    if pipeline:
        _add_loop(status, session, pipeline)
        _add_outcomes(status, pipeline)
    return status


def _add_block(status: Status, session: Session, course: Course, state: State) -> None:
    block, trials = course.plan.block, course.plan.trials
    status["block"], left = block.name, course.trials_left or 0
    if block.rest_s:
        rested_s = session.logbook.time_s() - (course.run.start_s or 0)
        status["block_progress"] = min(rested_s / block.rest_s, 1) if state == State.RESTING else 0
        what = f"{block.rest_s:g} s of rest"
    else:
        status["block_progress"] = 1 - left / trials
        threshold_pct = session.study.threshold_pct()
        doses = {course.intensity_pct(each, threshold_pct) for each in course.plan.conditions}
        levels = ", ".join(map(str, sorted(filter(None, doses))))
        what = f"{left} pulses to find the threshold" if block.threshold else f"{left} trials"
        what += f", {'from' if block.threshold else 'at'} {levels} %" if levels else ""
    if state not in UNDER_WAY:
        status["arm_starts"] = session.dose_problem() or f"{block.name}: {what}"


def _add_loop(status: Status, session: Session, pipeline: Pipeline) -> None:
    hot = pipeline.hot
    status["pulses"], status["trials"] = hot.pulses_sent, hot.trials_done
    status["gaps"], status["withheld"] = hot.gaps, hot.withheld()
    if trial := pipeline.dispatcher.next_trial():
        status["condition"], status["target_phase_deg"] = trial.condition, known(trial.target_deg)
    status["lower_uv"], status["upper_uv"] = map(known, hot.power_window_uv())
    for source in session.streams.sources[:1]:
        channels = len(source.labels)
        status["stream"] = {"name": source.name, "rate_hz": source.rate_hz, "channels": channels}
        for reading in hot.reading_reader().latest(1):
            status["power_uv"] = known(reading["power_uv"])
            status["sample_age_ms"] = known(1000 * (time.monotonic() - reading["time_s"]))


def _add_outcomes(status: Status, pipeline: Pipeline) -> None:
    status["delay_ms"] = pipeline.delay_ms
    if (median_s := pipeline.delays.median_s) is not None:
        status["measured_delay_ms"] = 1000 * float(median_s)
    status["recent_meps_uv"] = list(pipeline.recent_meps_uv.copy())
    if live := pipeline.live_error.summary:
        status["live_error"] = {
            "count": live.count,
            "bias_deg": live.bias_deg,
            "sd_deg": live.sd_deg,
        }
    if summary := pipeline.catch_score.summary:
        count, bias_deg, sd_deg, _ = summary
        status["catch_error"] = {"count": count, "bias_deg": bias_deg, "sd_deg": sd_deg}


def _why(session: Session, state: State) -> tuple[str, str]:
    if state == State.FAULT:
        return "fault", " ".join(list(session.owner.faults.values()))
    if state == State.FINISHED:
        return "finished", EXPLANATIONS[Hold.FINISHED]
    if state == State.WAITING or session.pipeline is None:
        return "waiting", session.waiting_for
    hot, stimulator = session.pipeline.hot, session.devices.stimulator
    hold = hot.hold if state == State.ARMED else Hold.DISARMED
    keyword, reason = hold.name.lower(), EXPLANATIONS[hold]
    if state in (State.CALIBRATING, State.RESTING):
        keyword = reason = state.value
    if state == State.ARMED and stimulator and (waiting_for := stimulator.reading().waiting_for):
        return "stimulator", waiting_for
    for trouble, column in hot.troubles():
        if state != State.ARMED and trouble not in (Hold.NONE, Hold.SETTLING):
            hold, reason = trouble, f"{reason}; and {EXPLANATIONS[trouble]}"
        if trouble == hold != Hold.NONE and column >= 0:
            return keyword, f"{reason} ({hot.layouts[MAIN].labels[column]})"
    return keyword, reason
