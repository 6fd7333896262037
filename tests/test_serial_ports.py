"""A serial port is recognised by the device behind it, and not by its name."""

import dataclasses
import time

import pytest

from eegtrigd import serial_ports
from eegtrigd.errors import EegtrigdError
from eegtrigd.serial_ports import PortIdentity, check_port, check_told_apart, identify
from tests.daemon.live_rig import Line

FTDI = PortIdentity("/dev/ttyUSB0", "/dev/ttyUSB0", 1, "0403:6001", "A1", "1-2")
NAMELESS = PortIdentity("/dev/ttyUSB0", "/dev/ttyUSB0", 1, "1a86:7523", "", "1-2")


def test_a_port_that_was_plugged_in_again_passes_and_another_live_one_does_not(tmp_path):
    name = tmp_path / "box"
    with Line(name):
        known = {"box": identify(str(name))}
        check_port("box", str(name), known)
        with Line(name), pytest.raises(EegtrigdError, match="another device than this session's"):
            check_port("box", str(name), known)
        with Line(tmp_path / "edited"):
            check_port("box", str(tmp_path / "edited"), known)
    with Line(name):
        check_port("box", str(name), known)


def test_what_is_no_device_has_no_identity():
    assert identify(None) is identify("ftdi://ftdi:232h/1") is identify(__file__) is None


@pytest.mark.parametrize(
    ("before", "change", "is_same", "is_refused"),
    [
        (FTDI, {"usb_location": "1-3"}, True, False),
        (FTDI, {"usb_serial": "B2"}, False, True),
        (FTDI, {"usb_location": "1-2:1.1"}, False, False),
        (NAMELESS, {}, True, False),
        (NAMELESS, {"usb_location": "1-3"}, False, False),
        (NAMELESS, {"usb_model": "0403:6001"}, False, True),
    ],
)
def test_a_usb_adapter_is_known_by_its_serial_number_or_else_its_socket(
    monkeypatch, before, change, is_same, is_refused
):
    now = dataclasses.replace(before, created_ns=2, **change)
    monkeypatch.setattr(serial_ports, "identify", lambda name: now)
    for role, is_bad in [("box", is_same), ("stimulator", is_refused)]:
        try:
            check_port("stimulator", now.name, {role: before})
        except EegtrigdError:
            assert is_bad
        else:
            assert not is_bad


def test_two_like_ports_that_are_both_new_cannot_be_told_apart(tmp_path):
    names = {role: str(tmp_path / role) for role in ("box", "stimulator")}
    with Line(tmp_path / "box"):
        with Line(tmp_path / "stimulator"):
            known = {role: identify(name) for role, name in names.items()}
        time.sleep(0.02)  # a device file's time is that coarse
        with Line(tmp_path / "stimulator"):
            check_told_apart(names, known)
    with Line(tmp_path / "stimulator"):
        with pytest.raises(EegtrigdError, match="Nothing tells"):
            check_told_apart(names, known)
        with Line(tmp_path / "box"), pytest.raises(EegtrigdError, match="Nothing tells"):
            check_told_apart(names, known)
        check_told_apart(names, known | {"box": FTDI})
