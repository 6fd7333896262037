"""All that follows from the config, the model and the seed, before any trial has happened."""

import math
import zlib
from collections.abc import Sequence

from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Block, Condition
from eegtrigd.engine.decision.settings import window_for
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.session.dose import Dose, planned_doses
from eegtrigd.session.order import draw_trials
from eegtrigd.session.trial import Trial


class BlockPlan:
    def __init__(
        self, session: Config, block: Block, fit: RhythmFit, seed: int, doses: list[Dose]
    ) -> None:
        self.block, self.config = block, session.in_block(block)
        self.conditions = [] if block.rest_s else self.config.full_conditions()
        self.endless = not (block.rest_s or self.config.conditions)
        # By its name, so that a block's order does not depend on which others there are.
        own_seed = [seed, zlib.crc32(block.name.encode())] if session.blocks else seed
        self._draws = [] if block.rest_s else draw_trials(self.config, own_seed).tolist()
        self.trials = len(self._draws)
        self._templates = [self._template(condition, fit) for condition in self.conditions]
        self.doses = {dose.condition: dose for dose in doses if dose.block == block.name}

    def condition(self, planned: int) -> Condition:
        return self.conditions[self._draws[planned % self.trials][0]]

    def trial(self, planned: int, after: int | None, intensity_pct: int | None) -> Trial:
        """Return the trial at a place in the order, for when it follows the one at `after`."""
        condition, target_deg, _, catch = self._draws[planned % self.trials]
        pause_s = self._draws[(planned if after is None else after) % self.trials][2]
        template = self._templates[condition]
        return template._replace(
            planned=planned,
            target_deg=target_deg,
            catch=catch,
            pause_s=pause_s,
            long_wait_s=max(pause_s, template.choose_within_s) + template.long_wait_s,
            intensity_pct=intensity_pct,
        )

    def _template(self, condition: Condition, fit: RhythmFit) -> Trial:
        config, train = self.config, condition.train
        return Trial(
            serial=0,
            target_deg=math.nan,
            catch=False,
            marker_code=condition.marker_code or 1,
            train_pulses=train.pulses if train else 1,
            train_interval_s=train.interval_ms / 1000 if train else 0.0,
            power=window_for(condition.power_threshold, config.power_threshold, fit),
            max_expected_error_deg=config.max_expected_error_deg or math.inf,
            muscles_may_move=bool(self.block.threshold and self.block.threshold.active),
            pause_s=math.inf,
            choose_within_s=config.best_moment_within_s or 0.0,
            earliest_s=-math.inf,
            latest_s=math.inf,
            long_wait_s=math.inf if config.on_cue else config.long_wait_s,
            blank_s=config.blank_s(),
            block=self.block.name,
            condition=condition.name,
            planned=0,
            intensity_pct=None,
        )


class StudyPlan:
    """A change of the config or the model makes a new one, or raises and changes nothing."""

    def __init__(self, config: Config, fits: Sequence[RhythmFit] | None, seed: int) -> None:
        self.config, self.fits, self.seed = config, fits, seed
        fit = fits[0] if fits else uncalibrated_fit(config)
        self.doses = planned_doses(config)
        self.blocks = {
            each.name: BlockPlan(config, each, fit, seed, self.doses)
            for each in config.all_blocks()
        }
        self.total_trials = (
            sum(each.trials for each in self.blocks.values() if not each.endless) or None
        )
