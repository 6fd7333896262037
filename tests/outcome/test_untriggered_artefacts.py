"""Finding pulses by hand in EEG that comes piece by piece."""

import numpy as np
import pytest

from eegtrigd.outcome.signal_interface import RecordedSignal
from eegtrigd.outcome.stimulus_finder import StimulusFinder
from eegtrigd.outcome.untriggered_artefacts import ArtefactScanner
from eegtrigd.recordings.recording import ArrayRecording
from tests.engine.virtual_rig import config_with

LABELS = ["C3", "FC1", "CP5", "Cz", "Fz", "Pz"]


def found_s(rate_hz, artefacts_uv, writes_s=()):
    """Scan 8 s of EEG with these artefacts, by their times, as it grows by 40 ms."""
    random, times_s = np.random.default_rng(0), np.arange(8 * rate_hz) / rate_hz
    data_uv = random.normal(0, 3, (len(times_s), len(LABELS)))
    gains = random.uniform(0.7, 1.3, len(LABELS)) * [1, -1, 1, -1, 1, -1]
    for at_s, size_uv in artefacts_uv.items():
        since_s = (times_s - at_s).clip(0)
        wave = np.exp(-since_s / 0.0015) + 0.03 * np.exp(-since_s / 0.03)
        data_uv += np.outer((times_s >= at_s) * size_uv * wave, gains)
    signal = RecordedSignal(ArrayRecording(data_uv, LABELS, rate_hz))
    whole, until_s = signal.read, 0.0
    signal.read = lambda start, stop, columns: whole(
        start, min(stop, int(until_s * rate_hz)), columns
    )
    scanner, found = ArtefactScanner(StimulusFinder(config_with(), [signal], ["C3"])), []
    for until_s in np.arange(0.04, 8, 0.04):
        new = scanner.scan(until_s, writes_s)
        assert all(until_s - at_s < 0.1 for at_s in new), "found late"
        found += new
    return found


@pytest.mark.parametrize("rate_hz", [500, 5000])
def test_each_pulse_is_found_once_wherever_it_falls_in_a_window(rate_hz):
    times_s = [round(0.6 + 0.614 * number, 3) for number in range(12)]
    assert found_s(rate_hz, dict.fromkeys(times_s, 8000)) == pytest.approx(times_s, abs=0.002)


def test_triggered_pulses_and_what_is_much_smaller_than_they_are_left_out():
    artefacts_uv = {1: 600, 2.01: 9000, 2.5: 1500, 4: 4000, 5.01: 9000}
    assert found_s(1000, artefacts_uv, writes_s=[2, 5]) == pytest.approx([4], abs=0.002)


def test_a_rig_with_small_artefacts_or_one_that_clips_still_shows_its_pulses():
    assert found_s(1000, {1.01: 700, 3: 600}, [1]) == pytest.approx([3], abs=0.002)
    assert found_s(1000, {1.01: 250_000, 3: 9000}, [1]) == pytest.approx([3], abs=0.002)
