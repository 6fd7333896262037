import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.config.loading import parse_config
from eegtrigd.errors import ConfigError
from eegtrigd.plugin.contract import build, noisy_rhythm, run


def test_the_defaults_are_the_published_lengths():
    ar = build("ar", 1000).state
    lengths = (ar.window.length, ar.reach, ar.edge, ar.order, ar.hilbert_length)
    assert lengths == (500, 128, 64, 30, 128)
    etp = build("etp", 1000).state
    assert (etp.window.length, etp.edge, etp.min_peak_distance) == (500, 40, 62.5)
    assert build("kalman-pink", 250).state.order == 100


def test_only_lengths_that_are_left_out_scale_with_the_band():
    ar = build("ar", 1000, (14, 28), edge_ms=64).state
    assert (ar.window.length, ar.reach, ar.edge, ar.order) == (250, 64, 64, 15)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("ar", {"filter_ms": 600}, "filter_ms"),
        ("ar", {"edge_ms": 245}, "window_ms is too short"),
        ("ar", {"window_ms": 4000, "filter_ms": 2000}, "could not keep up"),
        ("fft", {"window_ms": 100}, "at least 125"),
        ("etp", {"edge_ms": 400}, "holds a peak"),
        ("etp", {"period_ms": 50}, "77 to 125"),
        ("cfir", {"lag_ms": 400}, "between -100 and 250"),
        ("kalman", {"frequency_hz": 20}, "within band_hz"),
        ("goertzel", {"frequency_hz": 20}, "within band_hz"),
    ],
)
def test_options_that_cannot_work_are_refused(name, options, words):
    with pytest.raises(ConfigError, match=words):
        build(name, 1000, **options)


def test_tuning_needs_calibration():
    session = {"montage": "c3-hjorth", "band_hz": [8, 13], "target_phase_deg": 0, "refractory_s": 2}
    with pytest.raises(ConfigError, match="tune needs calibration"):
        parse_config(session | {"estimator": {"name": "ar", "tune": True}})


def allowed_values(name):
    """Return a strategy for each numeric option, over the range that the config admits."""
    strategies = {}
    for key, schema in ESTIMATORS[name].model_json_schema()["properties"].items():
        schema = schema.get("anyOf", [schema])[0]
        low, high = (
            schema.get("minimum", schema.get("ge", 1)),
            schema.get("maximum", schema.get("le", 200)),
        )
        if schema["type"] in ("number", "integer"):
            strategies[key] = (st.floats if schema["type"] == "number" else st.integers)(low, high)
    return strategies


@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_any_allowed_setting_runs_or_is_refused(name, data):
    rate_hz = data.draw(st.sampled_from([100, 128, 833.3, 1000]))
    low_hz = data.draw(st.floats(1, 48))
    band_hz = (low_hz, data.draw(st.floats(low_hz + 0.1, min(200, rate_hz / 2 - 0.1))))
    options = data.draw(st.fixed_dictionaries({}, optional=allowed_values(name)))
    try:
        estimates = run(name, noisy_rhythm(100, 3)[0], rate_hz, band_hz, **options)
    except ConfigError as problem:
        assert "estimator" in str(problem)
    else:
        assert np.isfinite(estimates).all()
