"""Motor maps: MEP size over coil position, with area, volume and centre of gravity."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from eegtrigd.compiled.kernels import Bools, Floats

THRESHOLD_UV = 50  # pixels of at least this size make up a map's area
SMOOTHING_MM = 2.5  # the SD of the Gaussian weights
REACH_MM = 7.5  # pixels further from every pulse get no value; this fills a 10 mm grid


@dataclass(frozen=True)
class MapGrid:
    """The plane that the coil moved in, as a grid of 1 mm pixels."""

    origin_mm: Floats  # of the plane, in the table's coordinates
    axes: Floats  # (2, the table's dimensions)
    sites_mm: Floats  # (trials, 2), in the plane
    corner_mm: Floats  # the centre of the first pixel
    shape: tuple[int, int]

    def pixels(self, trials: Bools) -> tuple[np.ndarray, ...]:
        """Return the x and the y indices of the pixels at which the chosen trials lie."""
        return tuple(np.round(self.sites_mm[trials] - self.corner_mm).astype(int).T)


@dataclass(frozen=True)
class MapSize:
    """The area, volume and centre of gravity of a motor map, as summary.json gives them."""

    trials: int
    area_cm2: float
    volume_mv_cm2: float
    centre_mm: list[float] | None  # in the table's coordinates; None if nothing is above threshold
    largest_mep_uv: float
    is_closed: bool  # if not, responses reach the edge of what was mapped


@dataclass(frozen=True)
class MotorMap:
    """The smoothed MEP size at each pixel of a `MapGrid`, for one muscle and one set of trials."""

    size: MapSize
    values_uv: Floats  # (x, y); NaN where nothing was mapped
    trials: Bools  # the trials that the map was made from


def grid_for(positions_mm: Floats) -> MapGrid:
    """Return a grid that covers the coil's positions.

    Positions in three dimensions are projected onto their best-fitting plane.
    """
    known = np.isfinite(positions_mm[:, 0])
    origin_mm, axes = np.zeros(2), np.eye(2)
    if positions_mm.shape[1] == 3:
        middle_mm = positions_mm[known].mean(axis=0)
        normal = np.linalg.eigh(np.cov(positions_mm[known].T))[1][:, 0]
        origin_mm = normal * (normal @ middle_mm)
        # Keep the two table axes that lie closest to the plane, so that the map is not turned.
        first, second = np.delete(np.eye(3) - np.outer(normal, normal), abs(normal).argmax(), 0)
        first /= np.linalg.norm(first)
        second -= first * (first @ second)
        axes = np.array([first, second / np.linalg.norm(second)])
    sites_mm = (positions_mm - origin_mm) @ axes.T
    corner_mm = np.round(sites_mm[known].min(axis=0)) - 2
    width, height = (np.round(sites_mm[known].max(axis=0) - corner_mm) + 3).astype(int)
    return MapGrid(origin_mm, axes, sites_mm, corner_mm, (width, height))


def make_map(map_grid: MapGrid, amplitudes_uv: Floats, trials: Bools) -> MotorMap | None:
    """Return the Gaussian-weighted mean MEP of the chosen trials at each pixel."""
    trials = trials & np.isfinite(map_grid.sites_mm[:, 0])
    if not trials.any():
        return None
    counts, sums_uv = np.zeros((2, *map_grid.shape))
    np.add.at(counts, map_grid.pixels(trials), 1)
    np.add.at(sums_uv, map_grid.pixels(trials), amplitudes_uv[trials])
    mapped = ndimage.distance_transform_edt(counts == 0) <= REACH_MM
    total_uv, weight = (
        ndimage.gaussian_filter(grid, SMOOTHING_MM, mode="constant") for grid in (sums_uv, counts)
    )
    values_uv = np.divide(total_uv, weight, out=np.full(map_grid.shape, np.nan), where=mapped)
    active = values_uv >= THRESHOLD_UV
    centre_mm = None
    if active.any():
        pixel = np.array(ndimage.center_of_mass(np.where(active, values_uv, 0)))
        centre_mm = (map_grid.origin_mm + (map_grid.corner_mm + pixel) @ map_grid.axes).tolist()
    size = MapSize(
        trials=int(trials.sum()),
        area_cm2=float(active.sum() / 100),
        volume_mv_cm2=float(values_uv[active].sum() / 1000 / 100),
        centre_mm=centre_mm,
        largest_mep_uv=float(amplitudes_uv[trials].max()),
        is_closed=not (active & ~ndimage.binary_erosion(mapped)).any(),
    )
    return MotorMap(size, values_uv, trials)


def without_position_effect(map_grid: MapGrid, amplitudes_uv: Floats, trials: Bools) -> Floats:
    """Return log MEPs less a Gaussian hill over position; NaN outside the muscle's map.

    While the coil moves, its position would otherwise drown the effect of phase.
    """
    log_meps = np.full(amplitudes_uv.size, np.nan)
    pooled = make_map(map_grid, amplitudes_uv, trials)
    if pooled is None:
        return log_meps
    inside = np.flatnonzero(pooled.trials)
    inside = inside[pooled.values_uv[map_grid.pixels(pooled.trials)] >= THRESHOLD_UV]
    if inside.size:
        x_mm, y_mm = (map_grid.sites_mm[inside] - map_grid.sites_mm[inside].mean(axis=0)).T
        hill = np.c_[x_mm**0, x_mm, y_mm, x_mm**2, y_mm**2, x_mm * y_mm]
        logs = np.log(amplitudes_uv[inside])
        log_meps[inside] = logs - hill @ np.linalg.lstsq(hill, logs)[0] + logs.mean()
    return log_meps
