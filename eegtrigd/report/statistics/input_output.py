"""The input-output curve: a sigmoid of log MEP over intensity, fitted to single trials."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eegtrigd.compiled.kernels import Floats
from eegtrigd.report.statistics.means import Interval

LEAST_INTENSITIES = 4  # one for each parameter
_LEAST_TRIALS = 12
_RESAMPLES = 499
_SETTLED = 0.9  # a curve that has risen by this share of its height has reached its plateau


@dataclass(frozen=True)
class Sigmoid:
    """A fitted input-output curve, with the intervals of its parameters.

    log MEP = log floor + (log plateau - log floor) / (1 + exp((midpoint - intensity) / width))
    """

    floor_uv: float
    plateau_uv: float
    midpoint_pct_mso: float
    width_pct_mso: float
    plateau_interval_uv: Interval
    midpoint_interval_pct_mso: Interval
    width_interval_pct_mso: Interval
    spans_rise: bool  # if not, the floor or the plateau lies beyond the intensities tried

    def mep_uv(self, intensities_pct_mso: Floats) -> Floats:
        risen = special.expit((intensities_pct_mso - self.midpoint_pct_mso) / self.width_pct_mso)
        return self.floor_uv * (self.plateau_uv / self.floor_uv) ** risen


def fit_sigmoid(intensities_pct_mso: Floats, log_meps: Floats) -> Sigmoid | None:
    """Fit the curve by least squares. Return None with too few data, or if the MEPs do not rise.

    The intervals come from a wild bootstrap, as the scatter varies along the curve.
    """
    levels, level_of, counts = np.unique(
        intensities_pct_mso, return_inverse=True, return_counts=True
    )
    trials = log_meps.size
    span = np.ptp(levels) if levels.size else 0
    if levels.size < LEAST_INTENSITIES or trials < _LEAST_TRIALS:
        return None
    # For a given midpoint and width the fit is linear. So every pair on a grid is tried, which,
    # unlike an iterative search, cannot miss the best.
    midpoints, widths = (
        grid.ravel()
        for grid in np.meshgrid(
            np.linspace(levels[0] - span / 4, levels[-1] + span / 4, 301),
            np.geomspace(span / 100, span / 2, 81),
        )
    )
    risen = special.expit((levels - midpoints[:, None]) / widths[:, None])
    mean_risen = risen @ counts / trials
    shapes = risen - mean_risen[:, None]
    squares = (shapes**2 @ counts).clip(1e-6)

    def fit(logs: Floats) -> tuple[int, float, float]:
        """Return the index of the best pair, and the logs of its floor and its plateau."""
        products = shapes @ np.bincount(level_of, logs)
        best = int(np.argmax(products**2 / squares))
        rise = products[best] / squares[best]
        floor = logs.mean() - rise * mean_risen[best]
        return best, floor, floor + rise

    best, floor, plateau = fit(log_meps)
    if plateau <= floor:
        return None
    fitted = floor + (plateau - floor) * risen[best, level_of]
    # The fit follows the trials of high leverage, which hides some of their scatter. So each
    # residual is scaled up by its trial's leverage.
    share = risen[best, level_of]
    steepness = share * (1 - share)
    slopes = np.c_[share, 1 - share, steepness, steepness * (intensities_pct_mso - midpoints[best])]
    leverages = (slopes * np.linalg.pinv(slopes).T).sum(axis=1)
    residuals = (log_meps - fitted) / (1 - leverages).clip(0.1)
    random = np.random.default_rng(0)
    refits = [fit(fitted + residuals * random.standard_normal(trials)) for _ in range(_RESAMPLES)]
    bests, _, plateaus = map(np.array, zip(*refits, strict=True))
    return Sigmoid(
        floor_uv=float(_amplitude_uv(floor)),
        plateau_uv=float(_amplitude_uv(plateau)),
        midpoint_pct_mso=float(midpoints[best]),
        width_pct_mso=float(widths[best]),
        plateau_interval_uv=_limits(_amplitude_uv(plateaus)),
        midpoint_interval_pct_mso=_limits(midpoints[bests]),
        width_interval_pct_mso=_limits(widths[bests]),
        spans_rise=bool(risen[best, 0] < 1 - _SETTLED and risen[best, -1] > _SETTLED),
    )


def _amplitude_uv(logs: Floats | float) -> Floats:
    return np.exp(np.clip(logs, -20, 20))  # an extrapolated plateau can have any height


def _limits(values: Floats) -> Interval:
    low, high = np.percentile(values, [2.5, 97.5]).tolist()
    return low, high
