"""Permission to fire one trial. The engine fires nothing else, and knows no order of trials."""

import math

from eegtrigd.compiled.kernels import Struct
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition
from eegtrigd.engine.decision.settings import PowerLimits, power_limits_for
from eegtrigd.engine.rhythm.fit import RhythmFit


class Permit(Struct):
    """Allows the engine to fire one trial, and says at what phase, power and time."""

    serial: int  # from 1, in the order of issue
    target_deg: float  # NaN to fire on power alone
    catch: bool  # a catch trial is timed and recorded, but nothing is written to the box
    marker_code: int
    train_pulses: int
    train_interval_s: float
    power: PowerLimits
    max_expected_error_deg: float  # infinite if not gated
    muscles_may_move: bool  # the EMG gate does not apply
    ignores_further_rhythms: bool  # their windows of phase and power do not apply
    pause_s: float  # the least time since the last trial ended
    # The best moment is sought until this long after the last trial; 0 for never.
    choose_within_s: float
    earliest_s: float  # for the first write, on the monotonic clock; both may be infinite
    latest_s: float
    long_wait_s: float  # a longer time since the last trial is flagged
    blank_s: float  # for how long after the stimulus the signal is discarded


def permit_for(condition: Condition, config: Config, fit: RhythmFit) -> Permit:
    """Return what the trials of a filled-in condition share. `config` is that of its block.

    Each trial then gets its own serial, target and pause, and may be a catch trial.
    """
    target, train = condition.target_phase_deg, condition.train
    return Permit.new(
        target_deg=target if isinstance(target, int | float) else math.nan,
        marker_code=condition.marker_code or 1,
        train_pulses=condition.train_pulses(),
        train_interval_s=train.interval_ms / 1000 if train else 0.0,
        power=power_limits_for(condition.power_threshold, config.power_threshold, fit),
        max_expected_error_deg=condition.max_expected_error_deg or math.inf,
        pause_s=sum(condition.refractory_range_s()) / 2,
        choose_within_s=condition.best_moment_within_s or 0.0,
        earliest_s=-math.inf,
        latest_s=math.inf,
        long_wait_s=math.inf if config.on_cue else config.long_wait_s,
        blank_s=config.blank_s(),
    )


def initial_permit(config: Config, fit: RhythmFit) -> Permit:
    """Return the permit that the shadow scheduler uses until one is issued. It never fires."""
    if not (firing := config.firing_blocks()):
        unlimited = power_limits_for(None, config.power_threshold, fit)
        return Permit.new(max_expected_error_deg=math.inf, latest_s=math.inf, power=unlimited)
    block = config.in_block(firing[0])
    return permit_for(block.full_conditions()[0], block, fit)
