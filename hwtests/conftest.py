"""Tests of a whole rig: a lab's own, or else the simulated one. See docs/rig.md."""

import contextlib
import os
import uuid

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from eegtrigd.config.loading import load_config, parse_config
from eegtrigd.rig.latency import measure_latency
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Oscillation, Simulation, Stimulation, StreamDelivery
from hwtests.rig import Rig

SIMULATED_DELAY_MS = 12


def pytest_addoption(parser):
    parser.addoption("--rig", metavar="CONFIG", help="The config of the rig to test.")
    parser.addoption("--simulated-kind", default="lsl", help="Without --rig: the kind of stream.")
    parser.addoption("--ttl-channel", help="The input with the box's wire, if not the clearest.")
    parser.addoption(
        "--stimulator-disconnected",
        action="store_true",
        help="Confirm it: these tests send pulses.",
    )
    parser.addoption(
        "--coil-away-from-people",
        action="store_true",
        help="Confirm it, to run the stimulator's tests alone: they discharge the coil.",
    )


def pytest_configure(config):
    promises = map(config.getoption, ["--stimulator-disconnected", "--coil-away-from-people"])
    if config.getoption("--rig") and sum(promises) != 1:
        raise pytest.UsageError(
            "This sends pulses. Disconnect the stimulator, then add --stimulator-disconnected. "
            "To test the stimulator itself, give --coil-away-from-people instead."
        )


def pytest_collection_modifyitems(config, items):
    """On a real rig, run only the tests that what was confirmed makes safe."""
    if config.getoption("--rig"):
        connected = config.getoption("--coil-away-from-people")
        for item in items:
            if ("stimulator_rig" in item.fixturenames) != connected:
                flag = "--stimulator-disconnected" if connected else "--coil-away-from-people"
                item.add_marker(pytest.mark.skip(reason=f"needs {flag}"))


def pytest_report_header(config):
    return f"rig: {config.getoption('--rig') or 'simulated, which shows nothing about hardware'}"


@pytest.fixture(scope="package")
def rig_config(pytestconfig):
    if path := pytestconfig.getoption("--rig"):
        yield load_config(path)
        return
    tone = Oscillation(frequency_hz=10.5, amplitude_uv=40, burst_s=None)
    simulation = Simulation(2000, cap_labels(5), (tone,), noise_uv=1, artefact=False, ttl=True)
    kind = pytestconfig.getoption("--simulated-kind")
    delivery = StreamDelivery(
        uuid.uuid4().hex, delay_ms=SIMULATED_DELAY_MS, drift_ppm=50, kind=kind
    )
    with SimulatorProcess(simulation, delivery) as simulator:
        yield simulated_config(simulator)


def simulated_config(simulator, **changes):
    return parse_config(
        {
            "stream": simulator.stream,
            "montage": "c3-hjorth",
            "band_hz": [8, 13],
            "target_phase_deg": 0,
            "refractory_s": 1,
            "delay_ms": SIMULATED_DELAY_MS,
            "box": {"kind": "serial", "port": simulator.port, "width_ms": 3},
            "safety": {"min_interval_s": 0.3},
        }
        | changes
    )


def pytest_generate_tests(metafunc):
    if "stimulator_rig" in metafunc.fixturenames and not metafunc.config.getoption("--rig"):
        metafunc.parametrize("stimulator_rig", ["magventure", "magstim"], indirect=True)


@pytest.fixture(scope="module")
def stimulator_rig(request, pytestconfig):
    """A config with a serial stimulator, and the simulator if that is what it describes."""
    if path := pytestconfig.getoption("--rig"):
        config = load_config(path)
        if not (config.stimulator and config.stimulator.port):
            pytest.skip("the config has no stimulator with a serial port")
        yield config, None
        return
    stimulation = Stimulation(request.param, intensity_pct=20)
    simulation = Simulation(250, cap_labels(5), stimulation=stimulation)
    with SimulatorProcess(simulation, StreamDelivery(uuid.uuid4().hex)) as simulator:
        dose = {
            "stimulator": {"kind": request.param, "port": simulator.stimulator_port},
            "intensity_pct_mso": 30,
            "safety": {"min_interval_s": 0.3, "max_intensity_pct_mso": 30},
        }
        yield simulated_config(simulator, **dose), simulator


@pytest.fixture(scope="package")
def latency(rig_config, pytestconfig):
    """It also proves that the wire works, without which a quiet line would mean nothing."""
    return measure_latency(rig_config, 15, pytestconfig.getoption("--ttl-channel"))


@pytest.fixture
def rig(rig_config, latency, tmp_path):
    with contextlib.closing(Rig(rig_config, latency.channel, tmp_path)) as watched:
        yield watched


@pytest.fixture(scope="package")
def phantom_run(rig_config, latency, tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    with contextlib.closing(Rig(rig_config, latency.channel, folder)) as watched:
        return watched.sweep(step_deg=20, delay_ms=max(latency.delay_ms(), 0))
