"""Judges a change of the config by the doses that result from it."""

import contextlib
import copy
import math
import re
from collections.abc import Iterator, Set
from typing import Any

from eegtrigd.config.changes import differences, with_edits
from eegtrigd.config.limits import beyond_limits
from eegtrigd.config.loading import parse_session_config
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import LEAST_PCT_RMT, NO_INTENSITY, TrialSettings
from eegtrigd.errors import ConfigError
from eegtrigd.session.blocks_and_thresholds import Study
from eegtrigd.session.condition_doses import Dose
from eegtrigd.session.hot_spot_search import SearchRunner
from eegtrigd.session.threshold_hunt import HuntRunner

LARGE_RISE_PCT = 10  # after `set`, `skip` or `redo`, only a larger rise is a warning
_INTENSITY_KEYS = ("intensity_pct_mso", "intensity_pct_rmt", "start_pct_mso")


def greatest_rise_pct(before: list[Dose], after: list[Dose]) -> float:
    """Return the largest rise, in points, of any dose that is in both lists."""
    earlier = {dose.name: dose for dose in before}
    return max(
        (dose.rise_over(earlier[dose.name]) for dose in after if dose.name in earlier), default=0
    )


def edited_keys(before: Config, after: Config) -> list[str]:
    """Return the dotted keys whose values differ."""
    return differences(before.model_dump(mode="json"), after.model_dump(mode="json"))


def config_to_reload(study: Study, read_before: Config, written: Config) -> tuple[Config, str]:
    """Return the config that `reload` applies, and a warning for the operator or "".

    Reloading undoes `set`, except where that would raise a dose, or loosen or break `safety`.
    """
    before, file, in_force = (
        each.model_dump(mode="json") for each in (read_before, written, study.config)
    )
    kept = copy.deepcopy(with_edits(before, file, in_force))
    file["safety"] = kept["safety"]
    gives = written.threshold_pct_mso != read_before.threshold_pct_mso

    def outcome_of(dumped: Any) -> tuple[list[Dose], Set[object]]:
        config = parse_session_config(dumped)
        return study.doses_under(config, gives_threshold=gives), beyond_limits(config).keys()

    doses, conflicts = outcome_of(kept)
    keeps_threshold = study.has_lowered_threshold(written.threshold_pct_mso)
    # Each setting is judged by itself, so that one that must stay keeps no other. One may be able
    # to go only after another, so there is a round each for the top level, blocks and conditions.
    for _ in range(3):
        for section, keys, of_the_file in _differing_settings(kept, file):
            if keys == ["threshold_pct_mso"] and keeps_threshold:
                continue
            as_set = {key: section[key] for key in keys}
            section.update((key, of_the_file[key]) for key in keys)
            with contextlib.suppress(ConfigError):  # such as a condition left with no intensity
                new_doses, new_conflicts = outcome_of(kept)
                if new_conflicts <= conflicts and not _is_higher(study, doses, new_doses):
                    doses, conflicts = new_doses, new_conflicts
                    continue
            section.update(as_set)
    if not (names := differences(file, kept)):
        return parse_session_config(kept), ""
    reason = "the file's would raise the dose or break a limit."
    file_doses, _ = outcome_of(file)
    if math.isinf(greatest_rise_pct(_as_known(study, doses), _as_known(study, file_doses))):
        reason = (
            "it cannot tell which is higher until the threshold is known. The value that it kept "
            "may be the higher one, so check it, and change it with `set`."
        )
    return parse_session_config(kept), (
        f"`reload` kept the value that `set` or `adjust` gave to {', '.join(names)}, since {reason}"
    )


def _as_known(study: Study, doses: list[Dose]) -> list[Dose]:
    """Return the doses without any threshold that holds only if a hunt is skipped."""
    return [
        dose._replace(threshold_pct=None) if dose.hunt and study.is_to_come(dose.hunt) else dose
        for dose in doses
    ]


def _is_higher(study: Study, before: list[Dose], after: list[Dose]) -> bool:
    """Return whether a change raises the dose, or may do so once a hunt has its result.

    The doses to come decide. Only if none of them changes do the others count, which would take a
    `redo` or a skipped hunt.
    """
    known_before, certain = _as_known(study, before), study.to_come(_as_known(study, after))
    if greatest_rise_pct(known_before, certain) > 0:
        return True
    return greatest_rise_pct(certain, known_before) <= 0 < greatest_rise_pct(before, after)


