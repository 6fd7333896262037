"""Malformed, huge and stalled requests harm nothing."""

import contextlib
import json
import random
import socket

import pytest

from eegtrigd.client import Client, ConfigError
from eegtrigd.daemon.control.server import MAX_REQUEST_BYTES
from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from tests.daemon.live_rig import Tone, live_config

VALUES = [None, True, -1, 0, 1e400, 10**400, "", ".", "a.b", "\0\ud800", [], [[1]], {}, {"1": {}}]
KEYS = ["delay_ms", "safety", "safety.max_pulses", "conditions.1.x", "band_hz.1.x", "montage.x.y"]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Tone() as tone, ChildDaemon(live_config(tone.name), tmp_path_factory.mktemp("d")) as child:
        child.wait_for_state("disarmed")
        yield child
        assert child.client.status()["state"] == "disarmed"
        assert "Traceback" not in child.output_path.read_text()


def connected(daemon):
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(daemon.socket_path))
    connection.settimeout(20)
    return connection


def ask(daemon, request):
    with connected(daemon) as connection, connection.makefile("rb") as replies:
        with contextlib.suppress(BrokenPipeError):  # it need not read all of a huge request
            connection.sendall(request)
        return json.loads(replies.readline())


@pytest.mark.parametrize(
    ("request_bytes", "words"),
    [
        (b"arm\n", "one line of JSON"),
        (b'"arm"\n', "one line of JSON"),
        (b"[" * 60_000 + b"\n", "one line of JSON"),
        (b'{"command": "fire"}\n', "The commands are"),
        (b'{"command": "arm"' + b" " * 100 * MAX_REQUEST_BYTES + b"}\n", "at most"),
        (b'{"command": "arm"', "No whole request"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_is_refused_with_the_reason(daemon, request_bytes, words):
    reply = ask(daemon, request_bytes)
    assert not reply["ok"] and reply["bad_request"] and words in reply["error"]


def test_fuzzed_requests(daemon):
    chance = random.Random(0)
    for _ in range(600):
        request = {
            "command": chance.choice(
                [
                    "set",
                    "set",
                    "wait_for_pulse",
                    "signal",
                    "cue",
                    "note",
                    "confirm",
                    "redo",
                    *VALUES[:3],
                ]
            ),
            "key": chance.choice(KEYS + VALUES),
            chance.choice(["value", "yaml"]): chance.choice(VALUES),
            chance.choice(
                ["condition", "within_s", "text", "intensity_pct_mso", "block"]
            ): chance.choice(VALUES),
            "after": chance.choice(VALUES),
            "timeout_s": chance.choice(VALUES),
        }
        line = bytearray(json.dumps(request).encode())
        if chance.random() < 0.2:
            line[chance.randrange(len(line))] = chance.randrange(256)
        if b'"timeout_s"' in line:  # or it would rightly wait for a minute
            reply = ask(daemon, bytes(line) + b"\n")
            assert reply["ok"] or "Internal error" not in reply["error"], (line, reply)


def test_the_client_finds_the_socket_and_raises_on_a_refusal(daemon, monkeypatch):
    monkeypatch.setenv("EEGTRIGD_SOCKET", str(daemon.socket_path))
    assert Client().set("target_phase_deg", 90)["target_phase_deg"] == 90
    with pytest.raises(ConfigError, match="cannot change"):
        Client().set("band_hz", [9, 11])
