"""A blind session shows no condition and no phase, and still records both."""

import json

import pytest

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from tests.daemon.live_rig import Line, Tone, live_config

CONDITIONS = [
    {"name": "walnut", "trials": 5, "target_phase_deg": 137.125, "marker_code": 201},
    {
        "name": "qu.nce+",
        "trials": 5,
        "target_phase_deg": 317.125,
        "power_threshold": {"amplitude_uv": 912.5},
    },
]
SECRETS = ("walnut", "qu.nce", "137.125", "317.125", "912.5", "217.125", "power_low", "lower limit")


def test_no_reply_and_no_line_on_the_terminal_gives_a_trial_away(tmp_path):
    with Tone() as tone, Line(tmp_path / "box") as line:
        keys = {"blind": True, "conditions": CONDITIONS, "on_cue": True, "intensity_pct_mso": 40}
        keys["stimulator"] = {"kind": "manual", "settle_s": 0}
        keys["safety"] = {"min_interval_s": 0.2, "max_intensity_pct_mso": 50}
        with ChildDaemon(live_config(tone.name, line, **keys), tmp_path) as daemon:
            daemon.wait_for_state("disarmed")
            client = daemon.client
            seen = [client.adjust(1), client.arm(), client.confirm(41), client.cue("walnut", 30)]
            pulse = client.wait_for_pulse(30, after=0)
            seen += [pulse, client.set("conditions.walnut.target_phase_deg", 217.125)]
            client.cue("qu.nce+", 1)
            seen += [client.wait_for_pulse(0.1) or client.status() for _ in range(15)]
            for refused in (lambda: client.cue("other"), lambda: client.adjust(50)):
                with pytest.raises(EegtrigdError) as refusal:
                    refused()
                seen.append(str(refusal.value))
            seen += [results := client.results(), signal := client.signal()]
            channels = client.channels()
    text = json.dumps(seen) + daemon.output_path.read_text()
    assert [secret for secret in SECRETS if secret in text] == []
    assert "The intensity of a condition was 40 %, and is now 41 %." in seen[0]["dose_change"]
    assert pulse["marker_code"] is pulse["estimated_phase_deg"] is None and pulse["trial"] == 1
    assert set(signal["signal_uv"]) == {None} and len(channels[0]["low_uv"]) == 20
    assert [(each["trials"], each["estimated_phases_deg"]) for each in results["conditions"]] == [
        (1, [])
    ]
    assert open_folder(daemon.out).pulses()[0].target_phase_deg == 137.125
    assert "walnut" in (daemon.out / "log.jsonl").read_text()
