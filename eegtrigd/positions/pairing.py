"""Which sample belongs to which trial: by number, by time, or else by order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from eegtrigd.positions.matching import is_distinctive, match_times
from eegtrigd.positions.samples import CoilSample, PulsedTrial, SampleFile


@dataclass(frozen=True)
class Pairing:
    method: str
    samples: dict[int, CoilSample]  # by the trial's index
    spare: int = 0
    jitter_s: float = math.nan
    warnings: list[str] = field(default_factory=list)


def pair_samples(file: SampleFile, trials: Sequence[PulsedTrial]) -> Pairing:
    timed = [sample for sample in file.samples if math.isfinite(sample.time_s)]
    if file.kind == "table" and not timed:
        return _by_number(file, trials)
    try:
        return _by_intervals(sorted(timed, key=lambda sample: sample.time_s), trials)
    except ValueError:
        if file.kind != "table" or len(file.samples) != _count(trials, "pulse"):
            raise
    warning = "The table's time_s does not match the pulses, so its rows were taken in order."
    return replace(_by_number(file, trials), warnings=[warning])


def _numbers(trials: Sequence[PulsedTrial], key: str) -> list[int | None]:
    return [trial.first.trial if key == "trial" else trial.pulse_number for trial in trials]


def _count(trials: Sequence[PulsedTrial], key: str) -> int:
    return max(filter(None, _numbers(trials, key)), default=0)


def _by_number(file: SampleFile, trials: Sequence[PulsedTrial]) -> Pairing:
    key = file.numbered_by or "pulse"
    highest = _count(trials, key)
    if not file.numbered_by and len(file.samples) != highest:
        raise ValueError(
            f"it has {len(file.samples)} rows, but the session has {highest} pulses. Add a column "
            "`pulse` or `trial` that says which is which"
        )
    by_number: dict[float | None, CoilSample] = {}
    for count, sample in enumerate(file.samples, start=1):
        number = sample.number if file.numbered_by else float(count)
        if not number.is_integer() or not 1 <= number <= highest:
            raise ValueError(
                f"{sample.place} is for {key} {number:g}, but the session's run from 1 to {highest}"
            )
        if number in by_number:
            raise ValueError(f"{sample.place} repeats {key} {number:g}. Keep one of the two rows")
        by_number[number] = sample
    numbered = enumerate(_numbers(trials, key))
    samples = {index: by_number[number] for index, number in numbered if number in by_number}
    return Pairing(file.numbered_by or "order", samples)


def _by_intervals(samples: list[CoilSample], trials: Sequence[PulsedTrial]) -> Pairing:
    samples = _one_for_each_train(samples, trials)
    samples_s = np.array([sample.time_s for sample in samples])
    paired: dict[int, int] = {}
    errors_s: list[float] = []
    warnings, refusals = [], []
    parts = _parts(trials)
    for part in parts:
        if paired.keys() & set(part.tolist()):
            continue
        # Unlike `onset`, this clock runs on while samples are lost.
        pulses_s = np.array([trials[index].first.lsl_time_s for index in part])
        free = np.setdiff1d(np.arange(len(samples)), list(paired.values()))
        try:
            match = match_times(pulses_s, samples_s[free])
        except ValueError as refusal:
            refusals.append(refusal)
            first, last = (trials[index].first.trial for index in (part[0], part[-1]))
            if len(part) < len(parts[0]):
                warnings.append(f"No coil positions match trials {first} to {last}.")
            continue
        paired |= dict(zip(part[match.pulses].tolist(), free[match.samples].tolist(), strict=True))
        errors_s += match.errors_s.tolist()
        if not is_distinctive(match, pulses_s, samples_s[free]):
            warnings.append(
                "The pulses are too few or too regular to prove the match of the coil positions. "
                "Check that the file is this session's, and has the first and the last pulse."
            )
    if not paired:
        raise refusals[-1] if refusals else ValueError("the session has no pulses")
    return Pairing(
        "intervals",
        {trial: samples[sample] for trial, sample in paired.items()},
        spare=len(samples) - len(paired),
        jitter_s=float(np.sqrt(np.mean(np.square(errors_s)))),
        warnings=list(dict.fromkeys(warnings)),
    )


def _parts(trials: Sequence[PulsedTrial]) -> list[np.ndarray]:
    """Return all trials with a pulse, then those of each folder of a resumed session.

    A restart of the machine between two folders gives each its own offset.
    """
    pulsed = np.flatnonzero([trial.pulse_number is not None for trial in trials])
    if not pulsed.size:
        return []
    rows = [trials[index].first for index in pulsed.tolist()]
    folders = np.split(pulsed, np.flatnonzero(np.diff([row.onset for row in rows]) < 0) + 1)
    return [pulsed, *sorted(folders, key=len, reverse=True)]


def _one_for_each_train(
    samples: list[CoilSample], trials: Sequence[PulsedTrial]
) -> list[CoilSample]:
    """A navigator may sample every pulse of a train. Keep the first."""
    trains = [(trial.first, trial.last) for trial in trials if trial.last.train_pulse > 1]
    if not trains:
        return samples
    step_s = max((last.onset - first.onset) / (last.train_pulse - 1) for first, last in trains)
    pause_s = min(
        (after.first.lsl_time_s - before.last.lsl_time_s for before, after in pairwise(trials)),
        key=abs,
        default=math.inf,
    )
    apart_s = min(step_s + 0.2, (step_s + abs(pause_s)) / 2)
    later = [after for before, after in pairwise(samples) if after.time_s - before.time_s > apart_s]
    return samples[:1] + later
