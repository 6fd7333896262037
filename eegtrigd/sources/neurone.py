"""A Bittium NeurOne's Digital Out. udp/neurone_packets.py decodes it inside the loop."""

import collections
import contextlib
from collections.abc import Iterator

import numpy as np

from eegtrigd.errors import ConfigError
from eegtrigd.sources.channels import Channels
from eegtrigd.sources.interface import StreamAbsentError, Trigger
from eegtrigd.sources.udp import neurone_packets as packets
from eegtrigd.sources.udp.inbox import sender_address
from eegtrigd.sources.udp.listening import Datagram, UdpListener, name_channels
from eegtrigd.sources.udp.sequence import SequenceEvent
from eegtrigd.sources.udp.source import UdpSource, driver_of
from eegtrigd.sources.units import MICROVOLTS, MICROVOLTS_IN

TRIGGER_LABEL = "TRIGGER"
# By channel type: EXG AC and DC, Tesla AC and DC. The manual's factors are nanovolts for a count.
UV_PER_COUNT = {0x00: 0.001, 0x01: 0.1, 0x08: 0.02, 0x09: 0.1}
_PORTS = {1: "A", 2: "B", 3: "parallel", 4: "button", 5: "SyncBox"}
_UNDEFINED, _STIMULUS, _OUTPUT = 0, 1, 5  # modes
# bit of the trigger channel: its port, and whether it is that port's output
_BITS = {1: (1, False), 2: (1, True), 3: (2, False), 4: (2, True), 5: (4, False), 6: (5, False)}
_SAME_TRIGGER_S = 0.02  # the channel shows a trigger only once its pulse has lasted long enough


class NeurOneSource(UdpSource):
    title = "NeurOne"
    take = staticmethod(packets.take)
    state_type = packets.NeurOneState

    @property
    def inputs(self) -> dict[str, str]:
        return self._inputs

    def identify(self, listener: UdpListener) -> None:
        starts: dict[int, Datagram] = {}  # by sender
        host = None
        for samples, others in listener.rounds(packets.unit_and_channels):
            starts |= {one.sender: one for one in others if packets.read_start(one.content)}
            if not samples:
                continue
            sender, shape = samples[-1].sender, packets.unit_and_channels(samples[-1].content)
            host, _ = sender_address(sender)
            for one in sorted(starts.values(), key=lambda one: one.sender != sender):
                start = packets.read_start(one.content)
                is_its = sender_address(one.sender)[0] == host
                if start and is_its and (start.unit, len(start.inputs)) == shape:
                    return self._begin(sender, one)
            self._join(host)
        if host is None:
            raise listener.absent(
                "Start the measurement, with this address and port as the target of Digital Out."
            )
        raise StreamAbsentError(
            f"The NeurOne at {host} sends samples but no start packet, which has their rate and "
            'scale. In its protocol, under Real-time Out and Settings, tick "Send Packets '
            'MeasurementStart and MeasurementEnd", and start the measurement again.'
        )

    def _join(self, host: str) -> None:
        """Ask for the start packet again. The answer may fail to come in any case."""
        with contextlib.suppress(OSError):
            self.socket.sendto(packets.JOIN, (host, packets.JOIN_PORT))

    def _begin(self, sender: int, announcement: Datagram) -> None:
        start, state = packets.read_start(announcement.content), self.state
        assert start
        if start.sample_format != packets.SAMPLE_FORMAT:
            raise ConfigError(
                f"The NeurOne's samples have the unknown format {start.sample_format:#x}. Read it "
                "through LSL instead."
            )
        self.adopt(sender, len(start.inputs), start.rate_hz)
        state.announcer, state.start_bytes = announcement.sender, len(announcement.content)
        state.start[: state.start_bytes] = list(announcement.content)
        state.has_trigger_channel = start.types[-1] == packets.TRIGGER_CHANNEL
        self.channels = self._describe_channels(start)
        self._inputs = {
            label: f"input {number} of unit {start.unit}, of type {kind:#04x}"
            for label, number, kind in zip(self.labels, start.inputs, start.types, strict=True)
        }
        self._trigger_modes = start.trigger_modes
        self._recent: collections.deque[tuple[Trigger, bool]] = collections.deque(maxlen=256)

    def _describe_channels(self, start: packets.StartPacket) -> Channels:
        stream, inputs = self.stream, len(start.inputs) - bool(self.state.has_trigger_channel)
        extras = range(inputs, len(start.inputs))
        defaults = [f"ch{number}" for number in start.inputs[:inputs]]
        labels, warnings = name_channels(
            stream, self.title, defaults + [TRIGGER_LABEL] * len(extras), extras
        )
        for_all = stream.scale and stream.scale * MICROVOLTS_IN[stream.unit or "uV"]
        scales = np.ones(len(labels))
        for column, (label, kind) in enumerate(zip(labels[:inputs], start.types, strict=False)):
            scale = (stream.uv_per_count or {}).get(label) or for_all or UV_PER_COUNT.get(kind)
            if not scale:
                raise ConfigError(
                    f"The NeurOne's channel {label} has the unknown type {kind:#04x}. Give its "
                    "scale under stream.uv_per_count."
                )
            scales[column] = scale
        return Channels(labels, scales, warnings, [MICROVOLTS] * inputs + ["code"] * len(extras))

    def open(self) -> None:
        super().open()
        # A full socket may have dropped the start of another measurement meanwhile.
        self._join(self.description.hostname)

    def flush(self) -> None:
        super().flush()
        self._recent.clear()

    def triggers_in(self, event: SequenceEvent) -> Iterator[Trigger]:
        sample, value, in_channel = int(event.sample), int(event.value), bool(event.kind < 0)
        if in_channel:
            risen, code = value & ~int(event.before), value >> 8 & 0xFF
            found = [
                (port, _OUTPUT if is_output else self._trigger_modes >> 3 * (port - 1) & 7)
                for bit, (port, is_output) in _BITS.items()
                if risen >> bit & 1
            ]
            found += [(3, _UNDEFINED)] * (code not in (0, event.before >> 8 & 0xFF))
        else:
            found, code = [divmod(int(event.kind), 16)], value
        for port, mode in found:
            trigger = self._trigger(sample, port, mode, code)
            if not self._is_repeat(trigger, in_channel):
                self._recent.append((trigger, in_channel))
                yield trigger

    def _trigger(self, sample: int, port: int, mode: int, code: int) -> Trigger:
        name = _PORTS.get(port, f"port {port}")
        name += " out" if mode == _OUTPUT else f" {code}" if name == "parallel" else ""
        if self.stream.stimulus_triggers is not None:
            return Trigger(sample, name, name in self.stream.stimulus_triggers)
        return Trigger(sample, name, name in ("A", "B", "SyncBox") and mode <= _STIMULUS)

    def _is_repeat(self, trigger: Trigger, in_channel: bool) -> bool:
        """A packet may come twice, and a trigger may come both as a packet and in the channel."""
        reach = _SAME_TRIGGER_S * self.rate_hz
        return any(
            abs(trigger.sample - earlier.sample) <= (reach if was_in_channel != in_channel else 0)
            for earlier, was_in_channel in self._recent
            if earlier.name == trigger.name
        )


DRIVER = driver_of(NeurOneSource)
