"""Drives an FTDI chip's pins as a box. pyftdi sets the chip up; the loop writes through libusb.

In bit-bang mode the chip clocks each byte out to its pins. One USB packet of active bytes and a
last resting one is a pulse that ends even if the host dies.

The write waits for the chip's acknowledgement, which comes after the edge. That is on purpose: a
write that did not wait could not be cancelled in time, and might still be queued at `disarm`.
"""

import errno
import time
from typing import Annotated, Any, NamedTuple

import usb.backend.libusb1
import usb.core
import usb.util
from pyftdi.ftdi import Ftdi

from eegtrigd.boxes.interface import Box, BoxDriver, Reply, function_address
from eegtrigd.compiled.kernels import Bytes, Ints, Struct, address_of, c_address, kernel
from eegtrigd.compiled.native import call_int32
from eegtrigd.config.box import FTDI_URL, BoxConfig
from eegtrigd.engine.output import Action, Port
from eegtrigd.errors import ConfigError, EegtrigdError

_ACCESS_REMEDY = (
    "Install eegtrigd's udev rules, join the group eegtrigd, and plug the box in again."
)

PACKET_BYTES = 64  # the smallest USB packet size of any chip
# With the widest pulse this makes the chip's clock 10 kHz. Some chips go wrong below 4 kHz.
TICKS_PER_PULSE = 50
WRITE_TIMEOUT_MS = 10  # libusb then cancels the transfer, so it cannot go out later
CHECK_EVERY_S = 0.1  # how often `poll` checks that the chip is still plugged in


class Address(NamedTuple):
    """The parts of an ftdi:// URL, which select one interface of one chip."""

    url: str
    vendor: int
    product: int
    serial: str | None
    interface: int  # from 1, as pyftdi counts


def parse_address(url: str) -> Address:
    parts = FTDI_URL.fullmatch(url)
    assert parts, "the config has checked it"
    vendor = _identifier(parts["vendor"], Ftdi.VENDOR_IDS)
    product = _identifier(parts["product"], Ftdi.PRODUCT_IDS.get(vendor, {}))
    return Address(url, vendor, product, parts["serial"], int(parts["interface"]))


def _identifier(word: str, names: dict[str, int]) -> int:
    """Return a USB vendor or product ID, given pyftdi's name for it or its hexadecimal digits."""
    try:
        return names.get(word.lower()) or int(word, 16)
    except ValueError:
        raise ConfigError(
            f"box.port: {word} is not a known USB vendor or product. Write the ID that lsusb "
            "shows, such as 0x0403."
        ) from None


def find_device(address: Address) -> Any:
    """Return the one pyusb device at this address."""
    backend = usb.backend.libusb1.get_backend()
    if backend is None:
        raise EegtrigdError(
            "An ftdi box needs libusb 1.0, which could not be loaded. Install it, on Debian and "
            "Ubuntu with `sudo apt install libusb-1.0-0`."
        )
    alike = usb.core.find(True, backend, idVendor=address.vendor, idProduct=address.product)
    found = [(_serial_number(device, address), device) for device in alike]
    matches = [device for serial, device in found if address.serial in (None, serial)]
    if len(matches) != 1:
        serials = ", ".join(serial or "(blank)" for serial, _ in found) or "none"
        raise EegtrigdError(
            f"{len(matches) or 'No'} USB devices match {address.url}. Plug the box in, and put "
            f"its serial number in box.port. Serial numbers found with that ID: {serials}."
        )
    return matches[0]


def _serial_number(device: Any, address: Address) -> str | None:
    """Return a device's serial number, or None if it cannot be read. Raise if access is denied."""
    try:
        usb.util.get_langids(device)  # unlike `serial_number`, this raises if access is denied
        return device.serial_number
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EACCES:
            raise _open_error(address, error) from None
        return None
    finally:
        usb.util.dispose_resources(device)


def claim(device: Any, address: Address) -> None:
    """Claim the chip's interface for this process, before pyftdi opens it.

    pyftdi resets the chip before it claims it, which would raise the lines of a box in use.
    """
    number = address.interface - 1
    if number >= device[0].bNumInterfaces:
        raise ConfigError(f"The chip has no interface {address.interface}. Correct box.port.")
    if device.is_kernel_driver_active(number):
        device.detach_kernel_driver(number)
    usb.util.claim_interface(device, number)


def _open_error(address: Address, error: Exception) -> EegtrigdError:
    """Return the error, with its remedy, for a box that could not be opened."""
    code = getattr(error, "errno", None)
    if code == errno.EBUSY:
        return EegtrigdError(
            f"The box {address.url} is in use by another program, perhaps another eegtrigd. Stop "
            "that one first."
        )
    if code == errno.EACCES:
        return EegtrigdError(f"This user may not open the box {address.url}. {_ACCESS_REMEDY}")
    return EegtrigdError(
        f"The box {address.url} cannot be opened ({error}). Check box.port and the cable."
    )


class FtdiState(Struct):
    """What the `send` kernel of an FTDI box needs."""

    bulk_transfer: int  # the address of libusb's function
    handle: int  # libusb's handle of the device; 0 once closed
    endpoint: int
    resting_pins: int
    active_pins: Annotated[Bytes, 256]  # by marker code
    pulse_ticks: int  # 0 if the host times the pulse
    packet: Annotated[Bytes, PACKET_BYTES]
    transferred: Annotated[Ints, 1]
    raised: bool  # a line may stay active
    failed: bool  # no pulse may follow


