"""Makes an engine from a config, for streams of a known shape."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Struct
from eegtrigd.compiled.ring import Reader
from eegtrigd.config.schema import Config
from eegtrigd.engine.decision.guard import set_up_limits
from eegtrigd.engine.decision.permit import initial_permit
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.tracker import Tracker
from eegtrigd.engine.rhythm.tracker_setup import set_up_tracker, uncalibrated_fit
from eegtrigd.engine.rhythm.watch import locate, set_up_body_gate
from eegtrigd.engine.state import Engine


class Layout(NamedTuple):
    """A stream's shape."""

    labels: Sequence[str]
    rate_hz: float


class BuiltEngine:
    """An engine's struct, and the estimator states that it points to."""

    def __init__(
        self,
        config: Config,
        layouts: Sequence[Layout],
        fits: Sequence[RhythmFit] | None = None,
    ) -> None:
        """`layouts` holds the main stream's, then the auxiliary stream's if there is one."""
        self.layouts = list(layouts)
        self.state = Engine.new(
            rhythms=len(config.all_rhythms()),
            hold=Hold.DISARMED,
            trial_ended_s=math.nan,
            crossing_s=math.inf,
            first_aimed_s=math.inf,
        )
        self.state.next.due_s = self.state.tally.next_s = math.inf
        self.state.tally.last_s = -math.inf
        self.state.guard.cleared_until_s = math.inf
        self._pulse_ring = self.state.pulse_cursor, _as_array(self.state.pulses)
        self._reading_ring = self.state.reading_cursor, _as_array(self.state.readings)
        set_up_limits(self.state.guard.limits, config.safety)
        for stream, layout in enumerate(layouts):
            self.state.inputs[stream].period_s = 1 / layout.rate_hz
        self.set_up_watches(config)
        self.fits: Sequence[RhythmFit] = []
        self._estimator_states: list[Struct] = []
        self.install(config, fits or [uncalibrated_fit(each) for each in config.all_rhythms()])

    def install(self, config: Config, fits: Sequence[RhythmFit]) -> None:
        """Replace the trackers and settings, or raise and change nothing. Stop the loop first."""
        settings = build_settings(config, fits)
        trackers = [Tracker.new() for _ in fits]
        self._estimator_states = [
            set_up_tracker(tracker, config, rhythm, fit, *self.layouts[0])
            for tracker, rhythm, fit in zip(trackers, config.all_rhythms(), fits, strict=True)
        ]
        for slot, tracker in enumerate(trackers):
            self.state.trackers[slot] = tracker
        self.state.settings, self.fits = settings, fits
        if self.state.permit.serial == 0:
            self.state.permit = initial_permit(config, fits[0])

    def pulse_reader(self) -> Reader:
        return Reader(*self._pulse_ring)

    def reading_reader(self) -> Reader:
        return Reader(*self._reading_ring)

    def candidate_reader(self) -> Reader:
        return Reader(self.state.rehearsal.cursor, _as_array(self.state.rehearsal.candidates))

    def withheld(self) -> dict[str, int]:
        """Return how often the target passed without a pulse, by reason."""
        counts = zip(Hold, self.state.tally.withheld.tolist(), strict=True)
        return {hold.name.lower(): count for hold, count in counts if count}

    def set_up_watches(self, config: Config, *, is_as_in_format_2: bool = False) -> None:
        """In session format 2 the muscle gate saw harmonics, and took a flat channel for rest."""
        aux_labels = self.layouts[1].labels if len(self.layouts) > 1 else []
        for gate in (config.eog, config.emg):
            if gate is None:
                continue
            places = [locate(name, self.layouts[0].labels, aux_labels) for name in gate.channels]
            if config.emg and gate is config.emg and not config.emg.gate:
                continue
            for stream, layout in enumerate(self.layouts):
                if columns := [column for its, column in places if its == stream]:
                    source = self.state.inputs[stream]
                    watch = source.eyes if gate is config.eog else source.muscles
                    set_up_body_gate(
                        watch, gate, columns, layout.rate_hz, config.mains_hz, is_as_in_format_2
                    )


def _as_array(slots: Any) -> Any:
    return np.asarray(slots).view(np.recarray)
