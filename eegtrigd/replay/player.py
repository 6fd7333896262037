"""Runs a session on virtual time with no devices, by the daemon's own rules and loop."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eegtrigd.compiled.kernels import Floats, Floats32
from eegtrigd.config.schema import Config, Delivery
from eegtrigd.config.trial import TrialSettings
from eegtrigd.engine.control import Layout
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.virtual import BLOCK_SAMPLES, VirtualLoop
from eegtrigd.errors import ConfigError
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.disarm_counter import DisarmCounter
from eegtrigd.session.io_interfaces import Logbook, Readers
from eegtrigd.session.remaining_trials import RestRunner
from eegtrigd.session.session import Session
from eegtrigd.session.states_and_faults import UNDER_WAY, State
from eegtrigd.session.trial_plan import StudyPlan

AnySettings = TypeVar("AnySettings", bound=TrialSettings)


class Player(VirtualLoop):
    """A virtual loop with a `Session` attached, which issues its permits.

    Once it is armed, it goes from one block to the next by itself.
    """

    def __init__(
        self,
        config: Config,
        layouts: Sequence[Layout],
        fits: Sequence[RhythmFit] | None = None,
        seed: int = 0,
        intervals_s: Mapping[str, list[float]] | None = None,
    ) -> None:
        super().__init__(config, layouts, fits)
        self.begin_session(StudyPlan(config, self.fits, seed, intervals_s))

    def begin_session(self, plan: StudyPlan) -> None:
        self.session = Session(
            plan, lambda: self.now_s, DisarmCounter(), Logbook(), needs_model=False
        )
        self.session.attach(self, Readers())

    @property
    def study(self) -> Study:
        return self.session.study

    def start(self, now_s: float) -> None:
        super().start(now_s)
        self.session.streams_connected()

    def arm(self) -> None:
        """Arm the session, unless it has a fault or has finished."""
        self.session.step()
        if self.session.arming.state in (State.DISARMED, State.ARMED):
            self.session.arm(self.session.disarms.count)

    def replan(self, config: Config) -> None:
        """Apply a change of config from a journal. The live session has already checked it."""
        assert self.session.dispatcher
        self.session.dispatcher.revoke()
        self.study.change(self.study.plan.with_config(config), gives_threshold=False)

    def ran_out_of_budget(self) -> bool:
        """Return whether the engine finished with a trial still to fire: at `max_pulses`."""
        return self.finished and bool(self.state.holds_permit)

    def play(self, rows_uv: ArrayLike, stamps_s: Any, arrivals_s: Any = None) -> None:
        """Run until these samples have arrived: by default, each at its stamp."""
        arrivals_s = stamps_s if arrivals_s is None else arrivals_s
        self.feed(rows_uv, stamps_s, arrivals_s)
        self.run_until(arrivals_s[-1])

    def run_until(self, until_s: float) -> None:
        """Run up to that time. Stop at the end of each rest block, to begin the next block."""
        self.supply()
        while (rest_ends_s := self._rest_ends_s()) < until_s:
            super().run_until(rest_ends_s)
        super().run_until(until_s)

    def _rest_ends_s(self) -> float:
        """Return the virtual time at which the rest block ends, or infinity outside of one."""
        runner = self.study.runner
        if not isinstance(runner, RestRunner):
            return math.inf
        left_s = runner.ends_s - self.time_s
        return self.now_s + max(left_s, 1 / self.layouts[0].rate_hz)

    def supply(self) -> None:
        """Let the session issue permits, and arm it again if it has moved to the next block."""
        runner = self.study.runner
        was_under_way = self.session.arming.state in UNDER_WAY
        self.session.step()
        if was_under_way and self.study.runner is not runner:
            self.arm()


def unattended(config: Config) -> tuple[Config, list[str]]:
    """Return the config without what needs a person or a stimulator, and a note on each change."""
    notes = []
    blocks = [
        _without_gates(each).model_copy(update={"on_cue": None, "not_before": None})
        for each in config.blocks
        if not each.kind.needs_responses
    ]
    if len(blocks) < len(config.blocks):
        notes.append("Hot spot and threshold blocks were left out: they need a person's responses.")
    if config.on_cue or any(block.on_cue for block in config.blocks):
        notes.append("A recording has no cues, so trials did not wait for them.")
    if config.all_external_gates():
        notes.append("Nothing opens an external gate in a recording, so trials did not need them.")
    if any(block.not_before for block in config.blocks):
        notes.append("Each block began at once, whatever its not_before.")
    if config.blocks and not blocks:
        raise ConfigError(
            "This config only hunts for thresholds or hot spots, which a recording cannot answer."
        )
    update = {"blocks": blocks, "on_cue": False, "delivery": Delivery()}
    return _without_gates(config).model_copy(update=update), notes


def _without_gates(section: AnySettings) -> AnySettings:
    """Return the top level, a block or a condition without its or its conditions' gates."""
    update: dict[str, Any] = {"external_gates": []}
    if conditions := getattr(section, "conditions", None):
        update["conditions"] = list(map(_without_gates, conditions))
    return section.model_copy(update=update)


def pulses_for(
    config: Config,
    data_uv: Floats | Floats32,
    labels: Sequence[str],
    rate_hz: float,
    fits: Sequence[RhythmFit] | None = None,
    *,
    chunk: int = 1,
) -> Any:
    """Return the pulse records of an engine that is armed all through an array.

    Sample n is taken at n / rate_hz, so a pulse's `landed_s` is its onset. The samples arrive
    `chunk` at a time.
    """
    player = Player(config, [Layout(labels, rate_hz)], fits, config.seed or 0)
    player.start(0.0)
    player.arm()
    reader = player.pulse_reader()
    block = chunk * math.ceil(BLOCK_SAMPLES / chunk)
    pulses = [reader.read().rows]
    for start in range(0, len(data_uv), block):
        numbers = np.arange(start, min(start + block, len(data_uv)))
        chunk_ends = np.minimum(numbers // chunk * chunk + chunk - 1, numbers[-1])
        player.play(data_uv[start : start + block], numbers / rate_hz, chunk_ends / rate_hz)
        pulses.append(reader.read().rows)
    return np.concatenate(pulses).view(np.recarray)
