import re

import pytest

from eegtrigd.benchmarks.artefacts import benchmark


def test_the_benchmark_runs_on_simulated_eeg(capsys):
    benchmark(["--pulses", "3"])
    text = capsys.readouterr().out
    assert re.search(r"^clipped( +100\.0 \S+){6}$", text, re.MULTILINE)
    assert re.search(r"simulated: \d+ searches, 0 got a delay", text)


def test_a_missing_recording_is_named(tmp_path):
    with pytest.raises(SystemExit, match=r"nowhere\.edf"):
        benchmark([str(tmp_path / "nowhere.edf")])
