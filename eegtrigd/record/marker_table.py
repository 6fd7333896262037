"""markers.tsv: what the config's `marker_streams` sent."""

from dataclasses import dataclass, fields

from eegtrigd.record.tables import number_cell, text_cell, tsv_line


@dataclass(frozen=True)
class MarkerRow:
    onset: float  # as in pulses.tsv
    stream: str
    text: str
    lsl_time_s: float


COLUMNS = [field.name for field in fields(MarkerRow)]


def marker_line(row: MarkerRow) -> str:
    onset, lsl_time_s = number_cell(row.onset, 6), number_cell(row.lsl_time_s, 6)
    return tsv_line([onset, text_cell(row.stream), text_cell(row.text), lsl_time_s])
