"""What `status` answers, from the session's snapshot and the loop's own counters."""

import time

from eegtrigd.client import Status
from eegtrigd.config.blocks.rest import Rest
from eegtrigd.daemon.control.startup_replies import blank_status
from eegtrigd.daemon.json_values import finite_or_none
from eegtrigd.daemon.live_session import LiveSession
from eegtrigd.daemon.loop_and_readers import LiveEngine
from eegtrigd.engine.holds import EXPLANATIONS, Hold
from eegtrigd.engine.state import MAIN
from eegtrigd.session.snapshot import MAY_BE_ENABLED, BlockSnapshot, Snapshot
from eegtrigd.session.states_and_faults import UNDER_WAY, State
from eegtrigd.session.train_limits import judge_trains
from eegtrigd.session.trial import Trial


def status_of(live: LiveSession) -> Status:
    """Return the session's status.

    Any thread may call this. It takes no lock, so it answers whatever else goes on.
    """
    snapshot = live.session.snapshot
    disarms = live.session.disarms.count
    state = live.session.state_now(snapshot, disarms)
    hold, reason = _hold_and_reason(live, snapshot, state)
    status = blank_status(reason)
    status["state"], status["hold"] = state.value, hold  # type: ignore[typeddict-item]
    status["max_pulses"] = snapshot.config.safety.max_pulses
    status["total_trials"] = snapshot.total_trials
    status["last_fault"], status["warnings"] = snapshot.last_fault, live.logbook.warnings
    if snapshot.stimulator_may_be_enabled:
        status["stimulator_may_be_enabled"] = True
        status["warnings"].insert(0, MAY_BE_ENABLED)
    status["folder"] = str(live.writer.path)
    status["threshold_pct_mso"] = snapshot.threshold_pct_mso
    status["disarms"], status["blind"] = disarms, snapshot.config.blind
    status["muscles"] = list(snapshot.config.emg.channels) if snapshot.config.emg else []
    status["calibration_progress"] = snapshot.calibration_progress
    status["external_gates"] = live.session.external_gates.are_open(time.monotonic())
    if snapshot.block:
        _add_block(status, snapshot, snapshot.block, state, live.logbook.time_s())
    if snapshot.stimulator:
        status["intensity_pct_mso"] = snapshot.stimulator.intensity_pct
        status["coil_temperature_c"] = snapshot.stimulator.coil_temperature_c
        if state == State.ARMED:
            status["dial_to_pct_mso"] = snapshot.stimulator.dial_to_pct
    if live_engine := live.live_engine:
        _add_loop(status, live, snapshot, live_engine)
        _add_outcomes(status, snapshot, live_engine)
    return status


def _add_block(
    status: Status, snapshot: Snapshot, block: BlockSnapshot, state: State, time_s: float
) -> None:
    if snapshot.config.stimulator:
        status["doses"] = {dose.condition: dose.intensity_pct for dose in block.doses}
        condition = snapshot.next_trial.condition if snapshot.next_trial else block.next_condition
        status["next_intensity_pct_mso"] = status["doses"].get(condition or "")
    status["block_kind"], status["on_cue"] = block.kind.keyword, block.on_cue
    status["block_trials_left"], status["why_cannot_arm"] = block.trials_left, block.why_cannot_arm
    status["wait_left_s"] = block.wait_left_s
    status["trains"] = [
        verdict.text for verdict in judge_trains(snapshot.config, list(block.doses))
    ]
    if not snapshot.config.blocks:
        return
    status["block"] = block.name
    if isinstance(block.kind, Rest):
        rested_s = time_s - (block.start_s or 0) if state == State.RESTING else 0
        status["block_progress"] = min(rested_s / block.kind.duration_s, 1)
    elif block.trials_left is not None:
        status["block_progress"] = 1 - block.trials_left / block.trials
    if state not in UNDER_WAY:
        status["arm_starts"] = block.why_cannot_arm or block.in_words()


