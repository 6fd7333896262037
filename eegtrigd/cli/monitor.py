"""`eegtrigd monitor` polls the daemon, and draws its status and signal in the terminal."""

import contextlib
import os
import termios
import threading
import time
import tty
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from eegtrigd.cli.quick import shared_status_fields, trials_text
from eegtrigd.client import Client, LiveSignal, Status, Sweeps
from eegtrigd.errors import EegtrigdError

# A Braille character is a grid of 2 by 4 dots. Its code point is the blank one plus a bit per dot.
_BRAILLE_BLANK = 0x2800
_BRAILLE_DOTS = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))  # [column][row]

_STATE_STYLES = {
    "armed": "white on red",
    "disarmed": "black on green",
    "fault": "black on yellow",
}
_POWER_PLOT_S = 4.0  # the time that the amplitude plot spans
_SIGNAL_S_PER_COLUMN = 0.02  # five columns for a cycle of alpha
_PLOT_ROWS = range(2, 11)  # the heights that a plot may have
_FULL_SCALES_UV = (5, 10, 20, 50, 100, 200, 500, 1000)
_SHOWN_WARNINGS = 2
_FOOTER = "Escape or Space disarms. Ctrl-C closes this view only."
_FOOTER_WITHOUT_KEYS = "Ctrl-C closes this view only. `eegtrigd disarm` stops the pulses."
_KEYBOARD = 0  # the descriptor of standard input
_DISARM_KEYS = b"\x1b "

_POLLS_PER_S = 8
_RECENT_S = 10  # the line "Lately" sums up this much time
_STALE_S = 1.0  # an older reply is no longer shown


