import csv
import json
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import bids_validator_deno
import deno
import mne_bids
import numpy as np
import pytest

from eegtrigd.bids.exporting import export_sessions
from eegtrigd.cli.main import main
from eegtrigd.config.changes import with_value
from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.brainvision import BrainVisionWriter
from eegtrigd.record.columns import EVENTS_TABLE, PULSE_COLUMNS
from eegtrigd.record.session_folder import (
    STREAM_STEMS,
    Change,
    LapsedCue,
    Note,
    StreamFacts,
    open_folder,
)
from eegtrigd.record.session_writer import SessionWriter
from eegtrigd.session.stored_progress import BlockRun
from tests.report.scripted import Pulse, edit_metadata, write_session
from tests.report.study_day import write_study_day

RELEASED = Path(__file__).parents[1] / "record/fixtures/session-v1"
TROUGH = open_folder(RELEASED).pulses()[0]
STREAMS = [
    StreamFacts(
        name="amp",
        labels=["C3", "Cz", "Fp1", "ECG", "Skin", "Status"],
        units=["µV"] * 4 + ["µS", "µV"],
        rate_hz=250,
    ),
    StreamFacts(name="muscles", labels=["thumb", "spare"], rate_hz=1000),
]
CONFIG = {
    "montage": {"center": "C3", "surround": ["Cz"]},
    "band_hz": [8, 12],
    "refractory_s": 2,
    "mains_hz": 50,
    "stream": {"name": "amp"},
    "aux_stream": {"name": "muscles"},
    "box": {"kind": "serial", "port": "/dev/private"},
    "eog": {"channels": ["fp1"]},
    "emg": {"channels": ["thumb"]},
    "target_phase_deg": 180,
    "conditions": [{"name": "trough", "trials": 3}, {"name": "-90", "trials": 3}],
}


def samples(facts):
    shape = (30 * int(facts.rate_hz), len(facts.labels))
    return np.random.default_rng(0).normal(0, 10, shape).astype("f4")


def make_session(path, participant="p-01", resumed_from=None, seed=1):
    config = parse_config(CONFIG | {"participant": participant})
    writer = SessionWriter(path, "live", config, seed)
    for stem, facts in zip(STREAM_STEMS, STREAMS, strict=True):
        recording, values = BrainVisionWriter(path / stem, facts), samples(facts)
        times_s = np.arange(len(values)) / facts.rate_hz
        recording.add_samples(values, times_s + 0.5 * (times_s >= 12))
        recording.close()
    first = 6 if resumed_from else 1
    kinds = [{}, {"condition": "-90"}, {"trial_type": "catch"}, {"delivered": 0.0}]
    row = replace(TROUGH, confirmation="written", block="main", intensity_pct_mso=60.0)
    writer.add_pulses(
        [
            replace(row, onset=2.0013 + 4 * n, aux_onset=2.1 + 4 * n, trial=first + n, **kind)
            for n, kind in enumerate([*kinds, {"condition": "=1+1"}])
        ]
    )
    changed = config.model_copy(update={"refractory_s": 3.0}).model_dump(mode="json")
    facts = writer.metadata
    facts.streams, facts.recording_started = STREAMS, "2025-03-01T14:00:00+02:00"
    facts.resumed_from = resumed_from and str(resumed_from)
    facts.notes = [Note(time_s=20, text='"moved\tthe\ncoil')]
    facts.changes = [Change(time_s=21, config=changed)]
    facts.lapsed_cues = [LapsedCue(time_s=22, condition="trough", within_s=1, hold="power")]
    facts.blocks = [BlockRun(name="main", first_trial=1, start_s=1, end_s=25, outcome="done")]
    if resumed_from:
        redone = BlockRun(name="main", first_trial=1, outcome="redone")
        facts.blocks = [redone, BlockRun(name="main", first_trial=6, start_s=1)]
    writer.close()
    (path / "markers.tsv").write_text("onset\tstream\ttext\tlsl_time_s\n23\ttask\tgo\t5\n")
    return path


def export(*folders, root, **options):
    return list(export_sessions(folders, root, **options))


def table(path):
    lines = path.read_text("utf-8").splitlines()
    return list(csv.DictReader(lines, delimiter="\t"))


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def read_back(root, subject, **entities):
    path = mne_bids.BIDSPath(subject, task="tms", datatype="eeg", root=root, **entities)
    return mne_bids.read_raw_bids(path, verbose="error")


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    top = tmp_path_factory.mktemp("export")
    second = make_session(top / "b", resumed_from=make_session(top / "a"))
    export(second, top / "a", root=top / "bids")
    with pytest.raises(SystemExit) as end:
        main(["export", str(RELEASED), "--bids", str(top / "bids"), "--participant", "sub-old"])
    assert not end.value.code
    return top / "bids"


def beside(dataset, ending, run="01", acquisition="main"):
    return dataset / f"sub-p01/eeg/sub-p01_task-tms_acq-{acquisition}_run-{run}_{ending}"


