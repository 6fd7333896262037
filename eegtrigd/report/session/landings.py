"""When each pulse really landed, and whether it did, judged with hindsight."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from eegtrigd.compiled.kernels import Floats
from eegtrigd.config.schema import Config
from eegtrigd.outcome.artefact import UNKNOWN, Evidence
from eegtrigd.outcome.delay import DelayTracker
from eegtrigd.outcome.delivery import DeliveryJudge, delivery_group
from eegtrigd.record.columns import PulseRow

_NEIGHBOURS = 5  # on each side
_AVERAGED = 15
_TOLERANCE_S = 0.003
_TOLERANCE_SAMPLES = 2
_TOLERANCE_STEPS = 5  # times the median step from one delay to the next, on a rig that jitters


@dataclass(frozen=True)
class Landing:
    row: PulseRow  # with `measured_delay_ms` and `delivered` filled in
    lag_s: float = 0.0  # from `onset` to when it landed, or would have
    is_stray: bool = False  # its artefact came at a time that the rig's delay does not explain
    evidence: Evidence = UNKNOWN

    @property
    def time_s(self) -> float:
        return self.row.onset + self.lag_s

    @property
    def stimulated(self) -> bool:
        return self.row.may_have_stimulated


def judge_landings(
    config: Config, rows: list[PulseRow], found: list[Evidence], rate_hz: float
) -> list[Landing]:
    """`found` is what the signal shows after each row's write."""
    rows = _filled_in(config, rows, found)
    measured = [
        row for row in rows if row.train_pulse == 1 and math.isfinite(row.measured_delay_ms)
    ]
    times_s = np.array([row.onset for row in measured])
    delays_s = np.array([row.measured_delay_ms / 1000 for row in measured])
    strays = _strays(delays_s, rate_hz)
    stray_onsets_s, times_s, delays_s = set(times_s[strays]), times_s[~strays], delays_s[~strays]
    landings = []
    for row, evidence in zip(rows, found, strict=True):
        at, delay_s = int(np.searchsorted(times_s, row.onset)), row.measured_delay_ms / 1000
        if math.isnan(delay_s):
            delay_s = _agreed_s(delays_s[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS])
        lag_s = 0.0
        if math.isfinite(delay_s):
            # One artefact is placed to a sample; with its like, to a fraction of one.
            around_s = np.r_[delay_s, delays_s[max(at - _AVERAGED, 0) : at + _AVERAGED]]
            alike_s = around_s[np.abs(around_s - delay_s) <= 1 / rate_hz]
            lag_s = float(alike_s.mean() - row.delay_ms / 1000)
        landings.append(Landing(row, lag_s, row.onset in stray_onsets_s, evidence))
    return landings


def _filled_in(config: Config, rows: list[PulseRow], found: list[Evidence]) -> list[PulseRow]:
    """Judge as the daemon does, but knowing all pulses. What it found undelivered stays so."""
    judge = DeliveryJudge()
    # A condition that never shows an artefact may be sham, and then its absence says nothing.
    showing = {
        (row.block, row.condition) for row, one in zip(rows, found, strict=True) if one.found
    }

    def filled(row: PulseRow, evidence: Evidence) -> PulseRow:
        if row.trial_type != "pulse":
            return row
        delivered = judge.judge(
            delivery_group(config, row.block, row.marker_code),
            evidence if (row.block, row.condition) in showing else UNKNOWN,
            confirmation=row.confirmation,
            noticed=True if row.delivered == 1 else None,
            intensity_pct=row.intensity_pct_mso,
        )
        if math.isfinite(row.measured_delay_ms):
            return replace(row, delivered=float(row.delivered != 0))
        if delivered == 0 or row.delivered == 0:
            return replace(row, delivered=0.0)
        return replace(row, delivered=delivered, measured_delay_ms=1000 * evidence.delay_s)

    for pair in zip(rows, found, strict=True):  # first it learns what this rig's artefacts are like
        filled(*pair)
    return [filled(*pair) for pair in zip(rows, found, strict=True)]


def _agreed_s(delays_s: Iterable[float]) -> float:
    tracker = DelayTracker()
    for delay_s in delays_s:
        tracker.add(delay_s)
    return math.nan if tracker.followed_s is None else tracker.followed_s


def _strays(delays_s: Floats, rate_hz: float) -> np.ndarray:
    """Mark the delays unlike both those before and those after. A lasting step is no stray."""
    sides_s = np.array(
        [
            [
                _agreed_s(delays_s[max(at - _NEIGHBOURS, 0) : at]),
                _agreed_s(delays_s[at + _NEIGHBOURS : at : -1]),
            ]
            for at in range(delays_s.size)
        ]
    ).reshape(-1, 2)
    departures_s = np.fmin(*np.abs(sides_s.T - delays_s.clip(0)))
    steps_s = np.abs(np.diff(delays_s))
    jitter_s = _TOLERANCE_STEPS * np.median(steps_s) if steps_s.size else 0
    return departures_s > max(_TOLERANCE_S, _TOLERANCE_SAMPLES / rate_hz, jitter_s)
