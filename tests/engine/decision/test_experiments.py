"""Conditions, gates and trains. Each gate is seen both to block and to let through."""

from collections import Counter

import numpy as np
import pytest

from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.rhythm.tracker_setup import uncalibrated_fit
from eegtrigd.errors import ConfigError
from eegtrigd.replay.player import Player
from eegtrigd.simulator.responses import hum_uv
from eegtrigd.simulator.settings import MUSCLE_KINDS
from tests.engine.virtual_rig import (
    BOOT_S,
    LABELS,
    Stream,
    conditions_of,
    config_with,
    count_between,
    errors_deg,
    run,
    start,
)

CONDITIONS = [
    {"name": "peak", "trials": 18, "target_phase_deg": 0},
    {"name": "sweep", "trials": 18, "target_phase_deg": {"step_deg": 40}, "marker_code": 9},
    {"name": "random", "trials": 18, "target_phase_deg": "random"},
]
TRAIN_LIMITS = {"min_interval_s": 0.2, "max_train_pulses": 3, "min_train_interval_ms": 10}


def weak_then_strong(seconds=12):
    """Return a stream whose rhythm has 5 uV in the first half, and 20 uV in the second."""
    stream = Stream(seconds)
    weak = stream.samples(0, seconds / 2)
    stream.data_uv[weak, 0] -= 15 * np.cos(2 * np.pi * 10 * stream.taken_s[weak])
    return stream


def calibrated(config, **fitted):
    fit = uncalibrated_fit(config).model_copy(update=fitted)
    return Player(config, [Layout(LABELS, 500)], [fit])


def test_conditions_run_in_balanced_blocks_and_then_finish():
    config = config_with(conditions=CONDITIONS, refractory_s=[0.3, 0.6], catch_share=1 / 3)
    pulses, player = run(Stream(45), config)
    assert player.state.finished and not player.state.guard.armed
    names = conditions_of(pulses, player)
    assert (np.sort(names.reshape(18, 3)) == ["peak", "random", "sweep"]).all()
    assert abs(errors_deg(pulses)).max() < 1
    swept = pulses[names == "sweep"]
    assert Counter(swept.target_deg) == dict.fromkeys(range(0, 360, 40), 2)
    assert set(swept.marker_code) == {9}
    assert len(set(pulses[names == "random"].target_deg)) > 15
    assert Counter(names[pulses.catch]) == {"peak": 6, "sweep": 6, "random": 6}
    assert player.state.guard.pulses == 36
    waits_s = np.diff(pulses.landed_s)
    assert 0.3 <= waits_s.min() < 0.42 and 0.55 < waits_s.max() <= 0.71


@pytest.mark.parametrize("target", [180, "random", "any"])
@pytest.mark.parametrize("measure", ["amplitude", "band_power"])
@pytest.mark.parametrize(
    ("limits", "fires_on_weak", "reason"),
    [
        ({"amplitude_uv": 12}, False, "power_low"),
        ({"max_amplitude_uv": 12}, True, "power_high"),
        ({"percentile": 60}, False, "power_low"),
        ({"percentile": 10, "max_percentile": 60}, True, "power_high"),
    ],
)
def test_power_windows(target, measure, limits, fires_on_weak, reason):
    window, calibration = limits | {"measure": measure}, {"seconds": 10}
    config = config_with(target_phase_deg=target, power_threshold=window, calibration=calibration)
    player = calibrated(config, percentiles_uv={measure: np.linspace(0, 20, 101).tolist()})
    pulses, _ = run(weak_then_strong(), player=player)
    weak, strong = count_between(pulses, 0, 6), count_between(pulses, 7, 12)
    allowed, blocked = (weak, strong) if fires_on_weak else (strong, weak)
    assert allowed > 10 and blocked == 0
    assert player.withheld()[reason] > 20


def test_a_tracked_percentile_follows_the_signal():
    config = config_with(power_threshold={"max_percentile": 80, "track_s": 6}, refractory_s=0.5)
    pulses, player = run(weak_then_strong(28), config)
    assert count_between(pulses, 0, 5.5) == 0  # not known yet
    assert count_between(pulses, 7, 14) > 5
    assert count_between(pulses, 14.2, 15.2) == 0  # above all that is recent
    assert count_between(pulses, 21, 28) > 5
    assert player.state.upper_uv == pytest.approx(20, rel=0.02)


def test_a_condition_has_its_own_power_window():
    conditions = [
        {"name": "low", "trials": 1, "power_threshold": {"max_amplitude_uv": 10}},
        {"name": "high", "trials": 1},
    ]
    stream = weak_then_strong()
    stream.data_uv[-1500:, 0] -= 15 * np.cos(20 * np.pi * stream.taken_s[-1500:])
    pulses, player = run(
        stream, config_with(conditions=conditions, power_threshold={"amplitude_uv": 15})
    )
    amplitudes_uv = dict(zip(conditions_of(pulses, player), pulses.amplitude_uv, strict=True))
    assert amplitudes_uv["low"] < 10 and amplitudes_uv["high"] > 15


