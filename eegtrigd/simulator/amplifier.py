"""The simulated amplifier, which streams the simulated person's signal in real time."""

import math
import time
from collections.abc import Callable

import numpy as np

from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.playback import RecordedPerson
from eegtrigd.simulator.senders.lsl import LslSender
from eegtrigd.simulator.senders.udp import SENDERS, UdpSender, loopback_target
from eegtrigd.simulator.settings import Stimulation, StreamDelivery
from eegtrigd.simulator.trigger_path import ReceivedPulse, TriggerPath

_LONGEST_SLEEP_S = 0.01  # the stimulator must answer between chunks too


class Amplifier:
    """Reads chunks from a source and sends each one when it is due, over LSL or UDP.

    Between chunks it polls the trigger box, so that the signal shows the pulses that were fired.
    """

    def __init__(
        self, source: Generator | RecordedPerson, delivery: StreamDelivery, stimulation: Stimulation
    ) -> None:
        self._source, self._delivery = source, delivery
        self._sender: LslSender | UdpSender
        if delivery.kind == "lsl":
            self._sender = LslSender(source, delivery)
        else:
            target = delivery.listen or loopback_target()
            self._sender = SENDERS[delivery.kind](target, source.labels, source.rate_hz)
        self.stream = self._sender.stream  # the `stream` section of a config that reads it
        self._stimulus_delay_s = stimulation.delay_ms / 1000
        self.trigger_path = TriggerPath(source, stimulation)

    def run(
        self,
        on_pulse: Callable[[ReceivedPulse], None],
        stop: Callable[[], bool],
        seconds: float | None = None,
    ) -> None:
        """Stream until `stop` returns True, the `seconds` have passed, or the recording ends."""
        delivery = self._delivery
        source = self._source
        chunk = max(1, round(delivery.chunk_ms / 1000 * source.rate_hz))
        speed = 1 + delivery.drift_ppm * 1e-6
        random = np.random.default_rng(0)
        source.prepare(chunk)
        origin_s = time.monotonic()  # when the first sample is at the scalp
        sent = 0  # samples
        while not stop() and (seconds is None or sent < seconds * source.rate_hz):
            source.prepare(chunk)
            at_scalp_s = origin_s + (sent + chunk - 1) / (source.rate_hz * speed)
            stamp_s = at_scalp_s + delivery.delay_ms / 1000
            due_s = stamp_s + random.uniform(0, delivery.jitter_ms / 1000)
            is_due = False
            while not is_due:
                left_s = max(0, due_s - time.monotonic())
                is_due = left_s <= _LONGEST_SLEEP_S
                time.sleep(min(left_s, _LONGEST_SLEEP_S))
                for pulse in self.trigger_path.poll(lambda at_s: (at_s - origin_s) * speed):
                    on_pulse(pulse)
                    if pulse.intensity_pct:
                        onset_s = (pulse.monotonic_s + self._stimulus_delay_s - origin_s) * speed
                        self._sender.trigger(max(math.ceil(onset_s * source.rate_hz), sent))
            data_uv = source.read(chunk)
            if len(data_uv) < chunk:
                return
            self._sender.send(data_uv, stamp_s)
            sent += chunk

    def close(self) -> None:
        self._sender.close()
        self.trigger_path.close()
