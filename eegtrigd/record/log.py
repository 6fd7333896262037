"""Sends the log to the terminal as text, and to the output folder as JSON lines.

A thread of its own does the writing, so that a stuck pipe or disk holds up no command.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import structlog

from eegtrigd.record.session_folder import LOG

Entry = dict[str, Any]
_FLUSH_TIMEOUT_S = 0.3  # how long to wait at the end for the last entries to be written


@contextlib.contextmanager
def logging_to(folder: Path, for_terminal: Callable[[Entry], Entry] = dict) -> Iterator[None]:
    """Send structlog's entries to standard error and to the folder's log, within this context.

    Standard error gets each entry as `for_terminal` returns it.
    """
    entries: SimpleQueue[Entry | None] = SimpleQueue()  # None ends the writing thread

    def enqueue(logger: object, method: str, entry: Any) -> Any:
        entries.put(dict(entry))
        raise structlog.DropEvent

    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            enqueue,
        ]
    )
    writer = threading.Thread(
        target=_write, args=(entries, folder / LOG, for_terminal), name="log", daemon=True
    )
    writer.start()
    try:
        yield
    finally:
        entries.put(None)
        writer.join(_FLUSH_TIMEOUT_S)
        structlog.reset_defaults()


def _write(
    entries: "SimpleQueue[Entry | None]", path: Path, for_terminal: Callable[[Entry], Entry]
) -> None:
    as_text = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(),
        pad_event_to=12,
        exception_formatter=structlog.dev.plain_traceback,
    )
    as_json = structlog.processors.JSONRenderer()
    while (entry := entries.get()) is not None:
        with contextlib.suppress(OSError), path.open("a", encoding="utf-8") as file:
            print(as_json(None, "", dict(entry)), file=file)
        with contextlib.suppress(OSError, ValueError):
            print(as_text(None, "", for_terminal(entry)), file=sys.stderr, flush=True)
