"""Changes from a baseline: in one session, over participants, and between a study's arms."""

import json

import numpy as np
import pytest

from eegtrigd.report.pooled.sessions import find_sessions
from eegtrigd.report.pooled.writing import write_pooled_report
from eegtrigd.report.writing import write_report
from eegtrigd.simulator.settings import SimulatedMuscle
from tests.report.scripted import Pulse, look_at, table, write_session

TRIALS = 12
PROBE = [{"name": "probe", "trials": TRIALS, "target_phase_deg": "any"}]
BLOCKS = [
    {"name": "pre", "conditions": PROBE},
    {"name": "burst", "conditions": [{"name": "burst", "trials": 1}]},
    *(
        {"name": name, "conditions": PROBE, "compare_to": "pre"}
        | {"not_before": {"block": "burst", "after_s": after_s}}
        for name, after_s in (("post", 0), ("late", 900))
    ),
]
STARTS_S = {"pre": 0, "burst": 100, "post": 160, "late": 1000}


def write(folder, ratio, seed=0, **keys):
    """Write a session whose MEPs are `ratio` times as large in the block `post`, and only there."""
    pulses, runs = [], []
    for block in BLOCKS:
        name, (condition,) = block["name"], block["conditions"]
        run = {"name": name, "first_trial": len(pulses) + 1, "outcome": "done"}
        runs.append(run | {"ended_at_s": 5000 + STARTS_S[name]})
        pulses += [
            Pulse(condition["name"], row={"block": name, "lsl_time_s": STARTS_S[name] + 0.1 * at})
            for at in range(condition["trials"])
        ]
    muscles = (SimulatedMuscle(depth=0, scatter=0.15),)
    metadata = {"blocks": runs, "unix_offset_s": 5000}
    config = {"blocks": BLOCKS} | keys
    person = write_session(folder, pulses, config, metadata=metadata, muscles=muscles, seed=seed)
    first, last = (round(500 * person.stimuli[at].onset_s) for at in (TRIALS + 1, 2 * TRIALS))
    data_uv = np.memmap(folder / "eeg.eeg", "<f4", "r+").reshape(-1, 6)
    data_uv[first - 400 : last + 400, -1] *= ratio
    data_uv.flush()
    return folder


def test_a_session_leads_with_each_change_and_its_time(tmp_path):
    write_report(write(tmp_path, 1.5))
    post, late = table(tmp_path / "report/contrasts.tsv")
    assert (post["block"], post["second_block"], late["block"]) == ("post", "pre", "late")
    assert [float(row["ratio"]) for row in (post, late)] == pytest.approx([1.5, 1], rel=0.15)
    assert [float(row["minutes"]) for row in (post, late)] == pytest.approx([1, 15], abs=0.02)
    assert float(post["adjusted_p"]) < 0.01 < 0.05 < float(late["adjusted_p"])
    page = (tmp_path / "report.html").read_text()
    assert page.index("15 min after “burst”") < page.index("<h2>Before and after")
    assert page.index("<h2>Before and after") < page.index("<h2>Motor ev") < page.index("<h2>Phase")


def test_a_baseline_that_was_left_out_gives_no_change(tmp_path):
    _, summary = look_at(write(tmp_path, 1.5), excluded=range(1, TRIALS + 1))
    assert summary["muscles"]["APB"]["before_and_after"] == []


@pytest.mark.long
def test_arms_are_kept_apart_and_compared_within_participants(tmp_path):
    folders = [
        write(
            tmp_path / f"p{person}-{arm}",
            ratio,
            2 * person + at,
            participant=f"p{person}",
            study_arm=arm,
        )
        for person in range(3)
        for at, (arm, ratio) in enumerate({"real": 1.6, "sham": 0.8}.items())
    ]
    write_pooled_report(find_sessions(folders), tmp_path / "study", None, {})
    summary = json.loads((tmp_path / "study/report/summary.json").read_text())
    ratios = {(one["block"], one["arm"]): one["ratio"] for one in summary["before_and_after"]}
    expected = {
        ("post", "real"): 1.6,
        ("post", "sham"): 0.8,
        ("late", "real"): 1,
        ("late", "sham"): 1,
    }
    assert ratios == pytest.approx(expected, rel=0.12)
    post, late = summary["between_arms"]
    assert post["is_paired"] and post["contrast"]["ratio"] == pytest.approx(2, rel=0.15)
    assert post["contrast"]["p"] < 0.05 < late["contrast"]["p"]
