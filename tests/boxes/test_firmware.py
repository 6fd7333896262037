"""The real sketch in simavr, on virtual time."""

import itertools
import random
import re

import pytest

from eegtrigd.boxes.arduino import (
    HAS_LIMITS,
    PROTOCOL_VERSION,
    SKETCH_FOLDER,
    SYNC,
    FrameKind,
    encode,
    firmware_limits,
)
from tests.boxes.board import (
    ACTIVE_HIGH_PIN,
    ACTIVE_LOW_PIN,
    DELIVERY_PIN,
    ENABLE_PIN,
    MODELS,
    Board,
)
from tests.boxes.support import config_with

HEARTBEAT = encode(FrameKind.HEARTBEAT)
LIMITS = {
    FrameKind.SET_WIDTH_US: 1000,
    FrameKind.SET_MIN_INTERVAL_US: 100_000,
    FrameKind.SET_MAX_TRAIN_PULSES: 3,
    FrameKind.SET_MIN_TRAIN_INTERVAL_US: 10_000,
}


def configured(limits=LIMITS, model="uno"):
    board = Board(model)
    board.run(0.003, b"".join(encode(*limit) for limit in limits.items()))
    assert board.replies() == [(FrameKind.LIMIT_SET, kind) for kind in limits]
    return board


def request_pulse(board, number, kind=FrameKind.PULSE, after_s=0.0, heartbeat=True):
    """Ask for a pulse, which takes 2 ms. Return the verdict, once checked against the pin."""
    board.run(after_s)
    board.replies()
    pulses = len(board.pulse_times_s())
    board.run(0.002, (HEARTBEAT if heartbeat else b"") + encode(kind, number))
    verdict, named = board.replies()[-1]
    assert named == number
    assert len(board.pulse_times_s()) - pulses == (verdict == FrameKind.ACKNOWLEDGED)
    return verdict


@pytest.mark.parametrize("model", MODELS)
def test_each_board_fires_and_confirms_on_the_documented_pins(model):
    board = configured(model=model)
    assert not any(board.edges.values())
    assert request_pulse(board, 1) == FrameKind.ACKNOWLEDGED
    for pin in (ACTIVE_HIGH_PIN, ACTIVE_LOW_PIN):
        assert board.widths_s(pin) == pytest.approx([0.001], abs=20e-6)
    board.drive(DELIVERY_PIN, 1)
    board.run(5e-6)
    board.drive(DELIVERY_PIN, 0)
    board.run(0.06)
    assert board.replies() == [(FrameKind.DELIVERED, 1)]
    board.drive(ENABLE_PIN, 1)
    assert request_pulse(board, 2, after_s=0.1) == FrameKind.REFUSED_SWITCH_OPEN
    board.drive(ENABLE_PIN, 0)
    assert request_pulse(board, 3) == FrameKind.ACKNOWLEDGED


def test_host_and_sketch_agree_on_the_kinds():
    header = (SKETCH_FOLDER / "frames.h").read_text()
    kinds = {name: int(value) for name, value in re.findall(r"^  (\w+) = (\d+),", header, re.M)}
    assert kinds == {kind.name: kind.value for kind in FrameKind}


def test_it_keeps_greeting_and_says_whether_it_has_limits():
    board = Board()
    board.run(0.6)
    assert board.frames() == [(FrameKind.GREETING, PROTOCOL_VERSION)] * 3
    board = configured()
    board.run(0.3)
    assert board.frames() == [(FrameKind.GREETING, PROTOCOL_VERSION | HAS_LIMITS)]


@pytest.mark.parametrize("width_us", [100, 8000, 100_000])
def test_the_box_ends_the_pulse_even_in_a_flood_of_bytes(width_us):
    board = configured(LIMITS | {FrameKind.SET_WIDTH_US: width_us})
    board.run(0.11, HEARTBEAT + encode(FrameKind.PULSE, 1) + bytes([SYNC]) * 6000)
    assert board.widths_s() == pytest.approx([width_us / 1e6], abs=20e-6)


def test_the_edge_follows_the_command_closely():
    board = configured()
    delays_s = []
    for number in range(1, 51):
        board.run(0.1 + number * 37e-6, HEARTBEAT)
        sent_s = board.now_s
        board.run(0.002, encode(FrameKind.PULSE, number))
        delays_s.append(board.pulse_times_s()[-1] - sent_s)
    print(f"first bit to edge: {1e3 * min(delays_s):.3f} to {1e3 * max(delays_s):.3f} ms")
    assert 0.0002 < min(delays_s) <= max(delays_s) < 0.0004


