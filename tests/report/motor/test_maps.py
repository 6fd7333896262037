import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from eegtrigd.report.motor.maps import SMOOTHING_MM, grid_for, make_map

GRID_MM = np.mgrid[-30:31:5, -30:31:5].reshape(2, -1).T.astype(float)
HILL_UV = 1000 * np.exp(-((GRID_MM - [3, -2]) ** 2).sum(axis=1) / (2 * 7**2))


@pytest.mark.parametrize("tilted", [False, True])
def test_area_volume_and_centre_of_a_gaussian_hill(tilted):
    def on_the_head(points_mm):
        if not tilted:
            return points_mm
        turn = Rotation.from_euler("xyz", [30, 50, 10], degrees=True)
        return turn.apply(np.pad(points_mm, [(0, 0), (0, 1)])) + np.array([-40, 10, 70])

    size = make_map(grid_for(on_the_head(GRID_MM)), HILL_UV, np.full(len(GRID_MM), True)).size
    variance_mm2 = 7**2 + SMOOTHING_MM**2
    height_uv = 1000 * 7**2 / variance_mm2
    assert size.area_cm2 == pytest.approx(
        2 * np.pi * variance_mm2 * np.log(height_uv / 50) / 100, 0.03
    )
    assert size.volume_mv_cm2 == pytest.approx(
        2 * np.pi * variance_mm2 * (height_uv - 50) / 1e5, 0.03
    )
    assert size.centre_mm == pytest.approx(on_the_head(np.array([[3.0, -2]]))[0], abs=0.3)
    assert size.is_closed


def test_half_a_map_is_open_and_a_silent_muscle_has_no_centre():
    map_grid = grid_for(GRID_MM)
    assert not make_map(map_grid, HILL_UV, GRID_MM[:, 0] <= 0).size.is_closed
    silent = make_map(map_grid, HILL_UV / 100, np.full(len(GRID_MM), True)).size
    assert (silent.area_cm2, silent.centre_mm) == (0, None)
