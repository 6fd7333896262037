"""Samples into the engine."""

import math

from eegtrigd.compiled.kernels import Floats, Floats32, kernel
from eegtrigd.compiled.ring import claim, publish
from eegtrigd.engine.clock.model import observe, sample_time_s, start_clock
from eegtrigd.engine.holds import Fault, Hold
from eegtrigd.engine.rhythm.body_gate import feed_body_gate
from eegtrigd.engine.rhythm.tracker import interrupt, track
from eegtrigd.engine.state import IDLE_S, MAIN, READING_SLOTS, Engine


@kernel
def start_streams(engine: Engine, now_s: float) -> None:
    """Begin on newly connected streams, trusting nothing from before."""
    if engine.fault != Fault.BOX_WRITE:
        engine.fault = Fault.NONE
    engine.planned_s = now_s
    for stream in range(len(engine.inputs)):
        source = engine.inputs[stream]
        start_clock(source.clock, source.period_s, now_s, 0.0 if stream == MAIN else IDLE_S)
        source.silent_s = 0.0
        source.eyes.quiet_samples = source.muscles.quiet_samples = 0
    for rhythm in range(engine.rhythms):
        interrupt(engine.trackers[rhythm], Hold.SETTLING.value)


@kernel
def take_samples(
    engine: Engine, stream: int, rows_uv: Floats32, stamps_s: Floats, arrived_s: float
) -> None:
    """Run samples (rows) that arrived together through the clock, the trackers and the gates."""
    source = engine.inputs[stream]
    for row in range(len(rows_uv)):
        index, row_uv = source.clock.samples, rows_uv[row]
        source.silent_s = 0.0
        blanked = index < source.blank_until
        spoilt = observe(source.clock, stamps_s[row], arrived_s)
        feed_body_gate(source.eyes, row_uv, blanked)
        feed_body_gate(source.muscles, row_uv, blanked)
        if stream != MAIN:
            continue
        for rhythm in range(engine.rhythms):
            if spoilt != Hold.NONE:
                interrupt(engine.trackers[rhythm], spoilt)
            track(engine.trackers[rhythm], row_uv, index, blanked)
        if index % engine.trackers[0].prefilter.decimation == 0:
            _publish_reading(engine, index)


@kernel
def _publish_reading(engine: Engine, index: int) -> None:
    tracker, clock = engine.trackers[0], engine.inputs[MAIN].clock
    reading = engine.readings[claim(engine.reading_cursor, 1) % READING_SLOTS]
    known = 1.0 if tracker.fed_samples > 0 else math.nan
    analytic_uv = tracker.analytic_uv
    reading.index = index
    reading.time_s = sample_time_s(clock, index) if clock.locked else math.nan
    reading.signal_uv = known * tracker.sample.inputs_uv[0]
    reading.phase_deg = known * math.degrees(math.atan2(analytic_uv.imag, analytic_uv.real)) % 360
    reading.amplitude_uv = known * abs(analytic_uv)
    reading.power_uv = known * tracker.power_uv
    reading.lower_uv, reading.upper_uv = engine.lower_uv, engine.upper_uv
    reading.hold, reading.gaps = engine.hold, clock.gaps
    publish(engine.reading_cursor)
