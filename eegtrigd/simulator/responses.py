"""What a stimulus does to the simulated signals: the artefact, the TTL pulse, the TEP and the MEP.

The MEP grows with the intensity as in the statistical model of Goetz et al. (2019), with the
numbers of the authors' Statistical-MEP-Model. The EMG's mains hum and the coil's positions during
mapping are here too, as they also decide what an MEP looks like.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from eegtrigd.simulator.settings import SimulatedMuscle

# The population's distribution of the log10 of `half_way`, `power` and `onset_pct`.
_CURVE_MEAN = (3.64655, 0.42639, 1.66649)
_CURVE_COVARIANCE = (
    (7.20274, 0.569743, -0.197462),
    (0.569743, 0.0474258, -0.015113),
    (-0.197462, -0.015113, 0.0071071),
)
_THRESHOLD_DRAWS = 20_000  # simulated pulses from which the true threshold is found

RESPONSE_S = 0.6  # after this, nothing is left of any response
# The EEG artefact stays at the amplifier's rail for SATURATION_S. Beneath it, a decay starts at
# DECAY_UV and has the time constant DECAY_S.
SATURATION_S = 0.008
RAIL_UV = 250_000
DECAY_UV = 3000
DECAY_S = 0.03
QUICK_DECAY_S = 0.001
# The waves of the TMS-evoked potential, each as (electrode, time in s, SD in s, size in uV).
TEP_WAVES = (
    ("C3", 0.030, 0.005, 5.0),
    ("FC1", 0.045, 0.005, -4.0),
    ("CP3", 0.060, 0.007, 4.0),
    ("C3", 0.100, 0.018, -9.0),
    ("Cz", 0.180, 0.028, 7.0),
)
BURST_INTERVAL_S = 0.05  # pulses that are closer together belong to one burst
AFTER_EFFECT_FADES_S = 3600  # its time constant
TTL_UV = 5000
TTL_LONGEST_S = 0.05  # the line falls by itself if the host never lowers it
_EMG_SPIKE_S = 0.002
# An amplifier's filters ring in damped waves, each as (Hz, decay in s, share).
_RINGING = ((110, 0.004, 6.0), (35, 0.009, 4.0))
_HIGHEST_HARMONIC = 8  # of the mains, in the EMG


@dataclasses.dataclass(frozen=True)
class Excitability:
    """Says how a person's MEP grows with the intensity. The defaults are the mean person's.

    With drive = intensity - onset_pct, the MEP lies decades / (1 + half_way / drive**power) decades
    above 0.1 µV. Noise is added to the drive, to those decades, and to the recording.
    """

    onset_pct: float = 10 ** _CURVE_MEAN[2]
    half_way: float = 10 ** _CURVE_MEAN[0]
    power: float = 10 ** _CURVE_MEAN[1]
    decades: float = 4.5323  # from 0.1 µV to the plateau
    input_sd_pct: float = 10**0.6883
    output_sd_decades: float = 10**-0.9645
    # The recording's noise, peak to peak, has a generalised extreme value (GEV) distribution with
    # this location, scale and shape.
    noise_uv: float = 10 ** (6 - 5.0818)
    noise_scale_uv: float = 1.55
    noise_shape: float = 0.14

    @classmethod
    def with_threshold(cls, threshold_pct: float) -> Self:
        """Return the mean person, shifted to this resting threshold."""
        mean = cls()
        return cls(onset_pct=mean.onset_pct + threshold_pct - mean.threshold_pct())

    @classmethod
    def draw(cls, random: np.random.Generator) -> Self:
        """Return a random person from the population, with plausible responses and threshold."""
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
        """Return the response at each intensity as it is measured, with the recording's noise."""
        noise_uv = self._noise_uv(np.shape(intensity_pct), random)
        return np.maximum(0.01, self.mep_uv(intensity_pct, random) + noise_uv)

    def threshold_pct(self, criterion_uv: float = 50) -> float:
        """Return the intensity at which half of the measured MEPs reach the criterion, or inf."""
        # For each draw of the three noises, one intensity just reaches the criterion. The threshold
        # is the median of those intensities.
        random = np.random.default_rng(0)
        noise = random.standard_normal((2, _THRESHOLD_DRAWS // 2))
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
    """Holds the truth about one pulse: the rhythm at its onset, the coil, and the MEPs."""

    onset_s: float
    true_phase_deg: float
    true_amplitude_uv: float
    position_mm: tuple[float, float] = (0, 0)
    meps_uv: tuple[float, ...] = ()  # peak to peak, for each muscle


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
    # The last factor scales the wave to 1 from peak to peak.
    wave = np.sin(2 * np.pi * progress) * np.sin(np.pi * progress) * (3 * np.sqrt(3) / 8)
    response_uv = amplitude_uv * wave + muscle.spike_uv * (since_s >= 0) * (since_s < _EMG_SPIKE_S)
    if muscle.ringing_uv:
        ringing_s = since_s.clip(0)
        for hz, decay_s, share in _RINGING:
            swing = np.sin(2 * np.pi * hz * ringing_s) * np.exp(-ringing_s / decay_s)
            response_uv += share * muscle.ringing_uv * swing
    return response_uv


def hum_uv(
    muscle: SimulatedMuscle, mains_hz: float, rate_hz: float, times_s: np.ndarray
) -> np.ndarray:
    """Return the harmonics of the mains, which pass an amplifier's notch filter."""
    orders = np.arange(2, _HIGHEST_HARMONIC + 1)
    orders = orders[orders * mains_hz < rate_hz / 2]
    angles = 2 * np.pi * mains_hz * np.outer(times_s, orders) + orders**2
    return np.sin(angles) @ (2 * muscle.hum_uv / orders)


def add_artefact(
    eeg_uv: np.ndarray, since_s: np.ndarray, gains: np.ndarray, decay_s: float = DECAY_S
) -> None:
    """Add a TMS artefact to the EEG in place: saturation, then a decay with each channel's gain."""
    eeg_uv += np.outer(DECAY_UV * np.exp(-since_s / decay_s), gains)
    eeg_uv[since_s < SATURATION_S] = RAIL_UV * np.sign(gains)


def tep_waves_uv(since_s: np.ndarray) -> np.ndarray:
    """Return each of `TEP_WAVES` at its own electrode, as (times, waves)."""
    times_s, widths_s, sizes_uv = np.array([wave[1:] for wave in TEP_WAVES]).T
    waves_uv: np.ndarray = sizes_uv * np.exp(-0.5 * ((since_s[:, None] - times_s) / widths_s) ** 2)
    return waves_uv


class AfterEffect:
    """Follows how bursts of pulses make later MEPs larger, most of all bursts at the best phase.

    This is an invention for trying out an analysis, and no model of real plasticity.
    """

    def __init__(self, full_gain: float, bursts: int, best_phase_deg: float) -> None:
        self._full_gain, self._bursts, self._best_phase_deg = full_gain, bursts, best_phase_deg
        self._share = 0.0  # of the full effect, at the last pulse
        self._last_s, self._pulses_in_burst, self._first_phase_deg = -np.inf, 0, 0.0

    def gain_at_pulse(self, onset_s: float, phase_deg: float) -> float:
        """Take in a pulse, and return the factor by which its MEP has grown."""
        since_s, self._last_s = onset_s - self._last_s, onset_s
        self._share *= np.exp(-since_s / AFTER_EFFECT_FADES_S)
        self._pulses_in_burst = self._pulses_in_burst + 1 if since_s < BURST_INTERVAL_S else 1
        if self._pulses_in_burst == 1:
            self._first_phase_deg = phase_deg
        elif self._pulses_in_burst == 2:
            nearness = max(np.cos(np.radians(self._first_phase_deg - self._best_phase_deg)), 0)
            self._share = min(self._share + nearness / self._bursts, 1.0)
        return float(self._full_gain**self._share)


def coil_positions_mm(random: np.random.Generator) -> Iterator[tuple[float, float]]:
    """Yield each point of a 9 by 9 grid once, in random order, and then start again."""
    steps_mm = np.arange(-20.0, 21, 5).tolist()
    grid = [(x_mm, y_mm) for x_mm in steps_mm for y_mm in steps_mm]
    while True:
        yield from (grid[index] for index in random.permutation(len(grid)))