def test_the_validator_finds_no_error(dataset, tmp_path):
    # The validator's own launcher would allow it to use the network.
    script = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    allowed = ["--allow-read", "--allow-env", "--allow-write", "--deny-net", "--no-prompt"]
    result = subprocess.run(
        [deno.find_deno_bin(), "run", *allowed, script, dataset, "--format", "json"],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.stdout, result.stderr
    verdict = json.loads(result.stdout)
    issues = verdict["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []
    assert not [issue for issue in issues if issue["code"].startswith("TSV_")]
    assert sorted(verdict["summary"]["subjects"]) == ["old", "p01"]


def test_mne_bids_gives_back_conditions_channels_and_samples(dataset):
    raw = read_back(dataset, "p01", acquisition="main", run="01")
    assert list(zip(raw.annotations.onset, raw.annotations.description, strict=True)) == [
        (1, "block_main"),
        (2.0013, "trough"),
        (6.0013, "-90"),
        (10.0013, "catch_trough"),
        (12, "BAD_gap"),
        (14.0013, "undelivered_trough"),
        (18.0013, "'=1+1"),
        (20, "note"),
        (21, "change"),
        (22, "lapsed_cue"),
        (23, "marker_task"),
    ]
    assert raw.get_channel_types() == ["eeg", "eeg", "eog", "ecg", "misc", "stim"]
    assert [row["units"] for row in table(beside(dataset, "channels.tsv"))] == STREAMS[0].units
    assert (raw.info["line_freq"], raw.info["meas_date"].hour) == (50, 12)
    assert beside(dataset, "eeg.eeg").read_bytes() == samples(STREAMS[0]).tobytes()


def test_the_auxiliary_stream_has_its_own_onsets(dataset):
    raw = read_back(dataset, "p01", acquisition="aux", run="01")
    assert (raw.info["sfreq"], raw.get_channel_types()) == (1000, ["emg", "misc"])
    assert (raw.annotations.onset[0], raw.annotations.description[0]) == (2.1, "trough")


def test_a_released_session_is_whole(dataset):
    raw, rows = read_back(dataset, "old", run="01"), open_folder(RELEASED).pulses()
    pulses = [note for note in raw.annotations if note["description"] in ("peak", "trough")]
    assert [(note["onset"], note["description"]) for note in pulses] == [
        (row.onset, row.condition) for row in rows if row.trial_type == "pulse"
    ]
    assert {note["extras"]["stimulated"] for note in pulses} == {"0"}  # it was a dry run


def test_every_column_is_exported_and_described(dataset):
    assert set(PULSE_COLUMNS) <= set(EVENTS_TABLE)
    rows = table(beside(dataset, "events.tsv"))
    sidecar = json.loads(beside(dataset, "events.json").read_bytes())
    assert all(sidecar[name]["Description"] for name in rows[0])
    assert {row["trial_type"] for row in rows} == set(sidecar["trial_type"]["Levels"])
    by_name = {row["trial_type"]: row for row in rows}
    assert (by_name["trough"]["intensity_pct_mso"], by_name["trough"]["sample"]) == ("60", "500")
    assert [row["stimulated"] for row in rows if row["trial"] != "n/a"] == list("11001")
    assert float(by_name["BAD_gap"]["lost_s"]) == pytest.approx(0.5, abs=0.004)
    assert by_name["change"]["text"] == "refractory_s=3.0"
    assert by_name["note"]["text"] == "'\"moved the coil"


def test_a_resumed_session_is_a_run_for_each_folder(dataset):
    runs = [table(beside(dataset, "events.tsv", run))[1] for run in ("01", "02")]
    assert [(row["trial"], row["redone"]) for row in runs] == [("1", "1"), ("6", "0")]
    assert len(table(dataset / "sub-p01/sub-p01_scans.tsv")) == 4


def test_the_sidecar_has_the_stimulation_but_not_the_labs_devices(dataset):
    text = beside(dataset, "eeg.json").read_text()
    sidecar = json.loads(text)
    assert sidecar["Stimulation"]["Conditions"][0]["target_phase_deg"] == 180
    assert (sidecar["RecordingType"], sidecar["EEGChannelCount"]) == ("discontinuous", 2)
    assert "/dev/private" not in text


def test_it_only_adds_to_a_dataset(tmp_path):
    root = tmp_path / "bids"
    (root / "sub-x/ses-pre/anat").mkdir(parents=True)
    (root / "dataset_description.json").write_text('{"Name": "Mine"}')
    (root / "README.md").write_text("Mine")
    (root / "participants.tsv").write_bytes(b"\xef\xbb\xbfparticipant_id\tage\r\nsub-x\t30")
    before = contents(root)
    export(RELEASED, root=root, participant="x")
    assert contents(root).items() > before.items()
    assert not (root / "README").exists()
    assert read_back(root, "x", session="01", run="01").n_times == 720

    before = contents(root)
    moved = shutil.copytree(RELEASED, tmp_path / "moved")
    assert "there already" in export(moved, root=root, participant="x")[0]
    assert contents(root) == before

    export(RELEASED, root=root, participant="y", session="post")
    assert (root / "participants.tsv").read_bytes().endswith(b"sub-x\t30\r\nsub-y\tn/a\r\n")
    assert (root / "sub-y/ses-post/sub-y_ses-post_scans.tsv").exists()


def test_a_session_that_a_kill_cut_short_is_exported(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "killed")
    for name in ("pulses.tsv", "eeg.eeg", "eeg.vmrk", "eeg.stamps"):
        (folder / name).write_bytes((folder / name).read_bytes()[:-5])
    export(folder, root=tmp_path / "bids", participant="a")
    assert read_back(tmp_path / "bids", "a", run="01").n_times == 719


def test_a_replay_is_exported_with_its_recording_and_claims_no_stimulus(tmp_path):
    writer = SessionWriter(tmp_path / "replay", "replay", open_folder(RELEASED).config, 1)
    writer.metadata.recording = str(RELEASED / "eeg.vhdr")
    writer.add_pulses([TROUGH])
    writer.close()
    export(writer.path, root=tmp_path / "bids", participant="a")
    raw = read_back(tmp_path / "bids", "a", run="01")
    (pulse,) = (note for note in raw.annotations if note["description"] == "trough")
    assert (pulse["extras"]["stimulated"], raw.info["meas_date"]) == ("0", None)
    stored_uv = np.fromfile(RELEASED / "eeg.eeg", "<f4").reshape(-1, 3)
    np.testing.assert_allclose(1e6 * raw.get_data().T, stored_uv, rtol=1e-6)


def test_a_failure_leaves_no_half_run(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("eegtrigd.bids.run.write_json", full_disk)
    with pytest.raises(EegtrigdError, match="No space left"):
        export(RELEASED, root=tmp_path, participant="a")
    assert not list(tmp_path.iterdir())


def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch):
    theirs = tmp_path / "sub-a/eeg/sub-a_task-tms_run-01_events.tsv"
    theirs.parent.mkdir(parents=True)
    monkeypatch.setattr("eegtrigd.bids.run.write_json", lambda *_: theirs.write_text("x"))
    with pytest.raises(ConfigError, match="exists already"):
        export(RELEASED, root=tmp_path, participant="a")
    assert contents(tmp_path) == {theirs: b"x"}


def test_people_are_never_mixed_up(tmp_path):
    one, other = (make_session(tmp_path / code, code) for code in ("p1-1", "p11"))
    root = tmp_path / "bids"
    with pytest.raises(ConfigError, match="several people"):
        export(one, other, root=root, participant="a")
    with pytest.raises(ConfigError, match="would share the subject sub-p11"):
        export(one, other, root=root)
    assert not root.exists()
    export(one, root=root)
    with pytest.raises(ConfigError, match="would share the subject sub-p11"):
        export(other, root=root)
    with pytest.raises(ConfigError, match="would share"):
        export(other, root=root, participant="P11")


@pytest.mark.parametrize(
    ("options", "present", "cause"),
    [
        ({}, None, "names no participant"),
        ({"participant": "../a"}, None, "only letters and digits in --participant"),
        ({"participant": "a"}, "thesis.docx", "not a BIDS dataset"),
        ({"participant": "a", "session": "1"}, "sub-a/eeg/x", "has no sessions"),
        ({"participant": "a"}, "sub-a/eeg/sub-a_task-tms_eeg.edf", "no run number"),
        ({"participant": "a"}, "participants.tsv", "does not begin with the column"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(tmp_path, options, present, cause):
    if present:
        (tmp_path / present).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / present).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ConfigError, match=cause):
        export(RELEASED, root=tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_run_whose_trials_were_redone_after_its_export_is_refused(tmp_path):
    old, new = write_study_day(tmp_path)
    runs = json.loads((old / "session.json").read_text())["blocks"]
    edit_metadata(old, blocks=[*runs[:3], runs[3] | {"outcome": "open"}])
    export(old, root=tmp_path / "bids")
    with pytest.raises(EegtrigdError, match=r"4 of the trials .* have been redone"):
        export(new, root=tmp_path / "bids")
    for file in (tmp_path / "bids").rglob("*run-01*"):
        file.unlink()
    export(new, root=tmp_path / "bids")
    assert len(list((tmp_path / "bids").rglob("*.vhdr"))) == 2


def test_the_sidecars_conditions_are_those_of_the_first_pulse(tmp_path):
    write_session(folder := tmp_path / "day", [Pulse()], {"participant": "p01"})
    new = with_value(open_folder(folder).config, "refractory_s", 1.25)
    edit_metadata(folder, changes=[{"time_s": 0.5, "config": new.model_dump(mode="json")}])
    export(folder, root=tmp_path / "bids")
    (sidecar,) = (tmp_path / "bids").rglob("*_eeg.json")
    assert json.loads(sidecar.read_text())["Stimulation"]["Conditions"][0]["refractory_s"] == 1.25
