"""The real daemon from start to stop, driven as a user would."""

import json
import signal
import socket
import stat
import time

import mne
import numpy as np
import pylsl
import pytest
import yaml

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation, StreamDelivery
from tests.boxes.support import wait_for
from tests.daemon.live_rig import LABELS, Line, Tone, error_deg, live_config, shell


def assert_replay_repeats(folder):
    done = shell("replay", folder / "config.yaml", folder, "--out", folder / "again")
    assert done.returncode == 0, done.stderr
    live, again = (
        [line.split("\t") for line in (path / "pulses.tsv").read_text().splitlines()]
        for path in (folder, folder / "again")
    )
    column = live[0].index("confirmation")
    for row in live + again:
        del row[column]
    assert len(live) > 2 and again == live


def test_a_whole_session_from_the_shell(tmp_path, monkeypatch):
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
        Tone() as tone,
        Line(tmp_path / "box") as line,
    ):
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(180)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        outlets = {"markers": True, "signal": True, "name": tone.name}
        config = live_config(tone.name, line, outlets=outlets)
        with ChildDaemon(config, tmp_path) as daemon:

            def command(*words):
                return shell(*words, socket=daemon.socket_path)

            assert systemd.recv(999) == b"READY=1"
            wait_for(lambda: systemd.recv(999) == b"WATCHDOG=1")
            wait_for(lambda: systemd.recv(999) == b"STATUS=disarmed, 0 pulses")
            assert stat.S_IMODE(daemon.socket_path.stat().st_mode) == 0o660
            markers, rhythm = (
                pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{tone.name}-{kind}", 1, 20)[0])
                for kind in ("markers", "signal")
            )
            markers.open_stream(20)
            time.sleep(1.5)
            assert json.loads(command("status", "--json").stdout)["state"] == "disarmed"
            assert line.pulses() == 0

            assert command("arm").stdout == "armed\n"
            first = daemon.client.wait_for_pulse(20, after=0)
            assert first["row"] == 1 and abs(error_deg(first)) < 10
            marker, stamp_s = markers.pull_sample(20)
            assert (json.loads(marker[0])["trial"], stamp_s) == (1, first["lsl_time_s"])
            (_, phase_deg, amplitude_uv), stamp_s = rhythm.pull_sample(20)
            assert abs((phase_deg - 3600 * stamp_s + 180) % 360 - 180) < 20
            assert 20 < amplitude_uv < 40

            assert command("set", "target_phase_deg", "-90").returncode == 0
            daemon.client.wait_for_pulse(20)
            changed = daemon.client.wait_for_pulse(20)
            assert changed["target_phase_deg"] == 270 and abs(error_deg(changed)) < 10
            refused = command("set", "safety.max_pulses", "5000")
            assert refused.returncode == 2 and "cannot be loosened" in refused.stderr
            daemon.config_path.write_text("band_hz: [8")
            assert command("reload").returncode == 2
            assert daemon.client.status()["target_phase_deg"] == 270
            daemon.config_path.write_text(yaml.safe_dump(config | {"target_phase_deg": 45}))
            assert command("reload").returncode == 0
            wait_for(lambda: daemon.client.wait_for_pulse(20)["target_phase_deg"] == 45)

            assert command("disarm").stdout == "disarmed\n"
            pulses = daemon.client.status()["pulses"]
            assert daemon.client.wait_for_pulse(0.8, after=pulses) is None
            assert f"pulses:      {pulses} of" in command("status").stdout
            assert command("stop").returncode == 0
            assert daemon.process.wait(20) == 0
            assert "No daemon answers" in command("status").stderr
        assert line.history() == b"\0" + b"\1\0" * pulses

    session = open_folder(daemon.out)
    assert session.metadata.ended and len(session.metadata.changes) == 2
    raw = mne.io.read_raw_brainvision(daemon.out / "eeg.vhdr", verbose="error")
    assert raw.ch_names == LABELS
    assert raw.get_data()[0].std() == pytest.approx(21.3e-6, rel=0.02)
    onsets_s = [row.onset for row in session.pulses()]
    np.testing.assert_allclose(raw.annotations.onset, onsets_s, atol=0.0011)
    events = [
        json.loads(line)["event"] for line in (daemon.out / "log.jsonl").read_text().splitlines()
    ]
    assert events.count("changed") == 2 and events.count("pulse") == pulses
    assert_replay_repeats(daemon.out)


@pytest.mark.long
def test_a_calibrated_experiment_with_a_second_stream_runs_to_its_end(tmp_path):
    simulation = Simulation(rate_hz=2000, muscles=(SimulatedMuscle(),), blinks_per_minute=0)
    with SimulatorProcess(simulation, StreamDelivery(name="whole", aux_stream=True)) as rig:
        config = live_config(
            rig.name,
            montage="c3-hjorth",
            aux_stream={"name": f"{rig.name}-aux"},
            box={"kind": "serial", "port": rig.port},
            calibration={"seconds": 12},
            power_threshold={"percentile": 20},
            refractory_s=[1, 1.2],
            emg={"channels": ["APB"]},
            eog={"channels": ["EOG"]},
            catch_share=0.5,
            conditions=[{"name": "a", "trials": 2}, {"name": "b", "trials": 2}],
        )
        with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("calibrating")
            with pytest.raises(EegtrigdError, match="until calibration has ended"):
                daemon.client.arm()
            daemon.wait_for_state("finished")
            assert wait_for(lambda: daemon.client.status()["catch_error"])["count"] >= 1
            assert wait_for(lambda: daemon.client.status()["live_error"], 60)["sd_deg"] < 90
            with pytest.raises(EegtrigdError, match="state finished"):
                daemon.client.arm()
        assert len(rig.pulses()) == 2
    session = open_folder(daemon.out)
    rows = session.pulses()
    assert sorted(row.trial_type for row in rows) == ["catch", "catch", "pulse", "pulse"]
    assert all(row.onset > 12 and row.expected_error_deg > 0 for row in rows)
    assert session.recording().aux.labels == ["EOG", "APB"]
    assert_replay_repeats(daemon.out)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_signals_leave_a_folder_that_opens(tmp_path, number):
    with Tone() as tone, Line(tmp_path / "box") as line:
        with ChildDaemon(live_config(tone.name, line), tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("armed")
            last = daemon.client.wait_for_pulse(30, after=3)
            daemon.client.wait_for_pulse(30)
            daemon.process.send_signal(number)
            status = daemon.process.wait(20)
        caught = number != signal.SIGKILL
        assert status == (0 if caught else -9)
        assert line.history().endswith(b"\0") or not caught
        session = open_folder(daemon.out)
        assert bool(session.metadata.ended) == caught and len(session.pulses()) >= last["row"]
        raw = mne.io.read_raw_brainvision(daemon.out / "eeg.vhdr", verbose="error")
        assert raw.times[-1] > last["onset"] - 1
        if not caught:  # the socket is still there, and is no obstacle
            assert daemon.socket_path.is_socket()
            with ChildDaemon(live_config(tone.name, line), tmp_path, tmp_path / "next") as second:
                second.wait_for_state("disarmed")


def test_the_demo(tmp_path):
    done = shell("demo", "--seconds", 8, "--out", tmp_path / "demo")
    assert done.returncode == 0, done.stderr
    assert "phase error" in done.stdout and "timing error" in done.stdout
    assert (tmp_path / "demo" / "report.html").exists()
