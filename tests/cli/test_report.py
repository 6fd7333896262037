"""The `report` command, on folders from live sessions, replays and killed sessions."""

import base64
import csv
import json
import re
import shutil
from xml.etree import ElementTree

import pytest

from eegtrigd.benchmarks.report import benchmark
from eegtrigd.benchmarks.simulated_session import simulate_session
from eegtrigd.cli.main import main
from eegtrigd.config.loading import parse_config
from eegtrigd.replay.replay_folder import replay_to_folder
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation

CONFIG = {
    "montage": "c3-hjorth",
    "band_hz": [8, 13],
    "target_phase_deg": 180,
    "refractory_s": 2,
    "box": {"kind": "serial", "port": "simulated"},
    "seed": 1,
}
NAMES = ["<script>a & b</script>", '=1+"$x^$"', "_谷"]


def make_session(folder, seconds, config, **head):
    generator = Generator(Simulation(500, cap_labels(5), **head))
    simulate_session(folder, parse_config(CONFIG | config), generator, seconds)
    return generator


def report(folder, *options):
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(folder), *map(str, options)])
    summary = json.loads((folder / "report/summary.json").read_text(), parse_constant=pytest.fail)
    return (folder / "report.html").read_text(), summary


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("session")
    make_session(folder, 40, {})
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "session")


def test_names_stay_text_in_a_page_that_needs_no_other_file(tmp_path):
    config = {"conditions": [{"name": name, "trials": 6} for name in NAMES]}
    config |= {"emg": {"channels": ["@APB"]}}
    head = make_session(
        tmp_path, 60, config, muscles=(SimulatedMuscle("@APB", map_sd_mm=30),), mapping=True
    )
    rows = ("{};{}\n".format(*stimulus.position_mm) for stimulus in head.stimuli)
    (tmp_path / "coil.csv").write_text("x;y\n" + "".join(rows).replace(".", ","), "utf-8-sig")
    page, summary = report(tmp_path, "--positions", tmp_path / "coil.csv")

    assert "<script" not in page and "&lt;script&gt;a &amp; b" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 9 and all(source.startswith("data:image/svg") for source in sources)
    plots = [ElementTree.fromstring(base64.b64decode(source.split(",")[1])) for source in sources]
    for plot in plots[:3]:
        assert all(name in "".join(plot.itertext()) for name in NAMES)
    assert list(summary["conditions"]) == list(summary["muscles"]["@APB"]["maps"]) == NAMES
    meps = table(tmp_path / "report/meps.tsv")
    assert {row["condition"] for row in meps} == {NAMES[0], f"'{NAMES[1]}", NAMES[2]}
    assert {row["muscle"] for row in meps} == {"'@APB"}


def test_real_pulses_alone_give_an_estimate_and_the_page_says_so(folder):
    page, summary = report(folder)
    assert summary["phase"]["basis"] == "estimated" and summary["problems"] == []
    assert "These phases are estimates" in page and "Motor evoked" not in page
    assert {row["true_phase_deg"] for row in table(folder / "report/trials.tsv")} == {"n/a"}
    assert summary["signal"]["peak_hz"] == pytest.approx(10, abs=0.5)
    for fact in ("5 channels at 500 Hz", "8 to 13 Hz", "C3 against", "180°", "time of 2 s"):
        assert fact in summary["methods"]


def test_with_no_clean_stretch_to_check_the_estimate_on_it_claims_no_bins(tmp_path):
    make_session(tmp_path, 20, {"refractory_s": 1})
    _, summary = report(tmp_path)
    assert summary["verdict"].endswith("The real spread is wider.")
    assert summary["phase"]["all"]["phase_bins"] is None


def test_a_dry_run_is_scored_on_the_true_phase(tmp_path):
    make_session(
        tmp_path, 30, {"box": {"kind": "none"}, "emg": {"channels": ["C3"], "gate": False}}
    )
    _, summary = report(tmp_path)
    assert summary["verdict"].startswith("Dry run") and summary["muscles"] == {}
    assert summary["phase"]["basis"] == "true"
    assert summary["phase"]["all"]["trials"] >= summary["pulses"] - 1 > 10


def test_a_replay_keeps_clear_of_the_original_sessions_artefacts(folder, tmp_path):
    config = parse_config(CONFIG | {"refractory_s": 1.3, "artefacts": {"max_amplitude_uv": 1e9}})
    replay_to_folder(config, folder, tmp_path / "replay")
    report(tmp_path / "replay")
    real_s = [float(row["onset"]) for row in table(folder / "pulses.tsv")]
    trials = table(tmp_path / "replay/report/trials.tsv")
    scored_s = [float(row["onset"]) for row in trials if row["true_phase_deg"] != "n/a"]
    assert scored_s and min(abs(one - other) for one in scored_s for other in real_s) > 0.375


def test_a_killed_session_with_faults_says_what_went_wrong(folder):
    metadata = json.loads((folder / "session.json").read_text())
    metadata |= {"ended": None, "incidents": [{"time_s": 3, "message": "The box was lost."}]}
    (folder / "session.json").write_text(json.dumps(metadata))
    pulses = (folder / "pulses.tsv").read_text().replace("written", "not delivered", 2)
    (folder / "pulses.tsv").write_text(pulses[:-9])
    timeline = (folder / "timeline.tsv").read_text().splitlines()
    timeline[100:] = [line[:-3] + "1\t1" for line in timeline[100:]]
    (folder / "timeline.tsv").write_text("\n".join(timeline)[:-5])
    (folder / "eeg.eeg").write_bytes((folder / "eeg.eeg").read_bytes()[:-40_003])
    _, summary = report(folder)
    assert summary["pulses"] == len(pulses.splitlines()) - 2
    assert summary["phase"]["all"]["trials"] > 10
    for problem in ("killed", "3.0 s: The box was lost", "2 pulses ended as", "lost samples"):
        assert problem in " ".join(summary["problems"])


def test_with_no_pulses_it_says_why(tmp_path):
    make_session(tmp_path, 10, {"power_threshold": {"amplitude_uv": 150}})
    page, summary = report(tmp_path)
    assert summary["pulses"] == 0 and "Power spectrum" in page
    assert "Why: the power is below its lower limit" in summary["problems"][0]


def test_without_the_eeg_the_rest_is_still_reported(folder):
    (folder / "eeg.eeg").unlink()
    page, summary = report(folder)
    assert summary["pulses"] > 10 and summary["phase"]["all"] is None
    assert "eeg.eeg" in summary["problems"][0] and "Histograms of intervals" in page


def test_a_session_that_never_found_its_stream(tmp_path):
    make_session(tmp_path, 0, {})
    _, summary = report(tmp_path)
    assert "never got any samples" in " ".join(summary["problems"])


def test_bad_arguments_give_one_message_and_no_report(folder, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["report", str(folder.parent)])
    assert "not a folder from `run` or `replay`" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(["report", str(folder), "--positions", "coil.csv"])
    assert "coil.csv cannot be read" in capsys.readouterr().err and not (folder / "report").exists()


@pytest.mark.long
def test_no_command_needs_much_more_memory_for_ten_times_the_recording(capsys):
    benchmark(minutes=20, channels=7)
    growths = re.findall(r"(\d\.\d+) times", capsys.readouterr().out)
    assert len(growths) == 6 and max(map(float, growths)) < 1.3
