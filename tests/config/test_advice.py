"""Common mistakes in a config, and the advice that each one gets."""

import pytest

from eegtrigd.config.loading import dump_config, load_config
from eegtrigd.errors import ConfigError

BASE = {"montage": "c3-hjorth", "band_hz": "[8, 13]", "target_phase_deg": 180, "refractory_s": 2}


@pytest.fixture
def load(tmp_path):
    def load(encoding="utf-8", **keys):
        text = "".join(f"{key}: {value}\n" for key, value in (BASE | keys).items())
        (tmp_path / "mu.yaml").write_text(text, encoding)
        return load_config(tmp_path / "mu.yaml")

    return load


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"montage": "{center: C3, surround: [FC1 FC5]}"}, "as in [FC1, FC5]"),
        ({"montage": "{center: C3, surround: [FC1; Cz]}"}, "as in [FC1, Cz]"),
        ({"band_hz": "[8 13]"}, "as in [8, 13]"),
        ({"```\nseed": 1}, "remove the ``` lines"),
        ({"catch_share": "10%"}, "write 0.1,"),
        ({"catch_share": "12,5 %"}, "write 0.125,"),
        ({"catch_share": 10}, "write 0.1)"),
        ({"refractory_s": "2500ms"}, "write 2.5,"),
        ({"delay_ms": "0.012 s"}, "write 12,"),
        ({"delay_ms": "12 ms"}, "leave the unit out"),
        ({"target_phase_deg": "3.14 rad"}, "in degrees"),
    ],
)
def test_the_advice_keeps_the_meaning(load, keys, advice):
    with pytest.raises(ConfigError) as caught:
        load(**keys)
    assert advice in str(caught.value) and "\n" not in str(caught.value)


def test_a_name_with_a_space_is_kept(load, tmp_path):
    config = load(montage="{center: C3, surround: [EEG Cz, 'F3 F7']}")
    assert config.montage.surround == ["EEG Cz", "F3 F7"]
    (tmp_path / "again.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "again.yaml") == config


def test_a_misspelt_key_hides_no_other_mistake(load):
    with pytest.raises(ConfigError) as caught:
        load(conditions="[{name: a, trails: 1}]", delay_ms=-1)
    first, second = str(caught.value).splitlines()
    assert "conditions[1].trails" in first and "delay_ms" in second


@pytest.mark.parametrize(
    "name", ["\u0645\u06cc\u200c\u0631\u0648\u062f", "\U0001f469\u200d\U0001f52c"]
)
def test_joiners_are_text(load, name):
    config = load(participant=name, calibration=f"{{model: {name}.json}}")
    assert (config.participant, config.calibration.model.stem) == (name, name)


def test_a_guessed_code_page_is_reported_if_it_touches_a_name(load, capsys):
    load("cp1252", delay_ms="3  # geschätzt", stream="{unit: µV}")
    load("utf-16", participant="Jörg")
    assert capsys.readouterr().err == ""
    assert load("cp1252", participant="Jörg").participant == "Jörg"
    assert "Save the file as UTF-8" in capsys.readouterr().err
