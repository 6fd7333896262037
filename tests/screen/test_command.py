"""The flags of `eegtrigd screen`, and the practice day of `eegtrigd demo --screen`."""

import json
import socket
import subprocess
import sys
import urllib.request

import pytest

from eegtrigd.cli.screen import _key_named, screen
from eegtrigd.errors import ConfigError, EegtrigdError


@pytest.mark.parametrize(
    ("typed", "key"),
    [("pagedown", "PageDown"), ("Page_Up", "PageUp"), ("right", "ArrowRight"), ("b", "b")],
)
def test_a_pedals_key_is_read_as_people_write_it(typed, key):
    assert _key_named(typed) == key


@pytest.mark.parametrize("typed", ["Escape", "space", " ", "PgDwn", ""])
def test_a_key_that_disarms_or_does_not_exist_is_no_pedal(typed):
    with pytest.raises(ConfigError):
        screen(pedal=typed)


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(EegtrigdError, match=f"cannot use port {port}"):
            screen(port)


def test_the_practice_day_moves_its_coil_and_reports_after_ctrl_c(tmp_path):
    # A test run that a shell put in the background would hand on an ignored Ctrl-C.
    command = ["env", "--default-signal=INT", sys.executable, "-m", "eegtrigd", "demo", "--screen"]
    command += ["--no-browser", "--out", str(tmp_path / "out")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            address = demo.stdout.readline().strip()
            for request in (
                {"command": "move_coil", "x_mm": 5, "y_mm": -5},
                {"command": "note", "text": "ready"},  # this waits until there is a session
            ):
                urllib.request.urlopen(f"{address}command", json.dumps(request).encode()).close()
        finally:
            demo.send_signal(2)
        assert "Report: " in demo.communicate(timeout=120)[0] and demo.returncode == 0
