"""Measures a rig's delay from the write to the sample, with the box wired to the amplifier.

The way from the scalp to the stamp and the way from the write to the wire add up to `delay_ms`.
"""

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from eegtrigd.boxes.registry import check_box_present, open_box
from eegtrigd.config.box import FTDI_MAX_WIDTH_MS, BoxConfig
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig.rig_pulser import RigPulser, TtlPulse
from eegtrigd.rig.timed_stream import TimedStream
from eegtrigd.sources.registry import find_source

_ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)

_WIDTH_SAMPLES = 5  # a narrower pulse does not reach its height through the amplifier's filter
_LEAST_SHARE_SEEN = 0.7
_GIVE_UP_AFTER = 5  # pulses that no channel shows
_SEARCH_S = 3.0


@contextlib.contextmanager
def exit_on_signals() -> Iterator[None]:
    """Raise SystemExit on the first such signal. Later ones cannot interrupt the closing."""
    is_ending = False

    def end(number: int, _: object) -> None:
        nonlocal is_ending
        if not is_ending:
            is_ending = True
            raise SystemExit(128 + number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDINGS:
                if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                    stack.callback(signal.signal, number, signal.signal(number, end))
        yield


class Latency(NamedTuple):
    channel: str
    rate_hz: float
    pulses_sent: int
    delays_ms: list[float]  # of those that were seen
    height_uv: float
    width_ms: float  # as it was sent

    def delay_ms(self) -> float:
        return float(np.median(self.delays_ms))

    def is_too_narrow(self) -> bool:
        return self.width_ms / 1000 * self.rate_hz < 3


def check_measurable(config: Config, pulses: int) -> None:
    """Raise what can be known before anyone is asked to unplug anything."""
    if config.stream is None or config.box is None or config.is_dry_run():
        raise ConfigError("Measuring the delay needs a config with a stream and a real box.")
    if pulses > config.safety.max_pulses:
        raise ConfigError(
            f"{pulses} pulses are more than safety.max_pulses ({config.safety.max_pulses}). Raise "
            "that, or lower --pulses."
        )
    check_box_present(config)


def measure_latency(
    config: Config,
    pulses: int,
    channel: str | None = None,
    on_pulse: Callable[[], None] = lambda: None,
) -> Latency:
    """Send pulses and time them. Without `channel`, take the one that shows them best."""
    check_measurable(config, pulses)
    assert config.stream and config.box
    source = find_source(config.stream, _SEARCH_S)
    with contextlib.closing(source):
        columns = [find_channel(channel, source.labels)] if channel else range(len(source.labels))
        settings = _widened(config.box, source.rate_hz, config.safety.min_interval_s)
        seen: dict[int, list[TtlPulse]] = {column: [] for column in columns}
        with exit_on_signals(), open_box(config.model_copy(update={"box": settings})) as box:
            pulser = RigPulser(config, box, TimedStream(source))
            for sent in range(1, pulses + 1):
                for column, pulse in pulser.fire_and_watch(columns):
                    seen[column].append(pulse)
                on_pulse()
                if sent >= _GIVE_UP_AFTER and not any(seen.values()):
                    break
    column = _clearest(seen, sent, channel)
    return Latency(
        channel=source.labels[column],
        rate_hz=source.rate_hz,
        pulses_sent=sent,
        delays_ms=[1000 * pulse.start_s for pulse in seen[column]],
        height_uv=float(np.median([pulse.height_uv for pulse in seen[column]])),
        width_ms=settings.pulse_width_ms(),
    )


def _widened(settings: BoxConfig, rate_hz: float, min_interval_s: float) -> BoxConfig:
    """Return settings whose pulse spans a few samples, as far as the box allows."""
    wanted_ms = math.ceil(1000 * _WIDTH_SAMPLES / rate_hz)
    for width_ms in (wanted_ms, min(wanted_ms, FTDI_MAX_WIDTH_MS)):
        with contextlib.suppress(ValidationError):
            wider = BoxConfig.model_validate(settings.model_dump() | {"width_ms": width_ms})
            fits = wider.shortest_interval_ms() <= 1000 * min_interval_s
            if fits and width_ms > settings.pulse_width_ms():
                return wider
    return settings


def _clearest(seen: dict[int, list[TtlPulse]], sent: int, channel: str | None) -> int:
    usable = [column for column in seen if len(seen[column]) >= _LEAST_SHARE_SEEN * sent]
    if not usable:
        raise EegtrigdError(
            f"Only {max(map(len, seen.values()))} of {sent} pulses showed in "
            f"{channel or 'any one channel'}. Check the wire from the box to the amplifier, and "
            "that the stream has that input."
        )
    return max(usable, key=lambda column: np.median([pulse.clarity for pulse in seen[column]]))
