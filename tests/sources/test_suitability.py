import numpy as np
import pytest

from eegtrigd.config.loading import parse_config
from eegtrigd.config.stream import Stream
from eegtrigd.sources.channels import describe_channels
from eegtrigd.sources.suitability import input_warnings

RATE_HZ = 500
TIMES_S = np.arange(10 * RATE_HZ) / RATE_HZ
EEG_UV = 5000 + 20 * np.random.default_rng(0).standard_normal((len(TIMES_S), 1))
SOCKETS = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]


def warnings_for(labels, montage=("C3",), unit="uV", **measured):
    keys = {"band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}
    config = parse_config(keys | {"montage": {"weights": dict.fromkeys(montage, 1)}})
    stated = [{"label": label, "unit": unit} for label in labels]
    channels = describe_channels(Stream(), len(labels), stated, False)
    return " ".join(input_warnings(config, channels, RATE_HZ, **measured))


def test_only_a_site_that_is_really_a_socket_is_warned_of():
    assert "montage's C3 is not at the 10-20 site" in warnings_for(SOCKETS)
    assert warnings_for(SOCKETS, ["D19", "C3"]) == ""
    assert warnings_for(["C3", "C1", "A1", "A2", "F7"]) == ""
    assert warnings_for(["C3", "Cz", "B1", "B2", "B3"]) == ""


@pytest.mark.parametrize(
    ("unit", "factor", "right"), [("uV", 1e-6, "V"), ("uV", 1e-3, "mV"), ("mV", 1e3, "uV")]
)
def test_the_unit_is_judged_on_the_montage_alone(unit, factor, right):
    labels = ["C3", "a", "b", "c"]
    assert warnings_for(labels, data_uv=EEG_UV * [1, factor, factor, factor]) == ""
    found = warnings_for(labels, unit=unit, data_uv=EEG_UV * [factor, 1, 1, 1])
    assert found.endswith(f"Set stream.unit to {right}.")


@pytest.mark.parametrize("added_uv", [3000 * np.sin(100 * np.pi * TIMES_S), 9000 * TIMES_S, np.nan])
def test_mains_drift_and_nan_are_no_wrong_unit(added_uv):
    assert warnings_for(["C3"], data_uv=(EEG_UV.T + added_uv).T) == ""


@pytest.mark.parametrize("interval_s", [0.6, 1])
def test_the_artefacts_of_pulses_are_no_wrong_unit(interval_s):
    artefacts_uv = 4e5 * np.exp(-((TIMES_S - 0.4) % interval_s) / 0.02)
    assert warnings_for(["C3"], data_uv=(EEG_UV.T + artefacts_uv).T) == ""


def test_a_rate_that_the_stamps_contradict():
    assert "states 500 Hz, but its samples come at 400 Hz" in warnings_for(
        ["C3"], stamps_s=1.25 * TIMES_S
    )
    assert warnings_for(["C3"], stamps_s=1.001 * TIMES_S + 3 * (TIMES_S > 4)) == ""
