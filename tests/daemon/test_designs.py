"""Gates, several rhythms, set times and repeated times, on the real daemon."""

import signal
import subprocess
import sys
import threading
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pylsl
import pytest

from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.session_folder import open_folder
from tests.boxes.support import wait_for
from tests.daemon.live_rig import Line, Tone, live_config, shell
from tests.daemon.test_session import assert_replay_repeats

SCRIPT = Path(__file__).parents[2] / "examples/coil_gate.py"


@contextmanager
def navigator(daemon, monkeypatch):
    """Run the example script on a stream. Yield a list whose one value is sent; None is silence."""
    name, verdict, stopping = uuid.uuid4().hex, [None], threading.Event()
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "float32", name))

    def send():
        while not stopping.wait(0.05):
            if (value := verdict[0]) is not None:
                outlet.push_sample([value])

    monkeypatch.setenv("EEGTRIGD_SOCKET", str(daemon.socket_path))
    with ExitStack() as stack:
        script = stack.enter_context(subprocess.Popen([sys.executable, SCRIPT, name]))
        stack.callback(script.kill)
        (sender := threading.Thread(target=send)).start()
        stack.callback(sender.join)
        stack.callback(stopping.set)
        yield verdict


def test_the_example_script_works_a_gate_and_the_session_replays(tmp_path, monkeypatch):
    with Tone() as tone, Line(tmp_path / "box") as line:
        config = live_config(tone.name, line, external_gates=["coil"])
        with ChildDaemon(config, tmp_path, None, "--arm") as daemon:
            daemon.wait_for_state("armed")
            client = daemon.client

            def is_open():
                return client.status()["external_gates"]["coil"]

            wait_for(lambda: client.status()["hold"] == "external_gate", 30)
            assert client.status()["reason"].endswith(": coil") and line.pulses() == 0
            with navigator(daemon, monkeypatch) as verdict:
                for closing_word in (0, None):
                    verdict[0], goal = 1, line.pulses() + 2
                    wait_for(lambda goal=goal: line.pulses() >= goal, 30)
                    verdict[0] = closing_word
                    wait_for(lambda: not is_open(), 10)
                    time.sleep(0.6)
                    pulses = line.pulses()
                    time.sleep(0.6)
                    assert line.pulses() == pulses
            for gate, for_s in (("coil", -1), ("coil", 1e9), ("coil", "1"), ("other", 1)):
                with pytest.raises(ConfigError):
                    client.allow(gate, for_s)

            # An `allow` that waited for a stalled daemon counts from when it was sent.
            daemon.process.send_signal(signal.SIGSTOP)
            (late := threading.Thread(target=client.allow, args=("coil", 1))).start()
            time.sleep(1.2)
            daemon.process.send_signal(signal.SIGCONT)
            late.join()
            assert not is_open()
            assert "open for 60 s" in shell("allow", "coil", 60, socket=daemon.socket_path).stdout
            assert "coil open" in shell("status", socket=daemon.socket_path).stdout
    assert_replay_repeats(daemon.out)


@pytest.mark.long
def test_two_rhythms_two_fits_a_wait_and_a_control_replay_exactly(tmp_path):
    two = [{"name": "mu", "trials": 3}, {"name": "beta", "trials": 3, "band_hz": [15, 25]}]
    rests = [{"name": name, "rest_s": 10, "calibrate": True} for name in ("first", "second")]
    later = {"name": "b", "conditions": two, "not_before": {"block": "second", "after_s": 8}}
    blocks = [rests[0], {"name": "a", "conditions": two}, rests[1], later]
    for name in ("real", "control"):
        (tmp_path / name).mkdir()
    with Tone() as tone, Line(tmp_path / "box") as line:
        config = live_config(tone.name, line, blocks=blocks, refractory_s=[0.4, 1])
        with ChildDaemon(config, tmp_path / "real") as real:
            for _ in range(3):
                real.wait_for_state("disarmed")
                real.client.arm()
            real.wait_for_state("disarmed")
            assert 0 < real.client.status()["wait_left_s"] < 8
            with pytest.raises(EegtrigdError, match="may begin in"):
                real.client.arm()
            wait_for(lambda: real.client.status()["wait_left_s"] == 0, 20)
            real.client.arm()
            real.wait_for_state("finished")
        control = {"name": "b", "times_from": str(real.out)}
        config = live_config(tone.name, line, blocks=[control])
        with ChildDaemon(config, tmp_path / "control") as again:
            again.wait_for_state("disarmed")
            time.sleep(2)
            again.client.arm()
            again.wait_for_state("finished")
    assert len(open_folder(real.out).models()) == 2
    intervals_s, repeated_s = (
        np.diff([row.lsl_time_s for row in open_folder(each.out).pulses() if row.block == "b"])
        for each in (real, again)
    )
    assert len(intervals_s) == 5 and (repeated_s > intervals_s - 0.001).all()
    assert_replay_repeats(real.out)
    assert_replay_repeats(again.out)
