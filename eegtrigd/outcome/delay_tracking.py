"""Estimates the rig's true delay from the delays measured pulse by pulse."""

import math
from collections import deque
from statistics import median

from eegtrigd.outcome.artefact_search import SEARCH_S

_RECENT_PULSES = 9  # so that a step in the delay is followed after five pulses
_MIN_AGREEING = 3  # fewer agreeing delays are not followed
_AGREEMENT_S = 0.006  # delays agree within this of their median: a sample at 250 Hz, and jitter
# The delay in use may be off by the larger of these two without a warning.
_TOLERANCE_MS = 3
_TOLERANCE_SAMPLES = 2
# How far the measured delay may be from the trusted one, in degrees of the rhythm.
_WARN_BEYOND_DEG = 45  # further away it is followed, but with a warning
_FOLLOW_WITHIN_DEG = 135  # further away it is not followed
_RECHARGE = "If the amplifier hides the pulse, that may be the stimulator's recharge artefact."


class DelayTracker:
    """Follows the delay on which most recent pulses agree, and warns if the config's differs."""

    def __init__(self) -> None:
        self.count = 0  # how many delays have been measured
        self.followed_s: float | None = None  # None until most recent delays have agreed
        self._first_followed_s: float | None = None
        self._recent_s: deque[float] = deque(maxlen=_RECENT_PULSES)

    def add(self, delay_s: float) -> None:
        """Take one pulse's delay. NaN is ignored."""
        if not math.isfinite(delay_s):
            return
        self.count += 1
        self._recent_s.append(delay_s)
        median_s = median(self._recent_s)
        agreeing_s = [each_s for each_s in self._recent_s if abs(each_s - median_s) <= _AGREEMENT_S]
        if len(agreeing_s) >= _MIN_AGREEING and 2 * len(agreeing_s) > len(self._recent_s):
            self.followed_s = min(max(median(agreeing_s), 0.0), SEARCH_S)
            if self._first_followed_s is None:
                self._first_followed_s = self.followed_s

    def to_follow_ms(self, delay_ms: float, peak_hz: float) -> float | None:
        """Return the delay to aim with in place of the config's, or None if none is credible.

        A measured delay is credible if it is near `delay_ms`. Where that is 0, the first delay that
        was followed is trusted instead.
        """
        if self.followed_s is None or self._first_followed_s is None:
            return None
        measured_ms = 1000 * self.followed_s
        trusted_ms = delay_ms or 1000 * self._first_followed_s
        is_credible = _degrees(measured_ms - trusted_ms, peak_hz) <= _FOLLOW_WITHIN_DEG
        return measured_ms if is_credible else None

    @property
    def median_s(self) -> float | None:
        return median(self._recent_s) if self._recent_s else None

    def warning(
        self, delay_ms: float, rate_hz: float, peak_hz: float, in_use_ms: float | None = None
    ) -> str | None:
        """Say what is wrong with the config's delay, or with `in_use_ms` if that replaces it."""
        if self.followed_s is None:
            return None
        measured_ms = 1000 * self.followed_s
        if in_use_ms is None:
            in_use_ms = delay_ms
        departure_deg = _degrees(measured_ms - delay_ms, peak_hz)
        error_ms = measured_ms - in_use_ms
        if abs(error_ms) <= max(_TOLERANCE_MS, 1000 * _TOLERANCE_SAMPLES / rate_hz):
            if in_use_ms == delay_ms or not departure_deg > _WARN_BEYOND_DEG:
                return None
            return (
                f"It follows a measured delay of {measured_ms:.1f} ms, {departure_deg:.0f} degrees "
                f"from delay_ms ({delay_ms:g}). {_RECHARGE} Check with `eegtrigd latency`."
            )
        cost = (
            f"{_degrees(error_ms, peak_hz):.0f} degrees"
            if peak_hz > 0
            else f"{abs(error_ms):.1f} ms"
        )
        remedy = f"Set delay_ms to {measured_ms:.1f}."
        if departure_deg > _FOLLOW_WITHIN_DEG:
            remedy = f"{_RECHARGE} Only if it is not, set delay_ms to {measured_ms:.1f}."
        return (
            f"The measured delay is {measured_ms:.1f} ms, not {in_use_ms:g}, so pulses land {cost} "
            f"{'late' if error_ms > 0 else 'early'}. {remedy}"
        )


def _degrees(delay_ms: float, peak_hz: float) -> float:
    """Return the phase that the rhythm goes through in that time, without its sign."""
    return 0.36 * abs(delay_ms) * peak_hz
