"""Measures a rig's delay, with the trigger box's output wired to an input of the amplifier.

The measured time runs from the write to the box until the time stamp of the sample that shows the
pulse. It covers both paths that add up to `delay_ms`: from the write to the wire, and from the
scalp to the stamp.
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

_EXIT_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)

# A narrower pulse does not reach its full height through the amplifier's filter.
_WIDTH_SAMPLES = 5
_MIN_SHARE_SEEN = 0.7  # a channel must show this share of the pulses
_MAX_UNSEEN_PULSES = 5  # give up if no channel has shown any of the first pulses
_SEARCH_S = 3.0  # how long to look for the stream


@contextlib.contextmanager
def exit_on_signals() -> Iterator[None]:
    """Raise SystemExit on the first signal that would end the process.

    Later signals are ignored, so that they cannot interrupt the closing of the box.
    """
    is_exiting = False

    def handle_signal(number: int, _: object) -> None:
        nonlocal is_exiting
        if not is_exiting:
            is_exiting = True
            raise SystemExit(128 + number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _EXIT_SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:  # nohup, for one, ignores SIGHUP
                    previous_handler = signal.signal(number, handle_signal)
                    stack.callback(signal.signal, number, previous_handler)
        yield


class Latency(NamedTuple):
    """The result of measuring a rig's delay."""

    channel: str  # the channel that showed the pulses
    rate_hz: float
    pulses_sent: int
    delays_ms: list[float]  # one for each pulse that was seen
    height_uv: float
    width_ms: float  # the width with which the pulses were sent

    def delay_ms(self) -> float:
        return float(np.median(self.delays_ms))

    def is_too_narrow(self) -> bool:
        """Return whether the pulses span under 3 samples, so that the delay may read too low."""
        return self.width_ms / 1000 * self.rate_hz < 3


def check_measurable(config: Config, pulses: int) -> None:
    """Raise any error that can be found before the user is asked to unplug the stimulator."""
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
    """Send pulses and time them. Without `channel`, use the channel that shows them best."""
    check_measurable(config, pulses)
    assert config.stream and config.box
    source = find_source(config.stream, _SEARCH_S)
    with contextlib.closing(source):
        columns = [find_channel(channel, source.labels)] if channel else range(len(source.labels))
        box_config = _with_wider_pulse(config.box, source.rate_hz, config.safety.min_interval_s)
        seen: dict[int, list[TtlPulse]] = {column: [] for column in columns}
        with exit_on_signals(), open_box(config.model_copy(update={"box": box_config})) as box:
            pulser = RigPulser(config, box, TimedStream(source))
            for sent in range(1, pulses + 1):
                for column, pulse in pulser.fire_and_detect(columns):
                    seen[column].append(pulse)
                on_pulse()
                if sent >= _MAX_UNSEEN_PULSES and not any(seen.values()):
                    break
    column = _clearest_column(seen, sent, channel)
    return Latency(
        channel=source.labels[column],
        rate_hz=source.rate_hz,
        pulses_sent=sent,
        delays_ms=[1000 * pulse.start_s for pulse in seen[column]],
        height_uv=float(np.median([pulse.height_uv for pulse in seen[column]])),
        width_ms=box_config.pulse_width_ms(),
    )


def _with_wider_pulse(box_config: BoxConfig, rate_hz: float, min_interval_s: float) -> BoxConfig:
    """Return a box config whose pulse spans a few samples, as far as the box allows."""
    wanted_ms = math.ceil(1000 * _WIDTH_SAMPLES / rate_hz)
    for width_ms in (wanted_ms, min(wanted_ms, FTDI_MAX_WIDTH_MS)):
        with contextlib.suppress(ValidationError):
            wider = BoxConfig.model_validate(box_config.model_dump() | {"width_ms": width_ms})
            fits = wider.shortest_interval_ms() <= 1000 * min_interval_s
            if fits and width_ms > box_config.pulse_width_ms():
                return wider
    return box_config


def _clearest_column(seen: dict[int, list[TtlPulse]], sent: int, channel: str | None) -> int:
    """Return the column in which the pulses stand out most, of those that showed enough."""
    usable = [column for column in seen if len(seen[column]) >= _MIN_SHARE_SEEN * sent]
    if not usable:
        raise EegtrigdError(
            f"Only {max(map(len, seen.values()))} of {sent} pulses showed in "
            f"{channel or 'any one channel'}. Check the wire from the box to the amplifier, and "
            "that the stream has that input."
        )
    return max(usable, key=lambda column: np.median([pulse.clarity for pulse in seen[column]]))
