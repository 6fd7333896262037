"""`check`, and `check --live` against the simulator over real LSL."""

import os
import termios
import uuid

import pytest
import yaml

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.calibration.model import save_model
from eegtrigd.cli.check import check
from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation, StreamDelivery

BASE = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": -180, "refractory_s": 2}
SIMULATION = Simulation(500, cap_labels(5), muscles=(SimulatedMuscle("APB"),))


@pytest.fixture
def run_check(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")

    def run_check(live=False, **keys):
        (path := tmp_path / "mu.yaml").write_text(yaml.safe_dump(BASE | keys))
        check(path, live, seconds=5)
        return capsys.readouterr().out

    return run_check


@pytest.fixture(scope="module")
def rig():
    with SimulatorProcess(
        SIMULATION, StreamDelivery(uuid.uuid4().hex, aux_stream=True)
    ) as simulator:
        yield simulator


def test_it_says_what_the_config_will_do(run_check):
    output = run_check(box={"kind": "serial", "port": "/dev/not-plugged-in"})
    assert "8 to 13 Hz in C3 against the mean of FC1" in output
    assert "180 degrees (trough)" in output
    assert "set delay_ms" in output
    assert output.endswith("is valid, with 2 warnings.\n")


def test_the_montage_must_be_among_the_configs_own_labels(run_check):
    with pytest.raises(ConfigError, match="no channel FC1"):
        run_check(stream={"labels": ["C3", "C4"]})


def test_the_model_must_exist_and_fit(run_check, tmp_path):
    keys = {"calibration": {"model": "model.json"}, "estimator": "goertzel"}
    with pytest.raises(ConfigError, match="Cannot read the model"):
        run_check(**keys)
    person = Generator(SIMULATION)
    model = calibrate(parse_config(BASE | keys), person.read(15_000), person.labels, 500)
    save_model(model, tmp_path / "model.json")
    assert "for a stream at 500 Hz" in run_check(**keys)
    with pytest.raises(ConfigError, match="fitted for the band 8-13 Hz"):
        run_check(**keys, band_hz=[9, 14])


def test_live_inspects_both_streams_and_leaves_the_box_alone(run_check, rig, capsys):
    far_end, port = os.openpty()
    settings = termios.tcgetattr(port)  # opening it as a box would change them
    try:
        output = run_check(
            live=True,
            stream={"name": rig.name},
            aux_stream={"name": f"{rig.name}-aux"},
            emg={"channels": ["APB"]},
            box={"kind": "serial", "port": os.ttyname(port)},
        )
    except EegtrigdError as error:  # a busy test machine may well be unfit for a session
        assert all("timing cannot be followed" in line for line in str(error).splitlines())
        output = capsys.readouterr().out
    assert termios.tcgetattr(port) == settings
    os.close(far_end)
    os.close(port)
    for words in ("C3, FC1, FC5, CP1, CP5", "aux chunks", "ok   port", "ok   SNR", "enough for"):
        assert words in output


def test_live_catches_volts_that_are_read_as_microvolts(run_check, rig):
    # The simulator's numbers are microvolts, so this scale makes them volts.
    with pytest.raises(ConfigError, match=r"Set stream\.unit to V"):
        run_check(live=True, stream={"name": rig.name, "scale": 1e-6})


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"montage": "c4-hjorth"}, "no channel C4. Use one of those found: C3, FC1"),
        ({"emg": {"channels": ["FDI"]}}, "no channel FDI"),
    ],
)
def test_live_refuses_what_run_would(run_check, rig, keys, reason):
    with pytest.raises(ConfigError, match=reason):
        run_check(live=True, stream={"name": rig.name}, **keys)


def test_live_lists_the_streams_when_the_configs_is_absent(run_check, rig, capsys):
    with pytest.raises(EegtrigdError, match="no stream with name absent") as caught:
        run_check(live=True, stream={"name": "absent"})
    assert caught.value.exit_status == 1
    assert rig.name in capsys.readouterr().out


def test_a_model_that_is_not_made_yet_does_not_end_the_check(run_check, rig, capsys):
    with pytest.raises(ConfigError, match="Cannot read the model"):
        run_check(live=True, stream={"name": rig.name}, calibration={"model": "later.json"})
    assert "ok   SNR" in capsys.readouterr().out
