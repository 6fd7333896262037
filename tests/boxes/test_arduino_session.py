"""The real daemon against the simulated firmware."""

import signal
import subprocess
import sys
import time
import uuid

from eegtrigd.client import Client
from eegtrigd.config.loading import dump_config
from eegtrigd.errors import EegtrigdError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Oscillation, Simulation, StreamDelivery
from tests.boxes.board import ENABLE_PIN
from tests.boxes.support import config_with, wait_for


def is_ready(client):
    try:
        return client.status()["state"] == "disarmed"
    except EegtrigdError:
        return False


def await_row(client, **wanted):
    """Return once a new row of the pulse table has these values."""
    row = client.wait_for_pulse(20)
    for _ in range(20):
        assert row, client.status()
        if wanted.items() <= row.items():
            return
        row = client.wait_for_pulse(20, after=row["row"])
    raise AssertionError(f"no row has {wanted}; the last was {row}")


def test_a_session_with_trains_a_stall_and_the_enable_switch(plugged, tmp_path):
    simulation = Simulation(electrodes=cap_labels(5), rhythms=(Oscillation(burst_s=None),))
    with SimulatorProcess(simulation, StreamDelivery(uuid.uuid4().hex)) as amplifier:
        config = config_with(
            {"kind": "arduino", "port": plugged.path, "confirm_delivery": True},
            stream={"name": amplifier.name},
            estimator="goertzel",
            refractory_s=0.4,
            train={"pulses": 2, "interval_ms": 40},
            safety={"min_interval_s": 0.2, "max_train_pulses": 2, "min_train_interval_ms": 10},
        )
        (tmp_path / "config.yaml").write_text(dump_config(config))
        command = [sys.executable, "-m", "eegtrigd", "run", "config.yaml", "--out", "out"]
        client = Client()
        with subprocess.Popen(command, cwd=tmp_path) as daemon:
            try:
                wait_for(lambda: daemon.poll() is not None or is_ready(client), 120)
                assert plugged.board.pulse_times_s() == []
                client.arm()
                await_row(client, train_pulse=2, confirmation="delivered")
                daemon.send_signal(signal.SIGSTOP)
                time.sleep(0.6)  # the firmware's lease runs out
                daemon.send_signal(signal.SIGCONT)
                await_row(client, train_pulse=2, confirmation="delivered")
                with plugged.lock:
                    plugged.board.drive(ENABLE_PIN, 1)
                await_row(client, confirmation="refused: enable switch open")
            finally:
                daemon.terminate()
    assert daemon.returncode == 0
    outcomes = [row.confirmation for row in open_folder(tmp_path / "out").pulses()]
    assert "refused: no heartbeat" not in outcomes
    fired = [outcome for outcome in outcomes if outcome in ("delivered", "acknowledged")]
    # On a busy machine a reply can come after its row is written.
    assert len(fired) <= len(plugged.board.widths_s()) <= len(fired) + outcomes.count("no reply")
