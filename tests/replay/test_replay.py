import tracemalloc

import mne
import numpy as np
import pytest
import yaml

from eegtrigd.cli.main import main
from eegtrigd.config.loading import parse_config
from eegtrigd.record.session_folder import open_folder
from eegtrigd.recordings.recording import ArrayRecording
from eegtrigd.replay.recording_playback import RecordingPlayback
from eegtrigd.replay.scoring import phase_errors_rad
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Simulation

CONFIG = {"montage": "c3-hjorth", "band_hz": [8, 12], "target_phase_deg": 90, "refractory_s": 1}
ELECTRODES = ("C3", "FC1", "FC5", "CP1", "CP5")


def simulated(seconds):
    return Generator(Simulation(rate_hz=500, electrodes=ELECTRODES)).record(seconds)


def save(path, seconds=40, spelling="{}", scale=1e-6):
    recording = simulated(seconds)
    info = mne.create_info([spelling.format(label) for label in ELECTRODES], 500, "eeg")
    data = recording.read(0, recording.samples).T * scale
    mne.io.RawArray(data, info, verbose="error").save(path, fmt="double", verbose="error")
    return path


def replay(recording, out, **keys):
    config = out.with_suffix(".yaml")
    config.write_text(yaml.safe_dump(CONFIG | keys))
    with pytest.raises(SystemExit) as ending:
        main(["replay", str(config), str(recording), "--out", str(out)])
    return ending.value.code


def test_four_keys_replay_and_print_their_score(tmp_path, capsys):
    assert replay(save(tmp_path / "a_raw.fif"), tmp_path / "out") == 0
    words = capsys.readouterr().out.split()
    assert float(words[words.index("accuracy") + 1]) > 0.8
    session = open_folder(tmp_path / "out")
    assert 30 < len(session.pulses()) == int(words[0])
    assert {(row.condition, row.target_phase_deg) for row in session.pulses()} == {("default", 90)}
    assert len(session.timeline()) == 400
    assert (tmp_path / "out" / "log.jsonl").exists()


def test_spellings_and_units_give_the_same_pulses(tmp_path):
    onsets_s = []
    for name, spelling, scale in [("a", "{}", 1e-6), ("b", "EEG {}-Ref", 1), ("c", "{}..", 1e-6)]:
        recording = save(tmp_path / f"{name}_raw.fif", 30, spelling, scale)
        assert replay(recording, tmp_path / name, calibration={"seconds": 20}) == 0
        onsets_s.append([row.onset for row in open_folder(tmp_path / name).pulses()])
    assert len(onsets_s[0]) > 5 and min(onsets_s[0]) >= 20
    np.testing.assert_allclose(onsets_s[1:], [onsets_s[0]] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("seconds", "keys", "words"),
    [
        (5, {"montage": {"center": "Oz"}}, "found: C3, FC1"),
        (5, {"calibration": {"seconds": 60}}, "too short"),
        (1, {}, "too short"),
    ],
)
def test_bad_input_leaves_no_folder(tmp_path, capsys, seconds, keys, words):
    assert replay(save(tmp_path / "a_raw.fif", seconds), tmp_path / "out", **keys) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_output_is_never_overwritten(tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "pulses.tsv").write_text("precious")
    assert replay(save(tmp_path / "a_raw.fif", 5), tmp_path / "out") == 2
    assert "never overwritten" in capsys.readouterr().err
    assert (tmp_path / "out" / "pulses.tsv").read_text() == "precious"


def test_a_gap_in_the_recording_holds_pulses():
    recording = simulated(10)
    recording.gaps = [(2500, 0.3)]
    playback = RecordingPlayback(parse_config(CONFIG), recording, 0)
    onsets_s = np.array([row.onset for step in playback.run() for row in step.rows])
    assert not ((onsets_s > 5) & (onsets_s < 6)).any() and (onsets_s > 6).any()


def test_no_truth_is_claimed_next_to_a_real_stimulus():
    times_s = np.arange(5000) / 500
    recording = ArrayRecording(20 * np.cos(20 * np.pi * times_s)[:, None], ["C3"], 500)
    config = parse_config(CONFIG | {"montage": {"center": "C3"}})
    rows = [row for step in RecordingPlayback(config, recording, 0).run() for row in step.rows]
    stimuli_s = [rows[2].onset, rows[5].onset - 0.5]
    errors_rad = phase_errors_rad(recording, {"C3": 1}, (8, 12), rows[:7], stimuli_s)
    assert np.flatnonzero(np.isnan(errors_rad)).tolist() == [2, 5]
    assert np.nanmax(abs(errors_rad)) < 0.05


def test_memory_does_not_grow_with_the_recording():
    peaks = []
    for seconds in (60, 60, 600):  # the first may compile
        playback = RecordingPlayback(parse_config(CONFIG), simulated(seconds), 0)
        tracemalloc.start()
        assert sum(len(step.rows) for step in playback.run()) > seconds / 2
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
