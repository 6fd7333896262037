import fcntl
import os
import signal
import subprocess
import sys
import termios
import threading

import pytest
import serial

from eegtrigd import serial_ports
from eegtrigd.boxes import serial_link
from eegtrigd.boxes.registry import check_box_present, open_box
from eegtrigd.config.box import PRESETS
from eegtrigd.engine.output import Action
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.rig.latency import exit_on_signals
from tests.boxes.support import config_with, wait_for

TIOCGEXCL = 0x80045440


def serial_config(pty, **settings):
    return config_with({"kind": "serial", "port": pty.path} | settings)


# preset: baud, bytes on opening, of a pulse and of its release, and the release's delay
PROTOCOLS = {
    "raw": (termios.B115200, b"\x00", b"\x01", b"\x00", 0.001),
    "biosemi": (termios.B115200, b"", b"\x01", b"", 0),
    "mmbt-s": (termios.B9600, b"\x00", b"\x01", b"\x00", 0.008),
    "triggerbox-plus": (termios.B2000000, b"\x00", b"\x01", b"\x00", 0.001),
    "dlp-io8-g": (termios.B115200, b"Q", b"1", b"Q", 0.001),
    "cedrus": (termios.B115200, b"mp\x01\0\0\0mh\0\0_mp", b"mh\x01\0", b"mh\0\0", 0.001),  # mute
    "bbtk": (termios.B115200, b"RR00", b"01", b"00", 0.001),
}


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_speaks_its_protocol(pty, preset):
    baud, setup, pulse, release, release_after_s = PROTOCOLS[preset]
    with open_box(serial_config(pty, preset=preset)) as box:
        assert termios.tcgetattr(pty.near_end)[5] == baud
        assert box.port.release_after_s == release_after_s
        assert pty.received() == setup
        assert box.command(Action.PULSE)
        assert pty.received() == pulse
        assert box.command(Action.RELEASE)
        assert pty.received() == release
    assert pty.received() == b""


def test_without_a_pulse_the_line_is_only_set_low_on_opening(pty):
    check_box_present(serial_config(pty))
    with open_box(serial_config(pty)) as box:
        for action in (Action.HEARTBEAT, Action.RELEASE, Action.DISARM):
            assert box.command(action)
        assert box.poll() == []
    assert pty.received() == b"\0"


def test_marker_codes_stay_off_the_lines_by_default(pty):
    with open_box(serial_config(pty, line=3)) as box:
        for code in range(1, 256):
            box.command(Action.PULSE, code)
        assert pty.received() == b"\0" + b"\x08" * 255


@pytest.mark.parametrize(
    ("settings", "code", "expected"),
    [
        ({}, 0x0B, b"\0\x0b\0"),
        ({"line": 1}, 0x0A, b"\0\x0a\0"),  # a terminal would add a carriage return
        ({"line": 7}, 0xFF, b"\0\xff\0"),
        ({"preset": "bbtk"}, 0xAB, b"RR00AB00"),
        ({"preset": "dlp-io8-g", "line": 2}, 0b10000101, b"EQWRTYUI318EQWRTYUI"),
        ({"preset": "cedrus", "width_ms": 5}, 0x81, b"mp\x05\0\0\0mh\0\0_mpmh\x81\0mh\0\0"),
    ],
)
def test_marker_codes_go_out_on_request(pty, settings, code, expected):
    box = {"kind": "serial", "port": pty.path, "send_codes": True} | settings
    with open_box(config_with(box, marker_code=code)) as opened:
        opened.command(Action.PULSE, code)
    assert pty.received() == expected


def answer_as_a_cedrus(pty, width_ms):
    def answer():
        received = b""
        while not received.endswith(b"_mp"):
            received += os.read(pty.far_end, 100)
        os.write(pty.far_end, b"k\x10\0\0\0\0_mp" + bytes([width_ms, 0, 0, 0]))  # after a key

    threading.Thread(target=answer, daemon=True).start()


def test_a_cedrus_ends_its_own_pulses_only_once_it_has_confirmed_their_width(pty, monkeypatch):
    monkeypatch.setattr("eegtrigd.boxes.serial.ANSWER_WITHIN_S", 20)
    config = serial_config(pty, preset="cedrus", width_ms=3)
    answer_as_a_cedrus(pty, 0)
    with pytest.raises(EegtrigdError, match="width of 0 ms, not the 3"):
        open_box(config)
    answer_as_a_cedrus(pty, 3)
    with open_box(config) as box:
        assert box.port.release_after_s == 0
        box.command(Action.PULSE)
    assert pty.received() == b"mh\x01\0"


@pytest.mark.parametrize("ending", ["disarm", "error", "SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"])
def test_a_raised_line_is_lowered_once_on_any_exit(pty, ending):
    number = getattr(signal, ending, signal.SIGINT)
    before = signal.signal(number, lambda *_: None)  # the test run may have been told to ignore it
    try:
        with (
            pytest.raises((SystemExit, OSError)),
            exit_on_signals(),
            open_box(serial_config(pty)) as box,
        ):
            box.command(Action.TRAIN_PULSE)
            if ending == "disarm":
                box.command(Action.DISARM)
            if not ending.startswith("SIG"):
                raise OSError
            signal.raise_signal(number)
    finally:
        signal.signal(number, before)
    box.close()
    assert pty.received() == b"\0\x01\0"


