"""Plans the trials and doses from the config, the model and the seed, before any trial is given."""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eegtrigd.compiled.kernels import Bools, Floats, Struct, replaced
from eegtrigd.config.blocks.block import Block
from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.repeated_times import pauses_s, with_intervals
from eegtrigd.config.limits import planned_pulses
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition, Sweep
from eegtrigd.engine.decision.permit import PermitMaker
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.session.condition_doses import Dose, planned_doses
from eegtrigd.session.trial import Trial


class Draw(Struct):
    """What is drawn at random for one trial."""

    condition: int  # an index into the block's conditions
    target_deg: float  # NaN to fire on power alone
    refractory_s: float  # the pause after the trial
    catch: bool


def draw_trials(conditions: list[Condition], seed: int | list[int]) -> NDArray[Any]:
    """Return a `Draw` for each trial of these filled-in conditions, in the order drawn."""
    # Each purpose has its own generator, so that changing a target in a session changes no other
    # draw.
    order, pauses, *per_condition = np.random.default_rng(seed).spawn(2 + len(conditions))
    counts = [condition.trials for condition in conditions]
    members = np.repeat(np.arange(len(counts)), counts)
    # Round n has the nth trial of each condition, and the order is shuffled within each round.
    rounds = np.concatenate([np.arange(count) for count in counts])
    trials = np.zeros(len(members), Draw.dtype)
    trials["condition"] = members[np.lexsort((order.random(len(members)), rounds))]
    ranges_s = np.array([condition.refractory_range_s() for condition in conditions], float)
    trials["refractory_s"] = pauses.uniform(*ranges_s[trials["condition"]].T)
    for number, condition in enumerate(conditions):
        targets, catches = per_condition[number].spawn(2)
        is_member = trials["condition"] == number
        trials["target_deg"][is_member] = _targets_deg(condition, targets) % 360
        trials["catch"][is_member] = _catches(condition.trials, condition.catch_trials(), catches)
    return trials


def _targets_deg(condition: Condition, random: np.random.Generator) -> Floats:
    """Return the target phase of each of a condition's trials. A sweep is shuffled by rounds."""
    target, count = condition.target_phase_deg, condition.trials
    if target == "random":
        return random.uniform(0, 360, count).round(1)
    if isinstance(target, Sweep):
        steps = target.start_deg + np.arange(0, 360, target.step_deg)
        rounds = np.tile(steps, (math.ceil(count / len(steps)), 1))
        return random.permuted(rounds, axis=1).ravel()[:count]
    return np.full(count, np.nan if target == "any" else target)


def _catches(count: int, catches: int, random: np.random.Generator) -> Bools:
    """Return which trials are catch trials: one at random in each of `catches` equal stretches."""
    catch = np.zeros(count, bool)
    if catches:
        edges = np.arange(catches + 1) * count // catches
        catch[random.integers(edges[:-1], edges[1:])] = True
    return catch


class BlockPlan:
    """One block's settings, and its trials in their drawn order."""

    def __init__(
        self,
        session: Config,
        block: Block,
        permits: PermitMaker,
        seed: int,
        doses: list[Dose],
        intervals_s: Sequence[float],
    ) -> None:
        """`intervals_s` are those that a `times_from` block repeats. Other blocks have none."""
        self.block, self.config = block, session.in_block(block)
        if intervals_s:
            self.config = with_intervals(self.config, intervals_s)
        kind = block.kind
        self.conditions = self.config.full_conditions() if kind.fires else []
        self.endless = kind.fires and not self.config.conditions  # its trials repeat in a cycle
        # The seed includes the block's name, so that its order does not depend on the other blocks.
        own_seed = [seed, zlib.crc32(block.name.encode())] if session.blocks else seed
        draws = draw_trials(self.conditions, own_seed) if kind.fires else np.zeros(0, Draw.dtype)
        if intervals_s:  # the last pause only precedes a trial that has to be repeated
            pauses = pauses_s(self.config, intervals_s)
            draws["refractory_s"] = [*pauses, np.median(pauses)]
        self._draws = draws.tolist()  # one tuple for each trial, with the fields of `Draw`
        self.trials = len(self._draws)
        self.pulses = planned_pulses(self.config)  # 0 for an endless block
        self._permits = [permits.for_condition(each, self.config) for each in self.conditions]
        for permit in self._permits:
            permit.muscles_may_move = isinstance(kind, ThresholdHunt) and kind.active
        self.rhythms = tuple(dict.fromkeys(int(permit.rhythm) for permit in self._permits))
        self.doses = {dose.condition: dose for dose in doses if dose.block == block.name}

    def condition(self, planned: int) -> Condition:
        condition, _, _, _ = self._draws[planned % self.trials]
        return self.conditions[condition]

    def pause_after_s(self, planned: int) -> float:
        _, _, pause_s, _ = self._draws[planned % self.trials]
        return float(pause_s)

    def trial(self, planned: int, pause_s: float, intensity_pct: int | None) -> Trial:
        """Return the trial at position `planned`, to come after this pause."""
        condition, target_deg, _, catch = self._draws[planned % self.trials]
        shared = self._permits[condition]
        long_wait_s = max(pause_s, shared.choose_within_s) + shared.long_wait_s
        permit = replaced(
            shared, target_deg=target_deg, catch=catch, pause_s=pause_s, long_wait_s=long_wait_s
        )
        return Trial(
            permit, self.block.name, self.conditions[condition].name, planned, intensity_pct
        )


class StudyPlan:
    """Holds the plan of every block, and the planned doses.

    A change of the config or the model makes a new plan, so a change that raises leaves the old
    plan intact.
    """

    def __init__(
        self,
        config: Config,
        fits: Sequence[RhythmFit] | None,
        seed: int,
        intervals_s: Mapping[str, list[float]] | None = None,
    ) -> None:
        """`intervals_s` has the intervals that each `times_from` block repeats, by its name."""
        self.config, self.fits, self.seed = config, fits, seed
        self.intervals_s = dict(intervals_s or {})
        permits = PermitMaker(config, fits or list(map(uncalibrated_fit, config.all_rhythms())))
        self.doses = planned_doses(config)
        self.blocks = {
            each.name: BlockPlan(
                config, each, permits, seed, self.doses, self.intervals_s.get(each.name, ())
            )
            for each in config.all_blocks()
        }
        trials = sum(each.trials for each in self.blocks.values() if not each.endless)
        self.total_trials = trials or None  # None if no block has a fixed number of trials

    def with_config(self, config: Config) -> "StudyPlan":
        return StudyPlan(config, self.fits, self.seed, self.intervals_s)

    def with_fits(self, fits: Sequence[RhythmFit]) -> "StudyPlan":
        return StudyPlan(self.config, fits, self.seed, self.intervals_s)
