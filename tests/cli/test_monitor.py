"""The monitor's screen, and the command itself on a terminal beside the real daemon."""

import io
import os
import select
import signal
import subprocess
import sys
import time
import uuid

import pytest
from rich.console import Console

from eegtrigd.cli.monitor import MonitorData, TextPlot, monitor, screen
from eegtrigd.cli.quick import trials_text
from eegtrigd.client import Client, Status
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Simulation, StreamDelivery

WAITING = dict.fromkeys(Status.__annotations__) | {
    "state": "waiting",
    "reason": "Waiting for a stream with name [/odd].",
    "pulses": 0,
    "max_pulses": 300,
    "trials": 0,
    "warnings": [],
}
ARMED = WAITING | {
    "state": "armed",
    "reason": "the power is below its lower limit",
    "pulses": 12,
    "condition": "trough",
    "target_phase_deg": 180,
    "power_uv": 3.21,
    "lower_uv": 5,
    "sample_age_ms": 4.4,
    "gaps": 2,
    "withheld": {"blink": 3, "power_low": 40},
    "catch_error": {"count": 5, "bias_deg": -3.2, "sd_deg": 25},
    "stream": {"name": "amp", "rate_hz": 1000, "channels": 64},
    "warnings": ["first", "second", "third"],
}
SIGNAL = {
    "time_s": [0, 1, 2, 3],
    "signal_uv": [1, None, -8, 8],
    "power_uv": [None] * 4,
    "pulses_s": [2.5],
}


def shown(status, width=80, height=24, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    console = Console(file=file, width=width, height=height, force_terminal=False)
    console.print(screen(MonitorData(status, SIGNAL, ["power_low"] * 3 + ["none"]), console))
    return file.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_an_armed_session_says_why_it_is_not_firing(encoding):
    text = shown(ARMED, encoding=encoding)
    for words in (
        "ARMED   pulses 12 of at most 300",
        "the power is below its lower limit",
        "power low 75%, free 25%",
        "power low 40, blink 3",
        "trough at 180 deg",
        "gaps 2, sample age 4 ms",
        "bias -3 deg, SD 25 deg",
        "3.2 uV, needs at least 5.0",
        "lists 1 more",
    ):
        assert words in text


@pytest.mark.parametrize(("width", "height"), [(80, 24), (40, 20), (200, 60), (80, 13)])
def test_it_fits_the_terminal(width, height):
    lines = shown(ARMED, width, height).splitlines()
    assert len(lines) <= height
    assert max(map(len, lines)) <= width


def test_it_names_each_muscle():
    text = shown(ARMED | {"muscles": ["APB", "[FDI]"], "recent_meps_uv": [120.0, 80.0]})
    assert "APB, [FDI]" in text and "120, 80 uV in APB" in text


def test_a_streams_name_is_not_read_as_markup():
    assert "name [/odd]" in shown(WAITING)


def test_a_plot_puts_each_thing_in_its_place():
    plot = TextPlot(5, 3, (0, 9), (0, 11))
    plot.curve([-1, 0, 1, 2, 8, 9], [5, 0, 0, None, 11, 99])
    plot.horizontal_line(6, "yellow")
    plot.vertical_line(4, "red")
    assert plot.text("cyan", ascii_only=True).plain == "  | *\n--|--\n* |  "
    assert plot.text("cyan").plain.split() == ["|", "⠉", "⠂⠂|⠂⠂", "⣀", "|"]


def test_without_a_daemon_it_says_so():
    with pytest.raises(EegtrigdError, match="No daemon answers"):
        monitor()


def wait_for_words(terminal, words):
    seen, deadline_s = b"", time.monotonic() + 60
    while words.encode() not in seen:
        assert time.monotonic() < deadline_s, f"no {words!r} in {seen[-2000:]!r}"
        if select.select([terminal], [], [], 1)[0]:
            seen += os.read(terminal, 65536)


def test_it_follows_the_real_daemon_and_never_shows_a_stale_state(tmp_path):
    name, config = uuid.uuid4().hex, tmp_path / "mu.yaml"
    config.write_text(
        f"stream: {{name: {name}}}\nbox: {{kind: none}}\nmontage: c3-hjorth\nband_hz: [8, 13]\n"
        "target_phase_deg: 0\nrefractory_s: 1\npower_threshold: {amplitude_uv: 500}\n"
    )
    program, processes = [sys.executable, "-m", "eegtrigd"], []
    terminal, program_end = os.openpty()
    try:
        with SimulatorProcess(Simulation(), StreamDelivery(name)):
            command = [*program, "run", config, "--out", tmp_path / "out"]
            processes.append(
                daemon := subprocess.Popen(command, stdout=program_end, stderr=program_end)
            )
            wait_for_words(terminal, "disarmed")
            environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
            # A test run that a shell put in the background would hand on an ignored Ctrl-C.
            command = ["env", "--default-signal=INT", *program, "monitor"]
            view = subprocess.Popen(command, stdin=program_end, stdout=program_end, env=environment)
            processes.append(view)
            wait_for_words(terminal, " DISARMED ")
            Client().arm()
            wait_for_words(terminal, "the power is below its lower limit")
            wait_for_words(terminal, "needs at least 500.0")
            for key in (b"\x1b", b" "):
                Client().arm()
                wait_for_words(terminal, " ARMED ")
                os.write(terminal, key)
                wait_for_words(terminal, " DISARMED ")
            daemon.send_signal(signal.SIGSTOP)
            wait_for_words(terminal, "has not answered")
            daemon.kill()
            wait_for_words(terminal, "No daemon answers")
            view.send_signal(signal.SIGINT)
            wait_for_words(terminal, "\x1b[?1049l")  # the shell's own screen is back
            assert view.wait(10) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
        os.close(terminal)
        os.close(program_end)


def test_the_count_of_trials_never_passes_a_total():
    status = {"trials": 59, "total_trials": 56, "block": "main", "block_trials_left": 12}
    assert trials_text(status) == "59, with 12 left in this block"
    assert trials_text(status | {"block": None}) == "59"
    assert trials_text(status | {"block": None, "trials": 3}) == "3 of 56"
