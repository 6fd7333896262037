import numpy as np
import pytest

from eegtrigd.benchmarks.fuzz_packets import AMPLIFIER, ScriptedLink
from eegtrigd.errors import ConfigError
from eegtrigd.simulator.senders.udp import end_packet, samples_packet, start_packet, trigger_packet
from eegtrigd.sources.interface import StreamAbsentError, Trigger
from eegtrigd.sources.udp.discovery import Datagram
from tests.sources.udp.measurement import RATE_HZ, Measurement, greeting

# Example 2 of the NeurOne System User Manual, 800581-2.11, page 182.
VENDORS_PACKET = bytes.fromhex(
    "02000000 0000001E 0002 0001 000000000000001E 000000000000EA60 F8E737 F8E833"
)


def neurone(first_packets, **settings):
    return ScriptedLink(first_packets, kind="neurone", **settings)


def test_the_vendors_packet_is_decoded_and_is_what_the_simulator_sends():
    (sample,) = neurone(greeting(rate_hz=500)).deliver(VENDORS_PACKET, 7.0)
    assert (sample.values.tolist(), sample.stamp_s) == ([-465097, -464845], 7.0)
    assert samples_packet(30, sample.values[None], 500) == VENDORS_PACKET


@pytest.mark.parametrize(
    ("settings", "scales"),
    [
        ({}, [0.001, 0.1, 0.02, 0.1, 1]),
        ({"uv_per_count": {"APB": 0.1}}, [0.001, 0.1, 0.1, 0.1, 1]),
        ({"scale": 50, "unit": "nV", "uv_per_count": {"C3": 2}}, [2, 0.05, 0.05, 0.05, 1]),
    ],
)
def test_each_channel_is_scaled_by_its_type_and_the_triggers_never(settings, scales):
    labels = ["C3", "C4", "APB", "FDI"]
    link = neurone(greeting([0x00, 0x01, 0x08, 0x09, 0x80]), labels=labels, **settings)
    channels = link.source.channels
    assert channels.scales_to_uv == pytest.approx(scales)
    assert (channels.labels, channels.units) == ([*labels, "TRIGGER"], ["µV"] * 4 + ["code"])
    extremes = [-(2**23), 2**23 - 1, -1, 0, 2**23]
    (sample,) = link.deliver(samples_packet(0, np.array([extremes]), RATE_HZ), 1.0)
    assert sample.values.tolist() == extremes


OTHER_HOST = greeting(sender=AMPLIFIER + 1)


@pytest.mark.parametrize(
    ("first_packets", "settings", "error", "cause"),
    [
        ([], {}, StreamAbsentError, "No samples .* 127.0.0.1:1"),
        (greeting()[1:], {}, StreamAbsentError, 'tick "Send Packets MeasurementStart and Meas'),
        (greeting()[1:] + OTHER_HOST[:1], {}, StreamAbsentError, "no start packet"),
        (greeting()[1:] + greeting([9])[:1], {}, StreamAbsentError, "no start packet"),
        (OTHER_HOST, {"sender": "127.0.0.2"}, StreamAbsentError, "Some come from 127.0.0.3"),
        (greeting() + OTHER_HOST, {}, ConfigError, "2 amplifiers .* stream.sender"),
        (greeting(unit=1) + greeting(unit=2), {}, ConfigError, "SyncBox"),
        (greeting(), {"labels": ["C3"]}, ConfigError, "1 names, but the NeurOne sends 2"),
        (greeting([9, 0x12]), {}, ConfigError, "ch2 has the unknown type 0x12"),
        (greeting(rate_hz=80_000), {}, ConfigError, "80000 Hz is outside"),
        (greeting([9] * 513), {}, ConfigError, "513 channels"),
    ],
)
def test_what_cannot_be_read_says_why(first_packets, settings, error, cause):
    with pytest.raises(error, match=cause):
        neurone(first_packets, **settings)


def test_the_config_picks_one_of_two_senders():
    link = neurone(greeting() + OTHER_HOST, sender="127.0.0.3")
    assert link.source.description.hostname == "127.0.0.3"


def test_the_start_packet_may_come_from_another_port_but_samples_may_not():
    other_port = AMPLIFIER + (1 << 32)
    link = neurone([Datagram(other_port, start_packet(RATE_HZ, [9, 9]), 0), *greeting()[1:]])
    assert link.deliver(VENDORS_PACKET, 1.0, other_port) == []
    link.deliver(end_packet(0), 1.0, other_port)
    assert link.is_lost


@pytest.mark.parametrize(
    ("packet", "cause"),
    [
        (end_packet(3000), "has ended"),
        (start_packet(RATE_HZ, [9, 8]), "other settings"),
        (start_packet(2 * RATE_HZ, [9, 9]), "other settings"),
        (start_packet(RATE_HZ, [9]), "other settings"),
    ],
)
def test_an_end_or_a_change_is_a_lasting_fault_if_it_is_whole_and_ours(packet, cause):
    run = Measurement()
    run.send(start_packet(RATE_HZ, [9, 9]))  # as when another program joins
    run.send(packet[:-1])
    run.send(packet, sender=AMPLIFIER + 1)
    run.send(packet[:1] + b"\2" + packet[2:])  # another unit's
    run.play(0.1)
    assert run.missing() == [] and run.link.source.why_lost() is None
    run.send(packet)
    run.play(0.1)
    assert run.link.is_lost and len(run.samples) == 3100
    assert cause in run.link.source.why_lost()


def test_trigger_packets_name_their_sample_through_a_loss_and_count_once():
    run = Measurement(first=500)
    run.next_packet()
    run.play(0.1)
    for index, kind, code in [(3550, 0x11, 0), (3550, 0x11, 0), (3615, 0x23, 0), (3616, 0x34, 7)]:
        run.send(trigger_packet(index, RATE_HZ, kind, code))
    for index in (499, 10**6, 2**64 - 1):  # never given out
        run.send(trigger_packet(index, RATE_HZ))
    run.send(trigger_packet(3617, RATE_HZ, 0x15))
    assert run.link.source.poll_triggers() == [
        Trigger(3050, "A", True),
        Trigger(3115, "B", False),  # a mute
        Trigger(3116, "parallel 7", False),
        Trigger(3117, "A out", False),
    ]
    assert run.link.source.poll_triggers() == []
    run.link.source.flush()
    run.play(0.1)
    run.send(trigger_packet(3620, RATE_HZ))
    assert run.link.source.poll_triggers() == [Trigger(10, "A", True)]


@pytest.mark.parametrize(("named", "stimuli"), [(None, "A"), (["B"], "B"), ([], "")])
def test_the_trigger_channel_gives_edges_and_does_not_repeat_a_packet(named, stimuli):
    link = neurone(greeting([9, 0x80], modes=0o21), stimulus_triggers=named)  # B is video
    counts = np.zeros((60, 2))
    counts[[2, 3, 10, 11, 53], 1] = 0b10, 0b10, 0x0508, 0x0500, 0b10
    link.deliver(samples_packet(0, counts[:30], RATE_HZ), 1.0)
    link.deliver(trigger_packet(50, RATE_HZ), 1.0)
    link.deliver(samples_packet(30, counts[30:], RATE_HZ), 1.03)
    expected = [(2, "A"), (10, "B"), (10, "parallel 5"), (50, "A")]
    assert link.source.poll_triggers() == [
        Trigger(at, name, name == stimuli) for at, name in expected
    ]
