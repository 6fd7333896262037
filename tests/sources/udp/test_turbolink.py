import numpy as np
import pytest

from eegtrigd.benchmarks.fuzz_packets import ScriptedLink
from eegtrigd.errors import ConfigError
from eegtrigd.simulator.senders.udp import turbolink_packet
from eegtrigd.sources.interface import Trigger
from tests.sources.udp.measurement import turbolink_greeting


def turbolink(counted_hz=1000, **settings):
    return ScriptedLink(turbolink_greeting(counted_hz), kind="turbolink", **settings)


def test_the_aux_inputs_come_before_the_eeg():
    link = turbolink(labels=["C3", "C4"])
    packet = bytes.fromhex("50000000 E8030000 02000000 0000C03F" + "00" * 28 + "000020C1 0000803F")
    (sample,) = link.deliver(packet, 1.0)
    by_label = dict(zip(link.source.labels, sample.values, strict=True))
    assert (by_label["AUX1"], by_label["C3"], by_label["C4"]) == (1.5, -10, 1)
    assert "experimental" in link.source.channels.warnings[0]
    assert turbolink(labels=list("abcdefghij")).source.labels == list("abcdefghij")


def test_the_configs_rate_is_checked_against_the_counter():
    with pytest.raises(
        ConfigError, match=r"about 5000 samples a second, not 1000. Set stream.rate"
    ):
        turbolink(5000)
    assert turbolink(5001, rate_hz=5000).source.rate_hz == 5000


def test_a_trigger_is_a_bit_that_rises():
    link = turbolink()
    for index, bits in enumerate([0b100, 0b100, 0b101, 0b101, 0b001, 0b100]):
        link.deliver(turbolink_packet(70 + index, np.zeros(10), bits), 1 + index / 1000)
    assert link.source.poll_triggers() == [Trigger(2, "bit0", True), Trigger(5, "bit2", False)]
