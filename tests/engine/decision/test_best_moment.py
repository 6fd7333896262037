"""The choice of the best moment, tested through the real loop."""

import functools

import numpy as np
import pytest

from eegtrigd.engine.control import Layout
from eegtrigd.phase.circular import summarise
from eegtrigd.replay.player import Player
from eegtrigd.simulator.settings import Oscillation
from tests.calibration.support import LABELS, RATE_HZ, config_with, eeg, fire, usual_model

WINDOW = {"refractory_s": 2, "best_moment_within_s": 5}


@functools.cache
def long_uv():
    return eeg(600, seed=1)


@functools.cache
def usual_run():
    return fire(config_with(**WINDOW), usual_model(), long_uv())


def started(data_uv, **keys):
    player = Player(config_with(**WINDOW | keys), [Layout(LABELS, RATE_HZ)], usual_model().fits)
    player.start(0.0)
    times_s = np.arange(len(data_uv)) / RATE_HZ
    player.feed(data_uv, times_s, times_s)
    return player, player.pulse_reader()


def test_it_cuts_the_error_and_keeps_the_pace():
    pulses, errors = usual_run()
    _, first_errors = fire(config_with(refractory_s=2), usual_model(), long_uv())
    assert summarise(errors).sd_deg < 0.55 * summarise(first_errors).sd_deg
    assert pulses.wait_s[1:].min() >= 2
    assert np.mean(pulses.wait_s[1:] > 5) <= 0.01


@pytest.mark.parametrize("target", [90, "random", "any"])
def test_every_kind_of_target_is_treated_alike(target):
    pulses, _ = fire(config_with(**WINDOW, target_phase_deg=target), usual_model(), long_uv())
    usual = usual_run()[0]
    assert pulses.amplitude_uv.mean() == pytest.approx(usual.amplitude_uv.mean(), rel=0.05)
    assert np.nanmean(pulses.wait_s) == pytest.approx(np.nanmean(usual.wait_s), abs=0.2)


def test_without_a_target_it_does_not_lock_on_to_a_steady_rhythm():
    tone_uv = eeg(200, Oscillation(usual_model().fits[0].peak_hz, burst_s=None))
    pulses, _ = fire(config_with(**WINDOW, target_phase_deg="any"), usual_model(), tone_uv)
    assert abs(np.exp(1j * np.radians(pulses.estimated_deg)).mean()) < 0.2


def test_it_overrides_no_gate_and_fires_at_the_first_chance_once_the_window_has_passed():
    gate = {"max_expected_error_deg": 9}
    pulses, _ = fire(config_with(**WINDOW, **gate), usual_model(), long_uv())
    assert pulses.expected_error_deg.max() <= 9
    assert np.sum(pulses.wait_s > 5) > 5

    data_uv = long_uv()[: 60 * RATE_HZ].copy()
    data_uv[40 * RATE_HZ : 50 * RATE_HZ] = np.nan
    with_it, without = (
        fire(config_with(**keys), usual_model(), data_uv)[0].landed_s for keys in (WINDOW, {})
    )
    assert with_it[with_it > 50][0] == without[without > 50][0]


def test_a_condition_of_low_power_keeps_the_pace_too():
    conditions = [
        {"name": "low", "trials": 70, "power_threshold": {"max_percentile": 40}},
        {"name": "high", "trials": 70, "power_threshold": {"percentile": 40}},
    ]
    pulses, _ = fire(config_with(**WINDOW, conditions=conditions), usual_model(), long_uv())
    low = pulses[1:][pulses.marker_code[1:] == 1]
    assert low.amplitude_uv.max() <= usual_model().fits[0].percentiles_uv["amplitude"][40]
    assert low.wait_s.mean() < 3.6


def test_it_follows_a_rhythm_that_fades():
    data_uv = long_uv()[: 400 * RATE_HZ].copy()
    data_uv[100 * RATE_HZ :] = eeg(400, Oscillation(11.5, amplitude_uv=3), seed=1)[100 * RATE_HZ :]
    pulses, _ = fire(config_with(**WINDOW), usual_model(), data_uv)
    assert pulses.wait_s[pulses.landed_s > 160].mean() < 3.6


def test_the_first_trial_after_each_arm_has_a_whole_window_and_a_learned_past():
    player, reader = started(long_uv())
    waits_s, bars_deg = [], []
    for armed_s in range(40, 590, 10):
        player.run_until(armed_s)
        player.arm()
        player.run_until(armed_s + 3.3)
        player.session.disarms.disarm()
        first = reader.read().rows[0]
        waits_s.append(first.landed_s - armed_s)
        bars_deg.append(first.expected_error_deg)
    usual = usual_run()[0]
    assert np.mean(waits_s) == pytest.approx(np.nanmean(usual.wait_s) - 2, abs=0.35)
    assert np.mean(bars_deg) == pytest.approx(usual.expected_error_deg.mean(), rel=0.15)
    assert player.withheld()["best_moment"] > 100


def test_a_long_fault_does_not_wipe_what_it_has_learned():
    data_uv = long_uv()[: 160 * RATE_HZ].copy()
    data_uv[60 * RATE_HZ : 155 * RATE_HZ] = np.nan
    player, _ = started(data_uv)
    player.run_until(59)
    before_deg = player.state.shadows[0].best_moment.limits_deg[29]
    player.run_until(159)
    assert player.state.shadows[0].best_moment.limits_deg[29] == pytest.approx(before_deg, rel=0.15)


@pytest.mark.parametrize(
    ("within_s", "percentile", "gain"), [(0.4, 0, 1.1), (2.0, 0, 0.65), (2.0, 50, 1.02)]
)
def test_a_cue_chooses_within_its_own_window_and_does_not_lapse_for_it(within_s, percentile, gain):
    bars_deg, fired = {}, {}
    for choosing_s in (None, 5):
        player, reader = started(
            long_uv(),
            on_cue=True,
            power_threshold={"percentile": percentile},
            best_moment_within_s=choosing_s,
        )
        player.arm()
        for cue_s in np.arange(3, 590, 4.5):
            player.run_until(cue_s)
            player.session.cue(None, within_s, player.session.disarms.count, cue_s)
        pulses = reader.read().rows
        bars_deg[choosing_s], fired[choosing_s] = pulses.expected_error_deg.mean(), len(pulses)
    assert fired[5] >= fired[None]
    assert bars_deg[5] < gain * bars_deg[None]
