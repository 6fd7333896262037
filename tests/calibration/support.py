import functools

import numpy as np

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.config.loading import parse_config
from eegtrigd.replay.player import pulses_for
from eegtrigd.simulator.cap import cap_labels
from eegtrigd.simulator.generator import Generator
from eegtrigd.simulator.settings import Oscillation, Simulation
from tests.phase.reference import true_phase_at

RATE_HZ = 250
LABELS = list(cap_labels(5))
KEYS = {
    "montage": "c3-hjorth",
    "band_hz": [8, 13],
    "target_phase_deg": 180,
    "refractory_s": 1,
    "delay_ms": 5,
    "calibration": {"seconds": 60},
}
RHYTHM = Oscillation(11.5, amplitude_uv=10)


def config_with(**keys):
    return parse_config(KEYS | keys)


def eeg(seconds, rhythm=RHYTHM, rate_hz=RATE_HZ, **settings):
    """Raw EEG, with millivolt offsets and mains."""
    simulation = Simulation(rate_hz, tuple(LABELS), (rhythm,), **settings)
    return Generator(simulation).read(round(seconds * rate_hz))


@functools.cache
def usual_model():
    return calibrate(config_with(), eeg(90), LABELS, RATE_HZ)


def fire(config, model, data_uv, rate_hz=RATE_HZ):
    """Return the engine's pulses, and their errors in radians against the true phase."""
    pulses = pulses_for(config, data_uv, LABELS, rate_hz, model.fits)
    pulses = pulses[pulses.landed_s < len(data_uv) / rate_hz - 1]
    weights = model.fits[0].weights
    montage_uv = sum(weight * data_uv[:, LABELS.index(name)] for name, weight in weights.items())
    phases = true_phase_at(montage_uv, rate_hz, config.band_hz, pulses.landed_s)
    return pulses, phases - np.radians(pulses.target_deg)
