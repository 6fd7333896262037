"""The pooled report, through `report DIR... --out DIR`."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

from eegtrigd.cli.main import main
from eegtrigd.errors import ConfigError
from eegtrigd.report.pooled.sessions import find_sessions, read_exclusions
from eegtrigd.simulator.settings import SimulatedMuscle
from tests.report.scripted import Pulse, edit_metadata, table, trough_and_peak, write_session


def run(*arguments, status="0"):
    with pytest.raises(SystemExit, match=status):
        main(["report", *map(str, arguments)])


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Three people, of whom the first came twice, and the last has no code."""
    parent, made = tmp_path_factory.mktemp("study"), []
    for seed, (name, code) in enumerate(
        [("a/s", "=p1"), ("b/s", "=p1"), ("c", "<i>"), ("d", None)]
    ):
        config, pulses = trough_and_peak(6)
        pulses += [Pulse("random")] * 8
        muscles = (SimulatedMuscle(mep_uv=400 * (1 + seed)),)
        write_session(
            parent / name, pulses, config | {"participant": code}, seed=seed, muscles=muscles
        )
        made.append(parent / name)
    return made


def test_the_participant_is_the_unit(folders, tmp_path):
    run(*folders, folders[2], "--out", tmp_path, "--exclude", "c:3-4")
    summary = json.loads((tmp_path / "report/summary.json").read_text(), parse_constant=pytest.fail)
    people, trials = (table(tmp_path / f"report/{name}.tsv") for name in ("participants", "trials"))
    assert [(row["participant"], row["sessions"], row["counted_trials"]) for row in people] == [
        ("'=p1", "2", "40"),
        ("<i>", "1", "18"),
        ("d", "1", "20"),
    ]
    assert len(trials) == 80 and all(None not in row and None not in row.values() for row in trials)

    def mean_log(session, condition):
        chosen = (session, condition, "no")
        own = [
            row
            for row in trials
            if (row["session"], row["condition"], row["mep_rejected"]) == chosen
        ]
        return np.log([float(row["mep_uv"]) for row in own]).mean()

    logs = [mean_log(name, "trough") - mean_log(name, "peak") for name in ("a/s", "b/s", "c", "d")]
    logs = [np.mean(logs[:2]), *logs[2:]]
    expected, contrasts = stats.ttest_1samp(logs, 0), summary["muscles"]["APB"]["contrasts"]
    (contrast,) = (one for one in contrasts if (one["first"], one["second"]) == ("trough", "peak"))
    assert contrast["counts"] == [3, 3]
    assert contrast["p"] == pytest.approx(expected.pvalue, rel=1e-3)
    assert contrast["ratio_interval"] == pytest.approx(np.exp(expected.confidence_interval()), 1e-3)
    assert [float(row["mep_ratio"]) for row in people] == pytest.approx(np.exp(logs), 1e-3)
    sds_deg = [float(row["sd_deg"]) for row in people]
    assert summary["phase"]["sd_deg"]["mean"] == pytest.approx(np.mean(sds_deg), 1e-4)

    assert summary["muscles"]["APB"]["modulation"]["n/a"]["participants"] == 3

    page = (tmp_path / "report.html").read_text()
    assert "<i>" not in page and 'href="sessions/3-c/report.html"' in page
    assert (tmp_path / "sessions/3-c/report.html").exists()
    assert not any((folder / "report").exists() for folder in folders)


def test_a_resumed_session_is_one_however_it_is_named_and_never_counts_twice(folders, tmp_path):
    old, new, other = (shutil.copytree(folders[3], tmp_path / name) for name in "onx")
    for folder in (new, other):
        edit_metadata(folder, resumed_from=str(old))
    for named in ([new], [old, new], [new, old, new]):
        (session,) = find_sessions(named)
        assert session.paths == [old, new]
    with pytest.raises(ConfigError, match="would count twice"):
        find_sessions([new, other])


@pytest.mark.parametrize("text", ["3", "=p1:3", "nobody:3", "c:", "c:4-2", "c:x", "c:1.5", "c:-3"])
def test_an_exclusion_that_could_be_misread_is_refused(folders, text):
    with pytest.raises(ConfigError, match="--exclude"):
        read_exclusions([text], find_sessions(folders))


def test_exclusions_add_up_and_take_what_the_report_prints(folders):
    excluded = read_exclusions(["1, 3-5", "<i>:9"], find_sessions(folders[2:3]))
    assert excluded == {"c": {1, 3, 4, 5, 9}}


def test_bad_arguments_say_what_to_do(folders, tmp_path, capsys):
    for arguments, remedy in [
        (folders, "add --out"),
        ([*folders, "--out", folders[0]], "is a session's folder"),
        ([*folders, "--out", tmp_path, "--positions", "coil.csv"], "belongs to one session"),
    ]:
        run(*arguments, status="2")
        assert remedy in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
