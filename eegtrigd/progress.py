"""Lets long work say how far it is. Nothing is printed unless a command asks for that."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_FIRST_AFTER_S = 1.5
_EVERY_S = 2.0
_current = [""]  # the step that is under way, in words


def note(step: str, share: float | None = None) -> None:
    """Say what is being done, and how much of it is done, from 0 to 1."""
    _current[0] = step if share is None else f"{step}: {100 * share:.0f} %"


@contextlib.contextmanager
def printed(first_step: str) -> Iterator[None]:
    """Print the current step on standard error whenever it has changed, if the work is slow."""
    done = threading.Event()

    def print_steps() -> None:
        shown, wait_s = "", _FIRST_AFTER_S
        while not done.wait(wait_s):
            if (step := _current[0]) and step != shown:
                print(f"{step} ...", file=sys.stderr, flush=True)
            shown, wait_s = step, _EVERY_S

    note(first_step)
    thread = threading.Thread(target=print_steps, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
