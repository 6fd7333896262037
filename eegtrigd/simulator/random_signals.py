"""The random processes behind the signal. None depends on how it is read out in chunks."""

import bisect

import numpy as np
from scipy import signal

from eegtrigd.simulator.settings import Oscillation

_MODEL_RATE_HZ = 250


class Oscillator:
    """Gives the oscillator of Fedosov et al., x[t] = A exp(jw) x[t-1] + noise, at any time.

    The state is kept with its rotation taken out, which leaves a slow envelope. The envelope runs
    at the paper's 250 Hz and is interpolated, so the rhythm is the same at every sample rate.
    """

    def __init__(self, rhythm: Oscillation, random: np.random.Generator) -> None:
        self._rhythm, self._random = rhythm, random
        self._envelope = self._draw(1)
        self._steps_drawn = 1  # `_envelope` has spare room beyond these

    def state_uv(self, times_s: np.ndarray) -> np.ndarray:
        """Return the complex state. Its real part is the signal, and its angle the true phase."""
        rhythm = self._rhythm
        carrier = rhythm.amplitude_uv * np.exp(2j * np.pi * rhythm.frequency_hz * times_s)
        if rhythm.burst_s is None:
            return carrier
        steps = np.maximum(times_s, 0) * _MODEL_RATE_HZ
        before = steps.astype(int)
        while self._steps_drawn < before.max(initial=0) + 2:
            self._add_second(rhythm.burst_s)
        first, second = self._envelope[before], self._envelope[before + 1]
        return carrier * (first + (steps - before) * (second - first))

    def _add_second(self, burst_s: float) -> None:
        """Extend the envelope by one second."""
        damping = np.exp(-1 / (burst_s * _MODEL_RATE_HZ))
        start = self._steps_drawn
        self._steps_drawn += _MODEL_RATE_HZ
        if self._steps_drawn > len(self._envelope):
            self._envelope = np.resize(self._envelope, 2 * self._steps_drawn)
        self._envelope[start : self._steps_drawn], _ = signal.lfilter(
            [np.sqrt(1 - damping**2)],
            [1, -damping],
            self._draw(_MODEL_RATE_HZ),
            zi=[damping * self._envelope[start - 1]],
        )

    def _draw(self, count: int) -> np.ndarray:
        """Return complex Gaussian noise with an RMS of 1."""
        return self._random.standard_normal(2 * count).view(complex) / np.sqrt(2)


class PinkNoise:
    """Makes independent 1/f noise on each channel, with an RMS of 1 between 1 and 45 Hz."""

    def __init__(self, channels: int, rate_hz: float, random: np.random.Generator) -> None:
        # Poles and zeros that alternate evenly in log frequency give half the slope of a pole.
        corners_hz = 0.3 * 10 ** np.arange(0, np.log10(rate_hz / 0.3) + 0.5, 0.25)
        roots = np.exp(-2 * np.pi * corners_hz[: len(corners_hz) // 2 * 2] / rate_hz)
        self._sections = signal.zpk2sos(roots[1::2], roots[::2], 1)
        frequencies_hz = np.linspace(1, 45, 441)
        _, response = signal.freqz_sos(self._sections, frequencies_hz, fs=rate_hz)
        power = np.trapezoid(abs(response) ** 2, frequencies_hz) / (rate_hz / 2)
        self._sections[0, :3] /= np.sqrt(power)
        self._state = np.zeros((len(self._sections), 2, channels))
        self._random = random

    def read(self, samples: int) -> np.ndarray:
        white = self._random.standard_normal((samples, self._state.shape[2]))
        pink, self._state = signal.sosfilt(self._sections, white, axis=0, zi=self._state)
        return pink


class Episodes:
    """Gives the time course of blinks or twitches: smooth bumps of one length, at random times."""

    def __init__(self, per_minute: float, length_s: float, random: np.random.Generator) -> None:
        self._per_minute = per_minute
        self.length_s = length_s
        self._random = random
        self._onsets_s = [-length_s]  # the first is a placeholder, which ends at time 0

    def onsets_s(self, until_s: float) -> list[float]:
        """Return the onset of every episode up to this time."""
        self._draw_onsets(until_s)
        return self._onsets_s[1 : bisect.bisect(self._onsets_s, until_s)]

    def envelope(self, times_s: np.ndarray) -> np.ndarray:
        """Return the bumps' height, from 0 to 1, at each time. The times must be ascending."""
        self._draw_onsets(times_s[-1])
        first = bisect.bisect(self._onsets_s, times_s[0] - self.length_s)
        envelope = np.zeros(len(times_s))
        for onset_s in self._onsets_s[first : bisect.bisect(self._onsets_s, times_s[-1])]:
            during = slice(*np.searchsorted(times_s, [onset_s, onset_s + self.length_s]))
            envelope[during] = np.sin(np.pi * (times_s[during] - onset_s) / self.length_s) ** 2
        return envelope

    def _draw_onsets(self, until_s: float) -> None:
        while self._per_minute and self._onsets_s[-1] <= until_s:
            pause_s = self._random.exponential(max(60 / self._per_minute - self.length_s, 0))
            self._onsets_s.append(self._onsets_s[-1] + self.length_s + pause_s)
