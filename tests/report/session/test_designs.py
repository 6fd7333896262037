"""Reports and replays of sessions with several rhythms, repeated times or a second calibration."""

import numpy as np
import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.record.session_folder import open_folder
from eegtrigd.replay.replay_folder import replay_to_folder
from eegtrigd.simulator.settings import Oscillation
from tests.report.scripted import CONFIG, Pulse, look_at, write_session

DRY = {"box": {"kind": "none"}, "emg": None, "refractory_s": 1, "seed": 1}
TWO = [{"name": "mu", "trials": 20}, {"name": "beta", "trials": 20, "band_hz": [18, 26]}]
LABELS = ["8-13 Hz at C3, wiener", "18-26 Hz at C3, wiener"]


@pytest.fixture(scope="module")
def two_rhythms(simulate):
    control = {"name": "control", "trials": 20, "target_phase_deg": "random"}
    rhythms = (Oscillation(10), Oscillation(22))
    return simulate(80, DRY | {"conditions": [*TWO, control]}, rhythms=rhythms)[0]


def test_each_rhythm_is_scored_on_its_own_and_a_random_control_is_not(two_rhythms):
    _, summary = look_at(two_rhythms)
    assert [summary["conditions"][name]["rhythm"] for name in ("mu", "beta")] == LABELS
    for label, peak_hz in zip(LABELS, (10, 22), strict=True):
        figures = summary["rhythms"][label]
        assert figures["signal"]["peak_hz"] == pytest.approx(peak_hz, abs=1)
        assert figures["phase"].trials in (19, 20) and figures["phase"].sd_deg < 45
    assert summary["phase"]["all"].trials <= 40 and "chance would give 25 %" in summary["verdict"]


def test_a_replay_fits_a_model_on_each_rest_that_calibrates(two_rhythms, tmp_path):
    rests = [{"name": name, "rest_s": 12, "calibrate": True} for name in ("first", "second")]
    trials = [one | {"trials": 8} for one in TWO]
    a, b = ({"name": name, "conditions": trials, "external_gates": ["coil"]} for name in "ab")
    config = parse_config(CONFIG | DRY | {"blocks": [rests[0], a, rests[1], b]})
    result = replay_to_folder(config, two_rhythms, tmp_path)
    assert len(result.rows) == 32 and list(result.error_by_rhythm) == LABELS
    assert all(error.sd_deg < 45 for error in result.error_by_rhythm.values())
    first, second = open_folder(tmp_path).models()
    assert result.rows[15].onset + 11.9 <= second.from_s <= result.rows[16].onset
    assert [fit.peak_hz for fit in second.model.fits] == pytest.approx([10, 22], abs=1)
    assert first.model != second.model and np.isfinite(result.rows[0].expected_error_deg)
    assert "trials did not need them" in " ".join(look_at(tmp_path)[1]["problems"])


def test_a_control_says_how_closely_it_kept_to_its_times(tmp_path):
    pulses = [
        Pulse("control", row={"block": "control", "lsl_time_s": time_s, "planned_trial": at + 1.0})
        for at, time_s in enumerate([10, 12.001, 15.001, 17.301])
    ]
    metadata = {"repeated_intervals_s": {"control": [2, 3, 2]}}
    config = {"blocks": [{"name": "control", "times_from": "gone"}]}
    write_session(tmp_path, pulses, config, metadata=metadata)
    said = " ".join(look_at(tmp_path)[1]["results"])
    assert "kept 2 of 3 intervals" in said and "off by 1.0 ms, and the worst by 300 ms" in said
