import contextlib
import math
import os
import time

import numpy as np
import pytest

from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.responses import Excitability
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation, Stimulation
from eegtrigd.simulator.stimulators.wiring import new_device
from eegtrigd.simulator.trigger_path import TriggerPath


def test_triggers_reach_the_person_late_or_not_at_all():
    settings = Stimulation(delay_ms=20, missed_triggers=(2,), faults=((3, "dial"), (4, "stray")))
    person = Generator(Simulation(1000, cap_labels(5), ttl=True))
    pulses, origin_s = [], time.monotonic()
    with contextlib.closing(TriggerPath(person, settings)) as trigger_path:
        port = os.open(trigger_path.port, os.O_WRONLY | os.O_NOCTTY)
        for count in range(1, 5):
            os.write(port, b"\x01\x00")
            while len(pulses) < count:
                time.sleep(0.03)
                pulses += trigger_path.poll(lambda at_s: at_s - origin_s)
        os.close(port)
    assert [(pulse.code, pulse.intensity_pct) for pulse in pulses] == [
        (1, 60), (1, 0), (1, 60), (1, 80), (0, 80),
    ]  # fmt: skip
    assert math.isnan(pulses[1].true_phase_deg)
    data_uv = person.read(round(1000 * (time.monotonic() - origin_s)) + 100)
    line_rises = np.flatnonzero(np.diff(data_uv[:, -1]) > 0)
    assert len(line_rises) == 4
    assert np.flatnonzero(np.abs(data_uv[:, 0]) > 1e5)[0] - 1 == line_rises[0] + 20


def test_half_of_the_meps_reach_50_uv_at_the_persons_threshold():
    muscle = SimulatedMuscle(threshold_pct=40, depth=0)
    person = Generator(Simulation(250, cap_labels(5), muscles=(muscle,)))
    shares = [
        np.mean([person.stimulate(0, pct).meps_uv[0] > 41 for _ in range(300)])  # noise adds 9 µV
        for pct in (30, 40, 50)
    ]
    assert shares == pytest.approx([0.03, 0.5, 0.97], abs=0.07)


def test_the_mean_person_has_the_models_threshold():
    quiet = Excitability(input_sd_pct=0, output_sd_decades=0, noise_scale_uv=0)
    assert quiet.threshold_pct() == pytest.approx(72.5, abs=0.1)


@pytest.mark.parametrize("criterion_uv", [50, 1000])
def test_a_drawn_persons_threshold_halves_their_responses(criterion_uv):
    random = np.random.default_rng(1)
    person = Excitability.draw(random)
    sizes_uv = person.measured_uv(np.full(20_000, person.threshold_pct(criterion_uv)), random)
    assert np.mean(sizes_uv > criterion_uv) == pytest.approx(0.5, abs=0.015)


def talk(device, request, at_s):
    """Send a request, and return the reply that is there 50 ms later. Both are in hexadecimal."""
    device.receive(bytes.fromhex(request), at_s)
    return device.advance(at_s + 0.05).hex(" ").upper()


def test_the_magstim_answers_as_the_open_clients_expect_and_times_out():
    unit = new_device(Stimulation("magstim", intensity_pct=70))
    talk(unit, "51 40 6E", 0)
    assert talk(unit, "51 40 6E", 0.1) == "51 89 25"
    assert talk(unit, "45 42 78", 0.2) == "45 89 31"
    assert talk(unit, "45 42 78", 0.3) == "45 53 67"
    assert talk(unit, "46 40 79", 0.9).startswith("46 8A 32 34 30") and not unit.trigger(1)
    talk(unit, "40 30 35 30 2A", 1.47)
    assert unit.trigger(2) == 65  # on its way down to 50
    assert talk(unit, "45 48 72", 2.1) == "" and "fires" in unit.misuse[0]
    unit.advance(2.6)
    assert not unit.enabled


def test_the_magpro_answers_as_the_open_clients_expect():
    unit = new_device(Stimulation("magventure"))
    assert talk(unit, "FE 02 02 00 91 FF", 0) == "FE 04 03 18 3C 24 C5 FF"
    talk(unit, "FE 02 02 01 CF FF", 1)
    assert talk(unit, "FE 02 01 32 C6 FF", 2) == "FE 04 01 32 00 34 C1 FF"
    talk(unit, "FE 01 03 E2 FF", 3)
    assert "fires" in unit.misuse[0]
