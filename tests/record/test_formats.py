"""The stored layouts that the engine's own types share. Users' folders depend on them."""

import json
from pathlib import Path

import numpy as np
import pytest

from eegtrigd.engine.commands import EngineEvent, JournalEntry
from eegtrigd.record.columns import PULSE_COLUMNS, PulseRow
from eegtrigd.record.permits import permit_line, read_permits
from eegtrigd.record.session_folder import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_journal_keeps_its_layout_and_its_numbers():
    layout = [("kind", "<i8"), ("count", "<i8"), ("at_s", "<f8"), ("then_s", "<f8")]
    assert JournalEntry.dtype == np.dtype(layout)
    released = """SAMPLES AUX_SAMPLES FIRE START ARM DISARM SETTINGS MODEL CLEAR_FAULT PERMIT REVOKE
    FINISH INTENSITY_CONFIRMED DELAY EARLIER_PULSES EARLIER_TRIALS STRAY_PULSE"""
    assert [EngineEvent[name] for name in released.split()] == list(range(17))


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_stored_permits_are_written_again_as_they_were(version):
    path = FIXTURES / f"session-v{version}/permits.jsonl"
    stored = [json.loads(line, parse_constant=str) for line in path.read_text().splitlines()]
    again = [
        json.loads(permit_line(one), parse_constant=str) for one in read_permits(path).values()
    ]
    assert stored and [{key: one[key] for key in stored[0]} for one in again] == stored


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_column_knows_the_format_that_added_it(version):
    header = (FIXTURES / f"session-v{version}/pulses.tsv").read_text().split("\n")[0]
    known = [name for name, column in PULSE_COLUMNS.items() if column.since <= version]
    assert header.split("\t") == known
    assert all(hasattr(PulseRow, name) for name in PULSE_COLUMNS.keys() - known), "needs a default"
