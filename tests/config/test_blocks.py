import pytest

from eegtrigd.errors import ConfigError
from tests.engine.virtual_rig import config_with

HUNT = {"name": "rmt", "threshold": {"start_pct_mso": 40, "pulses": 20}}
MAIN = {"name": "main", "intensity_pct_rmt": 110, "conditions": [{"name": "a", "trials": 3}]}


def day(*blocks, **keys):
    usual = {
        "stimulator": {"kind": "manual"},
        "emg": {"channels": ["APB"]},
        "safety": {"min_interval_s": 0.2, "max_intensity_pct_mso": 70},
    }
    return config_with(**usual | {"blocks": list(blocks)} | keys)


@pytest.mark.parametrize(
    ("blocks", "keys", "words"),
    [
        ([HUNT, HUNT | {"name": "big"}, MAIN], {}, "threshold of rmt or big"),
        ([MAIN | {"threshold_from": "rmt"}, HUNT], {}, "no earlier threshold block"),
        ([HUNT], {"emg": None}, "needs stimulator, and emg"),
        ([MAIN], {"stimulator": None}, "an intensity needs stimulator"),
        ([MAIN], {"safety": {"min_interval_s": 0.2}}, "needs safety.max_intensity_pct_mso"),
        ([MAIN | {"intensity_pct_rmt": None, "intensity_pct_mso": 71}], {}, "is above safety"),
        ([MAIN | {"intensity_pct_rmt": None}], {}, "stimulator needs intensity"),
        ([MAIN | {"refractory_s": 0.1}], {}, r"min_interval_s.*in block main"),
        ([MAIN, {"name": "r", "rest_s": 60}], {"calibration": {"block": "r"}}, "before any that"),
        ([{"name": "r", "rest_s": 60, "on_cue": True}], {}, "fires nothing"),
        ([{"name": "empty"}], {}, "need rest_s, threshold, hotspot, times_from or conditions"),
    ],
)
def test_a_day_that_cannot_run_is_refused(blocks, keys, words):
    with pytest.raises(ConfigError, match=words):
        day(*blocks, **keys)
