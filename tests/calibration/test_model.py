import json
from datetime import date
from pathlib import Path

import pytest

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.calibration.model import check_model, load_model, model_warnings, save_model
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.phase.circular import summarise
from tests.calibration.support import LABELS, RATE_HZ, config_with, eeg, fire, usual_model

# Never regenerate them: they stand for the files that users already have.
VERSION_1 = Path(__file__).parent / "fixtures" / "model-v1.json"
VERSION_2 = VERSION_1.with_name("model-v2.json")
VERSION_3 = VERSION_1.with_name("model-v3.json")
VERSION_1_CONFIG = config_with(montage={"weights": {"C3": 1, "FC1": -1}})


def test_a_saved_model_loads_back_equal(tmp_path):
    save_model(usual_model(), tmp_path / "model.json")
    assert load_model(tmp_path / "model.json") == usual_model()
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]
    with pytest.raises(EegtrigdError, match="Cannot save"):
        save_model(usual_model(), tmp_path / "absent" / "model.json")


def test_a_version_2_model_opens_whole():
    stored = json.loads(VERSION_2.read_text())
    notes = [each | {"expected": None} for each in stored["notes"]]
    assert load_model(VERSION_2).model_dump(mode="json") == stored | {"version": 3, "notes": notes}


def test_a_version_3_model_opens_whole():
    assert load_model(VERSION_3).model_dump(mode="json") == json.loads(VERSION_3.read_text())


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2, VERSION_3], ids=["1", "2", "3"])
def test_a_stored_model_still_hits_its_target(path):
    model = load_model(path)
    check_model(model, VERSION_1_CONFIG, 160)
    pulses, errors = fire(VERSION_1_CONFIG, model, eeg(300, rate_hz=160, seed=1), 160)
    summary, better = summarise(errors), pulses.expected_error_deg < 25
    assert abs(summary.bias_deg) < 7
    assert summary.sd_deg == pytest.approx(model.expected.sd_deg, rel=0.2)
    predicted_deg = pulses.expected_error_deg[better].mean()
    assert summarise(errors[better]).sd_deg == pytest.approx(predicted_deg, rel=0.25)


def test_another_persons_model_is_refused():
    config = config_with(participant="p01")
    model = calibrate(config, eeg(12), LABELS, RATE_HZ)
    check_model(model, config)
    check_model(model, config_with())
    assert model_warnings(model, config) == []
    with pytest.raises(ConfigError, match="participant 'p01', not 'p02'"):
        check_model(model, config_with(participant="p02"))


def test_an_old_or_nameless_model_is_warned_of():
    old = usual_model().model_copy(update={"fitted_on": date(2020, 2, 3)})
    (warning,) = model_warnings(old, config_with())
    assert "fitted on 2020-02-03" in warning
    undated, nameless = model_warnings(load_model(VERSION_1), config_with(participant="p01"))
    assert "no date" in undated
    assert "names no participant" in nameless


def test_the_protocol_and_the_spelling_may_change():
    config = config_with(
        montage={"center": "c3", "surround": ["CP5", "CP1", "FC5", "EEG FC1"]},
        target_phase_deg="random",
        refractory_s=[3, 4],
        delay_ms=30,
        power_threshold={"percentile": 70, "measure": "band_power"},
    )
    check_model(usual_model(), config, RATE_HZ * 1.001)
    with pytest.raises(ConfigError, match="sample rate of 250 Hz, not 256 Hz"):
        check_model(usual_model(), config, 256)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"montage": "c4-hjorth"}, r"other channels: the montage \+1 C3 .*, not \+1 C4"),
        ({"montage": {"center": "C3", "fit": "ssd"}}, "not ssd at C3"),
        ({"band_hz": [8, 12]}, "band 8-13 Hz, not 8-12 Hz"),
        ({"estimator": "goertzel"}, "estimator wiener, not goertzel"),
        ({"mains_hz": 60}, "mains_hz unset, not 60"),
        ({"rhythms": [{"montage": "c3-hjorth", "band_hz": [4, 8]}]}, r"1 rhythm\(s\), not 2"),
        (
            {"power_threshold": {"percentile": 50, "measure": "band_power", "window_ms": 1000}},
            "band power over 500 ms, not 1000 ms",
        ),
        (
            {
                "power_threshold": {"measure": "band_power", "window_ms": 1000},
                "blocks": [
                    {
                        "name": "main",
                        "power_threshold": {"percentile": 50},
                        "conditions": [{"name": "a", "trials": 5}],
                    }
                ],
            },
            "band power over 500 ms, not 1000 ms",
        ),
    ],
)
def test_a_model_for_another_set_up_is_refused(keys, reason):
    with pytest.raises(ConfigError, match=reason):
        check_model(usual_model(), config_with(**keys), RATE_HZ)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (None, "Cannot read"),
        (b"\x80\x04pickle", "not an eegtrigd model"),
        (b"[" * 100_000, "not an eegtrigd model"),
        (b'{"format": "other"}', "not an eegtrigd model"),
        (b'{"format": "eegtrigd-model", "version": 4}', "version 4"),
        (VERSION_1.read_bytes()[:5000], "damaged"),
    ],
    ids=["absent", "binary", "nested", "other", "newer", "cut"],
)
def test_a_bad_file_is_refused(content, reason, tmp_path):
    if content:
        (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(ConfigError, match=reason):
        load_model(tmp_path / "model.json")


@pytest.mark.parametrize(
    "damage",
    [
        {"peak_hz": 0.001},
        {"weights": {}},
        {"percentiles_uv": {"amplitude": [1.0]}},
        {"bias_deg": float("nan")},
        {"parameters": {"real": [[1]]}},
        {"error_bar": {"ahead_s": [0]}},
    ],
)
def test_a_damaged_fit_never_fires(damage, tmp_path):
    content = json.loads(VERSION_1.read_text())
    content["fits"][0] |= damage
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(ConfigError, match="damaged"):
        fire(VERSION_1_CONFIG, load_model(tmp_path / "model.json"), eeg(3, rate_hz=160), 160)
