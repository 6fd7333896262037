import pytest

from eegtrigd.config.electrodes import find_channel
from eegtrigd.errors import ConfigError


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("C3", "EEG C3"),
        ("C3", "c3.."),
        ("C3", "EEG C3-Ref"),
        ("c3", "C3-A2"),
        ("T7", "EEG T3"),
        ("T6", "P8"),
        ("emg 1", "EMG 1"),
    ],
)
def test_a_name_finds_other_spellings(name, label):
    assert find_channel(name, ["FC3", "EOG 1", label]) == 2


@pytest.mark.parametrize(
    ("name", "label"), [("C3", "FC3"), ("C3", "C3-Cz"), ("EMG 1", "EOG 1"), ("C3-A1", "C3-A2")]
)
def test_a_name_never_finds_another_signal(name, label):
    with pytest.raises(ConfigError, match=f"no channel {name}.*{label}"):
        find_channel(name, [label])


def test_a_label_that_comes_twice_is_refused_but_an_exact_one_wins():
    with pytest.raises(ConfigError, match=r"channel 1.*channel 3"):
        find_channel("C3", ["C3", "Cz", "C3"])
    assert find_channel("C3", ["C3-A2", "C3"]) == 1
