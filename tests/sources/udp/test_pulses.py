"""From packets to pulses: the engine on virtual time, and once the real daemon."""

import struct

import numpy as np
import pytest

from eegtrigd.benchmarks.endurance import config_for
from eegtrigd.benchmarks.fuzz_packets import ScriptedLink
from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.daemon.streams import Streams
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.senders.udp import samples_packet
from eegtrigd.simulator.settings import Oscillation, Simulation, StreamDelivery
from tests.boxes.support import wait_for
from tests.engine.virtual_rig import LABELS, Stream, config_with, count_between, errors_deg, run
from tests.sources.udp.measurement import greeting


class OverNeurOne(Stream):
    """A virtual stream whose samples pass through the NeurOne's packets and decoder."""

    def delivery(self):
        link = ScriptedLink(greeting([9] * len(LABELS), self.rate_hz), kind="neurone")
        arrivals_s = np.maximum.accumulate(self.sent_s + self.transit_s)
        counts = np.rint(10 * self.data_uv).reshape(len(arrivals_s), self.chunk, -1)
        samples = [
            sample
            for number in np.flatnonzero(self.kept).tolist()
            for sample in link.deliver(
                samples_packet(number * self.chunk, counts[number], self.rate_hz),
                arrivals_s[number],
            )
        ]
        values, stamps_s, arrived_s = map(np.array, zip(*samples, strict=True))
        return arrived_s[:: self.chunk], values / 10, stamps_s


def test_one_lost_sample_holds_pulses_and_moves_none_off_its_target():
    stream = OverNeurOne(4, rate_hz=2000, chunk=1, jitter_s=0.0002, drift=-2e-4)
    whole, _ = run(stream)
    pulse_s = whole.landed_s[whole.landed_s > 2.5][0]
    stream.lose(pulse_s - 0.02, 0.0005)
    pulses, _ = run(stream)
    assert (~stream.kept).sum() == 1
    assert count_between(pulses, pulse_s - 0.02, pulse_s + 0.08) == 0
    assert count_between(pulses, pulse_s, 4) >= 2
    assert np.abs(errors_deg(pulses)).max() < 3


def test_one_lost_packet_ends_a_train():
    safety = {"min_interval_s": 0.2, "max_train_pulses": 10, "min_train_interval_ms": 10}
    config = config_with(train={"pulses": 10, "interval_ms": 10}, safety=safety)
    stream = OverNeurOne(3, rate_hz=1000, chunk=1)
    first_s = run(stream, config)[0].landed_s[0]
    stream.lose(first_s + 0.034, 0.001)
    assert count_between(run(stream, config)[0], first_s - 0.001, first_s + 0.1) == 4


def test_the_daemon_takes_triggers_as_evidence_and_says_why_the_stream_ended(tmp_path):
    simulation = Simulation(1000, cap_labels(5), (Oscillation(burst_s=None),), artefact=False)
    rig = SimulatorProcess(simulation, StreamDelivery(delay_ms=7, kind="neurone")).__enter__()
    with ChildDaemon(config_for(rig) | {"delay_ms": 7}, tmp_path, None, "--arm") as daemon:
        try:
            daemon.wait_for_state("armed")
            wait_for(lambda: len(rig.pulses()) > 3, 60)
        finally:
            rig.__exit__()
        daemon.wait_for_state("fault")
    rows = open_folder(daemon.out).pulses()[:3]
    assert [row.delivered for row in rows] == [1] * 3
    assert min(row.measured_delay_ms for row in rows) == pytest.approx(7.5, abs=1)
    assert "The NeurOne's measurement has ended" in daemon.output_path.read_text()


@pytest.mark.parametrize(("inputs", "is_same"), [((1, 2), True), ((2, 1), False), ((1, 3), False)])
@pytest.mark.parametrize("labels", [["C3", "APB"], None])
def test_a_neurone_that_comes_back_must_have_the_same_input_behind_each_label(
    inputs, is_same, labels
):
    def source(numbers):
        start, *samples = greeting()
        content = start.content[:18] + struct.pack(">2H", *numbers) + start.content[22:]
        return ScriptedLink(
            [start._replace(content=content), *samples], kind="neurone", labels=labels
        ).source

    streams = Streams(config_with(), print, [source((1, 2)).inputs])
    if is_same or labels is None:  # channels that go by their numbers are matched by those
        streams.check_identity([source(inputs)])
    else:
        with pytest.raises(EegtrigdError, match="came back with other inputs: the channel"):
            streams.check_identity([source(inputs)])
