"""How far the coil was from where it should have been."""

import numpy as np

from eegtrigd.compiled.kernels import Floats

FAR_MM = 5.0
FAR_DEG = 15.0
_SHARE_HELD_STILL = 0.6


def distances_from_usual_mm(positions_mm: Floats) -> Floats | None:
    """Return each distance from the median position, or None if the coil was moved about."""
    distances_mm = np.linalg.norm(positions_mm - np.nanmedian(positions_mm, axis=0), axis=1)
    near = distances_mm[np.isfinite(distances_mm)] < FAR_MM
    return distances_mm if near.mean() >= _SHARE_HELD_STILL else None


def turns_from_usual_deg(twists_deg: Floats, targets: list[str]) -> Floats:
    """Return each twist less its target's usual one: a target need not state a direction."""
    turns_deg = np.full(len(targets), np.nan)
    for target in set(targets):
        own = np.isfinite(twists_deg) & [one == target for one in targets]
        if own.any():
            pointers = np.exp(1j * np.radians(twists_deg[own]))
            around_deg = np.angle(pointers * pointers.mean().conjugate(), deg=True)
            turns_deg[own] = np.abs(around_deg - np.median(around_deg))
    return turns_deg
