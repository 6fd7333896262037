import os
import time
import uuid

import numpy as np
import pytest
from scipy import signal

from eegtrigd.config.rhythm import NAMED_MONTAGES
from eegtrigd.config.stream import Stream
from eegtrigd.phase.circular import summarise
from eegtrigd.recordings.recording import ArrayRecording
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.playback import RecordedPerson
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Oscillation, SimulatedMuscle, Simulation, StreamDelivery
from eegtrigd.sources import lsl
from tests.phase.reference import true_phase_at

FIVE = cap_labels(5)
HJORTH = np.array([1, -0.25, -0.25, -0.25, -0.25])


def test_the_cap_has_every_named_montage_and_no_name_twice():
    for center, surround in NAMED_MONTAGES.values():
        assert {center, *surround} <= set(Simulation().electrodes)
    assert len(set(cap_labels(256))) == 256


def test_the_seed_decides_every_sample_however_they_are_read():
    def read(seed, sizes):
        muscles = (SimulatedMuscle(twitches_per_minute=40),)
        generator = Generator(
            Simulation(500, FIVE, blinks_per_minute=40, muscles=muscles, ttl=True, seed=seed)
        )
        generator.stimulate(1.2345)
        return np.concatenate([generator.read(size) for size in sizes])

    assert read(1, [1, 7, 92] * 30) == pytest.approx(read(1, [3000]), abs=1e-6)
    assert not np.allclose(read(1, [3000]), read(2, [3000]))


def test_the_montage_carries_a_bursting_rhythm_with_the_stated_phase():
    generator = Generator(Simulation(250, FIVE))
    times_s = np.arange(2, 198, 0.37)
    measured_rad = true_phase_at(generator.read(50_000) @ HJORTH, 250, (8, 13), times_s)
    errors = summarise(measured_rad - np.radians(generator.true_phase_deg(times_s)))
    assert abs(errors.bias_deg) < 4 and errors.sd_deg < 30
    envelope_uv = np.abs(generator.true_state_uv(times_s))
    assert np.sqrt(np.mean(envelope_uv**2)) == pytest.approx(20, rel=0.1)
    assert np.percentile(envelope_uv, 90) > 3 * np.percentile(envelope_uv, 10)


@pytest.mark.parametrize("rate_hz", [125, 5000])
def test_the_noise_is_one_over_f_and_as_large_at_any_rate(rate_hz):
    quiet = Simulation(rate_hz, FIVE, (Oscillation(amplitude_uv=0),), noise_uv=3, mains_uv=0)
    hz, power = signal.welch(Generator(quiet).read(60 * rate_hz).T, rate_hz, nperseg=2 * rate_hz)
    inside = (hz >= 1) & (hz <= 45)
    hz, power = hz[inside], power.mean(axis=0)[inside]
    assert np.polyfit(np.log(hz), np.log(power), 1)[0] == pytest.approx(-1, abs=0.15)
    # The reference's noise doubles the power.
    assert np.sqrt(np.trapezoid(power, hz) / 2) == pytest.approx(3, rel=0.1)


def test_a_pulse_saturates_decays_moves_the_muscle_and_raises_the_line():
    settings = Simulation(
        5000, FIVE, (Oscillation(burst_s=None),), muscles=(SimulatedMuscle(scatter=0),), ttl=True
    )
    unstimulated_uv = Generator(settings).read(10_000)
    generator = Generator(settings)
    generator.stimulate(0.05)  # a trough
    generator.lower_line(0.0519)
    generator.stimulate(1.0)  # a peak
    change_uv = generator.read(10_000) - unstimulated_uv
    assert not change_uv[:250].any()
    assert np.abs(change_uv[250:285, :5]).min() > 100_000
    assert 1000 < np.abs(change_uv[300, :5]).max() < 5000
    assert np.abs(change_uv[1750:5000]).max() < 1
    assert np.ptp(change_uv[325:500, 5]) == pytest.approx(1000 * np.exp(0.4), rel=0.01)
    assert np.ptp(change_uv[5075:5250, 5]) == pytest.approx(1000 * np.exp(-0.4), rel=0.01)
    assert np.flatnonzero(change_uv[:5000, 6]).tolist() == list(range(250, 260))


def test_blinks_and_twitches_come_when_the_generator_says():
    muscles = (SimulatedMuscle(twitches_per_minute=10),)
    generator = Generator(Simulation(500, FIVE, blinks_per_minute=10, muscles=muscles))
    data_uv, times_s = generator.read(60_000), np.arange(60_000) / 500
    for column, episodes in ((5, generator.blinks), (6, generator.twitches[0])):
        assert 8 < len(episodes.onsets_s(120)) < 35
        envelope = episodes.envelope(times_s)
        assert np.abs(data_uv[envelope == 0, column]).max() < 15
        assert np.abs(data_uv[envelope > 0.9, column]).mean() > 60


def test_playback_gives_the_recording_once():
    data_uv = np.arange(500.0).reshape(250, 2)
    playback = RecordedPerson(ArrayRecording(data_uv, ["a", "b"], 100))
    assert np.array_equal(np.concatenate([playback.read(7) for _ in range(40)]), data_uv)


def test_the_rig_streams_the_phase_that_it_logs_at_the_pty():
    tone = (Oscillation(burst_s=None),)
    simulation = Simulation(
        1000, FIVE, tone, 0, mains_uv=0, offset_uv=0, blinks_per_minute=0, artefact=False
    )
    delivery = StreamDelivery(uuid.uuid4().hex, drift_ppm=2000, delay_ms=12, aux_stream=True)
    with SimulatorProcess(simulation, delivery) as rig:
        assert lsl.connect(Stream(name=f"{rig.name}-aux"), 10).labels == ["EOG"]
        inlet = lsl.connect(Stream(name=rig.name), 10)
        inlet.open()
        pieces = [inlet.pull(5)]
        port = os.open(rig.port, os.O_WRONLY | os.O_NOCTTY)
        written_s = time.monotonic()
        os.write(port, b"\x07\x00")
        os.close(port)
        while time.monotonic() < written_s + 10 and not (
            rig.pulses() and pieces[-1][1][-1] > rig.pulses()[0].monotonic_s + 0.5
        ):
            pieces.append(inlet.pull(5))
        inlet.close()
    (pulse,) = rig.pulses()
    assert (pulse.pulse, pulse.code) == (1, 7) and pulse.monotonic_s > written_s
    data_uv, stamps_s = map(np.concatenate, zip(*pieces, strict=True))
    assert 1 / np.polyfit(range(len(stamps_s)), stamps_s, 1)[0] == pytest.approx(1002, abs=0.05)
    since_s = stamps_s - 0.012 - pulse.monotonic_s
    expected_uv = 20 * np.cos(2 * np.pi * 10.02 * since_s + np.radians(pulse.true_phase_deg))
    assert data_uv[:, 0] == pytest.approx(expected_uv, abs=0.05)


@pytest.mark.parametrize(("phase_share", "gain"), [(0.5, 2), (0, 1)])
def test_only_bursts_at_the_best_phase_leave_an_after_effect(phase_share, gain):
    muscles, tone = (SimulatedMuscle(scatter=0),), (Oscillation(burst_s=None),)
    person = Generator(
        Simulation(rhythms=tone, muscles=muscles, after_effect=2, after_effect_bursts=5)
    )
    before_uv = person.stimulate(1).meps_uv[0]
    for second in range(2, 7):
        for pulse in range(3):
            person.stimulate(second + phase_share / 10 + pulse / 100)
    assert person.stimulate(8).meps_uv[0] / before_uv == pytest.approx(gain, rel=0.01)
