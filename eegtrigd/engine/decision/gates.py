"""The conditions for a pulse. Most return the Hold that blocks it, or Hold.NONE."""

import math

from eegtrigd.compiled.kernels import kernel
from eegtrigd.engine.clock.model import fresh_until_s, sample_time_s
from eegtrigd.engine.decision.best_moment import LEVELS, SLOT_S, good_enough_within_s
from eegtrigd.engine.decision.permit import Permit
from eegtrigd.engine.decision.power_limits import PowerLimit, PowerLimits
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.body_gate import is_quiet
from eegtrigd.engine.rhythm.power import recent_percentile_uv
from eegtrigd.engine.rhythm.tracker import Tracker, forecast, has_phase
from eegtrigd.engine.state import AUX, MAIN, Engine

_CUE_MARGIN_CYCLES = 2  # a cued trial stops choosing this long before its cue lapses


@kernel
def signal_hold(engine: Engine, permit: Permit, now_s: float) -> int:
    """Check that the EEG of a trial's rhythms is clean and fresh. This holds within a train too."""
    clock, in_train = engine.inputs[MAIN].clock, engine.next.train_pulse > 0
    if not clock.locked:
        return clock.hold
    if now_s > fresh_until_s(clock, engine.settings.max_sample_age_s):
        return clock.hold if clock.hold != Hold.NONE else Hold.STALE.value
    trouble = _trouble(engine.trackers[permit.rhythm], in_train)
    for slot in range(len(permit.further_rhythms)):
        gate = permit.further_rhythms[slot]
        if trouble == Hold.NONE and gate.is_in_use:
            trouble = _trouble(engine.trackers[gate.rhythm], in_train)
    return trouble if trouble != Hold.NONE else clock.hold


@kernel
def _trouble(tracker: Tracker, in_train: bool) -> int:
    is_only_blanked = tracker.trouble == Hold.NONE and in_train
    return tracker.blanked_trouble if is_only_blanked else tracker.trouble


@kernel
def is_recovering(engine: Engine, permit: Permit) -> bool:
    """Return whether the samples that replaced the last artefact outweigh the real ones since."""
    main, tracker = engine.inputs[MAIN], engine.trackers[permit.rhythm]
    replaced = min(main.blank_until - main.blank_from, tracker.settle_samples)
    return main.clock.samples <= main.blank_until + replaced


@kernel
def data_hold(engine: Engine, permit: Permit, now_s: float) -> int:
    """Check that a trial can start on the data: clean, fresh and past the last pulse's artefact."""
    aux, hold = engine.inputs[AUX], signal_hold(engine, permit, now_s)
    if hold != Hold.NONE:
        return hold
    if is_recovering(engine, permit):
        return Hold.BLANKED.value
    if aux.eyes.channels + aux.muscles.channels > 0:
        fresh = now_s <= fresh_until_s(aux.clock, engine.settings.max_sample_age_s)
        if aux.clock.hold != Hold.NONE or not fresh:
            return Hold.AUX_STREAM.value
        if aux.clock.samples <= aux.blank_until:
            return Hold.BLANKED.value
    return Hold.NONE.value


@kernel
def body_hold(engine: Engine, permit: Permit) -> int:
    """Check that the eyes and the muscles have been quiet for long enough."""
    for stream in range(len(engine.inputs)):
        if not is_quiet(engine.inputs[stream].eyes):
            return Hold.BLINK.value
        if not (permit.muscles_may_move or is_quiet(engine.inputs[stream].muscles)):
            return Hold.MUSCLE.value
    return Hold.NONE.value


@kernel
def power_window_uv(limits: PowerLimits, tracker: Tracker) -> tuple[float, float]:
    """Return the lower and the upper limit. A tracked percentile is NaN until it is known."""
    return _limit_uv(limits.lower, tracker), _limit_uv(limits.upper, tracker)


@kernel
def _limit_uv(limit: PowerLimit, tracker: Tracker) -> float:
    return recent_percentile_uv(tracker.recent_power, limit.value) if limit.tracks else limit.value


