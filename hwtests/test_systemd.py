"""The installed service under a real systemd, with the simulator and no trigger box.

sudo eegtrigd install
sudo pytest hwtests/test_systemd.py
"""

import os
import shutil
import subprocess
import time
import uuid
from pathlib import Path

import pytest

from eegtrigd.client import Client
from eegtrigd.record.session_folder import open_folder
from eegtrigd.rig.installation import CONFIG_FOLDER, RESUME_UNIT, SESSIONS_FOLDER, UNIT
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Simulation, StreamDelivery
from eegtrigd.sources.liblsl import use_loopback

pytestmark = [
    pytest.mark.skipif(not Path("/run/systemd/system").is_dir(), reason="systemd is not running"),
    pytest.mark.skipif(os.geteuid() != 0, reason="starting a service needs root"),
    pytest.mark.skipif(
        not Path("/etc/systemd/system", UNIT).exists(), reason="run `sudo eegtrigd install` first"
    ),
]


def systemctl(*arguments):
    return subprocess.run(["systemctl", *arguments], capture_output=True, text=True, check=False)


def wait_until(condition, timeout_s=30):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.1)


class Instance:
    """An instance of the unit. It has a socket of its own, so it cannot reach a real session."""

    def __init__(self, stream, socket):
        self.name = f"hwtest-{uuid.uuid4().hex[:8]}"
        self.unit = f"eegtrigd@{self.name}.service"
        self.client = Client(socket)
        self.config = CONFIG_FOLDER / f"{self.name}.yaml"
        self.config.write_text(
            f"stream: {{name: {stream}}}\nbox: {{kind: none}}\nmontage: c3-hjorth\n"
            "band_hz: [8, 13]\ntarget_phase_deg: 180\nrefractory_s: 1\n"
        )
        self.overrides = Path(f"/run/systemd/system/{self.unit}.d")
        self.overrides.mkdir()
        lsl_settings = Path(shutil.copy(use_loopback(), self.overrides / "lsl.cfg"))
        # If the service could not read its LSL settings, it would multicast.
        for path in (self.config, self.overrides, lsl_settings):
            path.chmod(0o755 if path.is_dir() else 0o644)
        (self.overrides / "hwtest.conf").write_text(
            f"[Service]\nEnvironment=LSLAPICFG={lsl_settings} EEGTRIGD_SOCKET={socket}\n"
        )
        systemctl("daemon-reload")

    def show(self, name):
        return systemctl("show", "--value", "--property", name, self.unit).stdout.strip()

    def remove(self):
        systemctl("stop", self.unit)
        systemctl("reset-failed", self.unit)
        self.config.unlink()
        for folder in (self.overrides, *SESSIONS_FOLDER.glob(f"{self.name}-*")):
            shutil.rmtree(folder)
        systemctl("daemon-reload")


@pytest.fixture
def instances():
    """Return two instances that share a socket, of which the first is running."""
    if systemctl("list-units", "--state=active", "--no-legend", "eegtrigd*@*").stdout.strip():
        pytest.skip("a session is running, and this would disturb its timing")
    socket = Path(f"/run/eegtrigd/hwtest-{os.getpid()}.sock")
    with SimulatorProcess(Simulation(), StreamDelivery(uuid.uuid4().hex)) as rig:
        pair = [Instance(rig.name, socket), Instance(rig.name, socket)]
        try:
            started = systemctl("start", pair[0].unit)
            assert started.returncode == 0, started.stderr
            wait_until(lambda: pair[0].client.status()["state"] == "disarmed")
            yield pair
        finally:
            for instance in pair:
                instance.remove()
            Path(f"{socket}.lock").unlink(missing_ok=True)


def test_a_session_from_start_to_stop(instances):
    service, _ = instances
    process = Path("/proc", service.show("MainPID"))
    assert process.owner() == "eegtrigd"
    policies = [os.sched_getscheduler(int(task.name)) for task in (process / "task").iterdir()]
    assert os.SCHED_FIFO in policies
    assert service.client.status()["warnings"] == []

    service.client.arm()
    assert service.client.wait_for_pulse(timeout_s=20)
    wait_until(lambda: service.show("StatusText").startswith("armed"))
    time.sleep(12)  # longer than the watchdog waits
    folder = Path(service.client.status()["folder"])

    assert systemctl("stop", service.unit).returncode == 0
    assert service.show("Result") == "success"
    assert folder.parent == SESSIONS_FOLDER
    assert (folder / "pulses.tsv").group() == "eegtrigd"
    assert len((folder / "pulses.tsv").read_text().splitlines()) > 2


def test_the_resume_unit_goes_on_from_a_stopped_session(instances):
    service, _ = instances
    service.client.arm()
    assert service.client.wait_for_pulse(timeout_s=20)
    folder = Path(service.client.status()["folder"])
    systemctl("stop", service.unit)
    unit = RESUME_UNIT.replace("@", f"@{folder.name}")
    overrides = shutil.copytree(service.overrides, service.overrides.with_name(f"{unit}.d"))
    try:
        systemctl("daemon-reload")
        assert systemctl("start", unit).returncode == 0
        wait_until(lambda: service.client.status()["state"] == "disarmed")
        resumed = open_folder(Path(service.client.status()["folder"]))
        assert Path(resumed.metadata.resumed_from) == folder
    finally:
        systemctl("stop", unit)
        systemctl("reset-failed", unit)
        shutil.rmtree(overrides)


def test_reload_fails_if_the_daemon_refuses(instances):
    service, _ = instances
    text = service.config.read_text()
    service.config.write_text(text.replace("deg: 180", "deg: 0"))
    assert systemctl("reload", service.unit).returncode == 0
    service.config.write_text(text + "safety: {max_pulses: 2000}\n")
    assert systemctl("reload", service.unit).returncode != 0
    assert service.client.status()["max_pulses"] == 1000


def test_a_second_instance_is_refused_and_leaves_the_socket(instances):
    first, second = instances
    assert systemctl("start", second.unit).returncode != 0
    assert first.name in first.client.status()["folder"]


def test_a_frozen_daemon_is_ended_and_not_restarted(instances):
    service, _ = instances
    systemctl("kill", "--signal=SIGSTOP", service.unit)
    wait_until(lambda: service.show("ActiveState") == "failed")
    assert service.show("Result") == "watchdog"
    assert service.show("NRestarts") == "0"
