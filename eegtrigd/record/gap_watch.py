"""Finds lost samples while the stamps come in, by the rule that is used on whole recordings."""

from typing import NamedTuple

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.sources.stamps import find_gaps

_STEP_S = 15.0  # how often it looks
_SETTLE_S = 32.0  # `find_gaps` tells a loss from a backlog by this much of what follows
_CONTEXT_S = _SETTLE_S + 13.0  # and by this much before
_SAME_GAP_S = 0.25  # two looks can place one gap a little differently


class Segment(NamedTuple):
    """Where the recording begins, or goes on after a gap."""

    sample: int
    elapsed_s: float  # from the recording's first stamp to that sample's


class GapFinder:
    """It keeps only the newest stamps, so its cost does not grow with the recording."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._chunks: list[Floats] = []
        self._first_stamp_s = 0.0
        self._start = self._end = 0  # the samples that are kept
        self._looked_at = self._judged = 0

    def add(self, stamps_s: Floats) -> list[Segment]:
        """Return the gaps that have become certain. Each is returned once."""
        if not self._end and len(stamps_s):
            self._first_stamp_s = float(stamps_s[0])
        self._chunks.append(np.array(stamps_s, float))
        self._end += len(stamps_s)
        if self._end - self._looked_at < _STEP_S * self._rate_hz:
            return []
        return self._look(until=self._end - round(_SETTLE_S * self._rate_hz))

    def finish(self) -> list[Segment]:
        return self._look(until=self._end) if self._end else []

    def _look(self, until: int) -> list[Segment]:
        stamps_s, leeway = np.concatenate(self._chunks), round(_SAME_GAP_S * self._rate_hz)
        gaps = [
            Segment(self._start + index, float(stamps_s[index]) - self._first_stamp_s)
            for index, _ in find_gaps(stamps_s, self._rate_hz)
            if self._judged <= self._start + index < until
        ]
        self._judged = max([until - leeway, *(gap.sample + leeway for gap in gaps)])
        self._chunks = [stamps_s[-round(_CONTEXT_S * self._rate_hz) :]]
        self._start, self._looked_at = self._end - len(self._chunks[0]), self._end
        return gaps
