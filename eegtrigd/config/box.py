"""The `box` section: which trigger box to use, how it is wired, and its serial protocol."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from eegtrigd.config.base import PRIVATE, Name, Number, Section, Whole

# The keys that each kind of box takes. A kind's driver is the file of that name in boxes/.
KINDS = {
    "none": set(),
    "serial": {"port", "preset", "baud", "width_ms", "line", "send_codes"},
    "arduino": {"port", "width_ms", "confirm_delivery"},
    "ftdi": {"port", "width_ms", "line", "send_codes", "active_low"},
}
FTDI_URL = re.compile(
    r"ftdi://(?P<vendor>\w+):(?P<product>[\w-]+)(?::(?P<serial>[^:/?]+))?/(?P<interface>[1-4])"
)
# The longest pulse that fits in one USB packet, at the slowest clock that every chip supports.
FTDI_MAX_WIDTH_MS = 5
FTDI_UART_OUTPUTS = (0, 2, 4)  # the chip drives these lines high whenever it is not in GPIO mode
_BITS_PER_BYTE = 10  # on a serial line, including the start and stop bits
_ALL_LINES = 255  # the marker code that raises all eight outputs


@dataclass(frozen=True)
class Preset:
    """The serial protocol of one model of trigger box.

    Each command is a format string with one character per byte. A command may use `lines`, a bit
    mask of the outputs, and `width_ms`, a whole number.
    """

    baud: int
    pulse: str = "{lines:c}"  # raises the lines
    release: str = ""  # lowers the lines; empty if the box ends the pulse itself
    setup: str = ""  # sent once, on opening; this command must raise no line
    # The next three are for a box that ends its pulses after the width that `setup` sent.
    # `width_query` reads that width back, `answer` is the correct reply, and `clear` lowers the
    # lines. The host sends `clear` on opening, and also after each pulse if the box does not reply.
    width_query: str = ""
    answer: str = ""
    clear: str = ""
    fixed_width_ms: float | None = None  # for a box whose pulse width cannot be set
    by_line: bool = False  # `pulse` and `release` hold one command character for each line
    # The box reads this many bytes at a time, so one stray byte misaligns all later commands.
    word_bytes: int = 1

    def encode(self, command: str, lines: int, first_line: int, width_ms: float) -> bytes:
        """Return a command's bytes. If the box switches lines singly, `first_line` goes first."""
        if self.by_line and command:
            order = sorted(range(8), key=lambda line: line != first_line)
            return "".join(command[line] for line in order if lines >> line & 1).encode()
        return command.format(lines=lines, width_ms=round(width_ms)).encode("latin-1")


PRESETS = {
    "raw": Preset(115_200, release="\0"),
    "biosemi": Preset(115_200, fixed_width_ms=8),
    # Software cannot read the MMBT-S's mode switch. This preset gives 8 ms in either position.
    "mmbt-s": Preset(9600, release="\0", fixed_width_ms=8),
    "triggerbox-plus": Preset(2_000_000, release="\0"),
    "dlp-io8-g": Preset(115_200, pulse="12345678", release="QWERTYUI", by_line=True),
    "cedrus": Preset(
        115_200,
        pulse="mh{lines:c}\0",
        setup="mp{width_ms:c}\0\0\0",
        width_query="_mp",
        answer="_mp{width_ms:c}\0\0\0",
        clear="mh\0\0",
        word_bytes=4,
    ),
    "bbtk": Preset(115_200, pulse="{lines:02X}", release="00", setup="RR", word_bytes=2),
}


if TYPE_CHECKING:
    PresetName = str
else:
    PresetName = Literal[tuple(PRESETS)]


