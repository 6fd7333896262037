"""Whether MEP size depends on phase: circular-linear regression and mutual information."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from eegtrigd.compiled.kernels import Complexes, Floats
from eegtrigd.report.statistics.means import Interval, t_quantile

LEAST_PARTICIPANTS = 3
LEAST_TRIALS = 10
PERMUTATIONS = 1999
_CIRCLE = np.exp(1j * np.radians(np.arange(0, 360, 0.5)))  # traces a confidence ellipse
# The histogram from which the mutual information is taken:
_TRIALS_PER_CELL = 5
_LEAST_BINS = 4  # along each axis
# The variance of cosine and sine in their narrowest direction: 0.5 if phases cover the cycle.
_LEAST_COVERAGE = 0.15
# The phases' resultant length. Above it they lie around one target, and a fit would extrapolate.
_MOST_CLUSTERED = 0.8
_LEAST_RELIABILITY = 0.2  # below this, correcting the depth would mostly magnify noise


@dataclass(frozen=True)
class GroupModulation:
    """The effect of phase on MEPs over participants: the mean of their fitted cosines.

    Cosines whose best phases differ cancel in this mean.
    """

    participants: int
    depth: float
    depth_interval: Interval
    best_phase_deg: float
    best_phase_interval_deg: Interval | None
    p: float  # Hotelling's T²


def cosine_intervals(
    slopes: Floats, covariance: Floats, freedom: int, p: float, correction: float
) -> tuple[Interval, Interval | None]:
    """Return the depth's interval, and the best phase's in degrees (Fieller's).

    Unless `p` shows an effect, the depth may be zero, and then any phase may be the best.
    The best phase's interval runs upwards from its first limit, through 360 if need be.
    The depth's upper limit is multiplied by `correction`, unless that is NaN.
    """
    variances, axes = np.linalg.eigh(covariance)
    radii = t_quantile(freedom) * np.sqrt(variances.clip(0))
    ellipse = [1, 1j] @ (slopes[:, None] + axes * radii @ np.array([_CIRCLE.real, _CIRCLE.imag]))
    centre = complex(*slopes)
    turns_deg = np.angle(ellipse * centre.conjugate(), deg=True)
    upper_depth = float(np.abs(ellipse).max() * np.fmax(correction, 1))
    if p >= 0.05 or np.ptp(turns_deg) >= 180:
        return (0.0, upper_depth), None
    low_deg, high_deg = (np.angle(centre, deg=True) + np.sort(turns_deg)[[0, -1]]) % 360
    return (float(np.abs(ellipse).min()), upper_depth), (float(low_deg), float(high_deg))


def group_modulation(cosines: Complexes, correction: float = 1) -> GroupModulation | None:
    """Average the participants' cosines, and test the mean against zero. None if they are few.

    Each cosine is depth x exp(i best phase). Errors in the phases flatten the cosines, and
    `correction` is the factor that undoes this in the depth's upper limit.
    """
    count = cosines.size
    if count < LEAST_PARTICIPANTS:
        return None
    each = np.array([cosines.real, cosines.imag])
    slopes = each.mean(axis=1)
    covariance = np.cov(each) / count
    if np.linalg.matrix_rank(covariance, tol=1e-14) < 2:
        return None
    t_squared = slopes @ np.linalg.solve(covariance, slopes)
    p = float(special.fdtrc(2, count - 2, t_squared * (count - 2) / (2 * count - 2)))
    depth_interval, phase_interval_deg = cosine_intervals(
        slopes, covariance, count - 1, p, correction
    )
    best_phase_deg = float(np.angle(cosines.mean(), deg=True) % 360)
    return GroupModulation(
        count, float(np.hypot(*slopes)), depth_interval, best_phase_deg, phase_interval_deg, p
    )


@dataclass(frozen=True)
class Modulation:
    """The effect of phase on one muscle's MEPs in one block, with its tests.

    The fit is log MEP = level + depth x cos(phase - best phase).
    """

    trials: int
    level: float
    depth: float
    best_phase_deg: float
    r_squared: float
    p: float
    mutual_information: float  # over the geometric mean of the two entropies
    mutual_information_by_chance: float
    mutual_information_p: float
    covers_cycle: bool  # if not, the best phase and depth are poorly determined
    corrected_depth: float  # the depth expected with true phases; NaN if that cannot be known
    depth_interval: Interval  # from the lower limit of `depth` to the upper of the corrected one
    best_phase_interval_deg: Interval | None  # None if any phase may be the best


def measure_modulation(
    phases_rad: Floats,
    log_meps: Floats,
    permutations: int = PERMUTATIONS,
    intensities: Floats | None = None,
    phase_reliability: float = math.nan,
) -> Modulation | None:
    """Fit a cosine of phase to the log MEPs, and test it and the mutual information by shuffling.

    Return None if the trials are too few or nearly all at one phase, or if the MEPs do not vary.
    Each intensity has a level of its own, and trials are shuffled only within an intensity.

    `phase_reliability` is the mean cosine of the phases' errors, which is the factor by which those
    errors flatten the fit.
    """
    trials = phases_rad.size
    strata = strata_of(np.zeros(trials) if intensities is None else intensities)
    freedom = trials - 2 - np.unique(strata).size
    # With one intensity, the fit has three parameters.
    if freedom < LEAST_TRIALS - 3 or not np.ptp(centred_meps := centred(log_meps, strata)):
        return None
    waves = np.c_[np.cos(phases_rad), np.sin(phases_rad)]
    centred_waves = np.column_stack([centred(wave, strata) for wave in waves.T])
    if 1 - (centred_waves**2).sum() / trials > _MOST_CLUSTERED**2:
        return None
    solver = np.linalg.pinv(centred_waves, rtol=1e-3)
    phase_bins, mep_bins, bins = _bin_numbers(phases_rad, centred_meps)

    def statistics(order: NDArray[np.intp]) -> tuple[float, float]:
        """Return R² and the mutual information, with the MEPs taken in this order."""
        fitted = centred_waves @ (solver @ centred_meps[order])
        cells = np.bincount(phase_bins * bins + mep_bins[order], minlength=bins**2)
        explained = fitted @ fitted / (centred_meps @ centred_meps)
        return float(explained), _information(cells.reshape(bins, -1))

    observed = np.array(statistics(np.arange(trials)))
    shuffled = np.array([statistics(order) for order in _shuffles(strata, permutations)])
    p_values = (1 + (shuffled >= observed - 1e-12).sum(axis=0)) / (1 + permutations)
    slopes = solver @ centred_meps
    # The sandwich estimate (HC3), as the scatter may itself depend on phase.
    leverages = (centred_waves * solver.T).sum(axis=1) + 1 / np.bincount(strata)[strata]
    influences = solver * (centred_meps - centred_waves @ slopes) / (1 - leverages).clip(0.01)
    correction = 1 / phase_reliability if phase_reliability > _LEAST_RELIABILITY else math.nan
    depth_interval, phase_interval_deg = cosine_intervals(
        slopes, influences @ influences.T, freedom, p_values[0], correction
    )
    return Modulation(
        trials=trials,
        level=float(log_meps.mean() - waves.mean(axis=0) @ slopes),
        depth=float(np.hypot(*slopes)),
        best_phase_deg=float(np.degrees(np.arctan2(slopes[1], slopes[0])) % 360),
        r_squared=float(observed[0]),
        p=float(p_values[0]),
        mutual_information=float(observed[1]),
        mutual_information_by_chance=float(shuffled[:, 1].mean()),
        mutual_information_p=float(p_values[1]),
        covers_cycle=bool(np.linalg.eigvalsh(np.cov(centred_waves.T))[0] >= _LEAST_COVERAGE),
        corrected_depth=float(np.hypot(*slopes)) * correction,
        depth_interval=depth_interval,
        best_phase_interval_deg=phase_interval_deg,
    )


def strata_of(intensities: Floats) -> NDArray[np.intp]:
    """Number the intensities from 0. Those that are not known share one number."""
    return np.unique(intensities, return_inverse=True)[1]


def centred(values: Floats, strata: NDArray[np.intp]) -> Floats:
    """Return each value less the mean of its stratum."""
    return values - (np.bincount(strata, values) / np.bincount(strata))[strata]


def _shuffles(strata: NDArray[np.intp], count: int) -> Iterator[NDArray[np.intp]]:
    """Yield `count` random orders of the trials, each of which keeps a trial in its stratum."""
    random = np.random.default_rng(0)
    groups = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    for _ in range(count):
        order = np.empty_like(strata)
        for members in groups:
            order[members] = random.permutation(members)
        yield order


def _bin_numbers(
    phases_rad: Floats, log_meps: Floats
) -> tuple[NDArray[np.intp], NDArray[np.intp], int]:
    """Return each trial's phase bin and amplitude bin, and the number of bins of either kind.

    The phase bins are equal arcs, with one centred on the peak and one on the trough. The amplitude
    bins are equally full.
    """
    bins = max(_LEAST_BINS, 2 * round(np.sqrt(phases_rad.size / _TRIALS_PER_CELL) / 2))
    arcs = np.round(phases_rad / (2 * np.pi) * bins).astype(np.intp) % bins
    ranks = np.searchsorted(np.sort(log_meps), log_meps)
    return arcs, ranks * bins // log_meps.size, bins


def _information(counts: NDArray[np.intp]) -> float:
    """Return a 2-D histogram's mutual information, over the geometric mean of its entropies."""
    joint = counts / counts.sum()
    rows, columns = (special.entr(joint.sum(axis=axis)).sum() for axis in (0, 1))
    shared = rows + columns - special.entr(joint).sum()
    return float(shared / np.sqrt(rows * columns)) if rows * columns > 0 else 0.0
