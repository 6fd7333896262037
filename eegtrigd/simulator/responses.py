"""What a stimulus does: the artefact, the trigger line, and an MEP by Goetz's model.

The numbers are those of the authors' Statistical-MEP-Model.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from eegtrigd.simulator.settings import SimulatedMuscle

_CURVE_MEAN = (3.64655, 0.42639, 1.66649)  # log10 of `half_way`, `power` and `onset_pct`
_CURVE_COVARIANCE = (
    (7.20274, 0.569743, -0.197462),
    (0.569743, 0.0474258, -0.015113),
    (-0.197462, -0.015113, 0.0071071),
)
_TRUTH_PULSES = 20_000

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


@dataclasses.dataclass(frozen=True)
class Excitability:
    """By default, the mean person."""

    onset_pct: float = 10 ** _CURVE_MEAN[2]
    half_way: float = 10 ** _CURVE_MEAN[0]
    power: float = 10 ** _CURVE_MEAN[1]
    decades: float = 4.5323  # from 0.1 µV to the plateau
    input_sd_pct: float = 10**0.6883
    output_sd_decades: float = 10**-0.9645
    noise_uv: float = 10 ** (6 - 5.0818)  # the recording's, peak to peak: a GEV distribution
    noise_scale_uv: float = 1.55
    noise_shape: float = 0.14

    @classmethod
    def with_threshold(cls, threshold_pct: float) -> Self:
        """Return the mean person, shifted to this resting threshold."""
        mean = cls()
        return cls(onset_pct=mean.onset_pct + threshold_pct - mean.threshold_pct())

    @classmethod
    def draw(cls, random: np.random.Generator) -> Self:
        """Return one of the population, with responses and a threshold that are plausible."""
        mean = cls()
        while True:
            half_way, power, onset = 10 ** random.multivariate_normal(
                _CURVE_MEAN, _CURVE_COVARIANCE
            )
            person = cls(
                onset,
                half_way,
                power,
                random.normal(mean.decades, 0.3552),
                mean.input_sd_pct * 10 ** random.normal(0, 0.0237),
                mean.output_sd_decades * 10 ** random.normal(0, 0.0228),
                mean.noise_uv * 10 ** random.normal(0, 0.0598),
                mean.noise_scale_uv * 1.5 ** random.normal(),
                mean.noise_shape * 2 ** random.normal(),
            )
            sizes_uv = person.measured_uv(np.linspace(20, 120, 300), random)
            plausible = 0.1 < sizes_uv.min() < 30 and 1000 < sizes_uv.max() < 30_000
            if plausible and 30 <= person.threshold_pct() <= 100:
                return person

    def mep_uv(self, intensity_pct: np.ndarray | float, random: np.random.Generator) -> np.ndarray:
        """Return the muscle's own response to a pulse at each intensity."""
        noise = random.standard_normal((2, *np.shape(intensity_pct)))
        drive = np.maximum(intensity_pct - self.onset_pct + self.input_sd_pct * noise[0], 1e-6)
        curve = self.decades / (1 + self.half_way / drive**self.power)
        return 0.1 * 10 ** (curve + self.output_sd_decades * noise[1])

    def measured_uv(
        self, intensity_pct: np.ndarray | float, random: np.random.Generator
    ) -> np.ndarray:
        noise_uv = self._noise_uv(np.shape(intensity_pct), random)
        return np.maximum(0.01, self.mep_uv(intensity_pct, random) + noise_uv)

    def threshold_pct(self, criterion_uv: float = 50) -> float:
        """Return where half of the measured responses reach the criterion; inf if they never do."""
        # Each draw of the three noises has an intensity that just reaches it. Take their median.
        random = np.random.default_rng(0)
        noise = random.standard_normal((2, _TRUTH_PULSES // 2))
        noise = np.hstack([noise, -noise])
        needed_uv = np.maximum(criterion_uv - self._noise_uv(noise[0].shape, random), 1e-9)
        curve = np.log10(needed_uv / 0.1) - self.output_sd_decades * noise[1]
        share = np.clip(curve / self.decades, 0, 1)
        with np.errstate(divide="ignore"):
            drive = (self.half_way * share / (1 - share)) ** (1 / self.power)
        return float(np.median(self.onset_pct + drive - self.input_sd_pct * noise[0]))

    def _noise_uv(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        score = (random.standard_exponential(shape) ** -self.noise_shape - 1) / self.noise_shape
        return self.noise_uv + self.noise_scale_uv * score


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
