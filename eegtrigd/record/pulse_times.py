"""Reads the intervals between another session's pulses, which a `times_from` block repeats."""

import bisect
import itertools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from eegtrigd.config.blocks.block import Block
from eegtrigd.config.blocks.repeated_times import pauses_s, with_intervals
from eegtrigd.config.limits import planned_pulses
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import MAX_TRIALS
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.record.session_folder import RESUMED_INTO, SessionFolder, open_folder
from eegtrigd.record.session_writer import is_in_use


class _GivenTrial(NamedTuple):
    """A trial of the other session that gave a pulse, and was not redone."""

    block: str
    stretch: tuple[int, int]  # its folder, and a count that rises while that session is disarmed
    time_s: float  # on the computer's clock, which unlike `onset` runs on through lost samples
    pulses: int


def intervals_to_repeat(config: Config, warn: Callable[[str], None]) -> dict[str, list[float]]:
    """Return the intervals of each `times_from` block, by the block's name.

    Raise ConfigError if they cannot be read, or if this config's `safety` would not allow them.
    """
    intervals_s, pulses = {}, 0
    for block in config.blocks:
        block_config = config.in_block(block)
        if block.times_from:
            try:
                intervals_s[block.name] = _intervals_s(block.times_from, block, block_config, warn)
            except EegtrigdError as problem:
                raise ConfigError(f"times_from, in block {block.name}: {problem}") from problem
            block_config = with_intervals(block_config, intervals_s[block.name])
        pulses += planned_pulses(block_config)
    if intervals_s and pulses > config.safety.max_pulses:
        raise ConfigError(
            f"With those of times_from, the blocks need {pulses} pulses, but safety.max_pulses is "
            f"{config.safety.max_pulses}. Raise it."
        )
    return intervals_s


def _intervals_s(
    folder: Path, block: Block, block_config: Config, warn: Callable[[str], None]
) -> list[float]:
    session = _finished_session(folder)
    source = _block_to_repeat(session.config, block)
    trials = [trial for trial in _given_trials(session) if trial.block == source.name]
    where = f"block {source.name} of {folder}" if session.config.blocks else str(folder)
    known_s = [
        later.time_s - earlier.time_s if later.stretch == earlier.stretch else None
        for earlier, later in itertools.pairwise(trials)
    ]
    if not any(known_s) or len(trials) > MAX_TRIALS:
        raise ConfigError(f"It needs 2 to {MAX_TRIALS} trials, and {where} has {len(trials)}.")
    # A break, for which that session was disarmed or resumed, was no part of its design.
    usual_s = statistics.median(filter(None, known_s))
    intervals_s = [round(usual_s if each_s is None else each_s, 6) for each_s in known_s]

    theirs, own = max(trial.pulses for trial in trials), block_config.train_pulses()
    if theirs != own and block.train is None:
        raise ConfigError(
            f"That session had {theirs} pulse(s) in a trial, and this block would have {own}. Give "
            "the block its own `train`."
        )
    shortest_s = min(pauses_s(block_config, intervals_s))
    if shortest_s < block_config.safety.min_interval_s:
        raise ConfigError(
            f"Its shortest pause is {shortest_s:.3f} s, and safety.min_interval_s is "
            f"{block_config.safety.min_interval_s:g}, so its times cannot be kept."
        )
    if block_config.train and block_config.train.duration_s() >= shortest_s:
        raise ConfigError(
            f"A train of {block_config.train.duration_s():g} s would be longer than the shortest "
            f"pause, of {shortest_s:.3f} s."
        )
    conditions = session.config.in_block(source).full_conditions()
    planned = sum(each.trials - each.catch_trials() for each in conditions)
    if session.config.in_block(source).conditions and len(trials) < planned:
        warn(f"Block {block.name} repeats {where}, which gave {len(trials)} of {planned} trials.")
    return intervals_s


def _finished_session(folder: Path) -> SessionFolder:
    session = open_folder(folder)
    if is_in_use(folder):
        raise ConfigError(f"{folder} is still being recorded. End that with `eegtrigd stop`.")
    if (folder / RESUMED_INTO).exists():
        later = (folder / RESUMED_INTO).read_text("utf-8").strip()
        raise ConfigError(
            f"{folder} was resumed into {later}. Name that folder, to get all trials."
        )
    return session


def _given_trials(session: SessionFolder) -> list[_GivenTrial]:
    trials = []
    for folder_index, folder in enumerate(session.with_earlier()):
        disarmed_s = [row.time_s for row in folder.timeline() if row.hold == "disarmed"]
        for number, rows in itertools.groupby(folder.pulses(), lambda row: row.trial):
            first, *later = rows
            has_failed = first.delivered == 0 or first.has_failed
            if first.is_pulse and not (
                has_failed or session.metadata.is_redone(first.block, number)
            ):
                # A block's last trial is followed by the disarm at once, even before it has landed.
                stretch = (
                    folder_index,
                    bisect.bisect(disarmed_s, first.onset - first.delay_ms / 1000),
                )
                trials.append(_GivenTrial(first.block, stretch, first.lsl_time_s, 1 + len(later)))
    return trials


def _block_to_repeat(other: Config, block: Block) -> Block:
    """Return the block that is named, else the one of the same name, else the only one."""
    by_name = {each.name: each for each in other.firing_blocks() if each.kind.is_in_statistics}
    name = block.times_from_block or (next(iter(by_name)) if len(by_name) == 1 else block.name)
    if not by_name:
        raise ConfigError("That session has only rests, searches and hunts.")
    if name not in by_name:
        raise ConfigError(
            f"That session has the blocks {', '.join(by_name)}. Name one of them in "
            "times_from_block."
        )
    return by_name[name]
