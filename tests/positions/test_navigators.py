from dataclasses import replace
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from eegtrigd.errors import ConfigError
from eegtrigd.positions.coil import read_coil_positions
from eegtrigd.report.session.trials import LandedTrial

COUNT = 40
GRID_MM = np.array([[-40 + 5 * (n % 8), 5 * (n // 8), 80 + n / 10] for n in range(COUNT)])
ELSEWHERE_MM = (0, 0, 120)
UNTRACKED = (np.nan,) * 3


def times_s(seed=0, count=COUNT, pause_s=(3.5, 4.5)):
    return np.cumsum(np.random.default_rng(seed).uniform(*pause_s, count))


def trials_at(clock_s, onsets_s=None, catch=(), train=1):
    trials = []
    for index, time_s in enumerate(clock_s):
        onset = time_s if onsets_s is None else onsets_s[index]
        first, last = (
            SimpleNamespace(
                trial=index + 1, onset=onset + n / 10, lsl_time_s=time_s + n / 10, train_pulse=n + 1
            )
            for n in (0, train - 1)
        )
        trials.append(LandedTrial(first, last, None if index in catch else index + 1, True))
    return trials


def sampled(pulses_s, positions_mm=GRID_MM):
    """Return a navigator's samples. Its clock runs 200 ppm fast, and stamps up to 50 ms late."""
    late_s = np.random.default_rng(9).uniform(0, 0.05, len(pulses_s))
    return list(zip(100 + pulses_s * 1.0002 + late_s, map(tuple, positions_mm), strict=True))


def brainsight(samples, errors=None):
    lines = [
        "# Version: 14\n# Coordinate system: NIfTI:Aligned\n# Units: millimetres, degrees",
        "# Target Name\tLoc. X\tLoc. Y\tLoc. Z\nM1\t1\t2\t3",
        "# Sample Name\tAssoc. Target\tLoc. X\tLoc. Y\tLoc. Z\tDist. to Target\tTarget Error\t"
        "Angular Error\tTwist Error\tDate\tTime",
    ]
    for index, (time_s, position_mm) in enumerate(samples):
        when = datetime(2025, 3, 1, 23, 57) + timedelta(seconds=time_s)  # over midnight
        numbers = (*position_mm, 18, *(errors[index] if errors else UNTRACKED))
        cells = "\t".join(f"{number:.3f}" for number in numbers).replace("nan", "(null)")
        lines.append(f"Sample {index + 1}\tM1\t{cells}\t{when:%Y-%m-%d\t%H:%M:%S.%f}"[:-3])
    return "\n".join([*lines, "# Planned Landmark Name\tLoc. X\tLoc. Y\tLoc. Z\nLPA\t1\t2\t3\n"])


def localite(samples):
    markers = "".join(
        f'<TriggerMarker recordingTime="{1000 * time_s:.0f}" set="{str(x == x).lower()}">'
        f'<Matrix4D data03="{x}" data13="{y}" data23="{z}" data30="9"/></TriggerMarker>'
        for time_s, (x, y, z) in samples
    ).replace("nan", "0.0")
    return f'<?xml version="1.0"?>\n<TriggerMarkerList>{markers}</TriggerMarkerList>'


def table(samples):
    return "time_s,x,y,z\n" + "".join("{},{},{},{}\n".format(t, *mm) for t, mm in samples)


@pytest.fixture
def read(tmp_path):
    def read(text, trials):
        (tmp_path / "coil").write_text(text)
        return read_coil_positions(tmp_path / "coil", trials)

    return read


@pytest.mark.parametrize("export", [brainsight, localite, table])
@pytest.mark.parametrize("pause_s", [(3.5, 4.5), (2, 2.1)])
def test_manual_missed_and_untracked_samples_shift_nothing(read, export, pause_s):
    pulses_s, expected_mm = times_s(pause_s=pause_s), GRID_MM.copy()
    expected_mm[[0, 5, 11, 12, 20]] = np.nan
    samples = sampled(pulses_s, expected_mm)
    manual = [(time_s, ELSEWHERE_MM) for time_s in (3, 40, samples[7][0] + 1, samples[11][0] + 0.4)]
    samples = [sample for index, sample in enumerate(samples) if index not in (0, 5, 11, 12)]
    found = read(export(sorted(samples + manual)), trials_at(pulses_s, catch=[5]))
    np.testing.assert_allclose(found.positions_mm, expected_mm)
    assert (found.pulsed_trials, found.matched_trials) == (39, 36)
    assert (found.untracked_trials, found.spare_samples) == (1, 4)
    assert 10 < found.jitter_ms < 20
    assert "by intervals to 36 of 39" in found.describe()
    assert not (found.warnings or found.held_still or found.far.any())


@pytest.mark.parametrize("pause_s", [(3.5, 4.5), (2, 2.3), (2, 8)])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_another_session_of_the_same_protocol_is_refused(read, pause_s, seed):
    other = sampled(times_s(seed, pause_s=pause_s))
    with pytest.raises(ConfigError, match="Check that it is this session's file"):
        read(localite(other), trials_at(times_s(pause_s=pause_s)))


def test_a_file_that_keeps_in_step_but_wanders_is_refused(read):
    pulses_s = times_s(pause_s=(2, 2.1))
    other = sampled(pulses_s + 0.07 * np.sin(np.arange(COUNT) / 3))
    with pytest.raises(ConfigError, match="do not match"):
        read(localite(other), trials_at(pulses_s))


def test_regular_pulses_match_only_if_there_is_one_way(read):
    pulses_s = 2.0 * np.arange(COUNT)
    found = read(localite(sampled(pulses_s)), trials_at(pulses_s))
    np.testing.assert_allclose(found.positions_mm, GRID_MM)
    assert "too regular" in found.warnings[0]
    with pytest.raises(ConfigError, match="more than one way"):
        read(localite(sampled(pulses_s)[1:]), trials_at(pulses_s))


def test_drift_over_an_hour_is_followed(read):
    pulses_s, positions_mm = times_s(count=25 * COUNT), np.tile(GRID_MM, (25, 1))
    found = read(localite(sampled(pulses_s, positions_mm)), trials_at(pulses_s))
    np.testing.assert_allclose(found.positions_mm, positions_mm)


@pytest.mark.parametrize("restart_s", [0, -500, 500])
def test_a_resumed_session_matches_even_after_a_restart(read, restart_s):
    pulses_s, later = times_s(), np.arange(COUNT) >= 25
    trials = trials_at(pulses_s + restart_s * later, onsets_s=pulses_s - pulses_s[24] * later)
    trials[25:] = [replace(trial, folder_index=1) for trial in trials[25:]]
    found = read(localite(sampled(pulses_s)), trials)
    np.testing.assert_allclose(found.positions_mm, GRID_MM)
    assert not found.warnings


def test_a_train_gets_the_sample_of_its_first_pulse(read):
    first = sampled(times_s())
    rest = [(time_s + n / 10, ELSEWHERE_MM) for time_s, _ in first for n in range(1, 5)]
    found = read(localite(sorted(first + rest)), trials_at(times_s(), train=5))
    np.testing.assert_allclose(found.positions_mm, GRID_MM)


def test_trials_far_from_their_target_are_flagged(read):
    errors = [(1, 2, 179 if index % 2 else -179) for index in range(COUNT)]
    errors[3], errors[8], errors[9] = (7, 2, 179), (1, 20, 179), (1, 2, 150)
    found = read(brainsight(sampled(times_s()), errors), trials_at(times_s()))
    assert list(np.flatnonzero(found.far)) == [3, 8, 9]
    assert found.describe().endswith("from the target: 3 of 40.")


def test_without_a_target_a_coil_that_was_held_still_is_judged_by_its_median(read):
    positions_mm = np.tile([-40.0, 0, 80], (COUNT, 1))
    positions_mm[6, 1] = 8
    found = read(localite(sampled(times_s(), positions_mm)), trials_at(times_s()))
    assert found.held_still and found.target_is_median
    assert list(np.flatnonzero(found.far)) == [6]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (brainsight([]), "has no samples"),
        (brainsight(sampled(times_s())).replace("\tTime", "\tOther"), "line 7 has no Time"),
        (brainsight(sampled(times_s())).replace("\t23:", "\t"), "spreadsheet shortens"),
        (localite([(1, UNTRACKED), (2, UNTRACKED)]), "give the other one"),
        (localite(sampled(times_s()))[:-30], "cut short"),
        ('<?xml version="1.0"?><InstrumentMarkerList/>', "Give the TriggerMarkers file"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><TriggerMarkerList/>', "entities"),
    ],
    ids=lambda value: value[:20],
)
def test_an_export_that_cannot_serve_says_why(read, text, cause):
    with pytest.raises(ConfigError, match=cause):
        read(text, trials_at(times_s()))
