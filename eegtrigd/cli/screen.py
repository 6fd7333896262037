"""`eegtrigd screen` serves the operator's page, and opens it in a browser."""

import contextlib
import os
import re
import signal
import sys
import threading
import time
import webbrowser
from typing import Annotated

import typer

from eegtrigd.errors import ConfigError

DEFAULT_PEDAL = "PageDown"
# The keys that a pedal or a presenter may send, as a browser names them, besides single characters.
_NAMED_KEYS = (
    *("PageDown", "PageUp", "ArrowLeft", "ArrowRight", "ArrowUp", "ArrowDown"),
    *("Enter", "Tab", "Home", "End", "Insert", "Delete", "Pause"),
    *(f"F{number}" for number in range(1, 25)),
)
_DISARM_KEYS = ("escape", "esc", "space", " ")


def screen(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="By default any free one.", show_default=False)
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the address.")
    ] = False,
    pedal: Annotated[
        str, typer.Option(metavar="KEY", help="The key that the pedal sends.")
    ] = DEFAULT_PEDAL,
) -> None:
    """Show the operator's screen in a browser. Ctrl-C leaves the daemon as it is."""
    from eegtrigd.screen.relay import Relay
    from eegtrigd.screen.server import ScreenServer

    with ScreenServer(Relay(), _key_named(pedal), port) as server:
        announce(server.address, opens_browser=not no_browser)
        print("Ctrl-C closes the screen, and leaves the daemon as it is.", file=sys.stderr)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with contextlib.suppress(KeyboardInterrupt):
            while True:  # a signal that another thread has taken ends no wait, so wake at times
                time.sleep(0.5)


def announce(address: str, *, opens_browser: bool) -> None:
    """Print the page's address, and open it if this is a desktop."""
    print(address, flush=True)
    # Without a desktop, `webbrowser` would start a text browser in this terminal.
    if opens_browser and os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


def _key_named(name: str) -> str:
    """Return a key's name as a browser spells it, or raise if the pedal cannot be that key."""
    if name.lower() in _DISARM_KEYS:
        raise ConfigError("Escape and Space always disarm. Set the pedal to send another key.")
    if len(name) == 1 and name.isprintable():
        return name
    wanted = re.sub(r"[ _-]", "", name.lower())
    for key in _NAMED_KEYS:
        if key.lower() in (wanted, f"arrow{wanted}"):
            return key
    raise ConfigError(
        f"--pedal needs one character, or a key such as PageDown, Enter, ArrowRight or F13, and "
        f"not {name!r}."
    )
