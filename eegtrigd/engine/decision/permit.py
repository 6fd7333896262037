"""Permission to fire one trial. The engine fires nothing else, and knows no order of trials."""

import math
from collections.abc import Sequence
from typing import Annotated

from eegtrigd.compiled.kernels import Struct
from eegtrigd.config.rhythm import MAX_FURTHER_RHYTHMS, FurtherRhythm, positions_in
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition
from eegtrigd.engine.decision.power_limits import PowerLimits, power_limits_for
from eegtrigd.engine.rhythm.fit import RhythmFit


class RhythmGate(Struct):
    """The power and phase that a further rhythm must have when the pulse lands."""

    is_in_use: bool
    rhythm: int  # which of the engine's trackers follows it
    power: PowerLimits
    phase_from_rad: float
    phase_width_rad: float
    relative: bool  # the phase is measured from that of the rhythm that is aimed at


class Permit(Struct):
    """Allows the engine to fire one trial, and says at what phase, power and time."""

    serial: int  # from 1, in the order of issue
    rhythm: int  # which of the engine's trackers to aim by
    target_deg: float  # NaN to fire on power alone
    catch: bool  # a catch trial is timed and recorded, but nothing is written to the box
    marker_code: int
    train_pulses: int
    train_interval_s: float
    power: PowerLimits
    max_expected_error_deg: float  # infinite if not gated
    further_rhythms: Annotated[list[RhythmGate], MAX_FURTHER_RHYTHMS]
    external_gates: int  # bit n is set if the session's gate n must be open
    muscles_may_move: bool  # the EMG gate does not apply
    pause_s: float  # the least time since the last trial ended
    # The best moment is sought until this long after the last trial; 0 for never.
    choose_within_s: float
    earliest_s: float  # for the first write, on the monotonic clock; both may be infinite
    latest_s: float
    long_wait_s: float  # a longer time since the last trial is flagged
    blank_s: float  # for how long after the stimulus the signal is discarded


class PermitMaker:
    """Makes the permits of one session, which refer to its rhythms and gates by their numbers."""

    def __init__(self, config: Config, fits: Sequence[RhythmFit]) -> None:
        self._config, self._fits = config, fits
        self._rhythms, self._gates = config.all_rhythms(), config.all_external_gates()

    def for_condition(self, condition: Condition, block_config: Config) -> Permit:
        """Return what the trials of a filled-in condition share. Raise if a power window is empty.

        Each trial then gets its own serial, target and pause, and may be a catch trial.
        """
        target, train = condition.target_phase_deg, condition.train
        aimed, *further = positions_in(self._rhythms, block_config.rhythms_of(condition))
        measured, gates = block_config.power_threshold, set(condition.external_gates or [])
        permit = Permit.new(
            rhythm=aimed,
            target_deg=target if isinstance(target, int | float) else math.nan,
            marker_code=condition.marker_code or 1,
            train_pulses=condition.train_pulses(),
            train_interval_s=train.interval_ms / 1000 if train else 0.0,
            power=power_limits_for(condition.power_threshold, measured, self._fits[aimed]),
            max_expected_error_deg=condition.max_expected_error_deg or math.inf,
            external_gates=sum(1 << self._gates.index(name) for name in gates),
            pause_s=sum(condition.refractory_range_s()) / 2,
            choose_within_s=condition.best_moment_within_s or 0.0,
            earliest_s=-math.inf,
            latest_s=math.inf,
            long_wait_s=math.inf if block_config.on_cue else block_config.long_wait_s,
            blank_s=block_config.blank_s(),
        )
        for slot, rhythm in enumerate(condition.rhythms or []):
            permit.further_rhythms[slot] = self._rhythm_gate(rhythm, further[slot])
        return permit

    def first_of_each_rhythm(self) -> list[Permit]:
        """Return the permits that the shadow schedulers use until one is issued. They never fire.

        This goes through every condition, so that an empty power window is refused before its block
        is due.
        """
        by_rhythm: dict[int, Permit] = {}
        for block_config in map(self._config.in_block, self._config.firing_blocks()):
            for condition in block_config.full_conditions():
                permit = self.for_condition(condition, block_config)
                by_rhythm.setdefault(int(permit.rhythm), permit)
        unlimited = power_limits_for(None, self._config.power_threshold, self._fits[0])
        for_rest = Permit.new(max_expected_error_deg=math.inf, latest_s=math.inf, power=unlimited)
        return list(by_rhythm.values()) or [for_rest]

    def _rhythm_gate(self, rhythm: FurtherRhythm, position: int) -> RhythmGate:
        first_deg, last_deg = rhythm.phase_window_deg or (0, 0)
        power = rhythm.power_threshold
        return RhythmGate.new(
            is_in_use=True,
            rhythm=position,
            power=power_limits_for(power, power, self._fits[position]),
            phase_from_rad=math.radians(first_deg),
            # A window whose ends are equal is the whole cycle.
            phase_width_rad=math.radians((last_deg - first_deg) % 360 or 360),
            relative=rhythm.relative,
        )
