import os
import signal
import subprocess
import sys
import threading
import uuid

import pytest

from eegtrigd.cli.main import main
from eegtrigd.config.loading import load_config
from eegtrigd.errors import EegtrigdError
from eegtrigd.sources import lsl
from eegtrigd.stimulators.registry import open_stimulator


def test_its_config_finds_the_stream_and_the_box_and_ctrl_c_ends_it(tmp_path):
    options = ["--name", uuid.uuid4().hex, "--write-config", tmp_path / "sim.yaml"]
    options += ["--emg", "APB", "--emg-kind", "clipped"]
    with subprocess.Popen(
        [sys.executable, "-m", "eegtrigd", "simulate", "--seconds", "60", *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as simulator:
        assert simulator.stdout.readline().startswith("pulse\tmonotonic_s\tcode\ttrue_phase_deg")
        config = load_config(tmp_path / "sim.yaml")
        assert lsl.connect(config.stream, 10).labels[-1] == config.emg.channels[0] == "APB"
        port = os.open(config.box.port, os.O_WRONLY | os.O_NOCTTY)
        os.write(port, b"\x05\x00")
        os.close(port)
        assert simulator.stdout.readline().split("\t")[:3:2] == ["1", "5"]
        simulator.send_signal(signal.SIGINT)
        assert f"LSLAPICFG={os.environ['LSLAPICFG']} eegtrigd run" in simulator.communicate()[1]
    assert simulator.returncode == 0


def test_its_stimulator_can_be_opened_from_its_config_and_worked_by_typing(tmp_path):
    options = ["--name", uuid.uuid4().hex, "--write-config", tmp_path / "sim.yaml"]
    options += ["--stimulator", "rapid", "--unlock-code", "1234-12345678-12"]
    with subprocess.Popen(
        [sys.executable, "-m", "eegtrigd", "simulate", "--seconds", "30", *options],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=0,
    ) as simulator:
        simulator.stdout.readline()
        config, alarm = load_config(tmp_path / "sim.yaml"), threading.Event()
        with open_stimulator(config, lambda: False, alarm.set) as stimulator:
            simulator.stdin.write(b"nonsense\n33\noverheat\n")
            assert alarm.wait(20)
            with pytest.raises(EegtrigdError, match="overheated"):
                stimulator.poll()
        assert stimulator.reading().intensity_pct == 33 and config.emg.channels == ["APB"]
        simulator.terminate()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--rate-hz", "nan"], "--rate-hz"),
        (["--rate-hz", "100", "--rhythm-hz", "60"], "below half"),
        (["--emg", "C3"], "no other channel"),
        (["--emg-kind", "arm"], "hand, ringing, wireless, leg, clipped, hum"),
        (["--stimulator", "duomag"], "must be one of"),
        (["--kind", "rda"], "lsl, neurone, turbolink"),
        (["--listen", "127.0.0.1:50000"], "needs --kind"),
        (["--kind", "neurone", "--listen", "127.0.0.1"], "needs a port"),
        (["--kind", "neurone", "--aux"], "need --kind lsl"),
        (["--kind", "neurone", "--rate-hz", "250.5"], "whole number"),
        (["--fault", "fire@1"], "overheat: "),
        (["--unlock-code", "1234-12345678-12"], "--stimulator rapid"),
        (["--write-config", "mine.yaml"], "not the simulator's"),
    ],
)
def test_bad_options_are_refused_and_lose_nothing(tmp_path, monkeypatch, capsys, options, reason):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text("precious")
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", "--seconds", "0", *options])
    assert reason in capsys.readouterr().err
    assert (tmp_path / "mine.yaml").read_text() == "precious"