class BoxConfig(Section):
    """The device that turns a command into a TTL pulse."""

    kind: Literal["none", "serial", "arduino", "ftdi"]
    """The kind of box. `none` sends nothing, for dry runs."""
    port: Annotated[Name | None, PRIVATE] = None
    """The device, best under /dev/serial/by-id/. For `ftdi`, a URL such as
    `ftdi://ftdi:232h:SERIAL/1`."""
    preset: PresetName | None = None
    """For `serial`: the box's protocol. By default `raw`: one byte, then a zero byte."""
    baud: Whole | None = Field(None, ge=2400, le=12_000_000)
    """For `serial`: the baud rate, if it is not the preset's."""
    width_ms: Number | None = Field(None, ge=0.1, le=100)
    """The pulse's width. By default 1, unless the box fixes it."""
    line: Whole | None = Field(None, ge=0, le=7)
    """For `serial` and `ftdi`: the output that the stimulator is wired to, counted from 0. By
    default 0, and 1 for `ftdi`."""
    send_codes: bool = False
    """For `serial` and `ftdi`: put each pulse's marker code on all eight outputs. Every code must
    include the stimulator's line."""
    active_low: bool = False
    """For `ftdi`: the outputs rest high and pulse low."""
    confirm_delivery: bool = False
    """For `arduino`: the stimulator's trigger output is wired to the box."""

    def protocol(self) -> Preset:
        return PRESETS[self.preset or "raw"]

    def baud_rate(self) -> int:
        return self.baud or self.protocol().baud

    def pulse_width_ms(self) -> float:
        if fixed_width_ms := self.protocol().fixed_width_ms:
            return fixed_width_ms
        return self.width_ms or 1

    def stimulator_line(self) -> int:
        """Return the number of the output that the stimulator is wired to, counted from 0."""
        if self.line is not None:
            return self.line
        return 1 if self.kind == "ftdi" else 0

    def lines_for(self, code: int) -> int:
        """Return the mask of the outputs that a pulse with this marker code drives."""
        return (code if self.send_codes else 0) | 1 << self.stimulator_line()

    def serial_command(self, command: str, lines: int = 0) -> bytes:
        """Return the bytes of one of the preset's commands."""
        return self.protocol().encode(command, lines, self.stimulator_line(), self.pulse_width_ms())

    def shortest_interval_ms(self) -> float:
        """Return how soon after one pulse begins this box can begin another."""
        if self.kind == "none":
            return 0
        protocol, width_ms = self.protocol(), self.pulse_width_ms()
        if self.kind != "serial":
            return width_ms + 1  # USB may deliver two commands one 1 ms frame closer together
        commands = self.serial_command(protocol.pulse, self.lines_for(_ALL_LINES))
        commands += self.serial_command(protocol.release, self.lines_for(_ALL_LINES))
        on_the_wire_ms = 1000 * _BITS_PER_BYTE * len(commands) / self.baud_rate()
        pulse_and_gap_ms = 2 * width_ms if protocol.release else width_ms + 1
        return max(pulse_and_gap_ms, on_the_wire_ms)

    def check_marker_code(self, code: int) -> None:
        """Raise ValueError if a pulse with this code would not reach the stimulator."""
        if self.send_codes and self.lines_for(code) != code:
            raise ValueError(
                f"marker_code {code} would not fire the stimulator on box.line "
                f"{self.stimulator_line()}: with box.send_codes, give each condition a code that "
                f"has that bit set, such as {self.lines_for(code)}"
            )

    @model_validator(mode="after")
    def _check_keys_of_kind(self) -> Self:
        given = {key for key, value in self if value is not None and value is not False}
        # Changing only the kind to `none` turns any config into a dry run.
        if self.kind != "none" and (not_allowed := given - KINDS[self.kind] - {"kind"}):
            raise ValueError(f"kind {self.kind} does not take {', '.join(sorted(not_allowed))}")
        if "port" in KINDS[self.kind] and not self.port:
            raise ValueError(f"kind {self.kind} needs a port")
        if self.kind == "serial":
            self._check_serial()
        if self.kind == "ftdi":
            self._check_ftdi()
        return self

    def _check_serial(self) -> None:
        protocol = self.protocol()
        if protocol.fixed_width_ms and self.width_ms not in (None, protocol.fixed_width_ms):
            raise ValueError(
                f"the pulses of {self.preset} last {protocol.fixed_width_ms:g} ms: remove width_ms"
            )
        # The box takes whole milliseconds, and a width rounded to 0 would leave the line high.
        if "width_ms" in protocol.setup and self.pulse_width_ms() % 1:
            raise ValueError(f"{self.preset} needs a whole number for width_ms")

    def _check_ftdi(self) -> None:
        if not FTDI_URL.fullmatch(self.port or ""):
            raise ValueError(
                "port must be ftdi://VENDOR:PRODUCT:SERIAL/INTERFACE, such as "
                "ftdi://ftdi:232h:FT1ABCDE/1 or ftdi://0x1103:0x0021/1"
            )
        if self.pulse_width_ms() > FTDI_MAX_WIDTH_MS:
            raise ValueError(f"width_ms can be at most {FTDI_MAX_WIDTH_MS} for kind ftdi")
        if self.line in FTDI_UART_OUTPUTS and not self.active_low:
            raise ValueError(
                f"the chip drives line {self.line} high whenever it is opened, which would fire "
                "the stimulator: use line 1, 3, 5, 6 or 7"
            )
