"""The report speaks of the settings that were in force."""

import pytest

from eegtrigd.config.changes import with_value
from eegtrigd.record.session_folder import open_folder
from eegtrigd.report.text import verdict
from tests.report.scripted import Pulse, edit_metadata, look_at, trough_and_peak, write_session


def test_the_methods_give_what_was_in_force_and_each_later_change(tmp_path):
    config, pulses = trough_and_peak(3)
    write_session(tmp_path, pulses, config | {"power_threshold": {"amplitude_uv": 33.5}})
    config, changes = open_folder(tmp_path).config, []
    for time_s, key, value in [
        (0.2, "power_threshold.amplitude_uv", 7.25),
        (3.0, "refractory_s", 99),  # no trial had it
        (3.5, "refractory_s", [1.25, 1.5]),
        (3.6, "conditions.peak.target_phase_deg", 20),
        (7.0, "emg.max_amplitude_uv", 0.5),
    ]:
        config = with_value(config, key, value)
        changes.append({"time_s": time_s, "config": config.model_dump(mode="json")})
    edit_metadata(tmp_path, changes=changes)
    findings, summary = look_at(tmp_path)

    methods = summary["methods"]
    assert "above 7.25 µV" in methods and "33.5" not in methods and "to 99" not in methods
    assert (
        "From trial 3 on, settings were changed: refractory_s from 1.5 to [1.25, 1.5]; "
        "conditions.peak.target_phase_deg from 0 to 20. "
        "From trial 5 on, settings were changed: emg.max_amplitude_uv from 50 to 0.5."
    ) in methods
    assert findings.muscles[0].meps.rejections == [""] * 4 + ["pre-innervation"] * 2


@pytest.mark.parametrize(
    ("catch_share", "said"), [(0, "set catch_share"), (0.1, "raise catch_share")]
)
def test_advice_is_not_to_set_what_is_set(tmp_path, catch_share, said):
    catch = Pulse(late_ms=None, row={"trial_type": "catch", "confirmation": "not sent"})
    target = "random" if catch_share else 180
    pulses = [Pulse()] * 4
    if catch_share:
        pulses.append(catch)
    write_session(tmp_path, pulses, {"catch_share": catch_share, "target_phase_deg": target})
    findings, _ = look_at(tmp_path)
    assert said in verdict.for_true_phase(findings)
    assert ("random condition" in verdict.for_best_phase(findings.blocks[0])) == (
        target != "random"
    )
