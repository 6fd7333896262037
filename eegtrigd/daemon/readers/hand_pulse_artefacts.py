"""Looks for pulses by hand in the live EEG, while a hot spot search is under way."""

import math
from collections import deque

from eegtrigd.config.schema import Config, Delivery
from eegtrigd.daemon.loop_thread import LiveLoop
from eegtrigd.daemon.readers.delivery_and_mep import RingSignal
from eegtrigd.engine.state import MAIN
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.outcome.untriggered_artefacts import ArtefactScanner

_LONGEST_BACKLOG_S = 4.0  # after a stall, older samples are about to leave the ring


class HandPulseFinder:
    """Fills `found_s` with the monotonic time of each TMS artefact that follows no trigger."""

    def __init__(self, config: Config, loop: LiveLoop) -> None:
        self.is_wanted = False  # the session's thread sets this, and empties `found_s`
        self.found_s: deque[float] = deque()
        self._loop, self._pulses = loop, loop.pulse_reader()
        self._rate_hz = loop.layouts[MAIN].rate_hz
        # A trigger channel may carry only the box's own line, so the EEG is searched in any case.
        in_eeg = config.model_copy(update={"delivery": Delivery()})
        finder = StimulusFinder(in_eeg, [RingSignal(loop, MAIN)], loop.fits[0].weights)
        self._scanner = ArtefactScanner(finder)
        self._writes_s: deque[float] = deque(maxlen=64)

    def step(self) -> None:
        until_s = self._loop.time_s
        self._scanner.skip_to(until_s - _LONGEST_BACKLOG_S if self.is_wanted else until_s)
        # The pulses are read after the time, so every trigger in these samples is known.
        for pulse in self._pulses.read().rows:
            if pulse.number:
                self._writes_s.append(pulse.position / self._rate_hz - pulse.delay_s)
        self._loop.sleep_through_next_pulse()
        for at_s in self._scanner.scan(until_s, self._writes_s):
            (newest,) = self._loop.reading_reader().latest(1)
            clock_s = float(newest["time_s"] + at_s - newest["index"] / self._rate_hz)
            if math.isfinite(clock_s):
                self.found_s.append(clock_s)