def _add_loop(
    status: Status, live: LiveSession, snapshot: Snapshot, live_engine: LiveEngine
) -> None:
    loop = live_engine.loop
    status["pulses"], status["trials"] = loop.pulses_sent, loop.trials_done
    status["gaps"], status["withheld"] = loop.gaps, loop.withheld()
    if trial := snapshot.next_trial:
        status["condition"] = trial.condition
        status["target_phase_deg"] = finite_or_none(trial.permit.target_deg)
    status["lower_uv"], status["upper_uv"] = map(finite_or_none, loop.power_window_uv())
    if sources := live.streams.sources:  # read once: the session's thread may replace the list
        source = sources[MAIN]
        channels = len(source.labels)
        status["stream"] = {"name": source.name, "rate_hz": source.rate_hz, "channels": channels}
        for reading in loop.reading_reader().latest(1):  # there is none before the first sample
            status["power_uv"] = finite_or_none(reading["power_uv"])
            status["sample_age_ms"] = finite_or_none(1000 * (time.monotonic() - reading["time_s"]))


def _add_outcomes(status: Status, snapshot: Snapshot, live_engine: LiveEngine) -> None:
    status["delay_ms"], status["recent_meps_uv"] = snapshot.delay_ms, list(snapshot.recent_meps_uv)
    if snapshot.measured_delay_s is not None:
        status["measured_delay_ms"] = 1000 * float(snapshot.measured_delay_s)
    summaries, labels = live_engine.live_error.summaries, live_engine.live_error.labels
    for rhythm in (
        snapshot.block.rhythms if snapshot.block and snapshot.block.rhythms else summaries
    ):
        if summary := summaries.get(rhythm):
            status["live_errors"][labels[rhythm]] = {
                "count": summary.count,
                "bias_deg": summary.bias_deg,
                "sd_deg": summary.sd_deg,
            }
    status["live_error"] = next(iter(status["live_errors"].values()), None)
    if catches := live_engine.catch_score.summary:
        count, bias_deg, sd_deg, _ = catches
        status["catch_error"] = {"count": count, "bias_deg": bias_deg, "sd_deg": sd_deg}


def _hold_and_reason(live: LiveSession, snapshot: Snapshot, state: State) -> tuple[str, str]:
    """Return the `hold` keyword and the `reason` sentence, which say why no pulse is firing."""
    if state == State.FAULT:
        return "fault", snapshot.fault or live.session.arming.fault_text
    if state == State.FINISHED:
        return "finished", EXPLANATIONS[Hold.FINISHED]
    if state == State.WAITING or live.live_engine is None:
        return "waiting", live.waiting_for
    loop = live.live_engine.loop
    hold = loop.hold if state == State.ARMED else Hold.DISARMED
    keyword, reason = hold.name.lower(), EXPLANATIONS[hold]
    if state in (State.CALIBRATING, State.RESTING):
        keyword = reason = state.value
    if state == State.ARMED and snapshot.stimulator and snapshot.stimulator.waiting_for:
        return "stimulator", snapshot.stimulator.waiting_for
    if hold == Hold.EXTERNAL_GATE and snapshot.next_trial:
        return keyword, f"{reason}: {_closed_gates(live, snapshot.next_trial)}"
    for trouble, column in loop.troubles():
        if state != State.ARMED and trouble not in (Hold.NONE, Hold.SETTLING):
            hold, reason = trouble, f"{reason}; and {EXPLANATIONS[trouble]}"
        if trouble == hold != Hold.NONE and column >= 0:
            return keyword, f"{reason} ({loop.layouts[MAIN].labels[column]})"
    return keyword, reason


def _closed_gates(live: LiveSession, trial: Trial) -> str:
    """Name the trial's gates that are closed, or else all of them, since one has just opened."""
    gates = live.session.external_gates.are_open(time.monotonic())
    needed = [name for bit, name in enumerate(gates) if (trial.permit.external_gates >> bit) & 1]
    return ", ".join([name for name in needed if not gates[name]] or needed)