class TextPlot:
    """A plot made of Braille characters, each of which holds 2 by 4 dots."""

    def __init__(
        self, columns: int, rows: int, x_span: tuple[float, float], y_span: tuple[float, float]
    ) -> None:
        self._columns, self._rows = columns, rows
        self._x_span, self._y_span = x_span, y_span
        self._dots = [[0] * columns for _ in range(rows)]  # each character's Braille bits
        # The straight lines behind the curve: a character and its style, by row and column.
        self._background: dict[tuple[int, int], tuple[str, str]] = {}

    def curve(self, xs: Sequence[float], ys: Sequence[float | None]) -> None:
        """Draw a curve, which breaks where a value is None."""
        last_row = None
        for x, y in zip(xs, ys, strict=True):
            column = self._dot_column(x)
            if y is None or column is None:
                last_row = None
                continue
            row = self._dot_row(y)
            top, bottom = sorted((row, row if last_row is None else last_row))
            for dot_row in range(top, bottom + 1):
                self._dots[dot_row // 4][column // 2] |= _BRAILLE_DOTS[column % 2][dot_row % 4]
            last_row = row

    def horizontal_line(self, y: float, style: str) -> None:
        row = self._dot_row(y)
        dots = chr(_BRAILLE_BLANK + _BRAILLE_DOTS[0][row % 4])
        self._background |= {(row // 4, column): (dots, style) for column in range(self._columns)}

    def vertical_line(self, x: float, style: str) -> None:
        if (column := self._dot_column(x)) is not None:
            self._background |= {(row, column // 2): ("|", style) for row in range(self._rows)}

    def text(self, style: str, ascii_only: bool = False) -> Text:
        """Return the plot as styled text. `ascii_only` is for a terminal without Braille."""
        text = Text(no_wrap=True)
        for row, cells in enumerate(self._dots):
            if row > 0:
                text.append("\n")
            for column, dots in enumerate(cells):
                char, char_style = self._background.get((row, column), (" ", style))
                if dots:  # the curve takes the colour of any line that it covers
                    char = "*" if ascii_only else chr(_BRAILLE_BLANK + dots)
                elif ascii_only and not char.isascii():
                    char = "-"
                text.append(char, char_style if char != " " else None)
        return text

    def _dot_column(self, x: float) -> int | None:
        """Return the column of dots at `x`, or None if `x` is outside the plot."""
        left, right = self._x_span
        share = (x - left) / (right - left)
        return round(share * (2 * self._columns - 1)) if 0 <= share <= 1 else None

    def _dot_row(self, y: float) -> int:
        """Return the row of dots at `y`, counted from the top and clipped to the plot."""
        low, high = self._y_span
        return round(min(max((high - y) / (high - low), 0), 1) * (4 * self._rows - 1))


class MonitorData(NamedTuple):
    """The data from which one screen of the monitor is drawn."""

    status: Status
    signal: LiveSignal
    recent_holds: list[str]  # the `hold` of each recent poll, while armed
    sweeps: Sweeps | None = None


def no_answer(reason: str, footer: str) -> RenderableType:
    return Group(Text(" NO ANSWER ", "bold black on yellow"), Text(reason), Text(footer, "dim"))


def screen(data: MonitorData, console: Console, footer: str = _FOOTER) -> RenderableType:
    """Return the whole screen. The text is laid out first, and the plots take the room left."""
    above = Group(_headline(data.status), _facts(data))
    below = _notes(data.status, footer)
    used_rows = len(console.render_lines(Group(above, below), pad=False))
    rows = min((console.height - used_rows) // 2 - 1, _PLOT_ROWS[-1])
    if (
        rows in _PLOT_ROWS
        and data.status["stream"]
        and data.signal["time_s"]
        and not data.status.get("blind")
    ):
        return Group(above, *_plots(data, console, rows), below)
    return Group(above, below)


def _headline(status: Status) -> Text:
    style = _STATE_STYLES.get(status["state"], "white on blue")
    return Text.assemble(
        (f" {status['state'].upper()} ", f"bold {style}"),
        (f"  pulses {status['pulses']}", "bold"),
        f" of at most {status['max_pulses']}, trials {trials_text(status)}",
    )


def _facts(data: MonitorData) -> Table:
    status = data.status
    reason = status["reason"]
    if (progress := status["calibration_progress"]) is not None:
        reason += f" ({progress:.0%})"
    facts = {"Now": Text(reason, "bold")}
    if status["state"] == "armed":
        # The reason changes faster than anyone can read, so show each recent hold's share too.
        shares = Counter(data.recent_holds).most_common(4)
        facts["Lately"] = _holds_text(
            [(hold, f"{count / len(data.recent_holds):.0%}") for hold, count in shares]
        )
    if status["withheld"]:
        facts["Withheld"] = _holds_text(Counter(status["withheld"]).most_common(4))
    if status["condition"] and status["state"] == "armed":
        target_deg = status["target_phase_deg"]
        target_text = "" if target_deg is None else f" at {target_deg:.0f} deg"
        facts["Next"] = Text(f"{status['condition']}{target_text}")
    facts |= {
        name[0].upper() + name[1:]: Text(text)
        for name, text in shared_status_fields(status).items()
    }
    if status.get("muscles"):
        facts["Muscles"] = Text(_muscles_text(data))
    if stream := status["stream"]:
        age_ms = status["sample_age_ms"]
        facts["Stream"] = Text("{name}, {channels} channels at {rate_hz:g} Hz".format(**stream))
        age = "unknown" if age_ms is None else f"{age_ms:.0f} ms"
        facts["Timing"] = Text(f"gaps {status['gaps']}, sample age {age}")
    if error := status["catch_error"]:
        text = "bias {bias_deg:+.0f} deg, SD {sd_deg:.0f} deg, over {count} unsent trials"
        facts["Error"] = Text(text.format(**error))
    table = Table.grid(padding=(0, 1))
    table.add_column(style="dim", width=len("Threshold"))
    for name, value in facts.items():
        table.add_row(name, value)
    return table


def _muscles_text(data: MonitorData) -> str:
    """Return each muscle's name, with what is wrong with it or else its last MEP."""
    notes = dict.fromkeys(data.status["muscles"], "")
    for muscle in data.sweeps["muscles"] if data.sweeps else []:
        notes[muscle["name"]] = muscle["rejected"] or f"{muscle['mep_uv']:.0f} uV"
    notes |= {emg["name"]: emg["problem"] for emg in data.signal.get("emg", []) if emg["problem"]}
    return ", ".join(f"{name} {note}".strip() for name, note in notes.items())


def _holds_text(amounts: list[Any]) -> Text:
    """Return pairs of a hold's name and an amount as one line."""
    words = [f"{'free' if hold == 'none' else hold} {amount}" for hold, amount in amounts]
    return Text(", ".join(words).replace("_", " "), no_wrap=True, overflow="ellipsis")


def _notes(status: Status, footer: str) -> Group:
    notes = status["warnings"][-_SHOWN_WARNINGS:]
    if (more := len(status["warnings"]) - len(notes)) > 0:
        notes = [f"`eegtrigd status` lists {more} more.", *notes]
    if status["last_fault"] and status["state"] != "fault":
        notes = [*notes, f"Last fault: {status['last_fault']}"]
    return Group(*(Text(note, "yellow") for note in notes), Text(footer, "dim"))


def _plots(data: MonitorData, console: Console, rows: int) -> list[RenderableType]:
    status = data.status
    times_s = data.signal["time_s"]
    limits = {"at least": status["lower_uv"], "at most": status["upper_uv"]}
    limits_uv = {words: limit_uv for words, limit_uv in limits.items() if limit_uv}
    power = "no clean signal" if status["power_uv"] is None else f"{status['power_uv']:4.1f} uV"
    power += "".join(f", needs {words} {limit_uv:.1f}" for words, limit_uv in limits_uv.items())

    def plot(
        key: Literal["signal_uv", "power_uv"], title: str, seconds: float, levels_uv: list[float]
    ) -> list[RenderableType]:
        values_uv = data.signal[key]
        largest_uv = max((abs(value) for value in (*values_uv, *levels_uv) if value), default=0)
        top_uv = next((scale for scale in _FULL_SCALES_UV if scale >= largest_uv), largest_uv)
        bottom_uv = -top_uv if key == "signal_uv" else 0
        span_s = (times_s[-1] - seconds, times_s[-1])
        canvas = TextPlot(console.width, rows, span_s, (bottom_uv, top_uv))
        canvas.curve(times_s, values_uv)
        for level_uv in levels_uv:
            canvas.horizontal_line(level_uv, "yellow")
        for onset_s in data.signal["pulses_s"]:
            canvas.vertical_line(onset_s, "bold red")
        scale = f" ({bottom_uv:.0f} to {top_uv:.0f} uV, {seconds:.1f} s)"
        heading = Rule(Text.assemble(title, (scale, "dim")), align="left", style="dim")
        return [heading, canvas.text("cyan", console.options.ascii_only)]

    signal_s = min(_POWER_PLOT_S, _SIGNAL_S_PER_COLUMN * console.width)
    return [
        *plot("signal_uv", "Signal", signal_s, []),
        *plot("power_uv", f"Power {power}", _POWER_PLOT_S, list(limits_uv.values())),
    ]


class DaemonPoller:
    """Polls the daemon and keeps its latest reply. A stale reply is never shown as current."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._holds: deque[str] = deque(maxlen=_RECENT_S * _POLLS_PER_S)
        self._latest: MonitorData | str = self._fetch()  # a str says why there is no reply
        self._answered_s = time.monotonic()

    def poll(self) -> None:
        try:
            self._latest = self._fetch()
        except EegtrigdError as problem:
            self._latest = str(problem)
            self._holds.clear()
        else:
            self._answered_s = time.monotonic()

    def view(self, console: Console, *, has_keys: bool) -> RenderableType:
        """Return the screen for the latest reply, or a notice that the daemon does not answer."""
        latest, footer = self._latest, _FOOTER if has_keys else _FOOTER_WITHOUT_KEYS
        silent_s = time.monotonic() - self._answered_s
        if isinstance(latest, str):
            return no_answer(latest, footer)
        if silent_s > _STALE_S:
            return no_answer(
                f"The daemon has not answered for {silent_s:.0f} s. It may be armed.", footer
            )
        return screen(latest, console, footer)

    def _fetch(self) -> MonitorData:
        status = self._client.status()
        if status["state"] == "armed":
            self._holds.append(status["hold"])
        else:
            self._holds.clear()
        sweeps = self._client.sweeps() if status.get("muscles") else None
        return MonitorData(status, self._client.signal(), list(self._holds), sweeps)


@contextlib.contextmanager
def _keys_disarm(client: Client) -> Iterator[bool]:
    """Within this context, Escape and Space disarm. Yield whether there is a keyboard."""

    def read_keys() -> None:
        with contextlib.suppress(OSError):
            while keys := os.read(_KEYBOARD, 64):
                if set(keys) & set(_DISARM_KEYS):
                    with contextlib.suppress(EegtrigdError):  # the view says that none answers
                        client.disarm()

    if not os.isatty(_KEYBOARD):
        yield False
        return
    usual_mode = termios.tcgetattr(_KEYBOARD)
    tty.setcbreak(_KEYBOARD)
    # The keys have a thread of their own, so that they never wait behind a poll.
    threading.Thread(target=read_keys, daemon=True).start()
    try:
        yield True
    finally:
        termios.tcsetattr(_KEYBOARD, termios.TCSADRAIN, usual_mode)


def monitor() -> None:
    """Watch the session in the terminal. Escape or Space disarms; Ctrl-C only ends the view."""
    poller = DaemonPoller(Client())
    console = Console()
    if not console.is_terminal or console.is_dumb_terminal:
        console.print(poller.view(console, has_keys=False))
        return
    # rich draws from a thread of its own, so the screen is still updated while a request hangs.
    with (
        _keys_disarm(Client()) as has_keys,
        Live(
            console=console,
            screen=True,
            refresh_per_second=_POLLS_PER_S,
            get_renderable=lambda: poller.view(console, has_keys=has_keys),
        ),
    ):
        try:
            while True:
                time.sleep(1 / _POLLS_PER_S)
                poller.poll()
        except KeyboardInterrupt:
            return
