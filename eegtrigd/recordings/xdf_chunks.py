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
from xml.etree import ElementTree

from eegtrigd.recordings.recording import UnreadableError, decoded

_MAGIC = b"XDF:"
_GZIP_MAGIC = b"\x1f\x8b"
_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _STREAM_FOOTER = 1, 2, 3, 4, 6  # tags
_OF_A_STREAM = (_SAMPLES, _CLOCK_OFFSET, _STREAM_FOOTER)
_REQUIRED = ("channel_count", "nominal_srate", "channel_format")  # in a stream's header
_TAGS = range(1, 7)  # all valid tags
# The content of a boundary chunk, after which reading can resume.
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}
_COPIED_AT_ONCE = 1 << 18
_MAPPED_AT_ONCE = 1 << 23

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
                    data.madvise(mmap.MADV_DONTNEED)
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
    sample_bytes: dict[bytes, int] = {}  # of each stream whose header is whole
    start, has_losses, released = len(_MAGIC), False, 0
    while start < len(data):
        if start - released > _MAPPED_AT_ONCE:  # or the whole file would come to be in memory
            data.madvise(mmap.MADV_DONTNEED)
            released = start
        length, body = _length_at(data, start)
        tag, stop = int.from_bytes(data[body : body + 2], "little"), body + length
        stream = data[body + 2 : body + 6]
        if length >= 2 and tag in _TAGS and stop <= len(data):
            if tag in (_FILE_HEADER, _STREAM_HEADER, _STREAM_FOOTER):
                written = data[body + (2 if tag == _FILE_HEADER else 6) : stop]
                xml = _with_decimal_point(decoded(written))
                if not _is_whole(xml, _REQUIRED if tag == _STREAM_HEADER else ()):
                    # A header that was cut can claim the length that it was meant to have.
                    stop = _next_chunk(data, body + 2, stop)
                    changes.append((start, stop, b""))
                    start, has_losses = stop, has_losses or tag == _STREAM_HEADER
                    continue
                if tag == _STREAM_HEADER:
                    sample_bytes[stream] = _sample_bytes(xml)
                    if xml.encode() != written:
                        changes.append((start, stop, _chunk(tag, stream + xml.encode())))
            if tag in _OF_A_STREAM and stream not in sample_bytes:  # it cannot be read without
                changes.append((start, stop, b""))
                has_losses = True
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


def _is_whole(xml: str, required: tuple[str, ...]) -> bool:
    """Return whether the text is well-formed XML that has these elements."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return False
    return all(root.findtext(name) for name in required)


def _next_chunk(data: mmap.mmap, first: int, stated: int) -> int:
    """Return the first position from which whole chunks follow one another, or else `stated`."""
    for start in range(first, stated):
        at = start
        for _ in range(3):
            length, body = _length_at(data, at)
            is_tagged = int.from_bytes(data[body : body + 2], "little") in _TAGS
            if at < len(data) and not (length >= 2 and is_tagged and body + length <= len(data)):
                break
            at = min(body + length, len(data))
        else:
            return start
    return stated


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
