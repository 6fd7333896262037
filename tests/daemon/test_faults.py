"""Lasting faults, and starts that must be refused, on the real daemon."""

import os
import resource
import signal
import time

import pytest
import yaml

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from tests.boxes.support import wait_for
from tests.daemon.live_rig import Line, Tone, error_deg, live_config, shell
from tests.daemon.test_session import assert_replay_repeats


def fires_on_target(daemon):
    daemon.wait_for_state("armed")
    return abs(error_deg(daemon.client.wait_for_pulse(30))) < 10


def stays_quiet(daemon):
    pulses = daemon.client.status()["pulses"]
    time.sleep(1.8)  # long enough to settle and fire
    return daemon.client.status()["pulses"] == pulses


def test_a_stream_that_stops_and_comes_back_changed(tmp_path):
    tone = Tone()
    with ChildDaemon(live_config(tone.name), tmp_path, None, "--arm") as daemon:
        daemon.wait_for_state("waiting")
        with tone:
            assert fires_on_target(daemon)
            daemon.process.send_signal(signal.SIGSTOP)  # a stall is only a passing fault
            time.sleep(2.5)
            daemon.process.send_signal(signal.SIGCONT)
            assert fires_on_target(daemon)
            tone.silent = True
            assert "silent" in wait_for(lambda: daemon.client.status()["last_fault"])
        with Tone(tone.name, rate_hz=250):
            wait_for(lambda: "came back at 250 Hz" in daemon.client.status()["reason"])
            with pytest.raises(EegtrigdError, match="state fault"):
                daemon.client.arm()
        with Tone(tone.name, labels=["CP5", "FC1", "C3"]):
            daemon.wait_for_state("disarmed")
            assert stays_quiet(daemon)
            daemon.client.arm()
            assert fires_on_target(daemon)
        daemon.wait_for_state("fault")
        assert "closed" in daemon.client.status()["reason"]
    assert_replay_repeats(daemon.out)


def test_a_lost_box_is_noticed_between_pulses_and_reopened_only_on_command(tmp_path):
    with Tone() as tone, Line(tmp_path / "box") as line:
        config = live_config(tone.name, line, refractory_s=600)
        with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("armed")
            wait_for(line.pulses)
            line.unplug()
            daemon.wait_for_state("fault")
            with pytest.raises(EegtrigdError, match="port"):
                daemon.client.arm()
            with Line(line.link) as again:
                daemon.client.set("refractory_s", 0.3)
                assert stays_quiet(daemon) and daemon.client.status()["state"] == "fault"
                daemon.client.arm()
                wait_for(again.pulses)


def test_a_recording_that_fails_disarms_for_good(tmp_path):
    with Tone() as tone, ChildDaemon(live_config(tone.name), tmp_path, None, "--arm") as daemon:
        assert fires_on_target(daemon)
        limit = (daemon.out / "eeg.eeg").stat().st_size + 8001  # as a disk that fills up
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (limit, limit))
        daemon.wait_for_state("fault")
        assert "Recording to" in daemon.client.status()["reason"]
        with pytest.raises(EegtrigdError, match="Recording to"):
            daemon.client.arm()
        assert stays_quiet(daemon)
    assert daemon.process.returncode == 1
    assert open_folder(daemon.out).recording().samples > 500


def refusal(tmp_path, config, socket=None):
    path = tmp_path / "refused.yaml"
    path.write_text(yaml.safe_dump(config))
    done = shell("run", path, "--out", tmp_path / "refused", socket=socket)
    assert "Traceback" not in done.stderr and not (tmp_path / "refused").exists()
    return done.returncode, done.stderr.splitlines()[-1]


def test_a_second_daemon_on_the_same_socket_or_box_is_refused(tmp_path):
    with Line(tmp_path / "box") as line, ChildDaemon(live_config("x", line), tmp_path) as daemon:
        daemon.wait_for_state("waiting")
        status, message = refusal(tmp_path, live_config("x"), daemon.socket_path)
        assert status == 1 and "already running" in message
        status, message = refusal(tmp_path, live_config("x", line))
        assert status == 1 and "in use" in message
        assert daemon.client.status()["state"] == "waiting"


@pytest.mark.parametrize(
    ("keys", "expected_status", "words"),
    [
        ({"montage": {"center": "Oz"}}, 2, "no channel Oz. Use one of those found: C3, FC1, CP5"),
        ({"band_hz": [50, 70]}, 2, "Nyquist"),
        ({"box": {"kind": "serial", "port": "/dev/ttyNONE"}}, 1, "/dev/ttyNONE was not found"),
        ({"box": None}, 2, "no box"),
        ({"stream": None}, 2, "no stream"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, keys, expected_status, words):
    with Tone(rate_hz=125) as tone:
        status, message = refusal(tmp_path, live_config(tone.name) | keys)
    assert status == expected_status and words in message


def test_two_matching_streams_are_both_named(tmp_path):
    with Tone() as one, Tone() as other:
        status, message = refusal(tmp_path, live_config("", stream={"type": "EEG"}))
    assert status == 2 and one.name in message and other.name in message


def test_another_stream_is_not_adopted_after_a_fault(tmp_path):
    config = live_config("", stream={"type": "Probe"})
    with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
        with Tone(kind="Probe") as first:
            assert fires_on_target(daemon)
        with Tone(kind="Probe") as other:
            wait_for(lambda: other.name in daemon.client.status()["reason"], 30)
            with pytest.raises(EegtrigdError, match="not the one"):
                daemon.client.arm()
        with Tone(first.name, kind="Probe", source_id="new"):
            daemon.wait_for_state("disarmed")
            assert any("same amplifier" in text for text in daemon.client.status()["warnings"])


@pytest.mark.long
def test_a_stall_longer_than_the_ring_is_a_passing_fault(tmp_path):
    with Tone() as tone, ChildDaemon(live_config(tone.name), tmp_path, None, "--arm") as daemon:
        assert fires_on_target(daemon)
        daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(12)
        daemon.process.send_signal(signal.SIGCONT)
        assert fires_on_target(daemon) and daemon.client.status()["last_fault"] is None
    assert daemon.process.returncode == 0
    assert_replay_repeats(daemon.out)


def test_no_row_is_lost_when_the_table_is_replaced_or_removed(tmp_path):
    with Tone() as tone, ChildDaemon(live_config(tone.name), tmp_path, None, "--arm") as daemon:
        table = daemon.out / "pulses.tsv"
        assert fires_on_target(daemon)
        (tmp_path / "edited").write_text("saved by a spreadsheet")
        os.replace(tmp_path / "edited", table)  # noqa: PTH105
        wait_for(lambda: table.exists() and table.read_text().startswith("onset"))
        assert fires_on_target(daemon)
        table.unlink()
        pulses = daemon.client.disarm()["pulses"]
    assert [row.trial for row in open_folder(daemon.out).pulses()] == list(range(1, pulses + 1))
    assert (daemon.out / "pulses-changed-1.tsv").read_text() == "saved by a spreadsheet"
