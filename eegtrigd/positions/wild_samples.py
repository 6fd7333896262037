"""Finds the few coil positions that cannot be where the others are: on one part of a head."""

import numpy as np

from eegtrigd.compiled.kernels import Bools, Floats

_MOST_WILD_SHARE = 0.25  # more are no glitch: the file may be in another unit
_HEAD_MM = 250  # no two coil positions on a head are further apart
# A map's position is wild beyond both limits: a distance, and a multiple of the upper quartile.
_FROM_CENTRE_MM, _FROM_CENTRE_QUARTILES = 40, 3
_OFF_PLANE_MM, _OFF_PLANE_QUARTILES = 12, 5
_LEAST_FOR_A_PLANE = 8


def wild_samples(positions_mm: Floats, *, is_for_a_map: bool) -> Bools:
    """Mark the wild rows of (trials, 2 or 3). A row of NaN has no position, and is not wild.

    A map is stricter, since one position off its surface tilts the plane that it is drawn in.
    """
    known = np.flatnonzero(np.isfinite(positions_mm[:, 0]))
    offsets_mm = positions_mm[known] - np.median(positions_mm[known], axis=0)
    distances_mm = np.linalg.norm(offsets_mm, axis=1)
    is_wild = distances_mm > _HEAD_MM
    if is_for_a_map:
        is_wild |= _beyond(distances_mm, _FROM_CENTRE_MM, _FROM_CENTRE_QUARTILES)
    if is_for_a_map and offsets_mm.shape[1] == 3 and known.size >= _LEAST_FOR_A_PLANE:
        is_wild |= _beyond(_off_plane_mm(offsets_mm), _OFF_PLANE_MM, _OFF_PLANE_QUARTILES)
    marked = np.zeros(len(positions_mm), bool)
    marked[known] = is_wild & (is_wild.mean() <= _MOST_WILD_SHARE)
    return marked


def _beyond(distances_mm: Floats, least_mm: float, quartiles: float) -> Bools:
    return distances_mm > max(least_mm, quartiles * float(np.percentile(distances_mm, 75)))


def _off_plane_mm(offsets_mm: Floats) -> Floats:
    """Return each distance from the plane that fits the nearest three quarters of the positions."""
    distances_mm: Floats = np.linalg.norm(offsets_mm, axis=1)
    for _ in range(3):  # first they are the nearest to the centre, then to the last plane
        near_mm = offsets_mm[distances_mm <= np.percentile(distances_mm, 75)]
        normal = np.linalg.eigh(np.cov(near_mm.T))[1][:, 0]
        distances_mm = np.abs((offsets_mm - near_mm.mean(axis=0)) @ normal)
    return distances_mm
