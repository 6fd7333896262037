"""The streams of an XDF file, loaded through pyxdf."""

import logging
import logging.handlers
import os
import re
import sys
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from eegtrigd.config.electrodes import matching_channels
from eegtrigd.config.stream import Stream
from eegtrigd.recordings.xdf_chunks import whole_chunks
from eegtrigd.sources.channels import Channels, describe_channels
from eegtrigd.sources.description import Description

_MARKER_TYPE = re.compile("marker|event|trigger", re.IGNORECASE)


class _Spool:
    """One stream's values in a temporary file. pyxdf alone would keep them all in memory."""

    def __init__(self, first_chunk: np.ndarray) -> None:
        self._dtype, self._channels = first_chunk.dtype, first_chunk.shape[1]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  it lives as long as the recording
        weakref.finalize(self, self._file.close)

    def append(self, values: np.ndarray) -> None:
        self._file.write(values.tobytes())

    def read(self, start: int, stop: int) -> np.ndarray:
        self._file.flush()
        frame = self._dtype.itemsize * self._channels
        data = os.pread(self._file.fileno(), (stop - start) * frame, start * frame)
        return np.frombuffer(data, self._dtype).reshape(-1, self._channels)


class XdfStream:
    def __init__(self, loaded: dict[str, Any], spool: _Spool | None) -> None:
        self._info = info = loaded["info"]
        self.spool = spool
        self.stamps_s = loaded["time_stamps"]
        self._texts = loaded["time_series"]
        self.description = Description(
            **{key: _child(info, key) or "" for key in ("name", "type", "source_id", "hostname")},
            channels=int(_child(info, "channel_count")),
            rate_hz=float(_child(info, "nominal_srate")),
            is_numeric=_child(info, "channel_format") != "string",
        )

    def channels(self, stream: Stream) -> Channels:
        entries = (_child(_child(self._info, "desc"), "channels") or {}).get("channel", [])
        stated = [
            {key: text for key in entry or {} if isinstance(text := _child(entry, key), str)}
            for entry in entries
        ]
        holds_integers = _child(self._info, "channel_format").startswith("int")
        return describe_channels(stream, self.description.channels, stated, holds_integers)

    def has_channels(self, names: Sequence[str]) -> bool:
        labels = self.channels(Stream()).labels
        return all(matching_channels(name, labels) for name in names)

    def markers(self) -> list[tuple[float, str]]:
        """Return the stamp and the name of each marker, if it is a stream of those."""
        about = self.description
        if not about.is_numeric:
            return [(at, texts[0]) for at, texts in zip(self.stamps_s, self._texts, strict=False)]
        is_marked = _MARKER_TYPE.search(about.type) or (not about.rate_hz and about.channels == 1)
        if not (is_marked and self.spool):
            return []
        codes = self.spool.read(0, len(self.stamps_s))[:, 0]
        # A regular stream holds a code for as long as the line is up.
        is_new = (codes != 0) & (codes != np.roll(codes, 1)) & np.isfinite(codes)
        rows = np.flatnonzero(is_new) if about.rate_hz else range(len(codes))
        return [(self.stamps_s[row], str(codes[row]).removesuffix(".0")) for row in rows]


def _child(element: Any, key: str) -> Any:
    """Return an XML element's first child of that name, from pyxdf's lists in mappings."""
    return (element.get(key) or [None])[0] if isinstance(element, dict) else None


def load_streams(path: Path) -> tuple[list[XdfStream], bool]:
    """Return the streams, and whether a part of the file was lost."""
    spools: dict[int, _Spool] = {}

    def divert(values: Any, stamps_s: np.ndarray, header: Any, number: int) -> tuple[Any, ...]:
        if isinstance(values, np.ndarray):
            if number not in spools:
                spools[number] = _Spool(values)
            spools[number].append(values)
            values = np.empty((len(values), 0))
        return values, stamps_s, header

    # pyxdf reports the damage that it skips in its log alone.
    logger, errors = logging.getLogger("pyxdf"), logging.handlers.BufferingHandler(sys.maxsize)
    logger.setLevel(logging.ERROR)
    logger.propagate, logger.handlers = False, [errors]
    with whole_chunks(path) as (file, is_damaged):
        # Dejittering would smooth away the gaps.
        loaded, _ = pyxdf.load_xdf(file, on_chunk=divert, dejitter_timestamps=False)
    streams = [XdfStream(one, spools.get(one["info"]["stream_id"])) for one in loaded]
    return streams, is_damaged or bool(errors.buffer)