def test_a_closed_box_writes_to_no_file_that_took_its_descriptor(pty, tmp_path):
    box = open_box(serial_config(pty))
    box.close()
    with (tmp_path / "innocent").open("wb"):
        assert not box.command(Action.PULSE)
    assert (tmp_path / "innocent").read_bytes() == b""


def test_unplugging_is_noticed_between_pulses(pty):
    with open_box(serial_config(pty)) as box:
        pty.unplug()
        with pytest.raises(EegtrigdError, match="unplugged"):
            box.poll()
        assert not box.command(Action.PULSE)


def test_a_talkative_box_is_neither_echoed_nor_lost(pty):
    with open_box(serial_config(pty)) as box:
        os.write(pty.far_end, b"ready\r\n")
        assert pty.received() == b"\0"
        assert box.poll() == []


def test_a_blocked_port_fails_the_pulse_and_never_sends_it_later(pty):
    with open_box(serial_config(pty)) as box:
        pty.received()
        termios.tcflow(pty.near_end, termios.TCOOFF)
        assert not box.command(Action.PULSE)
        termios.tcflow(pty.near_end, termios.TCOON)
        assert not box.command(Action.PULSE)
        with pytest.raises(EegtrigdError, match="a write failed"):
            box.poll()
    assert pty.received() == b"\x00"


def test_output_that_stays_queued_is_discarded(pty, monkeypatch):
    discarded = []
    with open_box(serial_config(pty)) as box:
        # A pty has no output queue of its own to get stuck.
        monkeypatch.setattr(serial.Serial, "out_waiting", 1)
        monkeypatch.setattr(serial.Serial, "reset_output_buffer", lambda _: discarded.append(1))
        box.command(Action.PULSE)
        with pytest.raises(EegtrigdError, match="takes no data"):
            wait_for(box.poll)
        assert discarded


class OutputQueue:
    """A port's output queue, which a pty lacks. It empties after so many reads, or never."""

    def __init__(self, monkeypatch, queued_bytes, reads=None):
        self.queued_bytes, self.reads, self.discards = queued_bytes, reads, 0
        monkeypatch.setattr(serial.Serial, "out_waiting", property(lambda _: self.read()))
        monkeypatch.setattr(serial.Serial, "reset_output_buffer", lambda _: self.discard())

    def read(self):
        if self.reads is not None:
            self.reads -= 1
            if self.reads <= 0:
                self.queued_bytes = 0
        return self.queued_bytes

    def discard(self):
        self.queued_bytes, self.discards = 0, self.discards + 1


def test_settling_waits_for_a_queued_pulse(pty, monkeypatch):
    monkeypatch.setattr(serial_link, "SETTLE_S", 20)
    with open_box(serial_config(pty)) as box:
        queue = OutputQueue(monkeypatch, 1, reads=5)
        assert box.settle()
        assert (queue.queued_bytes, queue.discards, box.poll()) == (0, 0, [])
    assert box.settle()


@pytest.mark.parametrize(
    ("preset", "queued_bytes", "lowering"),
    [("raw", 1, b"\0"), ("bbtk", 2, b"00"), ("bbtk", 1, b"")],  # "1" and "0" would be a pulse
)
def test_settling_discards_a_stuck_pulse_and_loses_the_box(
    pty, monkeypatch, preset, queued_bytes, lowering
):
    with open_box(serial_config(pty, preset=preset, line=4)) as box:
        box.command(Action.PULSE)
        pty.received()
        queue = OutputQueue(monkeypatch, queued_bytes)
        assert not box.settle()
        assert pty.received() == lowering
        with pytest.raises(EegtrigdError, match="takes no data"):
            box.poll()
        assert queue.discards == 1
        assert not box.command(Action.PULSE)


def test_a_second_daemon_is_refused_until_the_first_is_killed(pty):
    script = (
        "import sys; from eegtrigd.boxes.serial_link import *;"
        "link = SerialLink(BoxConfig(kind='serial', port=sys.argv[1]), 9600, Writer.new());"
        "print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", script, pty.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline()
        with pytest.raises(EegtrigdError, match="in use"):
            open_box(serial_config(pty))
        assert termios.tcgetattr(pty.near_end)[5] == termios.B9600
        first.kill()
    for _ in range(2):
        with open_box(serial_config(pty)) as box:
            box.command(Action.PULSE)
    assert pty.received() == b"\0\x01\0" * 2


def test_a_real_port_is_closed_to_programs_that_ignore_the_lock(pty, monkeypatch):
    monkeypatch.setattr(serial_ports, "_PTY_MAJORS", ())
    with open_box(serial_config(pty)):
        assert any(fcntl.ioctl(pty.near_end, TIOCGEXCL, bytes(4)))


@pytest.mark.parametrize(
    ("port", "cause"),
    [("absent", "not found"), ("file", "not a serial port"), ("/dev/null", "cannot be opened")],
)
def test_a_wrong_port_is_named(tmp_path, port, cause):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(EegtrigdError, match=cause) as refusal:
        open_box(config_with({"kind": "serial", "port": str(tmp_path / port)}))
    assert port in str(refusal.value)
    assert (tmp_path / "file").read_text() == "kept"


def test_a_dry_run_gives_the_loop_nothing_to_call():
    with open_box(config_with({"kind": "none", "port": "/dev/absent"})) as box:
        assert (box.port.send, box.confirms, box.poll()) == (0, False, [])


def test_a_missing_box_is_a_config_error():
    with pytest.raises(ConfigError, match="no box"):
        open_box(config_with(None))
