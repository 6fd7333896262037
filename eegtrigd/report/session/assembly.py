"""From a session's rows to its trials, and to which of them count."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import groupby

from eegtrigd.errors import ConfigError
from eegtrigd.outcome.artefact import SEARCH_S
from eegtrigd.record.pulse_table import PulseRow
from eegtrigd.report import trials as reasons
from eegtrigd.report.session.groups import within_block
from eegtrigd.report.session.landings import Landing
from eegtrigd.report.session.part import Part
from eegtrigd.report.trials import Trial
from eegtrigd.session.progress import BlockRun

_AFTER_A_STRAY_S = 2.0  # or the shortest pause, if that is less


def assemble_trials(parts: list[Part], excluded: Collection[int]) -> list[Trial]:
    trials = list(_each_trial(parts))
    if unknown := sorted(set(excluded) - {trial.first.trial for trial in trials}):
        has = f"{trials[0].first.trial} to {trials[-1].first.trial}" if trials else "none"
        raise ConfigError(
            f"--exclude names trial {unknown[0]}, which {parts[-1].folder.path} does not have. "
            f"Its trials are {has}."
        )
    runs = parts[-1].metadata.blocks
    last_go = {_place(trial.first, runs): trial for trial in trials}

    def rejection(trial: Trial) -> str:
        row = trial.first
        if row.trial in excluded:
            return reasons.EXCLUDED
        if (run := _run_of(row, runs)) is not None and was_redone(runs, run):
            return reasons.REDONE
        is_repeated = math.isfinite(row.planned_trial) and last_go[_place(row, runs)] is not trial
        return trial.rejection or reasons.REPEATED * is_repeated

    return [replace(trial, rejection=rejection(trial)) for trial in trials]


def was_redone(runs: list[BlockRun], index: int) -> bool:
    run = runs[index]
    has_later = any(later.name == run.name for later in runs[index + 1 :])
    return run.outcome == "redone" or (has_later and run.outcome != "open")


def _run_of(row: PulseRow, runs: list[BlockRun]) -> int | None:
    begun = [
        at for at, run in enumerate(runs) if run.name == row.block and run.first_trial <= row.trial
    ]
    return begun[-1] if begun else None


def _place(row: PulseRow, runs: list[BlockRun]) -> tuple[object, ...]:
    return row.block, _run_of(row, runs), row.planned_trial


def _each_trial(parts: list[Part]) -> Iterator[Trial]:
    pulses = 0
    for folder, part in enumerate(parts):
        for _, members in groupby(part.rows, key=lambda row: row.trial):
            train = list(members)
            is_catch = train[0].trial_type == "catch"
            pulses += 0 if is_catch else len(train)
            real = [part.landing_of(row) for row in train]
            first, last = (_as_landed(train[end], real[end]) for end in (0, -1))
            stimulated = all(landing and landing.stimulated for landing in real)
            rejection = ""
            if part.metadata.stimulated and not (is_catch or stimulated):
                rejection = reasons.NO_STIMULUS
            elif first.is_stray or _is_near_a_stray(part, first, last):
                rejection = reasons.STRAY
            yield Trial(
                first.row,
                last.row if len(train) > 1 else first.row,
                None if is_catch else pulses,
                stimulated,
                folder,
                time_s=part.start_s + first.time_s,
                lags_s=(first.lag_s, last.lag_s),
                rejection=rejection,
            )


def _as_landed(row: PulseRow, real: Landing | None) -> Landing:
    """In a replay, `real` has the original's row, of which only the outcome is taken."""
    if real is None:
        return Landing(row)
    outcome = {name: getattr(real.row, name) for name in ("measured_delay_ms", "delivered")}
    return Landing(replace(row, **outcome), real.time_s - row.onset, real.is_stray)


def _is_near_a_stray(part: Part, first: Landing, last: Landing) -> bool:
    if not part.strays_s:
        return False
    flat = within_block(part.config_at(first.time_s), first.row.block)
    since_s = first.time_s - min(_AFTER_A_STRAY_S, flat.refractory_range_s()[0])
    return any(since_s < stray_s < last.time_s + SEARCH_S for stray_s in part.strays_s)


def rejected_numbers(trials: list[Trial]) -> dict[str, list[int]]:
    """Return the numbers of the trials that do not count, by reason."""
    numbers: dict[str, list[int]] = {}
    for trial in trials:
        if trial.rejection:
            numbers.setdefault(trial.rejection, []).append(trial.first.trial)
    return numbers
