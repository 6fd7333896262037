"""A session folder from each released format must open whole in every later release."""

import json
import shutil
from pathlib import Path

import pytest

from eegtrigd.config.loading import load_config
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import FORMAT_VERSION, open_folder
from eegtrigd.recordings.opening import open_recording
from eegtrigd.replay.replay_folder import replay_to_folder
from eegtrigd.report.writing import write_report
from tests.report.scripted import edit_metadata


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    stored = Path(__file__).parent / "fixtures" / f"session-v{request.param}"
    return shutil.copytree(stored, tmp_path / "session")


def test_it_opens_and_reports(folder):
    session = open_folder(folder)
    assert sorted(row.trial_type for row in session.pulses()) == ["catch"] * 2 + ["pulse"] * 6
    assert load_config(folder / "config.yaml") == session.config
    assert session.metadata.changes[0].config["refractory_s"] == 0.4
    assert session.recording().labels == ["C3", "FC1", "CP5"]
    assert open_recording(folder).samples == session.recording().samples
    assert len(session.timeline()) > 50
    assert "trough" in write_report(folder).read_text()


def test_it_replays_from_its_journal(folder):
    session = open_folder(folder)
    outcome = replay_to_folder(session.config, folder, folder / "again")
    assert outcome.repeated_session
    onsets_s = [row.onset for row in session.pulses()]
    assert [row.onset for row in outcome.rows] == pytest.approx(onsets_s, abs=1e-3)
    assert "differs" not in (folder / "again/session.json").read_text()


def test_a_replay_that_does_not_give_the_sessions_pulses_says_so(folder):
    journal = folder / "journal.bin"
    journal.write_bytes(journal.read_bytes()[: journal.stat().st_size // 2])
    replay_to_folder(open_folder(folder).config, folder, folder / "again")
    assert "The replay differs from the session" in (folder / "again/session.json").read_text()


def test_another_config_replays_its_eeg(folder):
    config = open_folder(folder).config.model_copy(update={"conditions": [], "blocks": []})
    outcome = replay_to_folder(config, folder, folder / "again")
    assert not outcome.repeated_session and outcome.error.accuracy > 0.95


def test_files_that_a_crash_cut_short_still_open(folder):
    for name in ("pulses.tsv", "timeline.tsv", "eeg.eeg", "journal.bin"):
        (folder / name).write_bytes((folder / name).read_bytes()[:-13])
    session = open_folder(folder)
    assert len(session.pulses()) == 7
    assert replay_to_folder(session.config, folder, folder / "again").rows


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "session.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(EegtrigdError, match="Upgrade eegtrigd"):
        open_folder(tmp_path)


def test_a_replay_from_the_journal_keeps_the_evidence_that_came_late(tmp_path):
    stored = Path(__file__).parent / "fixtures" / f"session-v{FORMAT_VERSION}"
    folder = shutil.copytree(stored, tmp_path / "session")
    late = {"trial": 2, "train_pulse": 1, "confirmation": "written", "cells": {"mep_uv": 123.0}}
    edit_metadata(folder, late_evidence=[late])
    replayed = replay_to_folder(open_folder(folder).config, folder, tmp_path / "again")
    assert replayed.rows[1].mep_uv == 123
