"""Which sample belongs to which trial: by number, by the intervals, or else by order.

The two clocks differ by an unknown offset and a small drift, and either list can have entries
that the other lacks. So every plausible offset is fitted and scored, and the best must stand out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.stats import pearsonr

from eegtrigd.compiled.kernels import Floats
from eegtrigd.positions.samples import CoilSample, PulsedTrial, SampleFile

MAX_ERROR_S = 0.25  # of one sample's time
MAX_JITTER_S = 0.1  # the root mean square of those errors
_MIN_JITTER_S = 0.005  # a closer fit than this is luck, and scores no better
_MAX_DRIFT = 1e-3  # of one clock against the other, in seconds per second
_USUAL_DRIFT = 1e-4
_ANCHORS = 24  # pulses, spread over the session, from which fits start
_NEIGHBOURS = 8  # on each side of an anchor
_OFFSETS_PER_ANCHOR = 4
_FIRST_REACH_S = 60.0  # a fit starts with the pulses this near to its anchor
_LOG_ODDS_OF_A_SAMPLE = math.log(0.9 / 0.1)  # the prior odds that a pulse has a sample
# The best fit must beat every different fit, and chance, by these margins.
_LOG_ODDS_OVER_RIVAL = 3.0
_LOG_ODDS_OVER_CHANCE = 10.0
# The shorter of the two lists must have at least these shares of its entries paired:
_LEAST_PAIRED_IN_OVERLAP = 0.7  # in the time that both lists cover
_LEAST_PAIRED_OVERALL = 0.3
_MAX_WANDER = 0.6  # the correlation of successive errors


@dataclass(frozen=True)
class Match:
    """One way to pair pulses with samples by their times, and how well it fits."""

    pulses: np.ndarray  # indices, pair by pair
    samples: np.ndarray
    errors_s: Floats  # of each pair, after offset and drift are removed
    offset_s: float  # the navigator's clock less ours, at the first pulse
    log_odds: float  # against samples at random times

    @property
    def jitter_s(self) -> float:
        return float(np.sqrt(np.mean(self.errors_s**2)))


def match_times(pulses_s: Floats, samples_s: Floats) -> Match:
    """Pair pulses with samples by their times. `samples_s` is sorted.

    Raise ValueError unless they match in just one way.
    """
    if min(len(pulses_s), len(samples_s)) < 2:
        raise ValueError("matching by intervals needs at least two pulses and two samples")
    if not (np.diff(pulses_s) > 0).all():
        raise ValueError("the pulses' times do not rise. Make a table with a column `pulse`")
    pulses_s = pulses_s - pulses_s[0]
    fits = [_fit(pulses_s, samples_s, *seed) for seed in _seeds(pulses_s, samples_s)]
    best = max(fits, key=lambda fit: fit.log_odds)
    if not _is_convincing(best, pulses_s, samples_s):
        raise ValueError(
            f"the intervals between its {len(samples_s)} samples do not match those between the "
            f"session's {len(pulses_s)} pulses. Check that it is this session's file"
        )
    rivals = (fit for fit in fits if _shared_pairs(fit, best) < len(fit.pulses) / 2)
    if any(fit.log_odds > best.log_odds - _LOG_ODDS_OVER_RIVAL for fit in rivals):
        raise ValueError(
            "its samples match the pulses in more than one way. Check that it is this session's "
            "file. If so, the intervals are too regular: make a table with a column `pulse`"
        )
    return best


def is_distinctive(match: Match, pulses_s: Floats, samples_s: Floats) -> bool:
    """Return whether the samples' intervals correlate with the pulses' far beyond chance."""
    successive = np.diff(match.pulses) == 1
    pulse_intervals_s = np.diff(pulses_s[match.pulses])[successive]
    sample_intervals_s = np.diff(samples_s[match.samples])[successive]
    if (
        len(pulse_intervals_s) < 3
        or min(pulse_intervals_s.std(), sample_intervals_s.std()) < _MIN_JITTER_S
    ):
        return False
    return bool(
        pearsonr(pulse_intervals_s, sample_intervals_s, alternative="greater").pvalue < 1e-4
    )


def _seeds(pulses_s: Floats, samples_s: Floats) -> list[tuple[int, float]]:
    """Return starting points for fits: anchor pulses, with offsets that suit their neighbours."""
    seeds = []
    for anchor in np.unique(np.linspace(0, len(pulses_s) - 1, _ANCHORS).astype(int)):
        near_s = pulses_s[max(anchor - _NEIGHBOURS, 0) : anchor + _NEIGHBOURS + 1]
        offsets_s = samples_s - pulses_s[anchor]
        expected_s = offsets_s[:, None] + near_s
        errors_s = np.abs(samples_s[_nearest(samples_s, expected_s)] - expected_s)
        order = np.argsort(np.minimum(errors_s, MAX_ERROR_S).sum(axis=1), kind="stable")
        seeds += [(int(anchor), float(offsets_s[one])) for one in order[:_OFFSETS_PER_ANCHOR]]
    # With regular intervals, the rivals of an offset are those one pulse to either side.
    step_s = float(np.median(np.diff(pulses_s)))
    best_of_each = seeds[::_OFFSETS_PER_ANCHOR]
    return seeds + [(at, offset + side * step_s) for at, offset in best_of_each for side in (-1, 1)]


def _nearest(times_s: Floats, wanted_s: Floats) -> np.ndarray:
    """Return the index of the nearest of the sorted `times_s` to each wanted time."""
    return np.searchsorted((times_s[1:] + times_s[:-1]) / 2, wanted_s)


def _fit(pulses_s: Floats, samples_s: Floats, anchor: int, offset_s: float) -> Match:
    """Fit the clocks' offset and drift, and pair the pulses with samples.

    The fit works outwards from the anchor in rounds, so that the drift is known well enough before
    distant pulses are paired.
    """
    since_s = pulses_s - pulses_s[anchor]
    drift = 0.0
    limit_s = MAX_ERROR_S
    reach_s = _FIRST_REACH_S
    while True:
        expected_s = pulses_s + offset_s + drift * since_s
        nearest = _nearest(samples_s, expected_s)
        paired = (np.abs(samples_s[nearest] - expected_s) <= limit_s) & (np.abs(since_s) <= reach_s)
        paired &= _nearest(expected_s, samples_s[nearest]) == np.arange(len(pulses_s))
        pulses, samples = np.flatnonzero(paired), nearest[paired]
        if len(pulses) < 2:
            return Match(pulses, samples, np.zeros(len(pulses)), offset_s, -math.inf)
        leads_s = samples_s[samples] - pulses_s[pulses]
        offset_s, drift = _offset_and_drift(since_s[pulses], leads_s)
        errors_s = leads_s - offset_s - drift * since_s[pulses]
        # The reach triples in each round, so by now two earlier rounds have had every pulse in it.
        if reach_s > 9 * max(pulses_s[-1], _FIRST_REACH_S):
            log_odds = _log_odds(errors_s, float(np.median(np.diff(samples_s))))
            return Match(pulses, samples, errors_s, offset_s + drift * since_s[0], log_odds)
        # The limit narrows, so that a sample taken by hand near a missed pulse is not paired.
        limit_s = float(np.clip(8 * np.median(np.abs(errors_s)), MAX_ERROR_S / 2, MAX_ERROR_S))
        reach_s *= 3


def _offset_and_drift(times_s: Floats, leads_s: Floats) -> tuple[float, float]:
    """Fit a line to the leads. A short stretch says little about drift, so that is held near 0."""
    centred_s = times_s - times_s.mean()
    prior = (max(np.diff(leads_s).std(), _MIN_JITTER_S) / _USUAL_DRIFT) ** 2
    drift = centred_s @ (leads_s - leads_s.mean()) / (centred_s @ centred_s + prior)
    drift = float(np.clip(drift, -_MAX_DRIFT, _MAX_DRIFT))
    return float(leads_s.mean() - drift * times_s.mean()), drift


def _log_odds(errors_s: Floats, sample_interval_s: float) -> float:
    """Return the log odds of a match against samples at random times.

    Errors are taken to follow a Laplace distribution, so that one late sample does not ruin a fit.
    """
    scale_s = max(np.abs(errors_s).sum() / (len(errors_s) - 1), _MIN_JITTER_S)
    closeness = math.log(max(sample_interval_s, MAX_ERROR_S) / (2 * math.e * scale_s))
    return (len(errors_s) - 1) * (closeness + _LOG_ODDS_OF_A_SAMPLE)


def _shared_pairs(one: Match, other: Match) -> int:
    _, here, there = np.intersect1d(one.pulses, other.pulses, return_indices=True)
    return int(np.sum(one.samples[here] == other.samples[there]))


def _is_convincing(match: Match, pulses_s: Floats, samples_s: Floats) -> bool:
    """Return whether a match is close enough, and pairs enough entries, to be believed."""
    pairs = len(match.pulses)
    if pairs < 2 or match.jitter_s > MAX_JITTER_S or _wanders(match):
        return False
    if pairs == len(pulses_s) == len(samples_s):
        return True
    # The navigator may have run for longer than the session, or the reverse. But while both ran,
    # most entries must have a partner.
    expected_s = pulses_s + match.offset_s
    pulses_meanwhile = np.sum((expected_s >= samples_s[0]) & (expected_s <= samples_s[-1]))
    samples_meanwhile = np.sum((samples_s >= expected_s[0]) & (samples_s <= expected_s[-1]))
    if pairs < _LEAST_PAIRED_IN_OVERLAP * min(pulses_meanwhile, samples_meanwhile):
        return False
    if pairs < _LEAST_PAIRED_OVERALL * min(len(pulses_s), len(samples_s)):
        return False
    return match.log_odds > math.log(len(pulses_s) * len(samples_s)) + _LOG_ODDS_OVER_CHANCE


def _wanders(match: Match) -> bool:
    """Return whether successive errors are correlated, as in a file from another session.

    Another session of the same protocol keeps roughly in step, but its errors add up.
    """
    errors_s = match.errors_s
    if match.jitter_s < 4 * _MIN_JITTER_S:
        return False
    return bool(np.mean(np.diff(errors_s) ** 2) < 2 * (1 - _MAX_WANDER) * np.mean(errors_s**2))


@dataclass(frozen=True)
class Pairing:
    """The sample that belongs to each trial, and how the samples were matched."""

    method: str  # "intervals", "pulse", "trial" or "order"
    samples: dict[int, CoilSample]  # by the trial's index
    spare: int = 0  # how many samples belong to no pulse
    jitter_s: float = math.nan
    warnings: list[str] = field(default_factory=list)


def pair_samples(file: SampleFile, trials: Sequence[PulsedTrial]) -> Pairing:
    """Pair samples with trials: by intervals if they have times, and else by number or order."""
    timed = [sample for sample in file.samples if math.isfinite(sample.time_s)]
    if file.kind == "table" and not timed:
        return _by_number(file, trials)
    try:
        return _by_intervals(sorted(timed, key=lambda sample: sample.time_s), trials)
    except ValueError:
        if file.kind != "table" or len(file.samples) != _highest_number(trials, "pulse"):
            raise
    warning = "The table's time_s does not match the pulses, so its rows were taken in order."
    return replace(_by_number(file, trials), warnings=[warning])


def _numbers(trials: Sequence[PulsedTrial], key: str) -> list[int | None]:
    return [trial.first.trial if key == "trial" else trial.pulse_number for trial in trials]


def _highest_number(trials: Sequence[PulsedTrial], key: str) -> int:
    return max(filter(None, _numbers(trials, key)), default=0)


def _by_number(file: SampleFile, trials: Sequence[PulsedTrial]) -> Pairing:
    """Pair a table's rows by their `pulse` or `trial` column, or in order if it has neither."""
    key = file.numbered_by or "pulse"
    highest = _highest_number(trials, key)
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
                f"{sample.location} is for {key} {number:g}, but the session's run from 1 to "
                f"{highest}"
            )
        if number in by_number:
            raise ValueError(
                f"{sample.location} repeats {key} {number:g}. Keep one of the two rows"
            )
        by_number[number] = sample
    numbered = enumerate(_numbers(trials, key))
    samples = {index: by_number[number] for index, number in numbered if number in by_number}
    return Pairing(file.numbered_by or "order", samples)


