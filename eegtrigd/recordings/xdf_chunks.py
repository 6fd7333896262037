"""Gives pyxdf an XDF file of whole chunks only. Alone, it fails on some damage, and passes over the
rest without a word. The layout is that of github.com/sccn/xdf/wiki/Specifications."""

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
_STREAM_HEADER, _SAMPLES = 2, 3
_TAGS = range(1, 7)
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # marks a place to go on from
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}
_COPIED_AT_ONCE = 1 << 18

Change = tuple[int, int, bytes]  # the bytes from, and up to, and what replaces them


@contextlib.contextmanager
def whole_chunks(path: Path) -> Iterator[tuple[IO[bytes], bool]]:
    """Yield the file, or a mended copy; and whether anything was lost."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        is_damaged = False
        if file.read(2) == b"\x1f\x8b":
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
    """Return whether it was whole."""
    try:
        with gzip.open(path) as source:
            while block := source.read1(_COPIED_AT_ONCE):
                target.write(block)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return False
    return True


def _changes(data: mmap.mmap) -> tuple[list[Change], bool]:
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
                xml = _mended(decoded(written))
                sample_bytes[stream] = _sample_bytes(xml)
                if xml.encode() != written:
                    changes.append((start, stop, _chunk(tag, stream + xml.encode())))
            start = stop
            continue
        has_losses, boundary, saved = True, data.find(_BOUNDARY, start), b""
        if boundary < 0 and tag == _SAMPLES and length and sample_bytes.get(stream):
            saved = _chunk(tag, stream + _whole_samples(data, body + 6, sample_bytes[stream]))
        stop = len(data) if boundary < 0 else boundary + len(_BOUNDARY)
        changes.append((start, stop, saved))
        start = stop
    return changes, has_losses


def _length_at(data: mmap.mmap, start: int) -> tuple[int, int]:
    """Return a number of variable width, or 0 if there is none; and where it ends."""
    width = data[start] if start < len(data) else 0
    stop = start + 1 + width
    return int.from_bytes(data[start + 1 : stop], "little") if width in (1, 4, 8) else 0, stop


def _chunk(tag: int, content: bytes) -> bytes:
    return struct.pack("<BQH", 8, len(content) + 2, tag) + content


def _mended(xml: str) -> str:
    return re.sub(r"(<nominal_srate>\s*\d+),", r"\1.", xml)


def _sample_bytes(xml: str) -> int:
    """Return the size of one sample's values, or 0 if they are text."""
    count = re.search(r"<channel_count>\s*(\d+)", xml)
    kind = re.search(r"<channel_format>\s*(\w+)", xml)
    return int(count[1]) * _VALUE_BYTES.get(kind[1], 0) if count and kind else 0


def _whole_samples(data: mmap.mmap, start: int, sample_bytes: int) -> bytes:
    """Return the count and the samples of a chunk in which the file ends."""
    stated, first = _length_at(data, start)
    count, stop = 0, first
    while count < stated and stop < len(data) and data[stop] in (0, 8):  # the size of its stamp
        if (following := stop + 1 + data[stop] + sample_bytes) > len(data):
            break
        count, stop = count + 1, following
    return struct.pack("<BQ", 8, count) + data[first:stop]
