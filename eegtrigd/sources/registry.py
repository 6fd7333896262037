"""Finds the kind of live source that the config names."""

import importlib

from eegtrigd.config.stream import Stream
from eegtrigd.sources.interface import Source, SourceDriver


def find_source(stream: Stream, timeout_s: float) -> Source:
    """Return the one source that matches, not yet open. Raise StreamAbsentError if none appears."""
    return driver_for(stream).find(stream, timeout_s)


def driver_for(stream: Stream) -> SourceDriver:
    """Return the `DRIVER` of the file named after the kind. Only the kind in use is imported."""
    driver: SourceDriver = importlib.import_module(f"eegtrigd.sources.{stream.kind}").DRIVER
    return driver
