import math

import numpy as np
import pytest

from eegtrigd.config.protection import Safety
from eegtrigd.engine.commands import EngineEvent
from eegtrigd.engine.control import Layout
from eegtrigd.engine.decision.firing import may_fire
from eegtrigd.engine.decision.guard import Guard, count_pulse, objection, set_up_limits
from eegtrigd.engine.decision.settings import build_settings
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.loop import fire
from eegtrigd.replay.player import Player
from tests.engine.virtual_rig import LABELS, Stream, config_with, run, start


def guard_after(*pulses, armed=True, fresh_s=9.0, confirmed_s=9.0, **safety):
    guard = Guard.new(armed=armed, fresh_until_s=fresh_s, intensity_confirmed_until_s=confirmed_s)
    set_up_limits(guard.limits, Safety(**safety))
    for written_s, continues_train in pulses:
        count_pulse(guard, written_s, continues_train)
    return guard


TRAINS = {"max_train_pulses": 2, "min_train_interval_ms": 10}


@pytest.mark.parametrize(
    ("guard", "now_s", "due_s", "continues_train", "expected"),
    [
        (guard_after(), 5.0, 5.0, False, Hold.NONE),
        (guard_after(armed=False), 5.0, 5.0, False, Hold.DISARMED),
        (guard_after(fresh_s=4.999), 5.0, 5.0, False, Hold.STALE),
        (guard_after((4.98, False), fresh_s=4.999, **TRAINS), 5.0, 5.0, True, Hold.STALE),
        (guard_after(confirmed_s=4.999), 5.0, 5.0, False, Hold.STIMULATOR),
        (guard_after(confirmed_s=math.nan), 5.0, 5.0, False, Hold.STIMULATOR),
        (guard_after(), 5.0009, 5.0, False, Hold.NONE),
        (guard_after(), 5.0011, 5.0, False, Hold.DEADLINE),
        (guard_after(), 4.9999, 5.0, False, Hold.DEADLINE),
        (guard_after(), 5.0, math.nan, False, Hold.DEADLINE),
        (guard_after((4.0, False)), 5.0, 5.0, False, Hold.NONE),
        (guard_after((4.001, False)), 5.0, 5.0, False, Hold.MIN_INTERVAL),
        (guard_after((math.nan, False)), 5.0, 5.0, False, Hold.MIN_INTERVAL),
        (guard_after((1.0, False), max_pulses=1), 5.0, 5.0, False, Hold.BUDGET),
        (guard_after((4.98, False)), 5.0, 5.0, True, Hold.MIN_INTERVAL),
        (guard_after((4.98, False), **TRAINS), 5.0, 5.0, True, Hold.NONE),
        (guard_after((4.98, False), **TRAINS), 5.0, 5.0, False, Hold.MIN_INTERVAL),
        (guard_after((4.995, False), **TRAINS), 5.0, 5.0, True, Hold.MIN_INTERVAL),
        (guard_after((4.9, False), (4.95, True), **TRAINS), 5.0, 5.0, True, Hold.MIN_INTERVAL),
        (guard_after((4.9, False), max_pulses=1, **TRAINS), 5.0, 5.0, True, Hold.BUDGET),
    ],
)
def test_objections(guard, now_s, due_s, continues_train, expected):
    assert objection(guard, now_s, due_s, continues_train) == expected


def test_a_late_pulse_is_dropped_and_counted():
    player = Player(config_with(), [Layout(LABELS, 500)])
    player.state.guard.armed, player.state.next.due_s = True, 7.0
    assert not may_fire(player.state, 7.002)
    assert player.withheld() == {"deadline": 1}
    assert player.state.next.due_s == math.inf


def about_to_fire():
    """Return a player whose next pulse is due in a millisecond."""
    player = Player(config_with(), [Layout(LABELS, 500)])
    start(Stream(3), player)
    player.arm()
    while player.state.next.due_s == math.inf:
        player.run_until(player.now_s + 0.001)
    player.run_until(player.state.next.due_s - 1e-5)
    return player


@pytest.mark.parametrize(
    ("at_the_last_moment", "pulses"),
    [
        (lambda player: None, 1),
        (lambda player: player.flag_disarm(1), 0),
        (lambda player: player.confirm_intensity_until(-math.inf), 0),
        (lambda player: setattr(player.state, "holds_permit", False), 0),
    ],
)
def test_the_flags_are_read_again_just_before_the_write(at_the_last_moment, pulses):
    player = about_to_fire()
    at_the_last_moment(player)
    fire(player.loop, player.state)
    assert player.pulses_sent == pulses


def test_the_loop_ignores_an_arm_that_began_before_a_disarm():
    player = Player(config_with(), [Layout(LABELS, 500)])
    player.flag_disarm(1)
    player.send(EngineEvent.ARM, 0)
    assert not player.armed
    player.send(EngineEvent.ARM, 1)
    assert player.armed


def test_looser_settings_do_not_reach_the_guard():
    strict = config_with(refractory_s=1, safety={"min_interval_s": 1, "max_pulses": 4})
    player = Player(strict, [Layout(LABELS, 500)])
    player.send(EngineEvent.SETTINGS, settings=build_settings(config_with()))
    player.replan(config_with())
    pulses, _ = run(Stream(10), player=player)
    assert len(pulses) == 4
    assert np.diff(pulses.landed_s).min() > 1