def test_a_window_that_calibration_makes_empty_is_refused():
    window = {"amplitude_uv": 15, "max_percentile": 50}
    config = config_with(power_threshold=window, calibration={"seconds": 10})
    with pytest.raises(ConfigError, match="window is empty"):
        calibrated(config, percentiles_uv={"amplitude": [0, 20]})


def test_a_long_planned_pause_is_no_long_wait():
    pulses, _ = run(Stream(30), config_with(refractory_s=[5, 7]))
    assert len(pulses) > 3 and not pulses.long_wait.any()


def test_a_long_wait_is_flagged():
    stream = Stream(10)
    stream.data_uv[stream.samples(3, 2), 0] = np.nan
    pulses, _ = run(stream, config_with(long_wait_s=2))
    assert pulses.long_wait.sum() == 1
    assert 5 < pulses.landed_s[pulses.long_wait][0] < 6.2


@pytest.mark.parametrize(
    ("gate", "column", "frequency_hz", "reason", "hold_s"),
    [
        ({"eog": {"channels": ["EOG"]}}, 3, 2, "blink", 0.7),
        ({"emg": {"channels": ["APB"]}}, 4, 90, "muscle", 0.1),
    ],
)
def test_blinks_and_muscles_hold_pulses(gate, column, frequency_hz, reason, hold_s):
    stream = Stream(8)
    during = stream.samples(3, 1)
    stream.data_uv[during, column] += 300 * np.sin(
        2 * np.pi * frequency_hz * stream.taken_s[during]
    )
    pulses, player = run(stream, config_with(**gate))
    assert count_between(pulses, 3.15, 3.9 + hold_s) == 0
    assert count_between(pulses, 0, 3) > 4 and count_between(pulses, 4, 4.5 + hold_s) > 0
    assert player.withheld()[reason] > 5


def test_gates_in_a_second_stream_and_its_silence():
    config = config_with(aux_stream={"name": "aux"}, emg={"channels": ["FDI"]})
    player = Player(config, [Layout(LABELS, 500), Layout(["FDI"], 2000)])
    stream, aux_s = Stream(8, drift=0), np.arange(12_000) / 2000
    aux_uv = 200 * np.sin(2 * np.pi * 90 * aux_s) * ((aux_s > 3) & (aux_s < 4))
    aux_uv += np.random.default_rng(0).normal(0, 2, aux_s.size)
    player.start(0.0)
    player.arm()
    player.feed(aux_uv[:, None], aux_s, aux_s, stream=1)
    player.play(stream.data_uv, stream.taken_s)
    pulses = player.pulse_reader().read().rows.view(np.recarray)
    assert count_between(pulses, 0, 3) > 4 and count_between(pulses, 4, 6) > 4
    assert count_between(pulses, 3.1, 4.1) == count_between(pulses, 6.04, 8) == 0
    np.testing.assert_allclose(pulses.aux_position / 2000, pulses.landed_s, atol=1e-6)


def test_an_unknown_gate_channel_is_refused_with_those_found():
    with pytest.raises(ConfigError, match=r"no channel ADM.*APB"):
        Player(config_with(emg={"channels": ["ADM"], "gate": False}), [Layout(LABELS, 500)])


def with_second_rhythm(frequency_hz, **rhythm):
    stream = Stream(40)
    stream.data_uv[:, 3] += 10 * np.cos(2 * np.pi * frequency_hz * stream.taken_s)
    band_hz = [frequency_hz - 2, frequency_hz + 2]
    further = {"montage": {"center": "EOG"}, "band_hz": band_hz, "estimator": "goertzel"} | rhythm
    return stream, {"rhythms": [further]}


def test_a_further_rhythm_must_be_in_its_phase_window():
    stream, keys = with_second_rhythm(41.3, phase_window_deg=[330, 30])
    pulses, player = run(stream, config_with(**keys))
    assert len(pulses) > 30 and player.withheld()["other_rhythm"] > 100
    assert abs((360 * 41.3 * pulses.landed_s + 180) % 360 - 180).max() < 33
    assert abs(errors_deg(pulses)).max() < 1


def test_two_rhythms_in_phase_with_each_other():
    stream, keys = with_second_rhythm(10.2, phase_window_deg=[-30, 30], relative=True)
    pulses, _ = run(stream, config_with(target_phase_deg="random", **keys))
    assert len(pulses) > 10
    assert abs((360 * 0.2 * pulses.landed_s + 180) % 360 - 180).max() < 33


@pytest.mark.parametrize(("lower_uv", "fires"), [(8, True), (12, False)])
def test_a_further_rhythm_must_have_its_power(lower_uv, fires):
    stream, keys = with_second_rhythm(20, power_threshold={"amplitude_uv": lower_uv})
    assert (len(run(stream, config_with(**keys))[0]) > 0) == fires


