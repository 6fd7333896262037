"""Finding an FTDI chip on the USB bus and claiming it, without touching its pins."""

import errno
from typing import Any, NamedTuple

import usb.backend.libusb1
import usb.core
import usb.util
from pyftdi.ftdi import Ftdi

from eegtrigd.config.box import FTDI_URL
from eegtrigd.errors import ConfigError, EegtrigdError

_ACCESS_REMEDY = (
    "Install eegtrigd's udev rules, join the group eegtrigd, and plug the box in again."
)


class Address(NamedTuple):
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
    try:
        usb.util.get_langids(device)  # unlike `serial_number`, it lets a refusal through
        return device.serial_number
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EACCES:
            raise refusal(address, error) from None
        return None
    finally:
        usb.util.dispose_resources(device)


def claim(device: Any, address: Address) -> None:
    """Take the interface for this process.

    pyftdi resets the chip before it claims it, which would raise the lines of a box in use.
    """
    number = address.interface - 1
    if number >= device[0].bNumInterfaces:
        raise ConfigError(f"The chip has no interface {address.interface}. Correct box.port.")
    if device.is_kernel_driver_active(number):
        device.detach_kernel_driver(number)
    usb.util.claim_interface(device, number)


def refusal(address: Address, error: Exception) -> EegtrigdError:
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
