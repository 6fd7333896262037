import numpy as np
import pytest

from eegtrigd.engine.control import Layout
from eegtrigd.replay.player import Player, pulses_for
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Simulation
from tests.engine.virtual_rig import LABELS, Stream, config_with, errors_deg, run

REALISTIC = {"montage": "c3-hjorth", "estimator": "wiener", "delay_ms": 5}


def simulated(seconds, rate_hz=500, seed=0):
    generator = Generator(Simulation(rate_hz=rate_hz, seed=seed))
    return generator.read(seconds * rate_hz), generator.labels


@pytest.mark.parametrize("target_deg", [0, 45, 180, 270, -90])
def test_pulses_land_between_samples_on_the_target(target_deg):
    pulses, _ = run(Stream(5, rate_hz=125, chunk=4), config_with(target_phase_deg=target_deg))
    assert len(pulses) > 10
    assert abs(errors_deg(pulses)).max() < 1


@pytest.mark.parametrize("rate_hz", [500, 2500])
def test_estimates_do_not_depend_on_chunking(rate_hz):
    data_uv, labels = simulated(3, rate_hz)
    stamps_s, results = np.arange(len(data_uv)) / rate_hz, []
    for chunk in (1, 3, 50):
        player = Player(config_with(**REALISTIC), [Layout(labels, rate_hz)])
        player.start(0.0)
        player.play(data_uv, stamps_s, np.repeat(stamps_s[chunk - 1 :: chunk], chunk))
        readings = player.reading_reader().read().rows
        results.append(np.column_stack([readings["phase_deg"], readings["amplitude_uv"]]))
    assert np.isfinite(results[0][-500:]).all()
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_changing_future_samples_moves_no_earlier_pulse():
    config, (data_uv, labels) = config_with(**REALISTIC), simulated(12)
    onsets_s = pulses_for(config, data_uv, labels, 500).landed_s
    assert len(onsets_s) > 20
    for count in (1, 7, 20):
        changed_uv = data_uv.copy()
        changed_uv[int((onsets_s[count - 1] - 0.005) * 500) + 1 :] = np.nan
        assert pulses_for(config, changed_uv, labels, 500).landed_s.tolist() == (
            onsets_s[:count].tolist()
        )


def test_every_target_is_reached_on_a_steady_rhythm_off_the_bands_centre():
    config = config_with(estimator="wiener", band_hz=[8, 13], target_phase_deg={"step_deg": 10})
    pulses, _ = run(Stream(30, rate_hz=2000, chunk=10, drift=0), config)
    assert len(set(pulses.target_deg)) == 36
    assert np.diff(pulses.landed_s).max() < 0.8


@pytest.mark.long
def test_twelve_hours_bring_no_drift():
    rate_hz, block, drift = 125, 7500, 3e-4
    config = config_with(refractory_s=10, safety={"max_pulses": 10_000})
    player, random = Player(config, [Layout(LABELS, rate_hz)]), np.random.default_rng(0)
    boot_s = 3e6  # a month of uptime leaves less precision for the rest
    player.start(boot_s)
    player.arm()
    reader, errors = player.pulse_reader(), []
    noise_uv = random.normal(0, 0.2, (block, len(LABELS)))
    for minute in range(12 * 60):
        taken_s = (minute * block + np.arange(block)) / rate_hz / (1 + drift)
        data_uv = noise_uv + np.outer(20 * np.cos(2 * np.pi * 10 * taken_s), [1, 0, 0, 0, 0])
        arrived_s = boot_s + taken_s[2::3] + random.uniform(0, 0.002, block // 3)
        player.play(data_uv, boot_s + taken_s, np.repeat(arrived_s, 3))
        pulses = reader.read().rows.view(np.recarray)
        pulses.landed_s -= boot_s
        errors += errors_deg(pulses).tolist()
    assert len(errors) > 4200
    assert np.abs(errors).max() < 1
    assert abs(np.mean(errors[:300]) - np.mean(errors[-300:])) < 0.05
