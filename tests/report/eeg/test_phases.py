import numpy as np
import pytest

from eegtrigd.calibration.clean_signal import CalibrationEeg, clean_signal
from eegtrigd.config.loading import parse_config
from eegtrigd.recordings.recording import ArrayRecording
from eegtrigd.report.eeg.analysis import analyse_eeg
from eegtrigd.report.eeg.montage_trace import read_trace
from eegtrigd.report.eeg.phases import measure_phases
from eegtrigd.report.statistics.accuracy import measure_accuracy
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Simulation
from tests.phase.reference import true_phase_at

CONFIG = parse_config(
    {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}
)
WEIGHTS = CONFIG.montage.fixed_weights()
ONSETS_S = np.arange(2.0123, 28, 2.5)


def record(rate_hz=1000, stimuli_s=()):
    generator = Generator(Simulation(rate_hz, cap_labels(5)))
    for onset_s in stimuli_s:
        generator.stimulate(onset_s)
    return generator.record(30)


def phases_in(recording, stimuli_s=()):
    return measure_phases(
        read_trace(recording, [(0, WEIGHTS)], (8, 13), CONFIG, stimuli_s), (8, 13), ONSETS_S
    )


@pytest.mark.parametrize("rate_hz", [160, 500, 5000])
def test_the_true_phase_is_the_one_that_the_whole_recording_gives(rate_hz):
    recording = record(rate_hz)
    montage_uv = recording.read(0, recording.samples) @ list(WEIGHTS.values())
    expected_rad = true_phase_at(montage_uv, rate_hz, (8, 13), ONSETS_S)
    differences_deg = np.angle(np.exp(1j * (phases_in(recording).true_rad - expected_rad)), True)
    assert np.abs(differences_deg).max() < 2


def test_nothing_of_an_artefact_reaches_the_estimate():
    calm, stimulated = (phases_in(record(1000, real), ONSETS_S) for real in ((), ONSETS_S))
    assert np.isnan(stimulated.true_rad).all()
    assert stimulated.estimated_rad == pytest.approx(calm.estimated_rad, abs=0.001)


@pytest.mark.parametrize("damage", ["nan", "infinite", "flat", "large", "shared jump", "gap"])
def test_there_is_no_true_phase_near_damage_that_no_pulse_explains(damage):
    data_uv = record().read(0, 30_000)
    near = slice(7100, 7300)  # just after the third onset
    if damage == "flat":
        data_uv[near] = data_uv[near.start]
    elif damage == "shared jump":
        data_uv[near] += 5000
    else:
        data_uv[near, 0] += {"nan": np.nan, "infinite": np.inf, "large": 500, "gap": 0}[damage]
    recording = ArrayRecording(data_uv, cap_labels(5), 1000)
    recording.gaps = [(near.start, 1.0)] if damage == "gap" else []
    assert np.flatnonzero(np.isnan(phases_in(recording).true_rad)).tolist() == [2]


def test_an_amplifier_that_is_still_settling_is_not_clean():
    data_uv = record().read(0, 30_000)
    data_uv[:, 0] += 30_000 * np.exp(-np.arange(30_000) / 400)
    trace = read_trace(
        ArrayRecording(data_uv, cap_labels(5), 1000), [(0, WEIGHTS)], (8, 13), CONFIG, ()
    )
    assert np.isnan(trace.values_uv[:800]).all() and np.isfinite(trace.values_uv[1250:]).all()


def test_phase_bins_are_claimed_only_as_far_as_the_interval_allows():
    errors_rad = np.radians([[-11], [-8], [-5], [-1], [1], [5], [8], [11]])
    few, many = (measure_accuracy(np.tile(errors_rad, (copies, 1))) for copies in (1, 20))
    assert few.sd_deg == pytest.approx(many.sd_deg) and few.sd_deg < 9.7
    assert (few.phase_bins, many.phase_bins) == (2, 4)


def test_the_intervals_hold_the_true_bias_and_sd_nineteen_times_in_twenty():
    random = np.random.default_rng(0)
    found = [measure_accuracy(np.radians(random.normal(10, 30, (20, 1)))) for _ in range(150)]
    for limits, truth in (("sd_interval_deg", 30), ("bias_interval_deg", 10)):
        lows, highs = np.transpose([getattr(one, limits) for one in found])
        assert np.mean((lows < truth) & (truth < highs)) > 0.9
        assert np.median(highs - lows) < 32


def test_between_close_pulses_the_bands_share_is_the_one_that_calibration_finds():
    recording = record()
    data_uv = np.tile(recording.read(0, 30_000), (3, 1))
    rest = CalibrationEeg(data_uv[:25_000].astype("f4"), recording.labels, 1000)
    expected = clean_signal(CONFIG, CONFIG, WEIGHTS, rest).spectrum.band_share
    pulses_s = np.arange(25, 90, 1.2)
    trace = read_trace(
        ArrayRecording(data_uv, recording.labels, 1000), [(0, WEIGHTS)], (8, 13), CONFIG, pulses_s
    )
    found = analyse_eeg(trace, (8, 13), pulses_s, {}, pulses_s[0])
    assert found.spectrum_is_of_rest and found.spectrum.band_share == pytest.approx(
        expected, abs=0.01
    )