def _differing_settings(one: Any, other: Any) -> Iterator[tuple[Any, list[str], Any]]:
    """Yield each setting in which two dumped configs differ, innermost first.

    An item has the section of the one, the setting's keys, and the same section of the other. The
    two units of an intensity are one setting.
    """
    lists = [key for key in ("blocks", "conditions") if one.get(key) and other.get(key)]
    for key in lists:
        for pair in zip(one[key], other[key], strict=False):
            yield from _differing_settings(*pair)
    others = [[key] for key in one if key not in (*lists, *NO_INTENSITY)]
    for keys in (*others, list(NO_INTENSITY)):
        if any(one[key] != other[key] for key in keys):
            yield one, keys, other


def adjusted_pct(dose: Dose, by_pct: int, config: Config) -> int:
    """Return a dose's intensity, moved by so many points. Raise if that cannot be given."""
    cap_pct = config.safety.cap_pct
    if dose.intensity_pct is None:
        raise ConfigError(f"The intensity of {dose.name} is not known, so it cannot be adjusted.")
    if by_pct > 0 and dose.intensity_pct + by_pct > cap_pct:
        raise ConfigError(
            f"That would be {dose.intensity_pct + by_pct} %, and safety.max_intensity_pct_mso is "
            f"{cap_pct}."
        )
    return max(dose.intensity_pct + by_pct, 1)


def adjusted_config(study: Study, by_pct: int) -> Config:
    """Return the config in which each intensity of the current block is moved by so many points.

    An intensity stays in its unit. One that the block inherits becomes the block's own, so that
    later blocks keep theirs.
    """
    config, runner = study.config, study.runner
    assert runner
    if isinstance(runner, HuntRunner) and runner.has_begun:
        raise ConfigError(
            "A hunt that has begun chooses its own intensities. To hold it down, lower "
            "safety.max_intensity_pct_mso."
        )
    dumped = config.model_dump(mode="json")
    own_section = f"blocks.{config.blocks.index(runner.plan.block) + 1}" if config.blocks else ""
    for dose in study.block_doses():
        intensity_pct = adjusted_pct(dose, by_pct, config)
        section = dumped
        for part in filter(None, (dose.section or own_section).split(".")):
            section = section[int(part) - 1 if isinstance(section, list) else part]
        if dose.is_of_a_hunt or dose.search:
            section["start_pct_mso"] = intensity_pct
        elif dose.pct_rmt and dose.threshold_pct:
            pct_rmt = round(100 * intensity_pct / dose.threshold_pct, 1)
            section["intensity_pct_rmt"] = max(pct_rmt, LEAST_PCT_RMT)
        else:
            section["intensity_pct_mso"] = intensity_pct
    new = parse_session_config(dumped)
    own_sections = {dose.section for dose in study.block_doses()} - {""}
    for dose in study.doses_to_come():
        if by_pct > 0 and dose.block != runner.run.name and dose.section in own_sections:
            raise ConfigError(
                f"Block {dose.block} shares these conditions, and would rise too. If that is "
                "meant, raise them with `eegtrigd set`."
            )
    return new


def is_stricter(study: Study, new: Config, *, gives_threshold: bool) -> bool:
    """Does the new config tighten `safety`, or lower any dose?"""
    before = study.doses_under(study.config, gives_threshold=False)
    after = study.doses_under(new, gives_threshold=gives_threshold)
    return new.safety != study.config.safety or greatest_rise_pct(after, before) > 0


