"""`calibrate` from a file, and from the simulator over real LSL."""

import re
import uuid

import mne
import pytest
import yaml

from eegtrigd.calibration.model import load_model
from eegtrigd.cli.calibrate import calibrate
from eegtrigd.config.loading import load_config
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.simulator.process import SimulatorProcess
from eegtrigd.simulator.settings import Simulation, StreamDelivery
from tests.calibration.support import KEYS, LABELS, RATE_HZ, RHYTHM, eeg


@pytest.fixture
def write_config(tmp_path):
    def write_config(**keys):
        (tmp_path / "mu.yaml").write_text(yaml.safe_dump(KEYS | keys))
        return tmp_path / "mu.yaml"

    return write_config


@pytest.fixture
def recording(tmp_path):
    info = mne.create_info(LABELS, RATE_HZ, "eeg")
    raw = mne.io.RawArray(1e-6 * eeg(40).T, info, verbose="error")
    raw.save(tmp_path / "rest_raw.fif", verbose="error")
    return tmp_path / "rest_raw.fif"


def test_it_reports_and_its_advice_works_as_printed(write_config, recording, capsys):
    config = write_config(montage={"center": "C3", "fit": "ssd"})
    calibrate(config, recording)
    output = capsys.readouterr().out
    for words in ("peak frequency  11.", "dB over 1/f", "circular SD", "a minute"):
        assert words in output
    for policy in ("the first target", "max_expected_error_deg: 17", "best_moment_within_s: 4"):
        assert re.search(rf"{policy} +SD +\d+\.\d deg, +\d+\.\d a minute", output)
    assert config.with_name("mu-model-pattern.png").is_file()
    advice = yaml.safe_load(output.partition("in the config: ")[2])
    assert load_model(load_config(write_config(**advice)).calibration.model).rate_hz == RATE_HZ


def test_nothing_is_overwritten_unasked(write_config, recording):
    config = write_config(calibration={"model": "anna.json"})
    calibrate(config, recording)
    with pytest.raises(ConfigError, match="--overwrite"):
        calibrate(config, recording, seconds=20)
    assert load_model(config.with_name("anna.json")).notes[0].clean_s > 30
    calibrate(config, recording, seconds=20, overwrite=True)
    assert load_model(config.with_name("anna.json")).notes[0].clean_s < 20
    with pytest.raises(ConfigError, match="is not a model"):
        calibrate(config, recording, out=recording, overwrite=True)


def test_what_cannot_work_is_refused_before_recording(write_config, tmp_path):
    with pytest.raises(EegtrigdError, match="Cannot write in"):
        calibrate(write_config(), out=tmp_path / "absent" / "model.json")
    with pytest.raises(ConfigError, match="10 to 600"):
        calibrate(write_config(), seconds=float("nan"))
    with pytest.raises(ConfigError, match="no stream"):
        calibrate(write_config())


def test_it_calibrates_on_the_live_stream(write_config, tmp_path):
    simulation = Simulation(500, tuple(LABELS), (RHYTHM,))
    with SimulatorProcess(simulation, StreamDelivery(uuid.uuid4().hex)) as rig:
        with pytest.raises(ConfigError, match="no channel C4"):
            calibrate(write_config(stream={"name": rig.name}, montage="c4-hjorth"))
        calibrate(write_config(stream={"name": rig.name}), seconds=10)
    model = load_model(tmp_path / "mu-model.json")
    assert model.rate_hz == 500
    assert model.fits[0].peak_hz == pytest.approx(11.5, abs=0.7)
