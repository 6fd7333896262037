"""The tutorial's commands, as the page gives them, on the real daemon and simulator."""

import contextlib
import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from eegtrigd.client import Client, EegtrigdError
from tests.boxes.support import wait_for
from tests.daemon.live_rig import shell

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text("utf-8")


def status():
    with contextlib.suppress(EegtrigdError):
        return Client().status()
    return {"state": "absent"}


def wait_as_told():
    """Wait for two more pulses of a search, or for the end of any other block."""
    if (now := status())["block_kind"] == "hotspot":
        wait_for(lambda: status()["pulses"] >= now["pulses"] + 2, 60)
        return
    wait_for(lambda: status()["state"] in ("disarmed", "finished"), 300)
    if status()["why_cannot_arm"]:  # the hunt gave no threshold
        Client().redo("rmt")
        Client().arm()
        wait_as_told()


@pytest.mark.long
def test_the_tutorial_runs_from_the_hot_spot_to_the_pooled_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config, running = tmp_path / "sim.yaml", {}
    with contextlib.ExitStack() as stack:
        for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
            if language == "yaml":
                config.write_text(config.read_text() + text)
                continue
            for _, command, *words in map(shlex.split, text.splitlines()):
                if command in ("simulate", "run"):  # each has a terminal of its own
                    program = [sys.executable, "-m", "eegtrigd", command, *words]
                    running[command] = subprocess.Popen(program, stdin=subprocess.DEVNULL)
                    stack.enter_context(running[command])
                    stack.callback(running[command].send_signal, signal.SIGINT)
                    wait_for(lambda: config.exists() and config.read_text(), 60)
                    wait_for(lambda: "run" not in running or status()["state"] == "disarmed", 120)
                    continue
                done = shell(command, *words)
                assert done.returncode == 0, done.stderr
                if command == "check":
                    assert set(re.findall(r"warn (\w+)", done.stdout)) <= {"delay", "buffer"}
                elif command in ("arm", "spot"):
                    wait_as_told()
                elif command == "stop":
                    assert running["run"].wait(30) == 0
                    running["simulate"].send_signal(signal.SIGINT)
    own, pooled = (
        json.loads((tmp_path / name / "report/summary.json").read_text())
        for name in ("p01", "study")
    )
    assert pooled["thresholds"]["rmt"]["mean"] == pytest.approx(48, abs=5)
    assert "MEPs in “trough” were" in own["results"][0] and "2 participants" in pooled["results"][0]
