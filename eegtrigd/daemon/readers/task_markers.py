"""Records the task's marker streams with the EEG."""

import math
import time
from pathlib import Path

from eegtrigd.config.schema import Config
from eegtrigd.daemon.session_json_logbook import RecordedLogbook
from eegtrigd.engine.control import LoopControl
from eegtrigd.engine.state import MAIN
from eegtrigd.record import session_folder, tables
from eegtrigd.record.append_file import AppendFile
from eegtrigd.record.session_folder import Note
from eegtrigd.record.tables import MarkerRow, marker_line, tsv_line
from eegtrigd.sources.markers import MarkerStreams

_TIME_TO_FIND_S = 5.0  # a marker stream that is still missing after this long is a warning


class MarkerLog:
    """Writes each task marker to the markers' table, and as a comment in the recording."""

    def __init__(
        self, config: Config, loop: LoopControl, folder: Path, logbook: RecordedLogbook
    ) -> None:
        self._loop, self._logbook = loop, logbook
        self._table = AppendFile(folder / session_folder.MARKERS, tsv_line(tables.MARKER_COLUMNS))
        self._streams = MarkerStreams(config.marker_streams, [f"{config.outlets.name}-markers"])
        self._warn_from_s = time.monotonic() + _TIME_TO_FIND_S

    def step(self) -> None:
        for marker in self._streams.pull():
            row = MarkerRow(
                self._onset_s(marker.lsl_time_s), marker.stream, marker.text, marker.lsl_time_s
            )
            self._table.write(marker_line(row))
            self._logbook.comments.append(Note(time_s=row.onset, text=f"{row.stream}/{row.text}"))
        if time.monotonic() > self._warn_from_s:
            missing = "; ".join(self._streams.missing())
            warning = f"No marker stream has {missing}, so its markers are not being recorded."
            self._logbook.warn_while("markers", warning if missing else None)

    def close(self) -> None:
        self._streams.close()
        self._table.close()

    def _onset_s(self, lsl_time_s: float) -> float:
        """Convert an LSL time to the recording's time, counting from the newest sample.

        While that sample's time is in doubt, take it to be now.
        """
        for reading in self._loop.reading_reader().latest(1):
            if math.isfinite(reading["time_s"]):
                newest_s = reading["index"] / self._loop.layouts[MAIN].rate_hz
                return float(newest_s + lsl_time_s - reading["time_s"])
        return self._loop.time_s + lsl_time_s - time.monotonic()
