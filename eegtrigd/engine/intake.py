"""Passes new samples through the clock model, the EOG and EMG gates and the rhythm trackers."""

import math

from eegtrigd.compiled.kernels import Floats, Floats32, kernel
from eegtrigd.compiled.ring import claim, publish
from eegtrigd.engine.clock.model import observe, sample_time_s, start_clock
from eegtrigd.engine.decision.firing import disarm
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.rhythm.body_gate import feed_body_gate
from eegtrigd.engine.rhythm.tracker import Tracker, interrupt, track
from eegtrigd.engine.state import IDLE_S, MAIN, READING_SLOTS, Engine


@kernel
def start_streams(engine: Engine, now_s: float) -> None:
    """Reset the clocks, gates and trackers for newly connected streams.

    This clears a stream's fault, but not the trigger box's.
    """
    if engine.fault != Fault.BOX_WRITE:
        engine.fault = Fault.NONE
    engine.planned_s = now_s
    for stream in range(len(engine.inputs)):
        stream_input = engine.inputs[stream]
        start_clock(
            stream_input.clock, stream_input.period_s, now_s, 0.0 if stream == MAIN else IDLE_S
        )
        stream_input.silent_s = 0.0
        stream_input.eyes.quiet_samples = stream_input.muscles.quiet_samples = 0
    for rhythm in range(engine.rhythms):
        interrupt(engine.trackers[rhythm], Hold.SETTLING.value)


@kernel(on_its_own=True)
def take_samples(
    engine: Engine, stream: int, rows_uv: Floats32, stamps_s: Floats, arrived_s: float
) -> None:
    """Run samples (rows) that arrived together through the clock, the trackers and the gates."""
    stream_input = engine.inputs[stream]
    for row in range(len(rows_uv)):
        index, row_uv = stream_input.clock.samples, rows_uv[row]
        stream_input.silent_s = 0.0
        blanked = index < stream_input.blank_until
        interruption = observe(stream_input.clock, stamps_s[row], arrived_s)
        feed_body_gate(stream_input.eyes, row_uv, blanked)
        feed_body_gate(stream_input.muscles, row_uv, blanked)
        if stream != MAIN:
            continue
        for rhythm in range(engine.rhythms):
            if interruption != Hold.NONE:
                interrupt(engine.trackers[rhythm], interruption)
            track(engine.trackers[rhythm], row_uv, index, blanked)
            _check_estimator(engine, engine.trackers[rhythm])
        if index % engine.trackers[0].prefilter.decimation == 0:
            _publish_reading(engine, index)


@kernel
def _check_estimator(engine: Engine, tracker: Tracker) -> None:
    """Make a lasting fault of an exception in a plug-in's `step` or `forecast`."""
    if tracker.sample.has_raised or tracker.estimate.has_raised:
        tracker.sample.has_raised = tracker.estimate.has_raised = False
        interrupt(tracker, Hold.SETTLING.value)
        disarm(engine, Fault.ESTIMATOR.value)


@kernel
def _publish_reading(engine: Engine, index: int) -> None:
    """Put the state of the next trial's rhythm at sample `index` into the ring of readings."""
    tracker, clock = engine.trackers[engine.permit.rhythm], engine.inputs[MAIN].clock
    reading = engine.readings[claim(engine.reading_cursor, 1) % READING_SLOTS]
    # This factor turns the values into NaN while the tracker has no clean signal.
    one_or_nan = 1.0 if tracker.fed_samples > 0 else math.nan
    analytic_uv = tracker.analytic_uv
    reading.rhythm, reading.index = engine.permit.rhythm, index
    reading.time_s = sample_time_s(clock, index) if clock.locked else math.nan
    reading.signal_uv = one_or_nan * tracker.sample.inputs_uv[0]
    reading.phase_deg = (
        one_or_nan * math.degrees(math.atan2(analytic_uv.imag, analytic_uv.real)) % 360
    )
    reading.amplitude_uv = one_or_nan * abs(analytic_uv)
    reading.power_uv = one_or_nan * tracker.power_uv
    reading.lower_uv, reading.upper_uv = engine.lower_uv, engine.upper_uv
    reading.hold, reading.gaps = engine.hold, clock.gaps
    publish(engine.reading_cursor)
