import pytest

from eegtrigd.benchmarks.simulated_session import simulate_session
from eegtrigd.config.loading import parse_config
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Simulation
from tests.report.scripted import CONFIG


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Return a function that runs a closed-loop session, and gives its folder and generator."""

    def run(seconds, config=None, **head):
        folder = tmp_path_factory.mktemp("session")
        generator = Generator(Simulation(500, cap_labels(5), **head))
        simulate_session(
            folder,
            parse_config(CONFIG | {"emg": None, "seed": 1} | (config or {})),
            generator,
            seconds,
        )
        return folder, generator

    return run
