"""The rig's true delay, from the delays measured pulse by pulse."""

import math
from collections import deque
from statistics import median

from eegtrigd.outcome.search import SEARCH_S

_RECENT = 9  # so a step is followed after five pulses
_LEAST_AGREEING = 3
_AGREEMENT_S = 0.006  # a sample at 250 Hz, and some jitter
_TOLERANCE_MS = 3
_TOLERANCE_SAMPLES = 2


class DelayTracker:
    def __init__(self) -> None:
        self.count = 0
        self.followed_s: float | None = None  # None until most recent delays have agreed
        self._recent_s: deque[float] = deque(maxlen=_RECENT)

    def add(self, delay_s: float) -> None:
        """Take one pulse's delay. NaN is ignored."""
        if not math.isfinite(delay_s):
            return
        self.count += 1
        self._recent_s.append(delay_s)
        middle_s = median(self._recent_s)
        agreeing_s = [each_s for each_s in self._recent_s if abs(each_s - middle_s) <= _AGREEMENT_S]
        if len(agreeing_s) >= _LEAST_AGREEING and 2 * len(agreeing_s) > len(self._recent_s):
            self.followed_s = min(max(median(agreeing_s), 0.0), SEARCH_S)

    @property
    def median_s(self) -> float | None:
        return median(self._recent_s) if self._recent_s else None

    def warning(self, delay_ms: float, rate_hz: float, peak_hz: float) -> str | None:
        """Say what is wrong with `delay_ms`, the delay in use, if anything."""
        if self.followed_s is None:
            return None
        measured_ms = 1000 * self.followed_s
        error_ms = measured_ms - delay_ms
        if abs(error_ms) <= max(_TOLERANCE_MS, 1000 * _TOLERANCE_SAMPLES / rate_hz):
            return None
        cost = f"{abs(error_ms):.1f} ms"
        if peak_hz > 0:
            cost = f"{0.36 * abs(error_ms) * peak_hz:.0f} degrees"
        return (
            f"The measured delay is {measured_ms:.1f} ms, not {delay_ms:g}, so pulses land {cost} "
            f"{'late' if error_ms > 0 else 'early'}. Set delay_ms to {measured_ms:.1f}."
        )
