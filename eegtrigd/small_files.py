"""Reads a file that ought to be small, and refuses a large one before it costs time or memory."""

from pathlib import Path

from eegtrigd.errors import EegtrigdError


def read_small(path: Path, most_mb: int) -> bytes:
    """Return the file's content. Raise if it is larger, which most likely means the wrong file."""
    most_bytes = most_mb * 10**6
    if path.stat().st_size > most_bytes:
        raise EegtrigdError(
            f"{path} is over {most_mb} MB, which no such file is. Check that it is the right one."
        )
    with path.open("rb") as file:
        return file.read(path.stat().st_size)  # a device or a pipe, which has no end, gives nothing
