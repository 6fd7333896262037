"""TMS-evoked potentials, against those that the simulated person really had."""

import numpy as np
import pandas as pd
import pytest

from eegtrigd.report.writing import write_report
from eegtrigd.simulator.cap import cap_labels, spread
from eegtrigd.simulator.responses import TEP_WAVES, tep_waves_uv
from eegtrigd.simulator.settings import Oscillation
from tests.report.scripted import Pulse, look_at, trough_and_peak, write_session

ELECTRODES = cap_labels(16)
PERSON = {
    "rate_hz": 1000,
    "electrodes": ELECTRODES,
    "rhythms": (Oscillation(burst_s=None),),
    "noise_uv": 1,
    "tep": True,
}


def write(folder, *, with_catch_trials, **keys):
    config, pulses = trough_and_peak(12)
    if with_catch_trials:
        pulses += [Pulse(one.condition, None, {"trial_type": "catch"}) for one in pulses]
    write_session(folder, pulses, config | {"tep": {"channels": ["c3"]}} | keys, **PERSON)


def error_uv(times_ms, values_uv, channels=ELECTRODES):
    """Return the largest error at C3 against the average reference, outside the cut."""
    mixing = np.array([spread(site, ELECTRODES, width=1.5) for site, *_ in TEP_WAVES])
    true_uv = (tep_waves_uv(np.asarray(times_ms) / 1000) @ mixing)[:, np.isin(ELECTRODES, channels)]
    at_c3_uv = true_uv[:, list(channels).index("C3")] - true_uv.mean(axis=1)
    return np.abs(values_uv - at_c3_uv)[np.abs(np.asarray(times_ms) - 4) > 15].max()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write(folder := tmp_path_factory.mktemp("tep"), with_catch_trials=True)
    return folder


def test_catch_trials_take_the_rhythm_out_and_leave_the_true_potential(folder):
    write_report(folder)
    table = pd.read_csv(folder / "report/tep.tsv", sep="\t")
    assert set(table.channel) == set(ELECTRODES) and set(table.condition) == {"peak", "trough"}
    for _, curve in table[table.channel == "C3"].groupby("condition"):
        assert curve.uv.min() < -4 and error_uv(curve.time_ms, curve.uv) < 2
    page = (folder / "report.html").read_text()
    assert "not cleaned" in page and "open_session" in page and "still in" not in page


def test_without_catch_trials_the_rhythm_stays_in_and_the_report_says_so(tmp_path):
    write(tmp_path, with_catch_trials=False)
    findings, summary = look_at(tmp_path)
    teps = findings.teps
    assert error_uv(teps.times_ms, teps.conditions[0].values_uv[teps.named[0]]) > 8
    assert "still in" in " ".join(summary["problems"])


def test_a_dead_channel_and_a_noisy_trial_are_left_out(tmp_path):
    write(tmp_path, with_catch_trials=True)
    data_uv = np.memmap(tmp_path / "eeg.eeg", "<f4", "r+").reshape(-1, len(ELECTRODES) + 1)
    data_uv[:, len(ELECTRODES) - 1] = 0
    data_uv[1350:1420, 3] += 3000
    data_uv.flush()
    findings, summary = look_at(tmp_path)
    assert summary["tep"]["dropped_channels"] == [ELECTRODES[-1]]
    assert summary["tep"]["dropped_trials"] == 1
    teps = findings.teps
    for one in teps.conditions:
        assert error_uv(teps.times_ms, one.values_uv[teps.named[0]], teps.channels) < 2


def test_a_channel_that_the_recording_lacks_costs_only_the_teps(tmp_path):
    write(tmp_path, with_catch_trials=False, tep={"channels": ["X9"]})
    _, summary = look_at(tmp_path)
    assert summary["tep"] is None and "X9" in " ".join(summary["problems"]) and summary["muscles"]
