"""One signal, with random rates, units, gaps and extra channels, gives the same pulses in every
format."""

import numpy as np
import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.recordings.opening import open_for
from eegtrigd.replay.recording_playback import RecordingPlayback
from tests.recordings.formats import MICROVOLTS_IN, WRITERS, Signals, write

SECONDS = 12
MONTAGE = ["C3", "FC1", "FC5", "CP1", "CP5"]
CONFIG = parse_config(
    {
        "montage": "c3-hjorth",
        "band_hz": [8, 13],
        "target_phase_deg": 180,
        "refractory_s": 0.3,
        "safety": {"min_interval_s": 0.2},
    }
)


def random_signals(random, tone_hz):
    rate_hz = int(random.choice([125, 200, 256, 500, 1000]))
    sensors = {f"S{at}": random.choice(["mg", "deg/s"]) for at in range(random.integers(8))}
    units = {label: random.choice(list(MICROVOLTS_IN)) for label in MONTAGE} | sensors
    seconds = random.choice(range(3, SECONDS - 1, 2), random.integers(3), replace=False)
    pauses_s = {int(second): round(random.uniform(0.02, 5), 3) for second in seconds}
    counts = {
        str(label): random.normal(0, 5000 if label in sensors else 100, SECONDS * rate_hz).round()
        for label in random.permutation(list(units))
    }
    signals = Signals(counts, rate_hz, units, pauses_s)
    counts["C3"] += np.round(2000 * np.cos(2 * np.pi * tone_hz * signals.times_s()))
    return signals


@pytest.mark.parametrize("seed", range(8))
def test_every_format_gives_the_same_pulses(tmp_path, seed):
    random = np.random.default_rng(seed)
    tone_hz = random.uniform(10, 11)
    signals, found = random_signals(random, tone_hz), {}
    for ending in sorted(WRITERS, key=lambda ending: ending in (".edf", ".bdf")):
        if ending in (".edf", ".bdf"):  # only these can hold other rates too
            signals.counts["APB"] = random.normal(0, 500, 4 * SECONDS * signals.rate_hz).round()
            signals.counts["Breath"] = random.normal(0, 500, 5 * SECONDS).round()
        recording = open_for(CONFIG, write(tmp_path / f"a{ending}", signals))
        assert recording.warnings == []
        assert [at / signals.rate_hz for at, _ in recording.gaps] == sorted(signals.pauses_s)
        rows = [row for part in RecordingPlayback(CONFIG, recording, 0).run() for row in part.rows]
        found[ending] = np.array([(row.onset, row.amplitude_uv) for row in rows])
    onsets_s, amplitudes_uv = found[".xdf"].T
    assert len(onsets_s) >= 10
    true_s = onsets_s + sum(lost_s * (onsets_s >= at) for at, lost_s in signals.pauses_s.items())
    assert np.abs(360 * tone_hz * true_s % 360 - 180).max() < 25
    assert np.median(amplitudes_uv) == pytest.approx(20, rel=0.2)
    for ending, pulses in found.items():
        assert pulses == pytest.approx(found[".xdf"], rel=1e-5, abs=1e-4), ending