@kernel
def send(state: FtdiState, action: int, marker_code: int, number: int) -> int:
    """Write a pulse, or return active pins to rest. Return 0, or 1 if that failed."""
    if action == Action.PULSE or action == Action.TRAIN_PULSE:
        if state.failed:
            return 1
        state.raised = state.pulse_ticks == 0
        state.packet[state.pulse_ticks] = state.resting_pins
        for tick in range(max(state.pulse_ticks, 1)):
            state.packet[tick] = state.active_pins[marker_code & 255]
        return _transfer(state, state.pulse_ticks + 1)
    if action == Action.HEARTBEAT or not state.raised:
        return 0
    state.packet[0] = state.resting_pins
    failed = _transfer(state, 1)
    state.raised = failed != 0
    return failed


@kernel
def _transfer(state: FtdiState, length: int) -> int:
    """Send the first `length` bytes of the packet. Return 0, or 1 if that failed."""
    if state.handle:
        state.transferred[0] = 0
        packet, transferred = state.packet.ctypes.data, state.transferred.ctypes.data
        arguments = (state.handle, state.endpoint, packet, length, transferred, WRITE_TIMEOUT_MS)
        if call_int32(state.bulk_transfer, arguments) == 0 and state.transferred[0] == length:
            return 0
    state.failed = state.raised = True
    return 1


class FtdiBox(Box):
    """An FTDI chip in bit-bang mode, whose pins are the trigger lines."""

    def __init__(self, settings: BoxConfig) -> None:
        self._address = parse_address(settings.port or "")
        self._state = state = FtdiState.new(resting_pins=0xFF if settings.active_low else 0)
        state.active_pins[:] = [
            settings.lines_for(code) ^ state.resting_pins for code in range(256)
        ]
        self.port = Port.new(send=c_address(send), state=address_of(state))
        self._chip = Ftdi()
        self._device = find_device(self._address)
        self._checked_at_s = time.monotonic()
        try:
            claim(self._device, self._address)
            self._set_up(settings)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError | ValueError):
                raise _open_error(self._address, error) from None
            raise

    def _set_up(self, settings: BoxConfig) -> None:
        """Put the chip in bit-bang mode with its pins at rest, and fill in the loop's state."""
        chip, state = self._chip, self._state
        width_s = settings.pulse_width_ms() / 1000
        chip.open_from_device(self._device, self._address.interface)
        # pyftdi's GPIO classes enable the outputs before they set the level, which is a glitch.
        chip.set_bitmode(0, Ftdi.BitMode.BITBANG)
        tick_hz = chip.set_baudrate(round(TICKS_PER_PULSE / width_s), constrain=False)
        self._write_resting_pins()
        chip.set_bitmode(settings.lines_for(255), Ftdi.BitMode.BITBANG)
        self._write_resting_pins()
        if (chip.read_pins() ^ state.resting_pins) >> settings.stimulator_line() & 1:
            raise EegtrigdError(
                f"Line {settings.stimulator_line()} of {self._address.url} does not come to "
                "rest. Check it for a short circuit, and box.active_low."
            )
        # The clocks of the FT232R and the FT2232C/D cut pulses short at random.
        if chip.is_H_series or chip.ic_name == "ft-x":
            state.pulse_ticks = min(round(tick_hz * width_s), PACKET_BYTES - 1)
        else:
            self.port.release_after_s = width_s
        state.bulk_transfer = function_address(self._device.backend.lib, "libusb_bulk_transfer")
        state.endpoint = _out_endpoint(self._device, self._address.interface)
        state.handle = self._device._ctx.handle.handle.value  # pyusb has no public way to it

    def _write_resting_pins(self) -> None:
        self._chip.write_data(bytes([self._state.resting_pins]))
        time.sleep(0.002)  # until the chip has clocked the byte out

    def poll(self) -> list[Reply]:
        if not self._state.failed and time.monotonic() - self._checked_at_s > CHECK_EVERY_S:
            self._checked_at_s = time.monotonic()
            try:
                # This call needs no USB transfer. A transfer would make this thread take over
                # libusb's events, and the loop's next write would have to wait for it.
                self._device.is_kernel_driver_active(self._address.interface - 1)
            except OSError:
                self._state.failed = True
        if self._state.failed:
            raise EegtrigdError(
                f"The box {self._address.url} is lost: a USB transfer failed. Disarm the "
                "stimulator, then check the box and its cable."
            )
        return []

    def close(self) -> None:
        self.command(Action.DISARM)
        self._state.handle = 0
        self._state.failed = True
        # pyftdi's own close is avoided: it lets the pins float high, or hands the chip to the
        # serial driver, where a modem probe would reach the pins.
        usb.util.dispose_resources(self._device)


def _out_endpoint(device: Any, interface: int) -> int:
    endpoints = device.get_active_configuration()[interface - 1, 0]
    return min(endpoint.bEndpointAddress for endpoint in endpoints)  # inputs have bit 7 set


def _check_present(settings: BoxConfig) -> None:
    find_device(parse_address(settings.port or ""))


DRIVER = BoxDriver(open=lambda settings, safety: FtdiBox(settings), check_present=_check_present)