def why_no_effect(study: Study, new: Config, keys: list[str]) -> str:
    """Return why one of these dotted keys would affect no pulse to come, or ""."""
    doses = study.to_come(study.doses_under(new, gives_threshold=False))
    sections = {dose.section for dose in doses + study.doses_to_come()}
    if isinstance(runner := study.runner, HuntRunner | SearchRunner) and runner.has_begun:
        # A hunt or a search that has begun no longer uses its start.
        sections -= {dose.section for dose in study.block_doses()}
    for key in keys:
        section, _, name = key.rpartition(".")
        if section.endswith(".hotspot") and section not in sections:
            return (
                "That search has begun or ended, so a new start would change nothing. During a "
                "search, turn the dial or use `eegtrigd adjust`."
            )
        if section.endswith(".hotspot") and (why := why_start_is_too_high(study, new)):
            return why
        if name == "start_pct_mso" and section not in sections:
            return (
                "That hunt has begun or ended, so a new start would change nothing. `eegtrigd "
                "redo` it first. To hold it down, lower safety.max_intensity_pct_mso."
            )
        if name in _INTENSITY_KEYS and section not in sections:
            return (
                f"No trial to come takes its intensity from there, so this {name} would change "
                f"nothing. {_where_to_set(new, doses)}"
            )
        if key == "threshold_pct_mso" and not any(dose.pct_rmt for dose in doses):
            return (
                "No trial to come has intensity_pct_rmt, so this threshold would change nothing. "
                "Set the intensity first."
            )
    return ""


def why_start_is_too_high(study: Study, new: Config) -> str:
    """Return why a search that is to be redone would not begin at its new start, or ""."""
    for dose in study.to_come(study.doses_under(new, gives_threshold=False)):
        old_search, search = (each.block_named(dose.block).hotspot for each in (study.config, new))
        if search and search != old_search and (search.start_pct_mso or 0) > (dose.pct_mso or 100):
            return (
                f"A search that is redone begins no higher than it had come, at {dose.pct_mso} %. "
                "Arm it, and then turn the dial or use `eegtrigd adjust`."
            )
    return ""


def own_intensity_warning(study: Study, new: Config, keys: list[str]) -> str:
    """Return a warning if an intensity was set in a wider section than this block's comes from."""
    block = study.runner.run.name if study.runner else None
    doses = [dose for dose in study.doses_under(new, gives_threshold=False) if dose.block == block]
    for key in keys:
        section, _, name = key.rpartition(".")
        if name not in _INTENSITY_KEYS:
            continue
        for dose in doses:
            is_within = not section or dose.section.startswith(f"{section}.")
            # The top level's conditions are wider than those that a block lists itself.
            is_within |= section.startswith("conditions.") and dose.section.startswith("blocks.")
            if is_within and dose.section != section and not dose.is_of_a_hunt:
                return f"The intensity of {dose.name} is its own, and stays {dose.in_words()}."
    return ""


def overridden_setting_warning(study: Study, new: Config) -> str:
    """Return a warning if a changed trial setting misses the trials that it seems meant for."""
    blocks = [block.name for block in new.firing_blocks() if study.is_to_come(block.name)]
    for key in edited_keys(study.config, new):
        name = re.sub(r"^blocks\.[^.]+\.", "", key).partition(".")[0]
        if name not in TrialSettings.model_fields or name in _INTENSITY_KEYS:
            continue
        is_reached = [
            _values_in(study.config, block, name) != _values_in(new, block, name)
            for block in blocks
        ]
        if not any(is_reached):
            return (
                f"This changes the {name} of no trial to come. Set it in the block or the "
                "condition that has its own."
            )
        if not (key.startswith("blocks.") or is_reached[0]):
            return f"This changes the {name} of later blocks only, and not of block {blocks[0]}."
    return ""


def _values_in(config: Config, block: str, name: str) -> list[Any]:
    """Return a trial setting's value in each condition of a block."""
    conditions = config.in_block(config.block_named(block)).full_conditions()
    return [getattr(condition, name) for condition in conditions]


def _where_to_set(config: Config, doses: list[Dose]) -> str:
    """Return advice on which key does set the intensity of the next trials."""
    for dose in doses:
        if dose.search == dose.block:
            return f"For {dose.name}, turn the dial or use `eegtrigd adjust`."
        if not dose.is_of_a_hunt:
            parts = dose.section.split(".")
            by_name = [f"blocks.{dose.block}"] if "blocks" in parts else []
            by_name += [f"conditions.{dose.condition}"] if "conditions" in parts else []
            key = "intensity_pct_rmt" if dose.pct_rmt else "intensity_pct_mso"
            return f"For {dose.name}, set {'.'.join([*by_name, key])}."
    return "To give a block again, `eegtrigd redo` it first." if config.blocks else ""
