"""Scripts that read a released report keep working. The fixtures report on one session."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from eegtrigd.report.formats import FORMAT_VERSION
from eegtrigd.report.pooled.sessions import find_sessions
from eegtrigd.report.pooled.writing import write_pooled_report
from eegtrigd.report.session.trials import column_of
from tests.report.scripted import edit_metadata, look_at, table

FIXTURES = Path(__file__).parent / "fixtures"
WRITTEN_TO = {"report": "sessions/1-session/report", "pooled/report": "report"}


def assert_holds(new, old, path="summary"):
    """Assert that every old field is there, in its old position and of its old type."""
    if isinstance(old, dict):
        assert list(new)[: len(old)] == list(old), path
        for key in old:
            assert_holds(new[key], old[key], f"{path}.{key}")
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=False):
            assert_holds(new_item, old_item, path)
    elif old is not None:
        assert type(new) is type(old), path


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    parent = tmp_path_factory.mktemp("released")
    folder = shutil.copytree(FIXTURES / "report-v1", parent / "session")
    write_pooled_report(find_sessions([folder]), parent / "out", None, {})
    return parent / "out"


@pytest.mark.parametrize(
    ("version", "kind"),
    [(1, "report")] + [(n, kind) for n in range(2, FORMAT_VERSION + 1) for kind in WRITTEN_TO],
)
def test_every_released_field_and_column_is_still_written(out, version, kind):
    stored, written = FIXTURES / f"report-v{version}" / kind, out / WRITTEN_TO[kind]
    old, new = (json.loads((one / "summary.json").read_text()) for one in (stored, written))
    assert (old["format_version"], new["format_version"]) == (version, FORMAT_VERSION)
    assert_holds(new, old)
    for path in stored.glob("*.tsv"):
        old_head, new_head = (one.read_text().split("\n")[0] for one in (path, written / path.name))
        assert f"{new_head}\t".startswith(f"{old_head}\t"), path.name


def test_a_released_session_keeps_its_meps_and_gains_its_delays(out):
    written = out / WRITTEN_TO["report"]
    old_uv, new_uv = (
        [float(row["mep_uv"]) for row in table(one / "meps.tsv") if row["rejected"] == "no"]
        for one in (FIXTURES / "report-v1/report", written)
    )
    assert new_uv == pytest.approx(old_uv, rel=0.03)
    trials = [row for row in table(written / "trials.tsv") if row["trial_type"] == "pulse"]
    assert {(row["condition"], row["delivered"]) for row in trials} == {
        ("trough", "1"),
        ("-90", "1"),
    }
    assert [float(row["measured_delay_ms"]) for row in trials] == pytest.approx([5] * 18, abs=2.1)


def test_in_a_released_session_a_wait_is_long_only_beyond_its_own_pause(tmp_path):
    folder = shutil.copytree(FIXTURES / "report-v1", tmp_path / "session")
    config = json.loads((folder / "session.json").read_text())["config"]
    edit_metadata(folder, config=config | {"long_wait_s": 0.2})
    findings, _ = look_at(folder)
    # The pauses were drawn from 1.2 to 2.2 s, and the timeline shows how long each one was.
    times_s, holds = np.array(
        [(row.time_s, row.hold == "refractory") for row in findings.timeline]
    ).T
    onsets_s = column_of(findings.frame, "onset")
    paused_s = [times_s[(holds > 0) & (times_s < onset_s)].max() for onset_s in onsets_s[1:]]
    beyond_s, is_long = onsets_s[1:] - paused_s, column_of(findings.frame, "long_wait")[1:] > 0
    assert 0 < is_long.sum() < 8
    assert beyond_s[is_long].min() > 0.2 and beyond_s[~is_long].max() < 0.45
    assert findings.muscles[0].rejected["long wait"] > 0
