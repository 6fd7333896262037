"""Positions that cannot be right, and files that are too large."""

import numpy as np
import pytest

from eegtrigd.errors import ConfigError
from eegtrigd.positions.coil import read_coil_positions
from eegtrigd.report.motor.maps import grid_for, make_map
from eegtrigd.report.session.trials import assemble_trials
from tests.report.scripted import Pulse, look_at, write_session

X_MM, Y_MM = (axis.ravel() for axis in np.meshgrid(*[np.arange(-20.0, 21, 8)] * 2))
ON_A_HEAD_MM = np.c_[X_MM - 40, Y_MM, np.sqrt(90**2 - X_MM**2 - Y_MM**2)]
MEPS_UV = 1000 * np.exp(-(X_MM**2 + Y_MM**2) / 100)


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    write_session(folder := tmp_path_factory.mktemp("map"), [Pulse()] * X_MM.size)
    return assemble_trials(look_at(folder)[0].folders, ())


def read(tmp_path, positions_mm, trials):
    np.savetxt(tmp_path / "coil.csv", positions_mm, delimiter=",", header="x,y,z")
    return read_coil_positions(tmp_path / "coil.csv", trials)


def area_cm2(coil):
    every = np.ones(X_MM.size, bool)
    return make_map(grid_for(coil.positions_mm), MEPS_UV, every).size.area_cm2


@pytest.mark.parametrize("off_mm", [(-647, -487, 673), (0, 0, 35), (150, 0, 0), (30, 20, 70)])
def test_one_wild_sample_is_named_and_leaves_the_map_as_it_was(tmp_path, trials, off_mm):
    sound = read(tmp_path, ON_A_HEAD_MM, trials)
    coil = read(tmp_path, ON_A_HEAD_MM + np.eye(X_MM.size, 1) * off_mm, trials)
    assert sound.warnings == [] and "line 2" in coil.warnings[0]
    assert np.isnan(coil.positions_mm[:, 0]).sum() == 1
    assert area_cm2(coil) == pytest.approx(area_cm2(sound), rel=0.03)


def test_with_the_coil_held_still_a_wild_sample_is_flagged_as_far(tmp_path, trials):
    positions_mm = np.random.default_rng(0).normal([-45, -10, 80], 0.6, (X_MM.size, 3))
    positions_mm[[8, 21, 30]] = [-647, -487, 673], [712, 182, 553], [-45, 10, 80]
    coil = read(tmp_path, positions_mm, trials)
    assert np.flatnonzero(coil.far).tolist() == [8, 21, 30] and "2 of the" in coil.warnings[0]


@pytest.mark.parametrize(
    ("start", "megabytes", "words"),
    [
        ("x,y\n", 180, "over 10 MB"),
        ("<?xml", 31, "over 30 MB"),
        ("x,y\n" + "1,2\n" * 50_001, 0, "over 50000 samples"),
    ],
    ids=["table", "Localite", "rows"],
)
def test_a_file_that_is_too_large_is_refused(tmp_path, trials, start, megabytes, words):
    with (tmp_path / "large").open("w") as file:
        file.write(start + "\n" * 1_000_000)
        file.truncate(max(megabytes * 10**6, file.tell()))
    with pytest.raises(ConfigError, match=words):
        read_coil_positions(tmp_path / "large", trials)
