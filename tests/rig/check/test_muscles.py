"""What `check --live` says of an EMG channel."""

from dataclasses import replace

import pytest

from eegtrigd.rig.check.stream_quality import check_muscle
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import SimulatedMuscle, Simulation
from tests.session.lab import HUNT, day

LARGE = HUNT | {"name": "large", "threshold": HUNT["threshold"] | {"criterion_uv": 1000}}


def findings(*blocks, true_hz=50, mains_hz=None, **muscle):
    simulation = Simulation(
        2000, cap_labels(5), mains_hz=true_hz, muscles=(replace(SimulatedMuscle(), **muscle),)
    )
    emg_uv = Generator(simulation).read(10_000)[:, -1]
    return list(
        check_muscle(day(*blocks, intensity_pct_mso=50, mains_hz=mains_hz), "APB", emg_uv, 2000)
    )


def test_a_quiet_muscle_passes():
    noise, hum = findings()
    assert noise.level == hum.level == "ok" and noise.text.endswith("of 50 uV allows 30")


@pytest.mark.parametrize(
    ("blocks", "level"), [([], "warn"), ([LARGE, HUNT], "warn"), ([LARGE], "ok")]
)
def test_its_noise_is_judged_against_the_smallest_criterion(blocks, level):
    noise, hum = findings(*blocks, contraction_uv=10)
    assert (noise.level, hum.level) == (level, "ok")


def test_a_muscle_that_would_keep_the_gate_shut_is_a_warning_whatever_the_criterion():
    assert "above emg.max_amplitude_uv" in findings(LARGE, contraction_uv=40)[1].text


@pytest.mark.parametrize("true_hz", [50, 60])
def test_hum_is_measured_apart_from_the_noise(true_hz):
    noise, hum = findings(true_hz=true_hz, hum_uv=60)
    true_uv = sum((120 / order) ** 2 / 2 for order in range(2, 9)) ** 0.5
    assert float(hum.text.split()[2]) == pytest.approx(true_uv, rel=0.05)
    assert noise.level == "ok" and "power cables" in hum.remedy and f"at {true_hz} Hz" in hum.text


def test_hum_that_mains_hz_leaves_in_is_named():
    assert findings(mains_hz=60, hum_uv=20)[-1].remedy == "mains_hz is 60: set it to 50."
