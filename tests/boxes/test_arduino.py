"""The host's side of the Arduino box, against the simulated firmware behind a pty."""

import contextlib
import os
import random
import threading
import tty

import numpy as np
import pytest

from eegtrigd.boxes import arduino
from eegtrigd.boxes.arduino import FRAME_BYTES, FrameKind, FrameReader, encode, encode_into
from eegtrigd.boxes.interface import Reply
from eegtrigd.boxes.registry import open_box
from eegtrigd.config.protection import Safety
from eegtrigd.engine.output import Action
from eegtrigd.errors import EegtrigdError
from tests.boxes.board import ENABLE_PIN
from tests.boxes.support import config_with, wait_for


def arduino_config(port, min_interval_s=1, **settings):
    box = {"kind": "arduino", "port": port.path} | settings
    return config_with(box, safety={"min_interval_s": min_interval_s})


def fire(box, number):
    """Return the replies to one pulse, up to the final one."""
    assert box.command(Action.HEARTBEAT)
    assert box.command(Action.PULSE, number=number)
    replies = []
    wait_for(lambda: replies.extend(box.poll()) or (replies and replies[-1].final))
    return replies


def test_the_loops_frames_equal_the_plain_ones():
    draw, frame = random.Random(0), np.zeros(FRAME_BYTES, np.uint8)
    for action in (Action.PULSE, Action.TRAIN_PULSE, Action.HEARTBEAT, Action.DISARM):
        for number in (0, 2**32 - 1, *(draw.getrandbits(32) for _ in range(50))):
            encode_into(frame, int(action), number)
            assert frame.tobytes() == encode(FrameKind[action.name], number)


def test_replies_are_found_among_noise_in_any_pieces():
    draw, reader = random.Random(0), FrameReader()
    sent = [(FrameKind.ACKNOWLEDGED, number) for number in range(200)]
    data = b"".join(encode(1, 1)[: draw.randrange(10)] + encode(*frame) for frame in sent)
    pieces = [data[start : start + 7] for start in range(0, len(data), 7)]
    assert [frame for piece in pieces for frame in reader.take(piece)] == sent


def test_the_config_reaches_the_firmware(plugged):
    with open_box(arduino_config(plugged, min_interval_s=2, width_ms=0.5)) as box:
        assert box.confirms
        assert fire(box, 1) == [Reply(1, "acknowledged", True)]
        assert fire(box, 2) == [Reply(2, "refused: too soon", True)]
        with plugged.lock:
            plugged.board.drive(ENABLE_PIN, 1)
        assert fire(box, 3) == [Reply(3, "refused: enable switch open", True)]
    assert plugged.board.widths_s() == pytest.approx([0.0005], abs=20e-6)


@pytest.mark.parametrize(("armed", "outcome"), [(True, "delivered"), (False, "not delivered")])
def test_delivery_is_confirmed_by_the_stimulator(plugged, armed, outcome):
    plugged.stimulator_armed = armed
    with open_box(arduino_config(plugged, confirm_delivery=True)) as box:
        assert fire(box, 1) == [Reply(1, "acknowledged", False), Reply(1, outcome, True)]


def test_a_board_that_was_not_reset_keeps_its_stricter_limits(plugged):
    open_box(arduino_config(plugged)).close()
    with pytest.raises(EegtrigdError, match="stricter limits"):
        open_box(arduino_config(plugged, min_interval_s=0.5))
    with open_box(arduino_config(plugged)) as box:
        assert fire(box, 1) == [Reply(1, "acknowledged", True)]


def test_a_tightened_interval_reaches_the_firmware_and_pulses_count_on(plugged):
    with open_box(arduino_config(plugged, min_interval_s=0.02, confirm_delivery=True)) as box:
        assert box.keeps_limits
        plugged.stimulator_armed = False  # so the box is slow to say what became of the pulse
        assert box.command(Action.HEARTBEAT) and box.command(Action.PULSE, number=1)
        box.tighten(Safety(min_interval_s=0.03))
        assert box.poll()[0] == Reply(1, "acknowledged", False)
        assert fire(box, 2)[0] == Reply(2, "acknowledged", False)
        box.tighten(Safety(min_interval_s=600))
        assert fire(box, 3) == [Reply(3, "refused: too soon", True)]
        assert box.settle()


@pytest.mark.parametrize("fault", ["refused", "did not confirm"])
def test_limits_that_are_not_confirmed_end_all_pulses(plugged, monkeypatch, fault):
    monkeypatch.setattr(arduino, "SILENT_FOR_S", 0.1 if fault == "did not confirm" else 20)
    with open_box(arduino_config(plugged)) as box:
        hung = plugged.lock if fault == "did not confirm" else contextlib.nullcontext()
        with hung, pytest.raises(EegtrigdError, match=fault):
            box.tighten(Safety(min_interval_s=0.5 if fault == "refused" else 2))
        assert not box.command(Action.PULSE, number=1)


def test_a_restart_is_noticed_between_pulses(plugged):
    with open_box(arduino_config(plugged)) as box:
        with plugged.lock:
            plugged.board.reset()
        with pytest.raises(EegtrigdError, match="restarted"):
            wait_for(box.poll)
        assert not box.command(Action.PULSE, number=1)


def test_a_hung_board_is_noticed_between_pulses(plugged):
    with open_box(arduino_config(plugged)) as box, plugged.lock:  # noqa: SIM117
        with pytest.raises(EegtrigdError, match="silent"):
            wait_for(box.poll)


@contextlib.contextmanager
def repeating(pty, message):
    def talk():
        while not stop.wait(0.01):
            os.write(pty.far_end, message)

    tty.setraw(pty.near_end)
    stop, thread = threading.Event(), threading.Thread(target=talk)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"", "does not answer"),
        (b"hello", "does not answer"),
        (encode(FrameKind.GREETING, 2), "version 2"),
    ],
)
def test_another_device_is_refused_without_a_byte_written(pty, monkeypatch, message, cause):
    if cause == "does not answer":
        monkeypatch.setattr(arduino, "GREETING_WITHIN_S", 0.2)
    with repeating(pty, message), pytest.raises(EegtrigdError, match=cause):
        open_box(arduino_config(pty))
    assert pty.received() == b""
