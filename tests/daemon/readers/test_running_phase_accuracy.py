import numpy as np
import pytest

from eegtrigd.daemon.readers.running_phase_accuracy import LivePhaseError
from eegtrigd.engine.control import Layout
from eegtrigd.replay.player import Player
from tests.calibration.support import LABELS, RATE_HZ, config_with, eeg, usual_model


def test_it_warns_while_disarmed_outlasts_a_stall_and_starts_afresh_with_a_new_model():
    config, fit = config_with(best_moment_within_s=4), usual_model().fits[0]
    biased = fit.model_copy(update={"bias_deg": fit.bias_deg - 40})
    player = Player(config, [Layout(LABELS, RATE_HZ)], [biased])
    live = LivePhaseError(player, config)
    data_uv = eeg(120, seed=1)
    data_uv[5000:5010, :2] = np.inf
    player.start(0.0)
    player.feed(data_uv, *[np.arange(len(data_uv)) / RATE_HZ] * 2)

    def run(times_s):
        for time_s in times_s:
            player.run_until(time_s)
            live.step()

    run([*np.arange(0, 30, 0.5), *np.arange(45, 60, 0.5)])
    assert live.summaries[0].bias_deg == pytest.approx(40, abs=8)
    assert "after the target" in live.warning
    player.install(config, [fit])
    live.step()
    assert (live.summaries, live.warning) == ({0: None}, None)
    run(np.arange(60, 119, 0.5))
    assert abs(live.summaries[0].bias_deg) < 8
    assert live.warning is None
