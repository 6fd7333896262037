import mne
import numpy as np
import pytest

from eegtrigd.config.rhythm import NAMED_MONTAGES, Montage


def test_the_hjorth_montage_is_the_protocol_papers():
    weights = Montage.model_validate("C3 Hjorth").fixed_weights()
    assert weights == {"C3": 1, "FC1": -0.25, "FC5": -0.25, "CP1": -0.25, "CP5": -0.25}


@pytest.mark.parametrize("name", NAMED_MONTAGES)
def test_a_named_montage_rings_its_centre(name):
    positions_m = mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]
    center, surround = NAMED_MONTAGES[name]
    offsets_m = np.array([positions_m[label] - positions_m[center] for label in surround])
    assert np.linalg.norm(offsets_m, axis=1).max() < 0.075
    assert np.linalg.norm(offsets_m.mean(axis=0)) < 0.02


@pytest.mark.parametrize(
    ("montage", "reason"),
    [
        ("C3", "not one of the named montages"),
        ({"surround": ["C3"]}, "either center or weights"),
        ({"center": "T3", "surround": ["t7"]}, "twice"),
        ({"weights": {"C3": 1, "c3": -1}}, "twice"),
        ({"weights": {"C3": 0}}, "not zero"),
        ({"weights": {"C3": 1}, "surround": ["Cz"]}, "cannot be combined"),
        ({"center": "C3", "fit": "ica"}, "movement_events"),
        ({"center": "C3", "channels": ["Cz"]}, "belongs with fit"),
    ],
)
def test_contradictions_are_refused(montage, reason):
    with pytest.raises(ValueError, match=reason):
        Montage.model_validate(montage)
