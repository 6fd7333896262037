"""A plug-in that fails must hold the pulses back, and say so."""

import cmath
import json
import math
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from eegtrigd import plugin
from eegtrigd.calibration.model import check_model, estimator_settings, load_model
from eegtrigd.config.estimator_plugins import installed_plugins
from eegtrigd.config.loading import dump_config, parse_config
from eegtrigd.daemon.config_and_resume import prepare
from eegtrigd.engine.control import Layout
from eegtrigd.errors import ConfigError
from eegtrigd.record.session_folder import open_folder
from eegtrigd.replay.player import Player
from tests.report.scripted import edit_metadata

TESTS = Path(__file__).parents[1]
SOUND, STEP_RAISES, FORECAST_RAISES, GIVES_ZERO = range(4)
RATE_HZ, FAILS_AT_S = 250, 6


class Failure(plugin.Options):
    mode: int = SOUND
    settle_s: str = "0.1"


class Metronome(plugin.Struct):
    mode: int
    samples: int


@plugin.kernel
def reset(state: Metronome) -> None:
    pass


@plugin.kernel
def step(state: Metronome, sample: plugin.Sample) -> None:
    if state.mode == STEP_RAISES and state.samples > FAILS_AT_S * RATE_HZ:
        raise ValueError
    state.samples += 1


@plugin.kernel
def forecast(state: Metronome, ahead_s: float, estimate: plugin.Estimate) -> None:
    has_failed = state.samples > FAILS_AT_S * RATE_HZ
    if has_failed and state.mode == FORECAST_RAISES:
        raise ValueError
    estimate.frequency_hz = 10.0
    estimate.analytic_uv = 10 * cmath.exp(1j * math.tau * 10 * (state.samples / RATE_HZ + ahead_s))
    if has_failed and state.mode == GIVES_ZERO:
        estimate.analytic_uv = 0


def build(options, setup, parameters):
    return plugin.Built(Metronome.new(mode=options.mode), float(options.settle_s))


METHOD = plugin.Method(reset, step, forecast, build, undoes_prefilter=True, options=Failure)


@pytest.fixture(autouse=True)
def package(monkeypatch):
    package = SimpleNamespace(name="metronome", version="1.0")
    entry = SimpleNamespace(value="metronome:METHOD", load=lambda: METHOD, dist=package)
    monkeypatch.setitem(installed_plugins(), "metronome", [entry])
    return package


def config_with(target=0, **options):
    keys = {"montage": {"center": "C3"}, "band_hz": [8, 13], "refractory_s": 1}
    return parse_config(
        keys | {"target_phase_deg": target, "estimator": {"name": "metronome"} | options}
    )


def played(config):
    """Return the times of the pulses in twelve seconds, and the session."""
    player = Player(config, [Layout(["C3"], RATE_HZ)])
    player.start(0.0)
    player.arm()
    times_s = np.arange(12 * RATE_HZ) / RATE_HZ
    player.play(10 * np.cos(math.tau * 10 * times_s)[:, None], times_s)
    return player.pulse_reader().read().rows["landed_s"], player.session


def test_a_sound_one_fires_to_the_end():
    assert played(config_with())[0].max() > 10


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("target", [0, "any"])
@pytest.mark.parametrize("mode", [STEP_RAISES, FORECAST_RAISES])
def test_an_exception_in_a_plugins_kernel_is_a_fault(mode, target):
    landed_s, session = played(config_with(target, mode=mode))
    assert FAILS_AT_S - 1.2 < landed_s.max() < FAILS_AT_S + 0.2
    assert session.snapshot.state == "fault" and "raised an exception" in session.snapshot.fault


def test_an_estimate_of_zero_is_not_the_peak():
    assert FAILS_AT_S - 1.2 < played(config_with(mode=GIVES_ZERO))[0].max() < FAILS_AT_S + 0.2


@pytest.mark.parametrize("settle_s", ["nan", "-1", "soon"])
def test_a_failure_to_build_names_the_estimator(settle_s):
    with pytest.raises(ConfigError, match="The estimator metronome failed: ValueError"):
        played(config_with(settle_s=settle_s))


def test_another_version_of_a_plugin_neither_resumes_nor_takes_the_model(package, tmp_path):
    folder = shutil.copytree(TESTS / "record/fixtures/session-v3", tmp_path / "session")
    stored = json.loads((folder / "session.json").read_text())
    keys = stored["config"] | {"estimator": {"name": "metronome"}}
    edit_metadata(folder, config=keys, software=stored["software"] | {"metronome": "1.0"})
    (tmp_path / "config.yaml").write_text(dump_config(parse_config(keys)))

    model = load_model(TESTS / "calibration/fixtures/model-v2.json")
    montage, band_hz = model.notes[0].montage, model.notes[0].band_hz
    update = {"montage": montage, "band_hz": band_hz, "mains_hz": model.mains_hz}
    config = config_with().model_copy(update=update)
    notes = model.notes[0].model_copy(update={"estimator": estimator_settings(config)})
    model = model.model_copy(update={"notes": [notes], "fits": model.fits[:1]})
    check_model(model, config)
    assert not open_folder(folder).changed_plugins()

    package.version = "2.0"
    with pytest.raises(ConfigError, match=r"ran with metronome 1\.0, and 2\.0 is installed"):
        prepare(tmp_path / "config.yaml", folder)
    with pytest.raises(ConfigError, match=r"package=metronome 1\.0"):
        check_model(model, config)
