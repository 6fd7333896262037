"""TMS-evoked potentials by condition, with the least processing that shows them.

The steps are those of the TESA toolbox's examples, without the removal of artefacts by ICA or
SOUND. So decay, muscle and sensory responses are still in the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import mne
import numpy as np
from scipy import signal

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.schema import Config
from eegtrigd.errors import EegtrigdError
from eegtrigd.recordings.channel_types import channel_types
from eegtrigd.recordings.recording import Recording
from eegtrigd.report.session.blocks import ConditionData
from eegtrigd.report.session.folder_data import FolderData
from eegtrigd.report.session.trials import LandedTrial
from eegtrigd.report.statistics.contrasts import LEAST_TRIALS

BAND_HZ = (1, 100)
SHOWN_S = (-0.1, 0.4)
BASELINE_S = (-0.5, -0.02)
_EPOCH_S = 1.0  # on each side of the stimulus
_HIGHEST_RATE_HZ = 1000  # of the result
_NOTCH_HALF_WIDTH_HZ = 2
_BRIDGE_FIT_S = 0.002  # the bridge joins the means over this much on each side of the cut
# An epoch is judged in its baseline and in this later window, where little is left of the artefact.
_LATE_S = (0.2, 0.5)
_MAINS_CYCLE_S = 0.02  # it is judged on means over this time, which hold little of the mains


@dataclass(frozen=True)
class ConditionTep:
    """The response of one condition, against the average reference."""

    condition: ConditionData
    trials: int
    catch_trials: int  # whose mean was subtracted; 0 if there were too few
    values_uv: Floats  # (channels, times)

    @property
    def field_power_uv(self) -> Floats:
        power_uv: Floats = self.values_uv.std(axis=0)
        return power_uv

    @property
    def holds_the_rhythm(self) -> bool:
        """Whether the pulses were locked to one phase, and nothing takes that rhythm out."""
        target = self.condition.settings.target_phase_deg if self.condition.settings else None
        return isinstance(target, int | float) and not self.catch_trials


@dataclass(frozen=True)
class Teps:
    """The TMS-evoked potentials of a session."""

    channels: list[str]  # those that were used
    named: list[int]  # the rows of those of `tep.channels`
    dropped_channels: list[str]
    dropped_trials: int
    times_ms: Floats
    conditions: list[ConditionTep]


class _Moment(NamedTuple):
    """Where one trial is in its recording, and where the signal around it must be cut."""

    recording: Recording
    time_s: float
    cuts_s: Floats  # of each stimulus in the epoch, from `time_s`


def measure_teps(
    config: Config,
    conditions: list[ConditionData],
    trials: list[LandedTrial],
    folders: list[FolderData],
) -> Teps:
    """Average each condition's pulses, less its catch trials. Raise if nothing can be averaged."""
    assert config.tep
    first = next(folder.recording for folder in folders if folder.recording)
    types = channel_types(config, list(first.labels), first.units, is_aux=False)
    labels = [label for label, kind in zip(first.labels, types, strict=True) if kind == "eeg"]
    named = [labels[find_channel(name, labels)] for name in config.tep.channels]
    reader = _EpochReader(config, labels, first.rate_hz)
    moments = dict(_moments(conditions, trials, folders, first.rate_hz))

    # The epochs are read twice, to judge and to average them, so that none has to be kept.
    is_clean = {index: reader.clean_channels(moment) for index, moment in moments.items()}
    is_good = sum(is_clean.values(), np.zeros(len(labels))) > len(is_clean) / 2
    kept = {index for index, clean in is_clean.items() if clean[is_good].all()}
    channels = [label for label, good in zip(labels, is_good, strict=True) if good]
    if len(channels) < 2:
        raise EegtrigdError("Fewer than two EEG channels are clean around most trials.")

    def mean_uv(indices: list[int]) -> Floats:
        total_uv = sum(reader.bridged_uv(moments[index])[is_good] for index in indices)
        return np.asarray(total_uv) / len(indices)

    results, times_ms = [], np.zeros(0)
    for condition in conditions:
        own = [index for index in np.flatnonzero(condition.members).tolist() if index in kept]
        pulses = [index for index in own if trials[index].stimulated]
        catches = [index for index in own if not trials[index].stimulated]
        catches = catches if len(catches) >= LEAST_TRIALS else []
        if len(pulses) >= LEAST_TRIALS:
            # Every later step is linear, so it can follow the averaging and the subtraction.
            difference_uv = mean_uv(pulses) - (mean_uv(catches) if catches else 0)
            evoked = _filtered(difference_uv, channels, first.rate_hz, config.mains_hz)
            results.append(ConditionTep(condition, len(pulses), len(catches), 1e6 * evoked.data))
            times_ms = 1000 * evoked.times
    if not results:
        raise EegtrigdError(f"No condition has {LEAST_TRIALS} pulses with clean EEG around them.")
    return Teps(
        channels,
        [channels.index(label) for label in named if label in channels],
        [label for label in labels if label not in channels],
        len(moments) - len(kept),
        times_ms,
        results,
    )


def _moments(
    conditions: list[ConditionData],
    trials: list[LandedTrial],
    folders: list[FolderData],
    rate_hz: float,
) -> Iterator[tuple[int, _Moment]]:
    """Yield the index and the moment of each trial that counts.

    A catch trial is cut just as a pulse of its condition is, so that the two can be subtracted.
    """
    stimuli_s = [
        np.array([one.time_s for one in folder.landings if one.row.is_pulse]) for folder in folders
    ]
    for condition in conditions:
        train = condition.settings.train if condition.settings else None
        own_s = np.arange(train.pulses) * train.interval_ms / 1000 if train else np.zeros(1)
        for index in np.flatnonzero(condition.counted).tolist():
            trial = trials[index]
            recording = folders[trial.folder_index].recording
            is_usable = trial.stimulated or not trial.first.is_pulse
            if is_usable and recording and recording.rate_hz == rate_hz:
                time_s = trial.first.onset + trial.lags_s[0]
                near_s = stimuli_s[trial.folder_index] - time_s
                near_s = near_s[np.abs(near_s) < _EPOCH_S + 0.1]
                cuts_s = near_s if trial.stimulated else np.union1d(near_s, own_s)
                yield index, _Moment(recording, time_s, cuts_s)


