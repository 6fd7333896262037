"""Motor evoked potentials: each trial's size, and whether it can be used."""

import math
from dataclasses import dataclass

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats
from eegtrigd.config.protection import Emg
from eegtrigd.config.schema import Config
from eegtrigd.outcome.mep import UNSOUND, Mep, context_s, trace_mep
from eegtrigd.report.session.artefacts import channel_of, read_with_gaps
from eegtrigd.report.session.part import Part
from eegtrigd.report.trials import NO_STIMULUS, Trial

NO_SIGNAL = "no signal"
PRE_INNERVATION = "pre-innervation"
LONG_WAIT = "long wait"
_SHOWN_BEFORE_S = 0.02
_SHOWN_AFTER_S = 0.02


@dataclass(frozen=True)
class Meps:
    """One muscle. Arrays have a row for each trial."""

    muscle: str
    amplitudes_uv: Floats  # peak to peak
    background_uv: Floats  # the largest amplitude before the stimulus
    rejections: list[str]  # empty for a trial that is used
    times_ms: Floats
    traces_uv: Floats

    @property
    def used(self) -> Bools:
        return np.array([not reason for reason in self.rejections], bool)


def measure_meps(muscle: str, emg: Emg, trials: list[Trial], parts: list[Part]) -> Meps:
    rate_hz = max(channel_of(muscle, part.recording)[0].rate_hz for part in parts if part.recording)
    last_s = emg.mep_window_ms[1] / 1000 + _SHOWN_AFTER_S
    times_s = np.arange(-round(_SHOWN_BEFORE_S * rate_hz), round(last_s * rate_hz) + 1) / rate_hz
    meps, rejections, traces_uv = [], [], np.full((len(trials), times_s.size), np.nan)
    for index, trial in enumerate(trials):
        part, mep = parts[trial.folder], UNSOUND
        config = part.config_at(trial.first.onset)
        if trial.stimulated and (measured := _measure(muscle, trial, part, config, times_s)):
            mep, traces_uv[index] = measured
        meps.append(mep)
        rejections.append(trial.rejection or _rejection(trial, mep, config))
    amplitudes_uv, background_uv, *_ = np.array(meps, float).T
    return Meps(muscle, amplitudes_uv, background_uv, rejections, 1000 * times_s, traces_uv)


def _measure(
    muscle: str, trial: Trial, part: Part, config: Config, shown_s: Floats
) -> tuple[Mep, Floats] | None:
    if part.recording is None or config.emg is None:
        return None
    source, column = channel_of(muscle, part.recording)
    first_at, last_at = (
        ((row.onset if source is part.recording else row.aux_onset) + lag_s) * source.rate_hz
        for row, lag_s in zip((trial.first, trial.last), trial.lags_s, strict=True)
    )
    if not math.isfinite(first_at + last_at):
        return None
    start = max(math.floor(first_at - context_s(config.emg) * source.rate_hz), 0)
    shown = round(last_at - start) + np.round(shown_s * source.rate_hz).astype(int)
    emg_uv = read_with_gaps(source, start, start + shown[-1] + 1, [column])[:, 0]
    if any(first_at < sample <= start + shown[-1] for sample, _ in source.gaps):
        return None
    measured = trace_mep(
        emg_uv, source.rate_hz, last_at - start, config.emg, config.mains_hz, first_at - start
    )
    return (measured[0], measured[1][shown.clip(0)]) if measured else None


def _rejection(trial: Trial, mep: Mep, config: Config) -> str:
    if not trial.stimulated:
        return NO_STIMULUS
    if not mep.size_uv > 0:
        return NO_SIGNAL
    hunts = (block.threshold for block in config.blocks if block.name == trial.first.block)
    hunt = next(hunts, None)
    if not mep.at_rest and not (hunt and hunt.active):
        return PRE_INNERVATION
    return LONG_WAIT if trial.first.long_wait and not hunt else ""