@pytest.mark.parametrize("missing", LIMITS)
def test_no_pulse_until_every_limit_is_set(missing):
    board = configured({kind: value for kind, value in LIMITS.items() if kind != missing})
    assert request_pulse(board, 1) == FrameKind.REFUSED_DISARMED


def test_a_heartbeat_is_a_lease():
    board = configured()
    assert request_pulse(board, 1, heartbeat=False) == FrameKind.REFUSED_DISARMED
    board.run(0, HEARTBEAT)
    assert request_pulse(board, 2, after_s=0.34, heartbeat=False) == FrameKind.ACKNOWLEDGED
    assert request_pulse(board, 3, after_s=0.015, heartbeat=False) == FrameKind.REFUSED_DISARMED
    assert request_pulse(board, 4, after_s=1) == FrameKind.ACKNOWLEDGED
    board.run(0.001, encode(FrameKind.DISARM))
    assert request_pulse(board, 5, after_s=0.2, heartbeat=False) == FrameKind.REFUSED_DISARMED


def test_noise_does_not_prolong_the_lease():
    board = configured()
    board.run(0.003, HEARTBEAT + bytes([SYNC]) * 20_000)
    assert request_pulse(board, 1, after_s=0.01, heartbeat=False) == FrameKind.REFUSED_DISARMED


def test_the_minimum_interval_outlasts_disarming_and_a_new_session():
    board = configured()
    assert request_pulse(board, 1) == FrameKind.ACKNOWLEDGED
    board.run(0.002, encode(FrameKind.DISARM) + encode(FrameKind.SET_WIDTH_US, 1000))
    assert request_pulse(board, 1, after_s=0.094) == FrameKind.REFUSED_TOO_SOON
    assert request_pulse(board, 2, after_s=0.001) == FrameKind.ACKNOWLEDGED


def test_a_repeated_command_fires_once():
    board = configured()
    assert request_pulse(board, 7) == FrameKind.ACKNOWLEDGED
    assert request_pulse(board, 7, after_s=0.2) == FrameKind.REFUSED_REPEAT
    assert request_pulse(board, 6) == FrameKind.REFUSED_REPEAT


def test_a_command_that_is_held_up_midway_is_dropped():
    board = configured()
    command = encode(FrameKind.PULSE, 1)
    board.run(0.01, HEARTBEAT + command[:5])
    board.run(0.01, command[5:])
    assert board.pulse_times_s() == []


def test_a_train_has_a_length_and_a_pause_after_its_last_pulse():
    board = configured()
    assert request_pulse(board, 1, FrameKind.TRAIN_PULSE) == FrameKind.REFUSED_TRAIN
    assert request_pulse(board, 2) == FrameKind.ACKNOWLEDGED
    assert request_pulse(board, 3, FrameKind.TRAIN_PULSE, after_s=0.009) == FrameKind.ACKNOWLEDGED
    assert request_pulse(board, 4, FrameKind.TRAIN_PULSE, after_s=0.009) == FrameKind.ACKNOWLEDGED
    assert request_pulse(board, 5, FrameKind.TRAIN_PULSE, after_s=0.009) == FrameKind.REFUSED_TRAIN
    assert request_pulse(board, 6, after_s=0.08) == FrameKind.REFUSED_TOO_SOON
    assert request_pulse(board, 7, after_s=0.01) == FrameKind.ACKNOWLEDGED


@pytest.mark.parametrize("cause", ["too soon", "disarmed", "lost command", "long gap"])
def test_a_broken_train_does_not_go_on(cause):
    board = configured()
    assert request_pulse(board, 1) == FrameKind.ACKNOWLEDGED
    if cause == "too soon":
        assert (
            request_pulse(board, 2, FrameKind.TRAIN_PULSE, after_s=0.007)
            == FrameKind.REFUSED_TOO_SOON
        )
    if cause == "disarmed":
        board.run(0.001, encode(FrameKind.DISARM))
    if cause == "long gap":
        for _ in range(12):
            board.run(0.1, HEARTBEAT)
    number = 3 if cause in ("too soon", "lost command") else 2
    assert (
        request_pulse(board, number, FrameKind.TRAIN_PULSE, after_s=0.02) == FrameKind.REFUSED_TRAIN
    )


