from typing import get_args

import pytest

from eegtrigd.config.box import KINDS, BoxConfig
from eegtrigd.config.loading import dump_config, load_config
from eegtrigd.errors import ConfigError
from tests.boxes.support import config_with

SERIAL = {"kind": "serial", "port": "/dev/ttyUSB0"}
ARDUINO = {"kind": "arduino", "port": "/dev/ttyACM0"}
FTDI = {"kind": "ftdi", "port": "ftdi://ftdi:232h:FT1/1"}


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        ({"kind": "serial"}, "needs a port"),
        (SERIAL | {"baud": 1200}, "baud"),  # it starts some boxes' bootloader
        (SERIAL | {"active_low": True}, "does not take active_low"),
        (SERIAL | {"preset": "biosemi", "width_ms": 2}, "last 8 ms"),
        (SERIAL | {"preset": "cedrus", "width_ms": 0.4}, "whole number"),
        (SERIAL | {"preset": "unheard-of"}, "preset"),
        (ARDUINO | {"line": 0}, "does not take line"),
        (ARDUINO | {"send_codes": True}, "does not take send_codes"),
        (FTDI | {"port": "/dev/ttyUSB0"}, "ftdi://"),
        (FTDI | {"line": 0}, "drives line 0 high"),
        (FTDI | {"width_ms": 6}, "at most 5"),
    ],
)
def test_settings_that_cannot_work_are_refused(box, cause):
    with pytest.raises(ConfigError, match=cause):
        config_with(box)


def test_a_code_without_the_stimulators_line_is_refused_only_if_it_is_sent():
    conditions = [{"name": "first", "trials": 1}, {"name": "second", "trials": 1}]
    config_with(SERIAL, conditions=conditions)
    with pytest.raises(ConfigError, match=r"marker_code 2 would not fire .* such as 3"):
        config_with(SERIAL | {"send_codes": True}, conditions=conditions)


@pytest.mark.parametrize(
    ("box", "too_fast_ms", "fine_ms"),
    [
        (SERIAL | {"preset": "mmbt-s"}, 15, 16),
        (SERIAL | {"preset": "biosemi"}, 8, 10),
        (SERIAL | {"baud": 2400}, 8, 9),
        (ARDUINO | {"width_ms": 5}, 5, 6),
    ],
)
def test_a_train_must_be_slow_enough_for_the_box(box, too_fast_ms, fine_ms):
    safety = {"max_train_pulses": 3, "min_train_interval_ms": 1}
    config_with(box, safety=safety, train={"pulses": 3, "interval_ms": fine_ms})
    with pytest.raises(ConfigError, match="too short for this box"):
        config_with(box, safety=safety, train={"pulses": 3, "interval_ms": too_fast_ms})


@pytest.mark.parametrize("box", [SERIAL | {"preset": "BioSemi"}, ARDUINO, FTDI, {"kind": "none"}])
def test_settings_survive_being_saved_with_their_defaults(box, tmp_path):
    config = config_with(box)
    (tmp_path / "saved.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "saved.yaml").box == config.box


def test_every_kind_lists_its_keys():
    assert set(get_args(BoxConfig.model_fields["kind"].annotation)) == set(KINDS)
