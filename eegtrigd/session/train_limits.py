"""Compares planned trains with the published limits. The verdict is reported, never enforced."""

import math
from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel

from eegtrigd.config.blocks.hunt import ThresholdHunt
from eegtrigd.config.blocks.repeated_times import with_intervals
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Train
from eegtrigd.session.condition_doses import Dose

# Wassermann (1998), as reprinted in the Magstim Rapid2's manual: the longest safe single train in
# seconds, by frequency in Hz, from 100 to 220 % of the resting motor threshold in steps of 10.
_LONGEST_S = {
    1: (1800, 1800, 360, 50, 50, 50, 50, 27, 11, 11, 8, 7, 6),
    5: (10, 10, 10, 10, 7.6, 5.2, 3.6, 2.6, 2.4, 1.6, 1.4, 1.6, 1.2),
    10: (5, 5, 4.2, 2.9, 1.3, 0.8, 0.9, 0.8, 0.5, 0.6, 0.4, 0.3, 0.3),
    20: (2.05, 1.6, 1.0, 0.55, 0.35, 0.25, 0.25, 0.15, 0.2, 0.25, 0.2, 0.1, 0.1),
    25: (1.28, 0.84, 0.4, 0.24, 0.2, 0.24, 0.2, 0.12, 0.08, 0.12, 0.12, 0.08, 0.08),
}
# The entries that give the longest train that was tested, and not a limit that was found.
_ONLY_TESTED_AT_PCT = {1: (100, 110, 130, 140, 150, 160), 5: (100, 110, 120, 130), 10: (100, 110)}
_COLUMNS_PCT = range(100, 221, 10)
_SAFE_PAUSE_S = 5  # Chen et al. (1997) found trains safe this far apart, and unsafe 1 s apart
_RESTING_CRITERION_UV = 50  # the MEP size that defines the resting motor threshold
_ROUNDING = 1e-6  # tolerance for floating-point error in comparisons

Verdict = Literal["within", "beyond", "not covered"]


class TrainVerdict(BaseModel):
    """How one condition's trains compare with the table. It is stored in session.json."""

    block: str
    condition: str
    verdict: Verdict
    text: str
    cautions: list[str]  # warnings on matters that the table does not cover

    def warnings(self) -> list[str]:
        return self.cautions if self.verdict == "within" else [self.text, *self.cautions]


def judge_trains(
    config: Config, doses: list[Dose], intervals_s: Mapping[str, list[float]] | None = None
) -> list[TrainVerdict]:
    """Return a verdict for each of these doses that comes in trains.

    `intervals_s` has the intervals that each `times_from` block repeats.
    """
    verdicts = []
    for dose in doses:
        if (train := dose.train) and train.pulses > 1:
            verdict, why = by_the_table(train, _pct_rmt(config, dose))
            text = (
                f"The trains of {dose.name} ({train.pulses} pulses at "
                f"{1000 / train.interval_ms:.3g} Hz) are {verdict}"
                f"{' by' if verdict == 'not covered' else ''} Wassermann's (1998) table: {why}."
            )
            block_config = config.in_block(config.block_named(dose.block))
            if repeated_s := (intervals_s or {}).get(dose.block):
                block_config = with_intervals(block_config, repeated_s)
            cautions = _cautions(block_config, dose, train)
            where = {"block": dose.block, "condition": dose.condition}
            verdicts.append(TrainVerdict(**where, verdict=verdict, text=text, cautions=cautions))
    return verdicts


def by_the_table(train: Train, pct_rmt: float | None) -> tuple[Verdict, str]:
    """Return the table's verdict on a train, and the reason in words.

    A train between two rows or columns is judged by the higher one.
    """
    train_hz, duration_s = 1000 / train.interval_ms, train.pulses * train.interval_ms / 1000
    row_hz = next((hz for hz in _LONGEST_S if train_hz <= hz + _ROUNDING), None)
    if row_hz is None:
        return "not covered", f"it ends at {max(_LONGEST_S)} Hz"
    if pct_rmt is None:
        return "not covered", "their intensity is not known in % of a resting motor threshold"
    column_pct = next((pct for pct in _COLUMNS_PCT if pct_rmt <= pct + _ROUNDING), None)
    if column_pct is None:
        return "not covered", f"it ends at {_COLUMNS_PCT[-1]} % of the threshold"
    # The entries do not always fall as a train gets faster or stronger, so use the least entry
    # up to this row and column.
    entries = [
        (longest_s, pct in _ONLY_TESTED_AT_PCT.get(hz, ()))
        for hz, row in _LONGEST_S.items()
        for pct, longest_s in zip(_COLUMNS_PCT, row, strict=True)
        if hz <= row_hz and pct <= column_pct
    ]
    longest_s = min(seconds for seconds, _ in entries)
    limit_s = min(
        (seconds for seconds, only_tested in entries if not only_tested), default=math.inf
    )
    facts = f"they last {duration_s:g} s, and at {row_hz} Hz and {column_pct} % of the threshold"
    if duration_s <= longest_s + _ROUNDING:
        return "within", f"{facts} it allows {longest_s:g} s"
    if pct_rmt < _COLUMNS_PCT[0]:
        return "not covered", f"{facts} it allows {longest_s:g} s, but it has no lower intensity"
    if duration_s <= limit_s + _ROUNDING:
        return "not covered", f"{facts} none longer than {longest_s:g} s was tested"
    return "beyond", f"{facts} it allows {longest_s:g} s"


def _pct_rmt(config: Config, dose: Dose) -> float | None:
    """Return the dose in % of the resting motor threshold, or None if that is not known.

    An active threshold is below the resting one, so using it errs on the safe side. A resting
    threshold for a larger MEP is above it, and cannot be used.
    """
    hunt = config.block_named(dose.hunt).kind
    if (
        isinstance(hunt, ThresholdHunt)
        and not hunt.active
        and hunt.mep_criterion_uv() > _RESTING_CRITERION_UV
    ):
        return None
    if dose.pct_mso and dose.threshold_pct and not dose.awaits_hunt:
        return 100 * dose.pct_mso / dose.threshold_pct
    return dose.pct_rmt


def _cautions(config: Config, dose: Dose, train: Train) -> list[str]:
    """Return warnings of pulses too close for recharging, and of trains too close together.

    `config` is that of the dose's block.
    """
    cautions = []
    if config.stimulator and train.interval_ms < 1000 * config.stimulator.recharge_s:
        cautions.append(
            f"The pulses of {dose.name} are {train.interval_ms:g} ms apart, and "
            f"stimulator.recharge_s is {config.stimulator.recharge_s:g}. If the stimulator cannot "
            "recharge in time, later pulses are weak or missing. Look its rate up in its manual."
        )
    (condition,) = (each for each in config.full_conditions() if each.name == dose.condition)
    pause_s = max(condition.refractory_range_s()[0], config.safety.min_interval_s)
    if pause_s < _SAFE_PAUSE_S:
        cautions.append(
            f"The trains of {dose.name} can be {pause_s:.3g} s apart, and the table is for single "
            f"trains. Chen et al. (1997) found trains safe {_SAFE_PAUSE_S} s apart, and unsafe "
            "1 s apart."
        )
    return cautions
