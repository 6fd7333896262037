"""Finds conditions that are pooled by their name, but were not given alike in all sessions."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from eegtrigd.config.blocks.block import WHOLE_SESSION
from eegtrigd.report.findings import Findings
from eegtrigd.report.pooled.arms import arm_of
from eegtrigd.report.session.trials import column_of
from eegtrigd.report.text.protocol import describe_target

# People's thresholds differ, and so do their intensities. They seldom differ by this factor.
_NOTABLE_INTENSITY_RATIO = 2


class Design(NamedTuple):
    """How one condition was given in one session."""

    settings: dict[str, str]  # in words, by what they describe
    intensity_pct_mso: float


Designs = dict[tuple[str, str, str], Design]  # by arm, block and condition


def designs_of(findings: Findings) -> Designs:
    """Return the design of each condition that has a trial in the statistics."""
    arm, given_pct = arm_of(findings), column_of(findings.frame, "intensity_pct_mso")
    rhythms = findings.config.all_rhythms()
    designs = {}
    for condition in (one for block in findings.experimental_blocks for one in block.conditions):
        if not ((settings := condition.settings) and condition.counted.any()):
            continue
        train, pct_rmt = settings.train, settings.intensity_pct_rmt
        limits = settings.power_threshold.in_words("µV") if settings.power_threshold else ""
        designs[arm, condition.block, condition.name] = Design(
            {
                "target": describe_target(condition),
                "rhythm": rhythms[condition.rhythm].label(),
                "train": f"{train.pulses} pulses {train.interval_ms:g} ms apart"
                if train
                else "none",
                "intensity": f"{pct_rmt:g} % of the threshold"
                if pct_rmt
                else "not tied to a threshold",
                "power window": limits or "none",
            },
            float(np.median(given_pct[condition.counted])),
        )
    return designs


def differing_designs(by_session: Mapping[str, Designs]) -> Iterator[str]:
    """Yield a sentence for each setting in which a condition differs within an arm."""
    for key in dict.fromkeys(key for designs in by_session.values() for key in designs):
        own = {session: designs[key] for session, designs in by_session.items() if key in designs}
        _, block, name = key
        label = name if block == WHOLE_SESSION.name else f"{block}: {name}"
        for what, values in _differences(own):
            sessions_by_value: dict[str, list[str]] = {}
            for session, value in values.items():
                sessions_by_value.setdefault(value, []).append(session)
            listed = "; ".join(
                f"{value} in {', '.join(names)}" for value, names in sessions_by_value.items()
            )
            yield f"“{label}” is pooled as one condition, but its {what} differs: {listed}."


def _differences(by_session: dict[str, Design]) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each setting that differs, with its value in each session."""
    for what in next(iter(by_session.values())).settings:
        values = {session: design.settings[what] for session, design in by_session.items()}
        if len(set(values.values())) > 1:
            yield what, values
    known_pct = {
        session: design.intensity_pct_mso
        for session, design in by_session.items()
        if math.isfinite(design.intensity_pct_mso)
    }
    if known_pct and max(known_pct.values()) > _NOTABLE_INTENSITY_RATIO * min(known_pct.values()):
        yield "intensity", {session: f"{pct:g} %" for session, pct in known_pct.items()}
