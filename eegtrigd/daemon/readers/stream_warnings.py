"""Checks the stream now and then, for oddities that deserve a warning but no disarm."""

from collections.abc import Callable

from eegtrigd.config.schema import Config
from eegtrigd.engine.clock.model import is_on_another_clock
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.sources.channels import Channels
from eegtrigd.sources.suitability import input_warnings

_LAG_CHANGE_S = 0.003  # a larger change in the time from stamp to arrival is a warning
# The values are checked at 1 s, since a wrong unit shows at once. The time stamps are checked at
# 6 s, since the true rate shows only later.
_JUDGE_AFTER_S = (1.0, 6.0)


class StreamInspector:
    """Warns of suspect channels, units, rates and time stamps in the main stream."""

    def __init__(
        self, config: Config, loop: LoopControl, channels: Channels, warn: Callable[[str], None]
    ) -> None:
        self._config, self._loop, self._channels, self._warn = config, loop, channels, warn
        self._clock = loop.state.inputs[MAIN].clock
        self._first_lag_s: float | None = None
        self._judge_after_s = list(_JUDGE_AFTER_S)
        for warning in input_warnings(config, channels, loop.layouts[MAIN].rate_hz):
            warn(warning)
        uncalibrated = {
            rhythm.estimator.name
            for block in config.firing_blocks()
            if block.kind.waits_for_the_rhythm and not config.has_model_in(block)
            for condition in config.in_block(block).full_conditions()
            for rhythm in config.rhythms_of(condition)[:1]
        }
        for name in sorted(uncalibrated - {"wiener"}):
            warn(
                f"Without calibration, {name} is set for the middle of band_hz. A rhythm beside "
                "that can be missed by tens of degrees."
            )

    def step(self) -> None:
        clock = self._clock
        if self._judge_after_s and self._loop.time_s >= self._judge_after_s[0]:
            self._judge_input(self._judge_after_s.pop(0))
        if not clock.locked:
            return
        if self._first_lag_s is None:
            self._first_lag_s = float(clock.lag_s)
        if is_on_another_clock(clock):
            self._warn(
                "The stream's stamps are erratic or not on the LSL clock, so samples are timed by "
                "their arrival. Measure delay_ms with `eegtrigd latency`."
            )
        if clock.unexplained_s:
            self._warn(
                "The stream jumped ahead, which was taken for lost samples. Its connector stamps "
                "on arrival, so a lasting delay would look the same: check the catch trials."
            )
        if abs(clock.lag_s - self._first_lag_s) > _LAG_CHANGE_S:
            self._warn(
                f"Samples now arrive {1000 * clock.lag_s:.0f} ms after their stamps, and at first "
                f"it was {1000 * self._first_lag_s:.0f} ms. delay_ms may no longer be right."
            )

    def _judge_input(self, seconds: float) -> None:
        samples, stamps = self._loop.sample_readers(MAIN)
        rate_hz = self._loop.layouts[MAIN].rate_hz
        is_first = bool(self._judge_after_s)
        data_uv = samples.latest(round(seconds * rate_hz)) if is_first else None
        stamps_s = None if is_first else stamps.latest(round(seconds * rate_hz))
        for warning in input_warnings(self._config, self._channels, rate_hz, data_uv, stamps_s):
            self._warn(warning)