def test_a_train_starts_on_the_target_and_each_pulse_counts():
    safety = TRAIN_LIMITS | {"max_pulses": 11}
    pulses, player = run(
        Stream(6), config_with(train={"pulses": 3, "interval_ms": 10}, safety=safety)
    )
    assert pulses.train_pulse.tolist() == [0, 1, 2] * 3  # a fourth train would not fit
    assert player.state.finished
    assert abs(errors_deg(pulses[::3])).max() < 1
    np.testing.assert_allclose(np.diff(pulses.landed_s.reshape(3, 3)), 0.01, atol=1e-9)


@pytest.mark.parametrize(
    ("cause", "within_s"),
    [
        ("disarm", 0),
        ("nan", 0.01),
        ("silence", 0.04),
        ("saturated", 0.045),
        ("noisy rail", 0.045),
        ("flat", 0.17),
    ],
)
def test_a_train_ends_early(cause, within_s):
    safety = TRAIN_LIMITS | {"max_train_pulses": 100}
    config = config_with(train={"pulses": 100, "interval_ms": 10}, refractory_s=2, safety=safety)
    whole = run(Stream(4), config)[0].landed_s
    stream, commands, from_s = Stream(4), [(0.0, EngineEvent.ARM)], whole[0] + 0.205
    during = stream.samples(from_s, 4)
    if cause == "disarm":
        commands.append((from_s, EngineEvent.DISARM))
    elif cause == "silence":
        stream.lose(from_s, 4)
    else:
        noise_uv = np.random.default_rng(0).normal(0, 0.01, during.sum())
        stream.data_uv[during, 1] = {
            "nan": np.nan,
            "saturated": 4e5,
            "noisy rail": 4e5 + 1e3 * noise_uv,
            "flat": noise_uv,
        }[cause]
    cut_short = run(stream, config, commands)[0].landed_s
    cut_short = cut_short[cut_short <= whole[-1]]
    assert len(whole) == 100 and from_s - 0.01 < cut_short[-1] <= from_s + within_s


@pytest.mark.parametrize(("gate", "column", "frequency_hz"), [("eog", 3, 2), ("emg", 4, 90)])
def test_a_gates_limit_can_be_changed_while_it_runs(gate, column, frequency_hz):
    stream, keys = Stream(8), {"channels": [LABELS[column]]}
    stream.data_uv[:, column] += 300 * np.sin(2 * np.pi * frequency_hz * stream.taken_s)
    player = Player(config_with(**{gate: keys}), [Layout(LABELS, 500)])
    reader = start(stream, player)
    player.arm()
    player.run_until(BOOT_S + 4)
    assert not len(reader.read().rows)
    player.session.set(f"{gate}.max_amplitude_uv", 500)
    player.run_until(BOOT_S + 8)
    assert len(reader.read().rows) > 5


@pytest.mark.parametrize(("mains_hz", "true_hz"), [(50, 50.05), (None, 49.95), (None, 60.05)])
def test_harmonics_of_the_mains_leave_the_muscle_gate_open_and_a_muscle_still_closes_it(
    mains_hz, true_hz
):
    stream = Stream(12, 2000)
    stream.data_uv[:, 4] += hum_uv(MUSCLE_KINDS["hum"], true_hz, 2000, stream.taken_s)
    tense = stream.samples(8, 4)
    stream.data_uv[tense, 4] += np.random.default_rng(0).normal(0, 30, stream.taken_s[tense].size)
    pulses, _ = run(
        stream, config_with(emg={"channels": [LABELS[4]]}, mains_hz=mains_hz, refractory_s=1)
    )
    assert count_between(pulses, 0, 8) >= 6 and count_between(pulses, 8.1, 12) == 0


@pytest.mark.parametrize("stuck_uv", [0, 3000])
def test_a_tense_muscle_is_not_at_rest_while_its_channel_is_stuck(stuck_uv):
    stream = Stream(9)
    stream.data_uv[:, 4] = np.random.default_rng(0).normal(0, 1, stream.taken_s.size)
    stream.data_uv[stream.samples(0, 6), 4] *= 100
    stream.data_uv[stream.samples(2, 3), 4] = stuck_uv
    pulses, _ = run(stream, config_with(emg={"channels": [LABELS[4]]}))
    assert count_between(pulses, 0, 6) == 0 < count_between(pulses, 6, 9)


def test_the_muscle_gate_of_session_format_2_is_kept_for_its_replays():
    stream, config = Stream(8, 2000), config_with(emg={"channels": [LABELS[4]]})
    stream.data_uv[:, 4] += hum_uv(MUSCLE_KINDS["hum"], 50, 2000, stream.taken_s)
    player = Player(config, [Layout(LABELS, 2000)])
    player.set_up_body_gates(config, is_as_in_format_2=True)
    assert len(run(stream, player=player)[0]) == 0 < len(run(stream, config)[0])
