"""Converts what older session formats stored to the current one. The files never change."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eegtrigd.config.schema import Config
from eegtrigd.record.columns import PulseRow
from eegtrigd.session.stored_progress import Progress


def upgrade_progress(progress: Progress, config: Config) -> None:
    """Fill in what format 2 did not store, and judge its hunts by the current rules."""
    from eegtrigd.session.threshold_estimator import ThresholdEstimator  # slow to import

    setup = {"make": config.stimulator.make()} if config.stimulator else {}
    progress.stimulator_setup = setup
    for run in progress.blocks:
        run.setup = setup if run.responses else {}
        is_skipped_hunt = run.outcome == "skipped" and config.block_named(run.name).threshold
        if is_skipped_hunt or (run.threshold and run.threshold.replaced):
            run.given_pct_mso = config.threshold_pct_mso
        if run.threshold and run.threshold.pct_mso:
            hunt = ThresholdEstimator(run.responses)
            found = hunt.result(100)
            run.threshold.doubt = hunt.doubt(found) if found else hunt.why_none(100)


def long_waits_of_format_1(
    rows: list[PulseRow], config_at: Callable[[float], Config], seed: int
) -> list[PulseRow]:
    """Return the rows with `long_wait` by the current rule, which counts from the pause's end.

    Format 1 counted a wait from the last trial, so its planned pauses are drawn again.
    """
    pauses = np.random.default_rng(seed).spawn(2)[1]
    shares = pauses.random(max((row.trial for row in rows), default=0))

    def with_long_wait(row: PulseRow) -> PulseRow:
        config = config_at(row.onset)
        pause_s = np.interp(shares[row.trial - 2], [0, 1], config.refractory_range_s())
        return replace(row, long_wait=int(row.wait_s > pause_s + config.long_wait_s))

    return list(map(with_long_wait, rows))
