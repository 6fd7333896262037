"""Repairs a damaged XDF file, so that pyxdf gets whole chunks only.

On its own, pyxdf fails on some damage, and skips the rest silently. The layout is that of
github.com/sccn/xdf/wiki/Specifications.
"""

import contextlib
import gzip
import mmap
import re
import struct
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from eegtrigd.recordings.recording import UnreadableError, decoded

_MAGIC = b"XDF:"
_GZIP_MAGIC = b"\x1f\x8b"
_STREAM_HEADER, _SAMPLES = 2, 3  # the tags of two kinds of chunk
_TAGS = range(1, 7)  # all valid tags
# The content of a boundary chunk, after which reading can resume.
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}
_COPIED_AT_ONCE = 1 << 18

Change = tuple[int, int, bytes]  # the start and the stop of some bytes, and their replacement


@contextlib.contextmanager
def whole_chunks(path: Path) -> Iterator[tuple[IO[bytes], bool]]:
    """Yield the open file or a repaired copy of it, and whether anything was lost."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        is_damaged = False
        if file.read(2) == _GZIP_MAGIC:
            file = stack.enter_context(tempfile.TemporaryFile())
            is_damaged = not _unpack(path, file)
        file.seek(0)
        if file.read(len(_MAGIC)) != _MAGIC:
            raise UnreadableError("it does not begin as an XDF file does")
        data = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        changes, has_losses = _changes(data)
        if changes:
            file = stack.enter_context(tempfile.TemporaryFile())
            done = 0
            for start, stop, replacement in [*changes, (len(data), len(data), b"")]:
                for first in range(done, start, _COPIED_AT_ONCE):
                    file.write(data[first : min(first + _COPIED_AT_ONCE, start)])
                file.write(replacement)
                done = stop
        file.seek(0)
        yield file, is_damaged or has_losses


def _unpack(path: Path, target: IO[bytes]) -> bool:
    """Unpack as much of a gzip file as can be read. Return whether that was all of it."""
    try:
        with gzip.open(path) as source:
            while block := source.read1(_COPIED_AT_ONCE):
                target.write(block)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return False
    return True


def _changes(data: mmap.mmap) -> tuple[list[Change], bool]:
    """Return the changes that repair the file, in order, and whether they lose any data."""
    changes: list[Change] = []
    sample_bytes: dict[bytes, int] = {}  # by stream
    start, has_losses = len(_MAGIC), False
    while start < len(data):
        length, body = _length_at(data, start)
        tag, stop = int.from_bytes(data[body : body + 2], "little"), body + length
        stream = data[body + 2 : body + 6]
        if length >= 2 and tag in _TAGS and stop <= len(data):
            if tag == _STREAM_HEADER:
                written = data[body + 6 : stop]
                xml = _with_decimal_point(decoded(written))
                sample_bytes[stream] = _sample_bytes(xml)
                if xml.encode() != written:
                    changes.append((start, stop, _chunk(tag, stream + xml.encode())))
            start = stop
            continue
        # This chunk is damaged. Skip past the next boundary; without one, save its whole samples.
        has_losses = True
        boundary = data.find(_BOUNDARY, start)
        saved = b""
        if boundary < 0 and tag == _SAMPLES and length and sample_bytes.get(stream):
            saved = _chunk(tag, stream + _whole_samples(data, body + 6, sample_bytes[stream]))
        stop = len(data) if boundary < 0 else boundary + len(_BOUNDARY)
        changes.append((start, stop, saved))
        start = stop
    return changes, has_losses


def _length_at(data: mmap.mmap, start: int) -> tuple[int, int]:
    """Return the variable-width number at `start`, or 0 if it is invalid, and where it ends."""
    width = data[start] if start < len(data) else 0
    stop = start + 1 + width
    if width not in (1, 4, 8):
        return 0, stop
    return int.from_bytes(data[start + 1 : stop], "little"), stop


def _chunk(tag: int, content: bytes) -> bytes:
    return struct.pack("<BQH", 8, len(content) + 2, tag) + content


def _with_decimal_point(xml: str) -> str:
    """Return a stream's header with a point in place of a decimal comma in its rate."""
    return re.sub(r"(<nominal_srate>\s*\d+),", r"\1.", xml)


def _sample_bytes(xml: str) -> int:
    """Return the size of one sample's values, or 0 if they are text."""
    count = re.search(r"<channel_count>\s*(\d+)", xml)
    kind = re.search(r"<channel_format>\s*(\w+)", xml)
    return int(count[1]) * _VALUE_BYTES.get(kind[1], 0) if count and kind else 0


def _whole_samples(data: mmap.mmap, start: int, sample_bytes: int) -> bytes:
    """Return the count and the bytes of the whole samples in a chunk that is cut short."""
    stated, first = _length_at(data, start)
    count, stop = 0, first
    # Each sample begins with the size of its stamp, which is 0 or 8 bytes.
    while count < stated and stop < len(data) and data[stop] in (0, 8):
        if (following := stop + 1 + data[stop] + sample_bytes) > len(data):
            break
        count, stop = count + 1, following
    return struct.pack("<BQ", 8, count) + data[first:stop]