@kernel
def power_hold(power_uv: float, lower_uv: float, upper_uv: float) -> int:
    """Check that the power is within its window. A NaN gives POWER_UNKNOWN."""
    if lower_uv <= power_uv <= upper_uv:
        return Hold.NONE.value
    if power_uv < lower_uv:
        return Hold.POWER_LOW.value
    return Hold.POWER_HIGH.value if power_uv > upper_uv else Hold.POWER_UNKNOWN.value


@kernel
def permit_hold(
    permit: Permit, window_uv: tuple[float, float], power_uv: float, error_deg: float
) -> int:
    """Check a moment's power and error bar against the trial's own limits."""
    hold = power_hold(power_uv, *window_uv)
    limit_deg = permit.max_expected_error_deg
    if hold == Hold.NONE and limit_deg < math.inf and not error_deg <= limit_deg:
        return Hold.EXPECTED_ERROR.value
    return hold


@kernel
def rhythms_hold(engine: Engine, permit: Permit, landing_s: float, aimed_phase_rad: float) -> int:
    """Check that the further rhythms will be within their windows when the pulse lands."""
    for slot in range(len(permit.further_rhythms)):
        gate = permit.further_rhythms[slot]
        if not gate.is_in_use:
            continue
        tracker = engine.trackers[gate.rhythm]
        lower_uv, upper_uv = power_window_uv(gate.power, tracker)
        newest_s = sample_time_s(engine.inputs[MAIN].clock, tracker.newest_index)
        analytic_uv = forecast(tracker, landing_s - newest_s)
        phase_rad = math.atan2(analytic_uv.imag, analytic_uv.real)
        if gate.relative:
            phase_rad -= aimed_phase_rad
        in_window = (phase_rad - gate.phase_from_rad) % math.tau <= gate.phase_width_rad
        if gate.phase_width_rad < math.tau and not has_phase(analytic_uv):
            in_window = False
        if not in_window or power_hold(tracker.power_uv, lower_uv, upper_uv) != Hold.NONE:
            return Hold.OTHER_RHYTHM.value
    return Hold.NONE.value


@kernel
def is_on_cue(permit: Permit) -> bool:
    """Return whether the trial answers a cue. Only such a permit has a deadline."""
    return permit.latest_s < math.inf


@kernel
def window_s(permit: Permit) -> float:
    """Return for how long a trial under this permit may wait for the best moment."""
    if permit.choose_within_s == 0:
        return 0.0
    if is_on_cue(permit):
        return min(permit.latest_s - permit.earliest_s, LEVELS * SLOT_S)
    return max(permit.choose_within_s - permit.pause_s, 0.0)


@kernel
def window_end_s(engine: Engine, first_aimed_s: float) -> float:
    """Return when the wait for the best moment ends.

    After that, the first target that the gates allow is taken.
    """
    permit = engine.permit
    if permit.choose_within_s == 0:
        return -math.inf
    if is_on_cue(permit):
        return permit.latest_s - _CUE_MARGIN_CYCLES / engine.trackers[permit.rhythm].peak_hz
    # The first trial after `arm` gets as long as any other, however long ago the last one was.
    end_s = first_aimed_s + window_s(permit)
    # This is NaN before the first trial, and the comparison below then picks `end_s`.
    usual_end_s = engine.trial_ended_s + permit.choose_within_s
    return usual_end_s if usual_end_s > end_s else end_s


@kernel
def is_good_enough(engine: Engine, error_deg: float, left_s: float) -> bool:
    """Return whether to fire with this error bar, when `left_s` remain to wait for a better one."""
    if left_s <= 0:
        return True
    best = engine.shadows[engine.permit.rhythm].best_moment
    # While the limits are unknown, an ordinary trial waits so that they can be learned. A cued
    # trial fires, because its cue might lapse.
    unknown = best.levels_known < min(left_s / SLOT_S, LEVELS)
    if math.isnan(error_deg) or (unknown and is_on_cue(engine.permit)):
        return True
    return left_s <= good_enough_within_s(best, error_deg)
