"""What the screen is told of each muscle and each channel."""

import numpy as np

from eegtrigd.daemon.control.live_signals import channels_of, signal_of
from eegtrigd.engine.control import Layout
from eegtrigd.engine.virtual import VirtualLoop
from tests.engine.virtual_rig import LABELS, config_with

RATE_HZ = 1000
NAMES = [*LABELS, "loose", "dead", "humming", "tense"]


def test_bad_electrodes_and_tense_muscles_stand_out_and_hum_does_not():
    random, times_s = np.random.default_rng(0), np.arange(6 * RATE_HZ) / RATE_HZ
    data_uv = 3000 + random.normal(0, 2, (times_s.size, len(NAMES)))
    data_uv[4000:4030] += 50_000 * (np.array(NAMES) == "C3")  # an artefact is no bad electrode
    data_uv[:, -4] += random.normal(0, 80, times_s.size)
    data_uv[:, -3] = 12
    data_uv[:, -2] += 40 * np.sin(2 * np.pi * 50 * times_s)
    data_uv[-300:, -1] += random.normal(0, 60, 300)
    config = config_with(emg={"channels": ["dead", "humming", "tense"]})
    loop = VirtualLoop(config, [Layout(NAMES, RATE_HZ)])
    loop.start(0)
    loop.feed(data_uv, times_s, times_s)
    loop.run_until(6)

    problems = {each["name"]: each["problem"] for each in channels_of(loop, config)}
    assert {name: why for name, why in problems.items() if why} == {
        "loose": "noisy",
        "dead": "flat",
    }
    dead, humming, tense = signal_of(loop, config, [])["emg"]
    assert (dead["problem"], humming["problem"]) == ("flat", None)
    assert max(humming["high_uv"]) < 15 and max(tense["high_uv"][:180]) < 15
    assert max(tense["high_uv"][-10:]) > tense["limit_uv"]
