"""`disarm` always wins, on the real daemon, which is armed and firing at the start of each test."""

import contextlib
import json
import os
import socket
import textwrap
import threading
import time

import pytest

from eegtrigd import client
from eegtrigd.client import Client, EegtrigdError
from eegtrigd.daemon.control.server import ControlServer
from eegtrigd.daemon.daemon_subprocess import ChildDaemon
from eegtrigd.session.disarm_counter import DisarmCounter
from tests.boxes.support import wait_for
from tests.daemon.live_rig import Line, Tone, live_config, shell

QUIET_S = 0.8  # three trials


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("d")
    with (
        Tone() as tone,
        Line(folder / "box") as line,
        ChildDaemon(live_config(tone.name, line), folder) as daemon,
    ):
        daemon.wait_for_state("disarmed")
        yield daemon, line, tone


@pytest.fixture
def firing(rig):
    daemon, line, _ = rig
    daemon.client.arm()
    before = line.pulses()
    wait_for(lambda: line.pulses() > before)
    return daemon, line


def connected(daemon, sent=b""):
    link = socket.socket(socket.AF_UNIX)
    link.connect(str(daemon.socket_path))
    link.settimeout(20)
    link.sendall(sent)
    return link


def reply_on(link):
    with link, link.makefile("rb") as lines:
        return json.loads(lines.readline())


def is_quiet(daemon, line):
    pulses = daemon.client.status()["pulses"]
    time.sleep(QUIET_S)
    return daemon.client.status()["state"] == "disarmed" and line.pulses() == pulses


def test_an_arm_that_began_before_a_disarm_is_void(firing):
    daemon, line = firing
    slow = connected(daemon, b'{"command": "arm"}')
    daemon.client.disarm()
    slow.sendall(b"\n")
    assert "came in the meantime" in reply_on(slow)["error"]
    assert is_quiet(daemon, line)


def test_a_disarm_is_never_refused_as_outdated(firing):
    daemon, line = firing
    reply = daemon.client._request("disarm", disarms=-1, not_after_s=0)
    assert reply["status"]["state"] == "disarmed" and is_quiet(daemon, line)


def test_an_arm_never_overtakes_the_disarm_behind_it(firing):
    daemon, _ = firing
    for _ in range(200):
        arm = connected(daemon, b'{"command": "arm"}\n')
        daemon.client.disarm()
        reply_on(arm)
        assert daemon.client.status()["state"] == "disarmed"


def test_an_arm_whose_client_has_gone_is_not_carried_out(firing):
    daemon, line = firing
    daemon.client.disarm()
    link = connected(daemon, b'{"command": "arm"}')
    time.sleep(0.1)
    link.close()  # which ends the request too
    assert is_quiet(daemon, line)


def test_a_client_that_only_closes_its_sending_half_can_arm(firing):
    daemon, _ = firing
    daemon.client.disarm()
    link = connected(daemon, b'{"command": "arm"}')
    link.shutdown(socket.SHUT_WR)
    assert reply_on(link)["status"]["state"] == "armed"


def test_stalled_clients_do_not_keep_disarm_out(firing):
    """By order, not by time: it is answered before any of those that came first."""
    daemon, line = firing
    slow_set = {"command": "set", "key": "refractory_s", "yaml": "[" + "1," * 19_000 + "1]"}
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connected(daemon)) for _ in range(400)]
        first = [
            *idle[:1],
            stack.enter_context(connected(daemon, json.dumps(slow_set).encode() + b"\n")),
        ]
        time.sleep(0.02)
        assert daemon.client.disarm()["state"] == "disarmed"
        for link in first:
            link.setblocking(False)
            with pytest.raises(BlockingIOError):
                link.recv(1)
        assert is_quiet(daemon, line)


def test_more_idle_clients_than_it_has_room_for_do_no_harm(firing):
    daemon, line = firing
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connected(daemon)) for _ in range(800)]
        assert daemon.client.disarm()["state"] == "disarmed"
        assert "No whole request" in reply_on(idle[0])["error"] and is_quiet(daemon, line)


def test_a_daemon_whose_socket_is_removed_disarms_and_comes_back(firing):
    daemon, line = firing
    daemon.socket_path.unlink()
    daemon.wait_for_state("disarmed", timeout_s=10)
    assert is_quiet(daemon, line)
    assert any("was removed" in warning for warning in daemon.client.status()["warnings"])


