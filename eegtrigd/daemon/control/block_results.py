"""What `results` answers: how the latest block that has begun is going."""

import math
import statistics
from collections.abc import Sequence

from eegtrigd.client import ConditionResult, HuntCourse, Results, SpotResult
from eegtrigd.config.blocks.block import WHOLE_SESSION, Block
from eegtrigd.config.rhythm import labels_of
from eegtrigd.config.schema import Config
from eegtrigd.config.trial import Condition
from eegtrigd.record.columns import NOT_REJECTED, PulseRow
from eegtrigd.session.stored_progress import BlockRun
from eegtrigd.session.threshold_estimator import ThresholdEstimator

_LATEST_SHOWN = 50  # of a condition's MEPs and phases


def results_of(config: Config, runs: Sequence[BlockRun], rows: Sequence[PulseRow]) -> Results:
    """Return the results of the latest of the runs, or of a session without blocks."""
    results = Results(block=None, spots=[], hunt=None, conditions=[])
    if not config.blocks:
        results["conditions"] = _conditions(config, WHOLE_SESSION, rows)
    if run := next((run for run in reversed(runs) if run.outcome != "skipped"), None):
        block, results["block"] = config.block_named(run.name), run.name
        if block.hotspot:
            results["spots"] = _spots(run)
        elif block.threshold:
            results["hunt"] = _hunt(run, block.threshold.pulses, config)
        elif block.kind.fires:
            own = [row for row in rows if row.block == run.name and row.trial >= run.first_trial]
            results["conditions"] = _conditions(config, block, own)
    return results


def _spots(run: BlockRun) -> list[SpotResult]:
    """Return each spot at each intensity that it had, with the largest mean MEP first."""
    spots = []
    for number, spot in enumerate(run.spots, start=1):
        untried = SpotResult(
            spot=number,
            is_current=number == len(run.spots),
            intensity_pct_mso=None,
            count=0,
            mean_mep_uv=None,
        )
        tried: list[SpotResult] = [
            untried | {"intensity_pct_mso": pct, "count": count, "mean_mep_uv": mean_uv}
            for pct, (count, mean_uv) in spot.mean_uv_by_intensity().items()
        ]
        spots += tried or [untried]
    return sorted(spots, key=lambda spot: -(spot["mean_mep_uv"] or 0))


def _hunt(run: BlockRun, pulses: int, config: Config) -> HuntCourse:
    """Return a hunt's course, and its threshold: as found at its end, or as estimated so far."""
    cap_pct = config.safety.cap_pct
    found = run.threshold or ThresholdEstimator(run.responses).result(cap_pct)
    return HuntCourse(
        pulses=pulses,
        intensities_pct_mso=[intensity_pct for intensity_pct, _ in run.responses],
        hits=[is_hit for _, is_hit in run.responses],
        threshold_pct_mso=found.pct_mso if found else None,
        interval_pct_mso=list(found.interval_pct_mso) if found and found.interval_pct_mso else None,
    )


def _conditions(config: Config, block: Block, rows: Sequence[PulseRow]) -> list[ConditionResult]:
    """Return the results of each condition. A blind operator gets those of all together."""
    if config.blind:
        return [_condition(None, None, rows)]
    by_name: dict[str, list[PulseRow]] = {}
    for row in rows:
        by_name.setdefault(row.condition, []).append(row)
    labels, aimed = labels_of(config.all_rhythms()), config.aimed_rhythms()
    return [
        _condition(each, labels[aimed[block.name, each.name]], by_name.get(each.name, []))
        for each in config.in_block(block).full_conditions()
    ]


def _condition(
    settings: Condition | None, rhythm: str | None, rows: Sequence[PulseRow]
) -> ConditionResult:
    target = settings.target_phase_deg if settings else None
    last_rows = {row.trial: row for row in rows}.values()  # a train's MEP follows its last pulse
    meps_uv = [
        row.mep_uv
        for row in last_rows
        if row.mep_rejected == NOT_REJECTED and math.isfinite(row.mep_uv)
    ]
    phases_deg = [row.estimated_phase_deg for row in rows if math.isfinite(row.estimated_phase_deg)]
    return ConditionResult(
        name=settings.name if settings else None,
        target_phase_deg=float(target) if isinstance(target, int | float) else None,
        trials=len(last_rows),
        mean_mep_uv=statistics.fmean(meps_uv) if meps_uv else None,
        meps_uv=meps_uv[-_LATEST_SHOWN:],
        estimated_phases_deg=phases_deg[-_LATEST_SHOWN:] if settings else [],
        rhythm=rhythm,
    )
