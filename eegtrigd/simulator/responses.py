"""What a stimulus does to the signal: the artefact, the MEP and the trigger line."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegtrigd.simulator.settings import SimulatedMuscle

RESPONSE_S = 0.6  # after this, nothing is left of any response
SATURATION_S = 0.008
RAIL_UV = 250_000
DECAY_UV = 3000
DECAY_S = 0.03
TTL_UV = 5000
TTL_LONGEST_S = 0.05  # the line falls by itself if the host never lowers it
_EMG_SPIKE_S = 0.002
# An amplifier's filters ring in damped waves, each as (Hz, decay in s, share).
_RINGING = ((110, 0.004, 6.0), (35, 0.009, 4.0))
_HIGHEST_HARMONIC = 8


class SimulatedStimulus(NamedTuple):
    """A pulse, and the truth about it."""

    onset_s: float
    true_phase_deg: float
    true_amplitude_uv: float
    position_mm: tuple[float, float] = (0, 0)
    meps_uv: tuple[float, ...] = ()


def mep_gain(muscle: SimulatedMuscle, phase_deg: float, at_mm: tuple[float, float]) -> float:
    """Return the factor by which the phase and the coil's position change the MEP."""
    tuning = muscle.depth * np.cos(np.radians(phase_deg - muscle.best_phase_deg))
    distance = np.hypot(*np.subtract(at_mm, muscle.center_mm)) / muscle.map_sd_mm
    return float(np.exp(tuning - distance**2 / 2))


def emg_response_uv(
    muscle: SimulatedMuscle, amplitude_uv: float, since_s: np.ndarray
) -> np.ndarray:
    """Return the stimulator's brief spike, then a two-phase wave of that peak-to-peak size."""
    since_s = since_s - muscle.delay_ms / 1000
    progress = np.clip((1000 * since_s - muscle.latency_ms) / muscle.duration_ms, 0, 1)
    wave = np.sin(2 * np.pi * progress) * np.sin(np.pi * progress) * (3 * np.sqrt(3) / 8)
    response_uv = amplitude_uv * wave + muscle.spike_uv * (since_s >= 0) * (since_s < _EMG_SPIKE_S)
    for hz, decay_s, share in _RINGING if muscle.ringing_uv else ():
        ringing_s = since_s.clip(0)
        swing = np.sin(2 * np.pi * hz * ringing_s) * np.exp(-ringing_s / decay_s)
        response_uv += share * muscle.ringing_uv * swing
    return response_uv


def hum_uv(
    muscle: SimulatedMuscle, mains_hz: float, rate_hz: float, times_s: np.ndarray
) -> np.ndarray:
    """Return the harmonics that pass an amplifier's notch."""
    orders = np.arange(2, _HIGHEST_HARMONIC + 1)
    orders = orders[orders * mains_hz < rate_hz / 2]
    angles = 2 * np.pi * mains_hz * np.outer(times_s, orders) + orders**2
    return np.sin(angles) @ (2 * muscle.hum_uv / orders)


def add_artefact(eeg_uv: np.ndarray, since_s: np.ndarray, gains: np.ndarray) -> None:
    eeg_uv += np.outer(DECAY_UV * np.exp(-since_s / DECAY_S), gains)
    eeg_uv[since_s < SATURATION_S] = RAIL_UV * np.sign(gains)


def coil_positions_mm(random: np.random.Generator) -> Iterator[tuple[float, float]]:
    """Visit each point of a 9 by 9 grid once, in random order, and start again."""
    steps_mm = np.arange(-20.0, 21, 5).tolist()
    grid = [(x_mm, y_mm) for x_mm in steps_mm for y_mm in steps_mm]
    while True:
        yield from (grid[index] for index in random.permutation(len(grid)))
