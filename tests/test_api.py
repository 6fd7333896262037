"""The public Python interface."""

import gc
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eegtrigd
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import FORMAT_VERSION, open_folder
from eegtrigd.report.writing import write_report
from tests.report.scripted import edit_metadata

STORED = Path(__file__).parent / "record/fixtures"


def copy_of(tmp_path, version=FORMAT_VERSION, name="session"):
    return shutil.copytree(STORED / f"session-v{version}", tmp_path / name)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_session_opens_and_is_left_as_it_was(version):
    folder = STORED / f"session-v{version}"
    files = sorted(folder.rglob("*"))
    session = eegtrigd.open_session(str(folder))
    assert session.trials.trial.tolist() == list(range(1, 9))
    assert len(session.epochs(-0.05, 0.05)) == 8
    assert sorted(folder.rglob("*")) == files


def test_the_trials_are_those_of_the_report(tmp_path):
    folder = copy_of(tmp_path)
    write_report(folder)
    written = pd.read_csv(folder / "report/trials.tsv", sep="\t")
    trials = eegtrigd.open_session(folder).trials.replace("n/a", np.nan)
    pd.testing.assert_frame_equal(trials, written, check_dtype=False, atol=1e-5)


def test_raw_and_epochs_hold_the_recording_in_volts_around_each_landing():
    folder = STORED / f"session-v{FORMAT_VERSION}"
    session, recording = eegtrigd.open_session(folder), open_folder(folder).recording()
    data_uv = recording.read(0, recording.samples).T
    raw, epochs, trials = session.raw(), session.epochs(-0.1, 0.1), session.trials
    assert (raw.ch_names, raw.info["sfreq"]) == (recording.labels, recording.rate_hz)
    np.testing.assert_allclose(1e6 * raw.get_data(), data_uv, rtol=1e-6)
    np.testing.assert_allclose(raw.annotations.onset, trials.landed_s, atol=1e-6)

    at_landings_uv = data_uv[:, np.round(trials.landed_s * recording.rate_hz).astype(int)]
    at_zero = epochs.get_data()[:, :, epochs.time_as_index(0, use_rounding=True)[0]]
    np.testing.assert_allclose(1e6 * at_zero.T, at_landings_uv, rtol=1e-6)
    name = trials.condition[0]
    own = trials[trials.condition == name]
    assert epochs[name].metadata.trial.tolist() == own.trial[own.trial_type == "pulse"].tolist()


def test_a_resumed_session_is_one_recording_with_a_bad_joint(tmp_path):
    first, second = copy_of(tmp_path, name="a"), copy_of(tmp_path, name="b")
    edit_metadata(second, resumed_from=str(first))
    rows = pd.read_csv(second / "pulses.tsv", sep="\t", keep_default_na=False)
    rows = rows.assign(trial=rows.trial + 8, planned_trial=rows.planned_trial + 8)
    rows.to_csv(second / "pulses.tsv", sep="\t", index=False)
    session = eegtrigd.open_session(second)
    data = session.epochs(-0.05, 0.05).get_data()
    assert session.trials.folder.tolist() == ["a"] * 8 + ["b"] * 8
    np.testing.assert_array_equal(data[:8], data[8:])
    assert "BAD boundary" in session.raw().annotations.description


def test_without_the_eeg_the_trials_are_there_and_raw_says_why(tmp_path):
    folder = copy_of(tmp_path)
    (folder / "eeg.vhdr").unlink()
    session = eegtrigd.open_session(folder)
    assert len(session.trials) == 8 and session.warnings
    with pytest.raises(EegtrigdError, match="has no EEG"):
        session.raw()


def test_a_replay_gives_the_sessions_trials_and_cleans_up_after_itself(tmp_path):
    folder = STORED / f"session-v{FORMAT_VERSION}"
    config = eegtrigd.load_config(folder / "config.yaml")
    kept = eegtrigd.replay_recording(config, folder, tmp_path / "out")
    temporary = eegtrigd.replay_recording(folder / "config.yaml", folder)
    onsets_s = eegtrigd.open_session(folder).trials.onset.tolist()
    assert kept.trials.onset.tolist() == temporary.trials.onset.tolist() == onsets_s
    scratch = temporary._folder.path
    del temporary
    gc.collect()
    assert (tmp_path / "out/pulses.tsv").exists() and not scratch.exists()


def test_the_client_imports_nothing_heavy():
    code = "import sys, eegtrigd.client; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "pandas", "pydantic", "numba", "mne"}.isdisjoint(modules)