class _EpochReader:
    """Reads the EEG channels around a trial, as (channels, samples)."""

    def __init__(self, config: Config, labels: list[str], rate_hz: float) -> None:
        assert config.tep
        self._limits, self._labels, self._rate_hz = config.artefacts, labels, rate_hz
        self._cut_s = np.array(config.tep.cut_ms) / 1000
        self._half = round(_EPOCH_S * rate_hz)
        self._times_s = np.arange(-self._half, self._half + 1) / rate_hz

    def bridged_uv(self, moment: _Moment) -> Floats:
        """Return the epoch with a cubic in place of each stimulus, and NaN if it is incomplete."""
        recording, centre = moment.recording, round(moment.time_s * self._rate_hz)
        start, stop = centre - self._half, centre + self._half + 1
        has_gap = any(start < sample < stop for sample, _ in recording.gaps)
        is_there = (
            start >= 0 and stop <= recording.samples and {*self._labels} <= {*recording.labels}
        )
        if has_gap or not is_there:
            return np.full((len(self._labels), self._times_s.size), np.nan)
        columns = [recording.labels.index(label) for label in self._labels]
        epoch_uv: Floats = recording.read(start, stop, columns).T.astype(float)
        epoch_uv[np.isinf(epoch_uv)] = np.nan
        is_cut = np.zeros(self._times_s.size, bool)
        # A sample that is cut on each side allows for the rounding of the stimulus's time.
        for from_s, to_s in (
            moment.cuts_s[:, None] + self._cut_s + np.array([-1, 1]) / self._rate_hz
        ):
            is_cut |= (self._times_s > from_s) & (self._times_s < to_s)
        edges = np.flatnonzero(np.diff(is_cut, prepend=False, append=False))
        for first, after in edges.reshape(-1, 2):
            self._bridge(epoch_uv, first, after, is_cut)
        return epoch_uv

    def clean_channels(self, moment: _Moment) -> Bools:
        """Return whether each channel is whole, alive and within `artefacts.max_amplitude_uv`."""
        epoch_uv = self.bridged_uv(moment)
        is_clean = np.asarray(np.isfinite(epoch_uv).all(axis=1))
        cycle = round(_MAINS_CYCLE_S * self._rate_hz)
        for from_s, to_s in (BASELINE_S, _LATE_S):
            window_uv = np.nan_to_num(
                epoch_uv[:, (self._times_s >= from_s) & (self._times_s < to_s)]
            )
            whole = window_uv.shape[1] // cycle * cycle
            means_uv = window_uv[:, :whole].reshape(len(window_uv), -1, cycle).mean(axis=2)
            is_clean &= np.ptp(signal.detrend(means_uv), axis=1) <= self._limits.max_amplitude_uv
            is_clean &= np.ptp(window_uv, axis=1) > self._limits.flat_uv
        return is_clean

    def _bridge(self, epoch_uv: Floats, first: int, after: int, is_cut: Bools) -> None:
        """Replace the samples from `first` to before `after`, by a curve through their neighbours.

        The cubic meets the mean on each side with no slope, since a slope taken from so few samples
        would be mostly noise.
        """
        reach = max(round(_BRIDGE_FIT_S * self._rate_hz), 1)
        sides = (np.arange(max(first - reach, 0), first), np.arange(after, after + reach))
        sides_known = [side[side < is_cut.size] for side in sides]
        levels_uv = [
            epoch_uv[:, side[~is_cut[side]]].mean(axis=1, keepdims=True)
            for side in sides_known
            if side.size
        ]
        levels_uv = levels_uv or [np.full((len(epoch_uv), 1), np.nan)]
        share = np.linspace(0, 1, after - first + 2)[1:-1]
        rise = 3 * share**2 - 2 * share**3
        epoch_uv[:, first:after] = levels_uv[0] + (levels_uv[-1] - levels_uv[0]) * rise


def _filtered(
    mean_uv: Floats, channels: list[str], rate_hz: float, mains_hz: int | None
) -> mne.Evoked:
    """Filter a mean epoch, take the average reference and the baseline, and keep what is shown."""
    with mne.use_log_level("error"):
        info = mne.create_info(channels, rate_hz, "eeg")
        tmin_s = -(mean_uv.shape[1] // 2) / rate_hz
        evoked = mne.EvokedArray(1e-6 * (mean_uv - mean_uv[:, :1]), info, tmin_s)
        # This is a Butterworth filter of order 4, run forwards and backwards.
        evoked.filter(BAND_HZ[0], min(BAND_HZ[1], 0.4 * rate_hz), method="iir")
        for hum_hz in [mains_hz] if mains_hz else [50, 60]:
            if hum_hz + _NOTCH_HALF_WIDTH_HZ < rate_hz / 2:
                # To mne, a lower edge above the upper one means a band-stop filter.
                edges_hz = hum_hz + _NOTCH_HALF_WIDTH_HZ, hum_hz - _NOTCH_HALF_WIDTH_HZ
                evoked.filter(*edges_hz, method="iir")
        evoked.set_eeg_reference("average").apply_baseline(BASELINE_S)
        return evoked.decimate(max(int(rate_hz // _HIGHEST_RATE_HZ), 1)).crop(*SHOWN_S)
