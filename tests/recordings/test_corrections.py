"""Units and labels that a file gets wrong."""

import numpy as np
import pytest

from eegtrigd.config.stream import Stream
from eegtrigd.recordings.opening import open_recording
from tests.recordings.formats import WRITERS, noise, write

SOCKETS = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]


def mislabelled(path, stated, factor=1):
    """Write microvolts, times a factor, under another unit."""
    signals = noise(["C3", "Cz", "APB", "AccX"], units={"C3": stated, "Cz": stated, "AccX": "mg"})
    signals.step = lambda label: 0.01 * (factor if label[0] == "C" else 1)
    return write(path, signals), np.column_stack(list(signals.counts.values())) / 100


@pytest.mark.parametrize("ending", [".edf", ".vhdr", ".xdf"])
@pytest.mark.parametrize(
    ("stated", "factor", "right"), [("mV", 1, "uV"), ("nV", 1, "uV"), ("uV", 1e-3, "mV")]
)
def test_a_thousandfold_unit_is_named_and_its_remedy_works(tmp_path, ending, stated, factor, right):
    path, true_uv = mislabelled(tmp_path / f"a{ending}", stated, factor)
    (warning,) = open_recording(path, wanted=["C3", "Cz"]).warnings
    assert f"Read in {stated}" in warning and f"Set stream.unit to {right}." in warning
    recording = open_recording(path, Stream(unit=right), wanted=["C3", "Cz"])
    assert (recording.warnings, recording.units) == ([], ["µV", "µV", "µV", "mg"])
    assert recording.read(0, 99, [0, 1, 3]) == pytest.approx(true_uv[:99, [0, 1, 3]], abs=1e-3)


@pytest.mark.parametrize("ending", [".fif", ".set"])
def test_stream_unit_applies_to_what_mne_reads(tmp_path, ending):
    signals = noise()
    true_uv = signals.values()
    signals.counts = {
        label: one * (1e3 if ending == ".fif" else 1e-3) for label, one in signals.counts.items()
    }
    recording = open_recording(
        write(tmp_path / f"a{ending}", signals), Stream(unit="mV"), None, ["C3"]
    )
    assert recording.read(0, 99) == pytest.approx(true_uv[:99], abs=1e-3)


@pytest.mark.parametrize("ending", [".edf", ".vhdr", ".xdf"])
def test_correcting_volts_leaves_other_units_alone(tmp_path, ending):
    path, true_uv = mislabelled(tmp_path / f"a{ending}", "V")
    recording = open_recording(path, wanted=["C3"])
    assert recording.read(0, 99) == pytest.approx(true_uv[:99], abs=1e-3)
    assert "read as microvolts" in recording.warnings[0]


def test_a_montage_channel_that_is_no_voltage_is_named(tmp_path):
    path, _ = mislabelled(tmp_path / "a.edf", "uV")
    assert "AccX (mg) is no voltage" in open_recording(path, wanted=["C3", "AccX"]).warnings[0]


@pytest.mark.parametrize("ending", WRITERS)
def test_a_socket_is_not_taken_for_a_site_and_the_remedy_works(tmp_path, ending):
    path = write(tmp_path / f"a{ending}", noise(SOCKETS, seconds=1))
    assert "labelled by socket" in open_recording(path, wanted=["C3"]).warnings[0]
    sites = [{"D19": "C3"}.get(label, f"_{label}") for label in SOCKETS]
    recording = open_recording(path, Stream(labels=sites), wanted=["C3"])
    assert recording.labels.index("C3") == SOCKETS.index("D19")
    assert not any("socket" in warning for warning in recording.warnings)
