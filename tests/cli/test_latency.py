import contextlib
import io
import os
import select
import signal
import subprocess
import sys
import uuid

import numpy as np
import pytest
import yaml

from eegtrigd.cli.main import main
from eegtrigd.config.loading import dump_config
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Simulation, StreamDelivery
from tests.boxes.board import ENABLE_PIN, PluggedBoard
from tests.boxes.support import Pty, config_with


def latency(tmp_path, box, *options, stream=None, **safety):
    """Run `eegtrigd latency`, and return its exit status."""
    config = config_with(
        box, stream=stream or {"name": "absent"}, safety={"min_interval_s": 0.1} | safety
    )
    (tmp_path / "rig.yaml").write_text(dump_config(config))
    with pytest.raises(SystemExit) as ending:
        main(["latency", str(tmp_path / "rig.yaml"), *options])
    return ending.value.code


def simulator(rate_hz=1000, ttl=True, **delivery):
    simulation = Simulation(rate_hz, cap_labels(5), ttl=ttl, artefact=False)
    return SimulatorProcess(simulation, StreamDelivery(uuid.uuid4().hex, **delivery))


@pytest.mark.parametrize(
    ("rate_hz", "delivery"),
    [
        (1000, {"delay_ms": 23.4, "drift_ppm": 300}),
        (250, {"delay_ms": 52, "chunk_ms": 20, "jitter_ms": 4, "stamp_on_arrival": True}),
        (1000, {"delay_ms": 4.3, "chunk_ms": 1, "drift_ppm": -200, "kind": "neurone"}),
    ],
)
def test_a_hidden_delay_is_found_to_within_one_sample(
    tmp_path, capsys, monkeypatch, rate_hz, delivery
):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    with simulator(rate_hz, **delivery) as rig:
        box = {"kind": "serial", "port": rig.port}
        assert latency(tmp_path, box, "--pulses", "9", stream=rig.stream, min_interval_s=0.5) == 0
        times_s = [pulse.monotonic_s for pulse in rig.pulses()]
    output = capsys.readouterr().out
    assert "TTL showed" in output
    advice = yaml.safe_load(output.splitlines()[-1])
    assert advice == pytest.approx({"delay_ms": delivery["delay_ms"]}, abs=1000 / rate_hz)
    assert len(times_s) == 9
    assert np.diff(times_s).min() > 0.48


def test_without_the_wire_it_stops_early_and_says_so(tmp_path, capsys):
    with simulator(ttl=False) as rig:
        assert (
            latency(tmp_path, {"kind": "serial", "port": rig.port}, "--yes", stream=rig.stream) == 1
        )
        assert len(rig.pulses()) == 5
    assert "Check the wire" in capsys.readouterr().err


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_in_mid_pulse_leaves_the_line_low(tmp_path, number):
    with contextlib.closing(Pty()) as pty, simulator() as rig:
        box = {"kind": "serial", "port": pty.path, "width_ms": 100}
        config = config_with(box, stream={"name": rig.name}, safety={"min_interval_s": 0.2})
        (tmp_path / "rig.yaml").write_text(dump_config(config))
        command = [sys.executable, "-m", "eegtrigd", "latency", tmp_path / "rig.yaml", "--yes"]
        with subprocess.Popen(
            command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
        ) as process:
            received = b""
            while b"\x01" not in received and select.select([pty.far_end], [], [], 120)[0]:
                received += os.read(pty.far_end, 10)
            process.send_signal(number)
        assert (received + pty.received(), process.returncode) == (b"\0\x01\0", 128 + number)


def test_no_pulse_goes_out_on_old_samples(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("eegtrigd.rig.timed_stream.fresh_until_s", lambda *_: 0.0)
    with simulator(kind="turbolink", chunk_ms=1) as rig:
        box = {"kind": "serial", "port": rig.port}
        assert latency(tmp_path, box, "--yes", stream=rig.stream) == 1
        assert rig.pulses() == []
    assert "too old" in capsys.readouterr().err


def test_a_box_that_refuses_gives_its_reason(tmp_path, capsys):
    with contextlib.closing(Pty()) as pty, contextlib.closing(PluggedBoard(pty)) as plugged:
        with plugged.lock:
            plugged.board.drive(ENABLE_PIN, 1)
        with simulator() as rig:
            box = {"kind": "arduino", "port": pty.path}
            assert latency(tmp_path, box, "--yes", stream=rig.stream) == 1
    assert "enable switch open" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("answer", "options", "status", "cause"),
    [
        ("n\n", [], 1, "No pulse was sent"),
        ("\n", [], 1, "No pulse was sent"),
        ("", [], 1, "No pulse was sent"),
        ("y\n", ["--pulses", "1001"], 2, "safety.max_pulses"),
    ],
)
def test_nothing_is_sent_without_consent_or_over_budget(
    tmp_path, capsys, monkeypatch, answer, options, status, cause
):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    with contextlib.closing(Pty()) as pty:
        box = {
            "kind": "serial",
            "port": pty.path,
            "preset": "bbtk",
        }  # this preset writes on opening
        assert latency(tmp_path, box, *options) == status
        assert pty.received() == b""
    assert cause in capsys.readouterr().err


def test_a_dry_run_cannot_be_measured(tmp_path, capsys):
    assert latency(tmp_path, {"kind": "none"}, "--yes") == 2
    assert "real box" in capsys.readouterr().err