def _by_intervals(samples: list[CoilSample], trials: Sequence[PulsedTrial]) -> Pairing:
    """Pair by times: first all trials at once, then each folder that is still without a pair."""
    samples = _one_for_each_train(samples, trials)
    samples_s = np.array([sample.time_s for sample in samples])
    paired: dict[int, int] = {}
    errors_s: list[float] = []
    warnings, refusals = [], []
    trial_sets = _trial_sets(trials)
    for indices in trial_sets:
        if paired.keys() & set(indices.tolist()):
            continue
        # Unlike `onset`, the LSL clock runs on while EEG samples are lost.
        pulses_s = np.array([trials[index].first.lsl_time_s for index in indices])
        free = np.setdiff1d(np.arange(len(samples)), list(paired.values()))
        try:
            match = match_times(pulses_s, samples_s[free])
        except ValueError as refusal:
            refusals.append(refusal)
            first, last = (trials[index].first.trial for index in (indices[0], indices[-1]))
            if len(indices) < len(trial_sets[0]):
                warnings.append(f"No coil positions match trials {first} to {last}.")
            continue
        paired |= dict(
            zip(indices[match.pulses].tolist(), free[match.samples].tolist(), strict=True)
        )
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


def _trial_sets(trials: Sequence[PulsedTrial]) -> list[np.ndarray]:
    """Return the indices of all trials with a pulse, then those of each folder, largest first.

    If the machine was restarted between two folders of a session, each has its own clock offset.
    """
    pulsed = np.flatnonzero([trial.pulse_number is not None for trial in trials])
    if not pulsed.size:
        return []
    folder_indices = [trials[index].folder_index for index in pulsed.tolist()]
    folders = np.split(pulsed, np.flatnonzero(np.diff(folder_indices)) + 1)
    return [pulsed, *sorted(folders, key=len, reverse=True)]


def _one_for_each_train(
    samples: list[CoilSample], trials: Sequence[PulsedTrial]
) -> list[CoilSample]:
    """Keep only the first sample of each train, as a navigator may sample every pulse."""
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
