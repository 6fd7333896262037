import ctypes

import pytest
import usb.backend.libusb1
from pyftdi.gpio import GpioAsyncController
from pyftdi.usbtools import UsbTools

from eegtrigd.boxes.registry import check_box_present, open_box
from eegtrigd.engine.output import Action
from eegtrigd.errors import EegtrigdError
from tests.boxes.support import config_with, wait_for
from tests.boxes.usb_bus import Bus


@pytest.fixture(scope="module")
def loaded_bus(tmp_path_factory):
    bus = Bus(tmp_path_factory.mktemp("usb"))
    # pyusb keeps the library that it loads here, so no test can reach a real device.
    usb.backend.libusb1._lib_object = None
    backend = usb.backend.libusb1.get_backend(find_library=lambda _: bus.library_path)
    assert backend.lib._name == bus.library_path
    return bus


@pytest.fixture
def bus(loaded_bus):
    loaded_bus.clear()
    return loaded_bus


def ftdi_config(port="ftdi://ftdi:232h:FT1/1", marker_code=None, **settings):
    return config_with({"kind": "ftdi", "port": port} | settings, marker_code=marker_code)


@pytest.mark.parametrize("width_ms", [0.1, 1, 5])
@pytest.mark.parametrize(
    ("kind", "port"),
    [
        ("232h", "ftdi://ftdi:232h:FT1/1"),
        ("230x", "ftdi://ftdi:ft-x/1"),
        ("triggerbox", "ftdi://0x1103:0x0021/1"),
    ],
)
def test_one_packet_makes_a_whole_pulse(bus, kind, port, width_ms):
    chip = bus.plug(kind)
    with open_box(ftdi_config(port, width_ms=width_ms, line=5)) as box:
        packets = chip.packets
        assert box.port.release_after_s == 0
        assert box.command(Action.PULSE, marker_code=7)
        assert chip.pins[chip.count - 3 : chip.count] == [0, 1 << 5, 0]
        assert chip.last_width_s() == pytest.approx(width_ms / 1000, rel=0.02)
    assert chip.packets == packets + 1


@pytest.mark.parametrize("active_low", [False, True])
def test_the_line_is_quiet_on_opening_closing_and_opening_again(bus, active_low):
    chip = bus.plug(resistors=0xFF if active_low else 0)
    rest = int(active_low)
    config = ftdi_config(active_low=active_low)
    open_box(config).close()
    with open_box(config) as box:
        for action in (Action.HEARTBEAT, Action.RELEASE, Action.DISARM):
            assert box.command(action)
        assert chip.levels(1) == [rest]
        box.command(Action.PULSE)
    assert chip.levels(1) == [rest, 1 - rest, rest]
    assert (chip.bit_bang, chip.outputs, chip.kernel_driver, chip.claimed) == (1, 0b10, 0, 0)
    assert not box.command(Action.PULSE)


def test_the_model_shows_the_glitch_of_pyftdis_own_opening(bus):
    chip, gpio = bus.plug(), GpioAsyncController()
    gpio.configure("ftdi://ftdi:232h:FT1/1", direction=0b10, initial=0, frequency=50_000)
    gpio.close()
    UsbTools.flush_cache()
    assert chip.levels(1) == [0, 1, 0]


@pytest.mark.parametrize("kind", ["232r", "2232d"])
def test_the_host_times_the_pulse_of_a_chip_with_a_faulty_clock(bus, kind):
    chip = bus.plug(kind)
    with open_box(ftdi_config(f"ftdi://ftdi:{kind}/1", width_ms=2)) as box:
        assert box.port.release_after_s == 0.002
        box.command(Action.PULSE)
        assert chip.levels(1) == [0, 1]
        box.command(Action.RELEASE)
        box.command(Action.PULSE)
    assert chip.levels(1) == [0, 1, 0, 1, 0]


def test_marker_codes_go_out_on_request(bus):
    chip = bus.plug()
    with open_box(ftdi_config(send_codes=True, marker_code=0x82)) as box:
        box.command(Action.PULSE, 0x82)
    assert chip.pins[chip.count - 2 : chip.count] == [0x82, 0]


def test_the_write_runs_no_python(bus):
    bus.plug()
    with open_box(ftdi_config()) as box:
        simulated = ctypes.CDLL(bus.library_path).libusb_bulk_transfer
        assert box._state.bulk_transfer == ctypes.cast(simulated, ctypes.c_void_p).value


def test_only_the_loop_makes_transfers_so_it_waits_behind_no_other_thread(bus, monkeypatch):
    monkeypatch.setattr("eegtrigd.boxes.ftdi.CHECK_EVERY_S", 0)
    chip = bus.plug()
    with open_box(ftdi_config()) as box:
        transfers = (chip.packets, chip.requests)
        assert box.poll() == [] and box.settle()
        assert (chip.packets, chip.requests) == transfers


def test_unplugging_is_noticed_between_pulses(bus):
    chip = bus.plug()
    with open_box(ftdi_config()) as box:
        chip.present = 0
        with pytest.raises(EegtrigdError, match="lost"):
            wait_for(box.poll)
    chip = bus.plug()
    with open_box(ftdi_config()) as box:
        assert box.command(Action.PULSE)


def test_a_failed_write_is_not_repeated_and_ends_all_pulses(bus):
    chip = bus.plug()
    with open_box(ftdi_config()) as box:
        chip.stalled = 1
        assert not box.command(Action.PULSE)
        chip.stalled = 0
        assert not box.command(Action.PULSE)
        with pytest.raises(EegtrigdError, match="lost"):
            box.poll()
    assert chip.levels(1) == [0]


def test_a_second_daemon_is_refused_before_it_disturbs_the_pins(bus):
    chip = bus.plug()
    with open_box(ftdi_config()) as box:
        changes = chip.count
        check_box_present(ftdi_config())
        with pytest.raises(EegtrigdError, match="in use"):
            open_box(ftdi_config())
        assert chip.count == changes
        assert box.command(Action.PULSE)


def test_the_serial_number_picks_one_of_two_boxes(bus):
    first, second = bus.plug(serial="FT1"), bus.plug(serial="FT2")
    with pytest.raises(EegtrigdError, match=r"2 USB devices match .* FT1, FT2"):
        check_box_present(ftdi_config("ftdi://ftdi:232h/1"))
    with open_box(ftdi_config("ftdi://ftdi:232h:FT2/1")) as box:
        box.command(Action.PULSE)
    assert (first.levels(1), second.levels(1)) == ([], [0, 1, 0])


@pytest.mark.parametrize(
    ("chip", "port", "cause"),
    [
        ({"serial": "FT9"}, "ftdi://ftdi:232h:FT1/1", "No USB devices match .* FT9"),
        ({"denied": 1}, "ftdi://ftdi:232h:FT1/1", "udev rules"),
        ({"shorted_high": 0b10}, "ftdi://ftdi:232h:FT1/1", "does not come to rest"),
        ({}, "ftdi://ftdi:232h:FT1/2", "no interface 2"),
        ({}, "ftdi://ftdi:232z/1", "232z is not a known"),
    ],
)
def test_a_box_that_cannot_be_used_says_why(bus, chip, port, cause):
    plugged = bus.plug(**chip)
    with pytest.raises(EegtrigdError, match=cause):
        open_box(ftdi_config(port))
    assert not plugged.claimed


def test_a_missing_libusb_gives_the_remedy(monkeypatch):
    monkeypatch.setattr(usb.backend.libusb1, "_lib_object", None)
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    with pytest.raises(EegtrigdError, match=r"apt install libusb-1\.0-0"):
        check_box_present(ftdi_config())