@pytest.mark.parametrize(("kind", "looser"), list(zip(LIMITS, [+1, -1, +1, -1], strict=True)))
def test_limits_can_be_tightened_but_not_loosened(kind, looser):
    board = configured()
    board.run(0.002, encode(kind, LIMITS[kind] + looser))
    assert board.replies() == [(FrameKind.LIMIT_REFUSED, kind)]
    assert request_pulse(board, 1) == FrameKind.REFUSED_DISARMED
    board.run(0.002, encode(kind, LIMITS[kind] - looser) + encode(kind, LIMITS[kind]))
    assert board.replies() == [(FrameKind.LIMIT_SET, kind), (FrameKind.LIMIT_REFUSED, kind)]


def test_legal_pulses_pass_on_a_slow_clock_with_usb_jitter():
    safety = {"min_interval_s": 1, "max_train_pulses": 2, "min_train_interval_ms": 10}
    config = config_with({"kind": "arduino", "port": "unused"}, safety=safety)
    board = configured(firmware_limits(config.box, config.safety))
    asking_s, jitter_s = 0.002, 0.002
    assert request_pulse(board, 1) == FrameKind.ACKNOWLEDGED
    assert (
        request_pulse(board, 2, FrameKind.TRAIN_PULSE, 0.0099 - jitter_s - asking_s)
        == FrameKind.ACKNOWLEDGED
    )
    assert request_pulse(board, 3, after_s=0.99 - jitter_s - asking_s) == FrameKind.ACKNOWLEDGED
    assert request_pulse(board, 4, after_s=0.98) == FrameKind.REFUSED_TOO_SOON


def test_only_an_edge_after_the_pulse_counts_as_its_delivery():
    board = configured()
    board.drive(DELIVERY_PIN, 1)
    assert request_pulse(board, 1, after_s=0.01) == FrameKind.ACKNOWLEDGED
    board.run(0.06)
    assert board.replies() == [(FrameKind.NOT_DELIVERED, 1)]


def assert_ignores(pieces):
    """Send each piece to a board that is armed and free to fire."""
    board = configured()
    for piece in pieces:
        board.run(0, HEARTBEAT + piece)
    board.run(0.01)
    assert not any(board.edges.values())
    assert board.replies() == []
    assert (
        request_pulse(board, 1, heartbeat=False) == FrameKind.ACKNOWLEDGED
    )  # it was armed, and still works


def test_a_megabyte_of_random_bytes_fires_no_pulse():
    noise = random.Random(1)
    assert_ignores(noise.randbytes(4096) for _ in range(256))


def test_a_modem_probe_and_an_echo_fire_no_pulse():
    echoes = [encode(kind, 1) for kind in FrameKind if kind >= FrameKind.GREETING]
    assert_ignores([b"AT\r" * 20, b"AT+GCAP\r", b"\x7e\x00\x78\xf0\x7e", *echoes])


def test_no_damaged_command_fires_a_pulse():
    command = encode(FrameKind.PULSE, 1)
    flips = [*itertools.combinations(range(80), 1), *itertools.combinations(range(80), 2)]
    number = int.from_bytes(command)
    flipped = [(number ^ sum(1 << bit for bit in bits)).to_bytes(10) for bits in flips]
    shortened = [command[:at] + command[at + 1 :] + b"\0" for at in range(10)]
    # Behind a zero, as a heartbeat's last byte must not stand in for a missing first one.
    assert_ignores(b"\0" + piece for piece in flipped + shortened)


def test_random_intact_commands_never_break_the_limits():
    draw = random.Random(2)
    board = configured()
    kinds = [FrameKind.PULSE, FrameKind.TRAIN_PULSE, FrameKind.HEARTBEAT] * 12 + [FrameKind.DISARM]
    for number in range(1, 4000):
        command = encode(draw.choice(kinds), number if draw.random() < 0.9 else 0)
        command *= draw.choice([1, 1, 1, 2])
        if draw.random() < 0.02:
            kind, looser = draw.choice(list(zip(LIMITS, [2, 0.5, 2, 0.5], strict=True)))
            command = encode(kind, int(LIMITS[kind] * looser)) + encode(kind, LIMITS[kind])
        if draw.random() < 0.05:
            command += encode(draw.randrange(20, 256), draw.getrandbits(32)) + draw.randbytes(7)
        board.run(draw.choice([0.001, 0.011, 0.011, 0.02]), command)
    board.run(0.01)
    gaps_s = [later - sooner for sooner, later in itertools.pairwise(board.pulse_times_s())]
    in_train = "".join("t" if gap_s < 0.1 else " " for gap_s in gaps_s)
    assert min(gaps_s) >= 0.01
    assert "tt" in in_train
    assert "ttt" not in in_train
    assert board.widths_s() == pytest.approx([0.001] * (len(gaps_s) + 1), abs=20e-6)
