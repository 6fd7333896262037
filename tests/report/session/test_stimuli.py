"""Each trial is judged by its own artefact."""

import numpy as np
import pytest

from eegtrigd.errors import ConfigError
from eegtrigd.report.session.trials import column_of
from tests.report.scripted import Pulse, look_at, trough_and_peak, write_session

CATCH = {"trial_type": "catch", "confirmation": "not sent"}


def distance_deg(first, second):
    return np.abs((first - second + 180) % 360 - 180)


def test_trials_with_no_stimulus_or_a_stray_one_are_rejected_and_named(tmp_path):
    pulses = [Pulse() for _ in range(24)]
    pulses[0].late_ms = pulses[7].late_ms = None
    pulses[10].late_ms = pulses[23].late_ms = 40
    pulses[13] = Pulse(row=CATCH)  # yet a stimulus comes
    pulses[15] = Pulse(late_ms=None, row=CATCH)
    pulses[18].stray_before_s = 0.9
    write_session(tmp_path, pulses)
    findings, summary = look_at(tmp_path)

    assert summary["rejected_trials"] == {"no stimulus": [1, 8], "stray stimulus": [11, 14, 19, 24]}
    assert "no stimulus came: trials 1, 8." in " ".join(summary["problems"])
    assert "wrong time: trials 11, 14, 19, 24." in " ".join(summary["problems"])
    assert findings.muscles[0].meps.used.sum() == findings.muscles[0].modulation.trials == 17
    assert findings.accuracy.trials == 18
    assert column_of(findings.frame, "delivered")[[0, 1, 7, 10]].tolist() == [0, 1, 0, 1]
    delays_ms = column_of(findings.frame, "measured_delay_ms")[[0, 1, 10]]
    assert delays_ms == pytest.approx([np.nan, 5, 45], abs=1.1, nan_ok=True)


@pytest.mark.parametrize("late_ms", [-4, 25])
def test_phases_and_meps_are_those_at_the_true_landing(tmp_path, late_ms):
    pulses = [Pulse("trough", late_ms) for _ in range(30)]
    pulses[1::2] = [Pulse("trough", None, CATCH)] * 15
    head = write_session(tmp_path, pulses)
    findings, summary = look_at(tmp_path)

    assert findings.basis == "true" and not summary["rejected_trials"]
    assert findings.accuracy.bias_deg == pytest.approx(3.6 * late_ms, abs=15)
    landed_s = column_of(findings.frame, "onset") + late_ms / 1000
    assert findings.times_s == pytest.approx(landed_s, abs=0.0006)
    true_deg = [stimulus.true_phase_deg for stimulus in head.stimuli]
    assert np.median(distance_deg(np.degrees(findings.stimuli.phases_rad[::2]), true_deg)) < 25
    true_uv = [stimulus.meps_uv[0] for stimulus in head.stimuli]
    assert findings.frame.mep_uv[::2].tolist() == pytest.approx(true_uv, rel=0.15)
    assert summary["timing"]["artefact_lag_ms"] == pytest.approx(late_ms, abs=0.6)
    advised_ms = " ".join(summary["problems"]).partition("Set delay_ms to ")[2].partition(",")[0]
    assert float(advised_ms) == pytest.approx(5 + late_ms, abs=0.7)


def test_a_lasting_step_in_the_delay_is_no_stray(tmp_path):
    write_session(tmp_path, [Pulse(late_ms=0)] * 10 + [Pulse(late_ms=14)] * 6)
    findings, summary = look_at(tmp_path)
    assert not summary["rejected_trials"] and "in 6 of 16 trials" in " ".join(summary["problems"])
    lags_ms = [1000 * trial.lags_s[0] for trial in findings.trials]
    assert lags_ms == pytest.approx([0] * 10 + [14] * 6, abs=0.6)


def test_without_artefacts_nothing_is_guessed_and_the_daemons_outcomes_are_kept(tmp_path):
    pulses = [Pulse() for _ in range(8)]
    pulses[2].row = {"delivered": 0.0}
    pulses[3].row = {"delivered": 1.0, "mep_uv": 123.0}
    write_session(tmp_path, pulses, artefact=False)
    findings, summary = look_at(tmp_path)
    assert summary["rejected_trials"] == {"no stimulus": [3]}
    assert summary["timing"]["artefact_lag_ms"] is None
    assert column_of(findings.frame, "delivered")[1:4] == pytest.approx([np.nan, 0, 1], nan_ok=True)
    assert min(findings.frame.mep_uv[3:5]) > 300  # measured anew, as long as there is a recording
    (tmp_path / "eeg.eeg").unlink()
    assert look_at(tmp_path)[0].frame.mep_uv[3] == 123


def test_a_trigger_channel_replaces_the_artefact(tmp_path):
    pulses = [Pulse(late_ms=10)] * 7 + [Pulse(late_ms=None)]
    config = {"delivery": {"trigger_channel": "TTL"}}
    write_session(tmp_path, pulses, config, artefact=False, ttl=True)
    _, summary = look_at(tmp_path)
    assert summary["rejected_trials"] == {"no stimulus": [8]}
    assert summary["timing"]["artefact_lag_ms"] == pytest.approx(10, abs=1)


def test_a_condition_without_artefacts_is_kept_as_a_sham_and_pointed_out(tmp_path):
    config, pulses = trough_and_peak(5)
    pulses[1::2] = [Pulse("peak", None)] * 5
    write_session(tmp_path, pulses, config)
    _, summary = look_at(tmp_path)
    assert not summary["rejected_trials"]
    assert "No pulse of “peak” shows an artefact" in " ".join(summary["problems"])


def test_a_recharge_artefact_after_every_pulse_is_no_stray(tmp_path):
    write_session(tmp_path, [Pulse()] + [Pulse(stray_before_s=0.9)] * 9)
    assert not look_at(tmp_path)[1]["rejected_trials"]


def test_excluded_trials_count_nowhere_and_must_exist(tmp_path):
    config, pulses = trough_and_peak(6)
    write_session(tmp_path, pulses, config)
    findings, summary = look_at(tmp_path, excluded={1, 3})
    assert summary["rejected_trials"] == {"excluded": [1, 3]} and "excluded 2" in summary["methods"]
    assert findings.accuracy_by_condition["trough"].trials == 4
    assert findings.averages["trough"].trials == 4
    assert findings.muscles[0].effects["n/a"].contrasts[0].counts == (4, 6)
    with pytest.raises(ConfigError, match=r"trial 13.*1 to 12"):
        look_at(tmp_path, excluded={13})
