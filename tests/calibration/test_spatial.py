"""SSD and ICA on a known mixture: mu under C3, and alpha at the back."""

import numpy as np
import pytest
from matplotlib.image import imread

from eegtrigd.calibration.fitting import calibrate
from eegtrigd.calibration.picture import save_patterns
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.plugin.contract import noisy_rhythm, tone
from eegtrigd.recordings.recording import Annotation
from tests.calibration.support import config_with

RATE_HZ, SECONDS = 125, 64
LABELS = ["Fz", "FC1", "FC5", "C3", "CP1", "CP5", "Cz", "Pz", "O1", "O2"]
MU = np.array([0.1, 0.5, 0.5, 1, 0.4, 0.6, 0.2, -0.2, 0, 0])
ALPHA = np.array([0, 0.1, 0.1, 0.3, 0.5, 0.4, 0.3, 0.8, 1, 1])
EVENTS = [Annotation(onset_s, 4, "Fist") for onset_s in range(4, SECONDS, 8)]
MONTAGES = {
    "ssd": {"center": "C3", "fit": "ssd"},
    "ica": {"center": "C3", "fit": "ica", "movement_events": ["fist"]},
}


def mixture():
    mu, _ = noisy_rhythm(RATE_HZ, SECONDS, 11, noise_uv=0)
    alpha = tone(10, RATE_HZ, SECONDS, amplitude_uv=8).real  # purer, so SSD ranks it first
    mu *= np.where(np.arange(mu.size) / RATE_HZ % 8 < 4, 1, 0.2)
    noise = np.random.default_rng(0).normal(size=(mu.size, len(LABELS)))
    return np.outer(mu, MU) + np.outer(alpha, ALPHA) + 2 * noise + 3000, mu


def model_for(kind, data_uv, events=EVENTS, **montage):
    config = config_with(montage=MONTAGES[kind] | montage, calibration={"model": "unused.json"})
    return calibrate(config, data_uv, LABELS, RATE_HZ, events)


def output(model, data_uv):
    return sum(w * data_uv[:, LABELS.index(name)] for name, w in model.fits[0].weights.items())


@pytest.mark.parametrize("kind", MONTAGES)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_filter_gives_the_source_with_the_centres_sign_and_size(kind, sign):
    data_uv, mu = mixture()
    model = model_for(kind, sign * data_uv)
    assert np.polyfit(sign * mu, output(model, sign * data_uv), 1)[0] == pytest.approx(1, abs=0.2)
    pattern = [model.notes[0].pattern[label] for label in LABELS]
    assert np.corrcoef(pattern, MU)[0, 1] > 0.9
    assert model.warnings == []


@pytest.mark.parametrize("kind", MONTAGES)
def test_an_average_reference_and_a_lost_sample_do_no_harm(kind):
    data_uv, mu = mixture()
    data_uv -= data_uv.mean(axis=1, keepdims=True)
    with_gap_uv = data_uv.copy()
    with_gap_uv[3000, 2] = np.nan
    assert np.corrcoef(output(model_for(kind, with_gap_uv), data_uv), mu)[0, 1] > 0.85


def test_a_flat_channel_is_left_out_unless_it_is_the_centre():
    data_uv, _ = mixture()
    data_uv[:, 0] = 0
    model = model_for("ssd", data_uv)
    assert "Fz" not in model.fits[0].weights
    assert model.warnings == ["Left out of the spatial filter: Fz is flat."]
    with pytest.raises(EegtrigdError, match="Fz is flat"):
        model_for("ssd", data_uv, center="Fz")


def test_ica_names_the_events_that_it_found():
    with pytest.raises(ConfigError, match=r"events T2\. Those found: Fist"):
        model_for("ica", mixture()[0], movement_events=["T2"])


@pytest.mark.parametrize("channels", [LABELS, LABELS[2:6]])
def test_the_pattern_is_drawn_as_a_map_or_as_bars(channels, tmp_path):
    save_patterns(model_for("ssd", mixture()[0], channels=channels), tmp_path / "pattern.png")
    red, _, blue, _ = imread(tmp_path / "pattern.png").mean(axis=(0, 1))
    assert (red > blue) == (channels == LABELS)