def test_disarm_reaches_both_a_users_daemon_and_the_service(rig, firing, tmp_path, monkeypatch):
    service, line, tone = rig
    with ChildDaemon(live_config(tone.name), tmp_path, None, "--arm") as own:
        own.wait_for_state("armed")
        monkeypatch.delenv("EEGTRIGD_SOCKET")
        monkeypatch.setattr(client, "_user_socket", lambda: str(own.socket_path))
        monkeypatch.setattr(client, "_SERVICE_SOCKET", str(service.socket_path))
        Client().disarm()
        assert own.client.status()["state"] == "disarmed" and is_quiet(service, line)


@pytest.mark.parametrize("is_listening", [False, True])
def test_disarm_during_the_start_cancels_arm(rig, tmp_path, is_listening):
    with ChildDaemon(live_config(rig[2].name), tmp_path, None, "--arm") as daemon:
        time.sleep(0.03)
        if is_listening:
            wait_for(daemon.socket_path.is_socket)
        with contextlib.suppress(EegtrigdError):
            daemon.client.disarm()
        daemon.wait_for_state("disarmed", "armed")
        wait_for(lambda: any("--arm" in text for text in daemon.client.status()["warnings"]))
        assert daemon.client.status()["state"] == "disarmed"


def test_a_disarm_from_before_the_start_does_not_cancel_arm(rig, tmp_path):
    daemon = ChildDaemon(live_config(rig[2].name), tmp_path, None, "--arm")
    assert shell("disarm", socket=daemon.socket_path).returncode == 1
    with daemon:
        daemon.wait_for_state("armed", timeout_s=60)


def test_a_first_start_answers_and_says_that_it_compiles(tmp_path, monkeypatch):
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    with ChildDaemon(live_config("absent"), tmp_path) as daemon:
        wait_for(daemon.socket_path.is_socket)
        wait_for(lambda: "Compiling" in daemon.output_path.read_text(), 60)
        status = daemon.client.disarm()
        assert status["state"] == "waiting" and "Compiling" in status["reason"]


def with_startup_code(code, folder, monkeypatch):
    """Have a daemon that is started from now on run this first. `flag` is a file in `folder`."""
    head = f"import pathlib, threading, time\nflag = pathlib.Path({str(folder / 'flag')!r})\n"
    (folder / "sitecustomize.py").write_text(head + textwrap.dedent(code))
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def test_a_thread_that_dies_disarms(rig, tmp_path, monkeypatch):
    code = """
        def fail():
            while not flag.exists():
                time.sleep(0.02)
            raise RuntimeError("a bug")

        threading.Thread(target=fail, daemon=True).start()
    """
    with_startup_code(code, tmp_path, monkeypatch)
    with ChildDaemon(live_config(rig[2].name), tmp_path, None, "--arm") as daemon:
        daemon.wait_for_state("armed")
        (tmp_path / "flag").touch()
        wait_for(lambda: "a bug" in str(daemon.client.status()["warnings"]))
        assert daemon.client.status()["state"] == "disarmed"


def test_disarm_returns_only_once_the_boxs_queue_is_empty(rig, tmp_path, monkeypatch):
    """A pty has no queue, so the box's own part is tested with the boxes."""
    code = """
        from eegtrigd.boxes.interface import Box

        Box.settle = lambda box: time.sleep(0.2) or flag.touch()
    """
    with_startup_code(code, tmp_path, monkeypatch)
    with ChildDaemon(live_config(rig[2].name), tmp_path, None, "--arm") as daemon:
        daemon.wait_for_state("armed")
        assert not (tmp_path / "flag").exists()
        daemon.client.disarm()
        assert (tmp_path / "flag").exists()


@pytest.mark.parametrize("is_received", [True, False])
def test_an_arm_whose_reply_nobody_received_is_undone(tmp_path, is_received):
    disarms, asked, may_answer = DisarmCounter(), threading.Event(), threading.Event()

    def answer(request, connection):
        asked.set()
        may_answer.wait(20)
        return {}

    with ControlServer(tmp_path / "s", disarms, answer), socket.socket(socket.AF_UNIX) as link:
        link.connect(str(tmp_path / "s"))
        link.sendall(b'{"command": "arm"}\n')
        assert asked.wait(20)
        if not is_received:
            link.close()
        may_answer.set()
        if is_received:
            assert reply_on(link)["ok"] and not disarms.count
        else:
            wait_for(lambda: disarms.count)
