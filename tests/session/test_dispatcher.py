"""Permits, through the loop on virtual time."""

import numpy as np
import pytest

from eegtrigd.engine.build import Layout
from eegtrigd.engine.loop import run_loop
from eegtrigd.errors import EegtrigdError
from eegtrigd.replay.player import Player
from eegtrigd.session.dispatcher import MAX_REPEATS, Dispatcher
from eegtrigd.session.trial import Outcome
from eegtrigd.stimulators.interface import Owner, Reading, Stimulator
from tests.engine.virtual_rig import BOOT_S, LABELS, Stream, config_with, run, start
from tests.session.test_study import HUNT, day


class AlwaysReady(Stimulator):
    def want(self, intensity_pct):
        self._wanted_pct = intensity_pct

    def triggered(self, at_s):
        pass

    def reading(self):
        return Reading(self._wanted_pct, True, np.inf, "", None)


def armed(config, seconds):
    player = Player(config, [Layout(LABELS, 500)])
    reader = start(Stream(seconds), player)
    player.arm()
    return player, reader


def test_python_can_be_away_for_seconds_at_the_shortest_refractory_time():
    config = config_with(refractory_s=0.02, target_phase_deg="any", safety={"min_interval_s": 0.02})
    attended, _ = run(Stream(5), config)
    player, reader = armed(config, 5)
    player.run_until(BOOT_S + 0.1)
    run_loop(player.loop, player.state, player.rings[0], player.rings[0], BOOT_S + 4.9)
    alone_s = reader.read().rows["landed_s"] - BOOT_S
    assert len(alone_s) > 150 and alone_s[-1] > 4.87
    np.testing.assert_array_equal(alone_s, attended.landed_s[: len(alone_s)])


def test_nothing_fires_without_a_permit_or_after_its_time():
    player, reader = armed(config_with(on_cue=True), 6)
    player.run_until(BOOT_S + 3)
    player.dispatcher.cue(None, 0.01, player.now_s)  # the trough is 0.05 s away
    with pytest.raises(EegtrigdError, match="still open"):
        player.dispatcher.cue(None, 1.0, player.now_s)
    player.run_until(BOOT_S + 4)
    assert not len(reader.read().rows) and len(player.dispatcher.lapsed) == 1
    player.dispatcher.cue(None, 0.3, player.now_s)
    player.run_until(BOOT_S + 6)
    assert reader.read().rows["landed_s"] - BOOT_S == pytest.approx([4.05], abs=0.001)


def test_a_hunt_that_gets_nowhere_stops():
    player, reader = armed(day(HUNT), 12)
    player.dispatcher = Dispatcher(player.study, player, sets_intensity=True)
    player.dispatcher.stimulator = AlwaysReady(Owner(70, lambda: True, print))
    for time_s in np.arange(1, 12, 0.1):
        player.run_until(BOOT_S + time_s)
        for serial in reader.read().rows["permit"]:
            player.dispatcher.judge(serial, Outcome())
    assert player.pulses_sent == MAX_REPEATS and "did not count" in player.dispatcher.why_stuck()


def test_a_cue_that_lapses_leaves_a_running_train_alone():
    safety = {"min_interval_s": 0.2, "max_train_pulses": 10, "min_train_interval_ms": 10}
    train = {"pulses": 10, "interval_ms": 100}
    player, _ = armed(config_with(on_cue=True, refractory_s=2, train=train, safety=safety), 6)
    for time_s in (3, 3.2):
        player.run_until(BOOT_S + time_s)
        player.dispatcher.cue(None, 0.15, player.now_s)
    for time_s in (3.4, 6):
        player.run_until(BOOT_S + time_s)
    assert player.pulses_sent == 10 and len(player.dispatcher.lapsed) == 1
