import csv

import mne
import numpy as np
import pytest
import yaml
from scipy import stats

from eegtrigd.cli.analysis import compare
from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.config.loading import load_config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.plugin.contract import noisy_rhythm
from eegtrigd.replay.replay_folder import replay_to_folder
from eegtrigd.report.statistics.contrasts import holm

RATE_HZ = 160


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recording(folder, name, trace_uv=None, label="C3", seconds=30, **rhythm):
    trace_uv = noisy_rhythm(RATE_HZ, seconds, **rhythm)[0] if trace_uv is None else trace_uv
    raw = mne.io.RawArray(
        [1e-6 * trace_uv], mne.create_info([label], RATE_HZ, "eeg"), verbose=False
    )
    raw.save(path := folder / f"{name}_raw.fif", verbose=False)
    return path


def config(folder, **keys):
    session = {
        "montage": {"weights": {"C3": 1}},
        "band_hz": [8, 13],
        "target_phase_deg": 180,
        "refractory_s": 1,
        "calibration": {"seconds": 10},
    }
    (path := folder / "config.yaml").write_text(yaml.safe_dump(session | keys))
    return path


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.long
def test_it_ranks_every_estimator_on_one_recording(tmp_path, capsys):
    compare(config(tmp_path), [recording(tmp_path, "a")])
    (out,) = tmp_path.glob("compare-*")
    assert {file.name for file in out.iterdir()} == {
        "summary.tsv",
        "recordings.tsv",
        "histograms.png",
    }
    rows, printed = table(out / "summary.tsv"), capsys.readouterr().out
    assert {row["estimator"] for row in rows} == set(ESTIMATORS)
    accuracies = [float(row["accuracy"]) for row in rows]
    assert accuracies == sorted(accuracies, reverse=True)
    assert accuracies[-1] > 0.65
    for row in rows:
        assert 50 < float(row["pulses_per_minute"]) < 63
        assert 0.01 < float(row["accuracy_se"]) < 0.07
        assert list(row.values()) in [line.split() for line in printed.splitlines()]


def test_its_scores_are_those_of_replay_with_the_configs_options(tmp_path):
    path = config(tmp_path, estimator={"name": "echt", "filter_order": 4})
    eeg = recording(tmp_path, "a")
    compare(path, [eeg], tmp_path / "out", ["ECHT"])
    replayed = replay_to_folder(load_config(path), eeg, tmp_path / "replayed").error
    (row,) = table(tmp_path / "out/summary.tsv")
    assert int(row["scored"]) == replayed.count
    assert float(row["sd_deg"]) == pytest.approx(replayed.sd_deg, abs=0.05)


def test_several_recordings_add_tests_and_accuracy_against_snr(tmp_path):
    noise_uv = (2, 5, 10, 15, 20, 25)
    files = [recording(tmp_path, uv, seconds=90, noise_uv=uv, seed=uv) for uv in noise_uv]
    compare(config(tmp_path, calibration=None), files, out := tmp_path / "out", ["goertzel,cfir"])
    each = table(out / "recordings.tsv")
    cfir, goertzel = (
        np.array([float(row["accuracy"]) for row in each if row["estimator"] == name])
        for name in ("cfir", "goertzel")
    )
    (test,) = table(out / "wilcoxon.tsv")
    assert (test["estimator"], int(test["better_in"])) == ("cfir", (cfir > goertzel).sum())
    assert float(test["p"]) == pytest.approx(stats.wilcoxon(cfir, goertzel).pvalue, rel=0.05)
    assert float(table(out / "snr.tsv")[0]["r"]) > 0.5
    assert (out / "snr.png").stat().st_size


def test_holm_scales_by_rank_and_keeps_the_order():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_a_run_that_finishes_early_keeps_its_pulse_rate(tmp_path):
    path = config(tmp_path, safety={"max_pulses": 10}, calibration=None)
    compare(path, [recording(tmp_path, "a")], tmp_path / "out", ["cfir"])
    assert 50 < float(table(tmp_path / "out/summary.tsv")[0]["pulses_per_minute"]) < 63


def test_a_flat_recording_is_named_and_the_others_are_kept(tmp_path, capsys):
    files = [recording(tmp_path, "flat", np.zeros(30 * RATE_HZ)), recording(tmp_path, "a")]
    compare(config(tmp_path), files, tmp_path / "out", ["cfir"])
    assert "flat_raw.fif: cfir was left out" in capsys.readouterr().err
    assert [row["recording"] for row in table(tmp_path / "out/recordings.tsv")] == ["a_raw.fif"]


def test_a_saved_model_gives_way_to_calibration(tmp_path, capsys):
    path = config(tmp_path, calibration={"model": "for-wiener.json"})
    compare(path, [recording(tmp_path, "a", seconds=70)], tmp_path / "out", ["cfir"])
    assert "first 60 s" in capsys.readouterr().err
    assert 7 <= int(table(tmp_path / "out/summary.tsv")[0]["scored"]) <= 10


@pytest.mark.parametrize(
    ("keys", "eeg", "names", "words"),
    [
        ({}, {}, ["kalmann"], "no estimator 'kalmann'"),
        ({}, {"seconds": 12}, [], "too short"),
        ({}, {"label": "Oz"}, [], "a_raw.fif: .*C3"),
        ({"target_phase_deg": "any"}, {}, [], "cannot be `any`"),
        ({"band_hz": [70, 90]}, {}, [], "Nyquist"),
        ({"power_threshold": {"amplitude_uv": 900}}, {}, ["cfir"], "No estimator gave a pulse"),
    ],
)
def test_what_cannot_be_compared_is_refused(tmp_path, keys, eeg, names, words):
    with pytest.raises(EegtrigdError, match=words):
        compare(
            config(tmp_path, **keys), [recording(tmp_path, "a", **eeg)], tmp_path / "out", names
        )
    assert not (tmp_path / "out").exists()


def test_it_neither_counts_a_recording_twice_nor_overwrites(tmp_path):
    path, eeg = config(tmp_path), recording(tmp_path, "a")
    with pytest.raises(ConfigError, match="twice"):
        compare(path, [eeg, eeg])
    with pytest.raises(ConfigError, match="never overwritten"):
        compare(path, [eeg], tmp_path)


def test_a_study_day_is_compared_on_its_first_block_of_trials(tmp_path, capsys):
    day = {
        "stimulator": {"kind": "manual"},
        "safety": {"max_intensity_pct_mso": 70},
        "emg": {"channels": ["C3"], "gate": False},
        "on_cue": True,
        "calibration": {"block": "rest"},
        "blocks": [
            {"name": "rest", "rest_s": 10},
            {"name": "rmt", "threshold": {"start_pct_mso": 40}},
            {"name": "main", "conditions": [{"name": "a", "trials": 7, "intensity_pct_rmt": 110}]},
        ],
    }
    compare(config(tmp_path, **day), [recording(tmp_path, "a")], tmp_path / "out", ["goertzel"])
    assert table(tmp_path / "out/summary.tsv")[0]["scored"] == "7"
    assert "the trials of main were compared" in capsys.readouterr().err


def test_a_recordings_warning_is_shown_though_nothing_can_be_compared(tmp_path, capsys):
    path = recording(tmp_path, "a", 1000 * noisy_rhythm(RATE_HZ, 30)[0])
    with pytest.raises(EegtrigdError):
        compare(config(tmp_path), [path], tmp_path / "out", ["goertzel"])
    assert "Set stream.unit to mV" in capsys.readouterr().err
