"""The simulated person, on virtual time: seconds count from the first sample."""

import numpy as np

from eegtrigd.recordings.recording import ArrayRecording
from eegtrigd.simulator import responses
from eegtrigd.simulator.cap import spread
from eegtrigd.simulator.random_signals import Episodes, Oscillator, PinkNoise
from eegtrigd.simulator.responses import Excitability, SimulatedStimulus
from eegtrigd.simulator.settings import EOG_LABEL, TTL_LABEL, Simulation

_BLINK_UV = 300
_BLINK_S = 0.35
_TWITCH_UV = 100  # RMS
_TWITCH_S = 0.6
_RESTING_UV = 2  # RMS, on EOG and EMG
_LEAST_BLOCK_S = 0.02  # making a few samples at a time would cost more than sending them


class Generator:
    """Makes a simulated person's EEG, EOG and EMG, with the responses to any pulses.

    The columns are the electrodes, EOG, the muscles, then TTL. The seed decides every sample.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._settings = simulation
        self.rate_hz = simulation.rate_hz
        self.body_labels = simulation.body_labels()
        self.labels = [*simulation.electrodes, *self.body_labels]
        if simulation.ttl:
            self.labels.append(TTL_LABEL)
        self.stimuli: list[SimulatedStimulus] = []
        self.coil_mm = (0.0, 0.0)  # where the coil is held, unless it is mapping
        self._line_high_s: list[tuple[float, float]] = []  # the rise and fall of each TTL pulse
        self._excitabilities = [
            Excitability.with_threshold(muscle.threshold_pct) if muscle.threshold_pct else None
            for muscle in simulation.muscles
        ]
        self._electrode_count = count = len(simulation.electrodes)
        self._first_muscle = count + len(self.body_labels) - len(simulation.muscles)

        # Each random signal has its own generator, so none depends on when another is read.
        def random(*key: int) -> np.random.Generator:
            return np.random.default_rng([simulation.seed, *key])

        self._oscillators = [
            Oscillator(rhythm, random(1, index)) for index, rhythm in enumerate(simulation.rhythms)
        ]
        self._noise = PinkNoise(count + 1, self.rate_hz, random(2))
        self.blinks = Episodes(simulation.blinks_per_minute or 0, _BLINK_S, random(3))
        self.twitches = [
            Episodes(muscle.twitches_per_minute, _TWITCH_S, random(4, index))
            for index, muscle in enumerate(simulation.muscles)
        ]
        self._body_random = random(5)
        self._mep_random = random(6)
        gain_random = random(7)
        self._coil_positions_mm = responses.coil_positions_mm(random(8))
        self._artefact_gains = gain_random.uniform(0.3, 1.5, count) * gain_random.choice(
            [-1, 1], count
        )
        # The gain at each electrode. The rows are the rhythms, mains, blinks and constant offsets.
        self._mixing = np.array(
            [spread(rhythm.site, simulation.electrodes) for rhythm in simulation.rhythms]
            + [
                simulation.mains_uv * gain_random.uniform(0.5, 1.5, count),
                0.5 * spread("Fpz", simulation.electrodes, width=2),
                simulation.offset_uv * gain_random.standard_normal(count),
            ]
        )
        self._tep_mixing = np.array(
            [spread(site, simulation.electrodes, width=1.5) for site, *_ in responses.TEP_WAVES]
        )
        best_phase_deg = simulation.muscles[0].best_phase_deg if simulation.muscles else 0
        self._after_effect = responses.AfterEffect(
            simulation.after_effect, simulation.after_effect_bursts, best_phase_deg
        )
        self._ready_uv = np.empty((0, len(self.labels)))  # prepared, but not yet read
        self._samples_read = 0

    def true_state_uv(self, times_s: np.ndarray | float, rhythm: int = 0) -> np.ndarray:
        """Return a rhythm's analytic signal at any times, past or future."""
        return self._oscillators[rhythm].state_uv(np.asarray(times_s, float))

    def true_phase_deg(self, times_s: np.ndarray | float, rhythm: int = 0) -> np.ndarray:
        """Return a rhythm's phase from 0 to 360, where 0 is the peak."""
        return np.angle(self.true_state_uv(times_s, rhythm), deg=True) % 360

    def stimulate(
        self, onset_s: float, intensity_pct: int | None = None, raises_line: bool = True
    ) -> SimulatedStimulus:
        """Give a pulse, which the samples that are still unread will show, and return its truth.

        `onset_s` must be no earlier than that of the last pulse.
        """
        intensity_pct = intensity_pct or self._settings.stimulation.intensity_pct
        phase_deg = float(self.true_phase_deg(onset_s))
        at_mm = next(self._coil_positions_mm) if self._settings.mapping else self.coil_mm
        growth = self._after_effect.gain_at_pulse(onset_s, phase_deg)
        meps_uv = tuple(
            self._mep_uv(index, onset_s, intensity_pct)
            * growth
            * responses.mep_gain(muscle, phase_deg, at_mm)
            for index, muscle in enumerate(self._settings.muscles)
        )
        amplitude_uv = float(abs(self.true_state_uv(onset_s)))
        self.stimuli.append(SimulatedStimulus(onset_s, phase_deg, amplitude_uv, at_mm, meps_uv))
        if raises_line:
            self.raise_line(onset_s)
        return self.stimuli[-1]

    def raise_line(self, time_s: float) -> None:
        """Begin a pulse on the TTL channel."""
        self._line_high_s.append((time_s, time_s + responses.TTL_LONGEST_S))

    def lower_line(self, time_s: float) -> None:
        """End the last pulse on the TTL channel. At least one sample still shows it."""
        if self._line_high_s:
            rise_s, fall_s = self._line_high_s[-1]
            self._line_high_s[-1] = rise_s, min(fall_s, max(time_s, rise_s + 1 / self.rate_hz))

    def prepare(self, samples: int) -> None:
        """Compute the background of the next `read` early. It is costly, and needs no pulses."""
        missing = samples - len(self._ready_uv)
        if missing > 0:
            start = self._samples_read + len(self._ready_uv)
            count = max(missing, round(_LEAST_BLOCK_S * self.rate_hz))
            block_uv = self._make_background((start + np.arange(count)) / self.rate_hz)
            self._ready_uv = np.concatenate([self._ready_uv, block_uv])

    def read(self, samples: int) -> np.ndarray:
        """Return the next samples in microvolts, (samples, channels)."""
        self.prepare(samples)
        data_uv, self._ready_uv = self._ready_uv[:samples], self._ready_uv[samples:]
        times_s = (self._samples_read + np.arange(samples)) / self.rate_hz
        first = len(self.stimuli)
        oldest_s = self._samples_read / self.rate_hz - responses.RESPONSE_S
        while first and self.stimuli[first - 1].onset_s > oldest_s:
            first -= 1
        for index in range(first, len(self.stimuli)):
            self._add_response(data_uv, times_s, index)
        for column, muscle in enumerate(self._settings.muscles, self._first_muscle):
            data_uv[:, column] = data_uv[:, column].clip(-muscle.range_uv, muscle.range_uv)
        self._line_high_s = [span for span in self._line_high_s if span[1] > oldest_s]
        if self._settings.ttl:
            for rise_s, fall_s in self._line_high_s:
                data_uv[(times_s >= rise_s) & (times_s < fall_s), -1] = responses.TTL_UV
        self._samples_read += samples
        return data_uv

    def record(self, seconds: float) -> ArrayRecording:
        """Return the next seconds as a recording."""
        return ArrayRecording(self.read(round(seconds * self.rate_hz)), self.labels, self.rate_hz)

    def _make_background(self, times_s: np.ndarray) -> np.ndarray:
        """Return every channel at these times as it would be without pulses."""
        data_uv = np.zeros((len(times_s), len(self.labels)))
        mains_rad = 2 * np.pi * self._settings.mains_hz * times_s
        has_harmonic = 3 * self._settings.mains_hz < self.rate_hz / 2
        harmonic_gain = 0.2 if has_harmonic else 0.0
        blink_uv = _BLINK_UV * self.blinks.envelope(times_s)
        sources = [oscillator.state_uv(times_s).real for oscillator in self._oscillators]
        sources += [np.sin(mains_rad) + harmonic_gain * np.sin(3 * mains_rad), blink_uv]
        sources += [np.ones(len(times_s))]
        noise_uv = self._settings.noise_uv * self._noise.read(len(times_s))
        against_reference_uv = noise_uv[:, 1:] - noise_uv[:, :1]  # column 0 is the reference
        data_uv[:, : self._electrode_count] = (
            np.transpose(sources) @ self._mixing + against_reference_uv
        )

        body_uv = data_uv[:, self._electrode_count : self._electrode_count + len(self.body_labels)]
        body_uv += _RESTING_UV * self._body_random.standard_normal(body_uv.shape)
        if self._settings.blinks_per_minute is not None:
            data_uv[:, self.labels.index(EOG_LABEL)] += blink_uv
        for index, muscle in enumerate(self._settings.muscles):
            active_uv = muscle.contraction_uv + _TWITCH_UV * self.twitches[index].envelope(times_s)
            data_uv[:, self._first_muscle + index] *= 1 + active_uv / _RESTING_UV
            if muscle.hum_uv:
                hum_uv = responses.hum_uv(muscle, self._settings.mains_hz, self.rate_hz, times_s)
                data_uv[:, self._first_muscle + index] += hum_uv
        return data_uv

    def _mep_uv(self, index: int, onset_s: float, intensity_pct: int) -> float:
        """Draw the size of one muscle's MEP, before the effects of phase and coil position."""
        muscle = self._settings.muscles[index]
        if excitability := self._excitabilities[index]:
            size_uv = excitability.mep_uv(intensity_pct, self._mep_random)
        else:
            size_uv = muscle.mep_uv * np.exp(muscle.scatter * self._mep_random.standard_normal())
        twitch = self.twitches[index].envelope(np.array([onset_s]))[0]
        return float(size_uv * (2 if muscle.contraction_uv else 1 + twitch))

    def _add_response(self, data_uv: np.ndarray, times_s: np.ndarray, index: int) -> None:
        """Add the artefact and the responses of one stimulus to the data, in place."""
        stimulus = self.stimuli[index]
        span_s = [stimulus.onset_s, stimulus.onset_s + responses.RESPONSE_S]
        during = slice(*np.searchsorted(times_s, span_s))
        data_uv = data_uv[during]
        since_s = times_s[during] - stimulus.onset_s
        eeg_uv = data_uv[:, : self._electrode_count]
        if self._settings.tep:
            eeg_uv += responses.tep_waves_uv(since_s) @ self._tep_mixing
        if self._settings.artefact:
            decay_s = responses.QUICK_DECAY_S if self._settings.tep else responses.DECAY_S
            responses.add_artefact(eeg_uv, since_s, self._artefact_gains, decay_s)
        for offset, muscle in enumerate(self._settings.muscles):
            response_uv = responses.emg_response_uv(muscle, stimulus.meps_uv[offset], since_s)
            data_uv[:, self._first_muscle + offset] += response_uv
