"""Scans the EEG, as it comes, for the TMS artefacts of pulses that were given by hand."""

from collections import deque
from collections.abc import Sequence
from statistics import median

from eegtrigd.outcome.artefact_search import AFTER_S, SEARCH_S
from eegtrigd.outcome.stimulus_finder import StimulusFinder

_STEP_S = 0.75 * SEARCH_S  # the windows overlap, so that no artefact is cut in two
_TAIL_S = 0.25  # after a pulse, the scan goes on this much later
_KNOCK_S = 0.03  # and this much later after an artefact that is too small for a pulse
_EARLY_S = 0.005  # a trigger's artefact may seem to come this long before the write
# A knock on the electrodes, or a stimulator that recharges, also leaves an artefact. So an artefact
# must reach this share of those of the triggered pulses.
_LEAST_SHARE = 0.3
_LEAST_UV_UNTIL_KNOWN = 1000  # the least size while no triggered pulse has shown one
_ALWAYS_A_PULSE_UV = 5000
_SIZES_KEPT = 9


class ArtefactScanner:
    """Finds each TMS artefact that follows no trigger. Times are in the recording's seconds."""

    def __init__(self, finder: StimulusFinder) -> None:
        self._finder = finder
        self._from_s = 0.0  # where the next window begins
        self._triggered_uv: deque[float] = deque(maxlen=_SIZES_KEPT)

    def skip_to(self, time_s: float) -> None:
        """Leave the signal before that time unscanned."""
        self._from_s = max(self._from_s, time_s)

    def scan(self, until_s: float, writes_s: Sequence[float]) -> list[float]:
        """Return the times of the artefacts that are new, in the signal up to `until_s`.

        `writes_s` are the times of the recent triggers.
        """
        found_s = []
        while self._from_s < until_s:
            evidence = self._finder.after(self._from_s, [], None)
            at_s = self._from_s + evidence.delay_s
            if not evidence.found:
                if not evidence.absent and until_s < self._from_s + AFTER_S:
                    break  # the samples that will decide are still to come
                self._from_s += _STEP_S
            elif any(-_EARLY_S < at_s - write_s < SEARCH_S for write_s in writes_s):
                self._triggered_uv.append(evidence.size_uv)
                self._from_s = at_s + _TAIL_S
            elif evidence.size_uv >= self._least_uv():
                found_s.append(at_s)
                self._from_s = at_s + _TAIL_S
            else:
                self._from_s = at_s + _KNOCK_S
        return found_s

    def _least_uv(self) -> float:
        if not self._triggered_uv:
            return _LEAST_UV_UNTIL_KNOWN
        return min(_LEAST_SHARE * median(self._triggered_uv), _ALWAYS_A_PULSE_UV)
