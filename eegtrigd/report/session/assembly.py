"""From a session's rows to its trials, and to which of them count."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import groupby

from eegtrigd.errors import ConfigError
from eegtrigd.outcome.artefact import SEARCH_S
from eegtrigd.outcome.rejection import Rejection
from eegtrigd.record.columns import PulseRow
from eegtrigd.report.session.landings import Landing
from eegtrigd.report.session.part import FolderData
from eegtrigd.report.session.trials import LandedTrial

_AFTER_A_STRAY_S = 2.0  # or the shortest pause, if that is less


def assemble_trials(parts: list[FolderData], excluded: Collection[int]) -> list[LandedTrial]:
    trials = list(_each_trial(parts))
    if unknown := sorted(set(excluded) - {trial.first.trial for trial in trials}):
        has = f"{trials[0].first.trial} to {trials[-1].first.trial}" if trials else "none"
        raise ConfigError(
            f"--exclude names trial {unknown[0]}, which {parts[-1].folder.path} does not have. "
            f"Its trials are {has}."
        )
    progress = parts[-1].metadata  # only the last folder knows all that was redone

    def place(row: PulseRow) -> tuple[object, ...]:
        return row.block, progress.run_of(row.block, row.trial), row.planned_trial

    last_go = {place(trial.first): trial for trial in trials}

    def rejection(trial: LandedTrial) -> str:
        row = trial.first
        if row.trial in excluded:
            return Rejection.EXCLUDED.value
        if progress.is_redone(row.block, row.trial):
            return Rejection.REDONE.value
        is_repeated = math.isfinite(row.planned_trial) and last_go[place(row)] is not trial
        return trial.rejection or (Rejection.REPEATED.value if is_repeated else "")

    return [replace(trial, rejection=rejection(trial)) for trial in trials]


def _each_trial(parts: list[FolderData]) -> Iterator[LandedTrial]:
    pulses = 0
    for folder, part in enumerate(parts):
        for _, members in groupby(part.rows, key=lambda row: row.trial):
            train = list(members)
            is_catch = train[0].trial_type == "catch"
            pulses += 0 if is_catch else len(train)
            real = [part.landing_of(row) for row in train]
            first, last = (part.as_landed(train[end]) for end in (0, -1))
            stimulated = all(landing and landing.stimulated for landing in real)
            rejection = ""
            if part.metadata.stimulated and not (is_catch or stimulated):
                rejection = Rejection.NO_STIMULUS.value
            elif first.is_stray or _is_near_a_stray(part, first, last):
                rejection = Rejection.STRAY.value
            yield LandedTrial(
                first.row,
                last.row if len(train) > 1 else first.row,
                None if is_catch else pulses,
                stimulated,
                folder,
                time_s=part.start_s + first.time_s,
                lags_s=(first.lag_s, last.lag_s),
                rejection=rejection,
            )


def _is_near_a_stray(part: FolderData, first: Landing, last: Landing) -> bool:
    if not part.strays_s:
        return False
    config = part.config_at(first.time_s)
    flat = config.in_block(config.block_named(first.row.block))
    since_s = first.time_s - min(_AFTER_A_STRAY_S, flat.refractory_range_s()[0])
    return any(since_s < stray_s < last.time_s + SEARCH_S for stray_s in part.strays_s)
