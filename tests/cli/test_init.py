import pytest

from eegtrigd.cli.installation import init
from eegtrigd.config.loading import load_config
from eegtrigd.errors import ConfigError


def test_it_writes_a_config_that_can_run(tmp_path):
    init(tmp_path)
    config = load_config(tmp_path / "session.yaml")
    assert config.stream
    assert config.box


def test_it_writes_the_chosen_example(tmp_path):
    init(tmp_path / "new/etp.yaml", "Shirinpour-ETP")
    assert load_config(tmp_path / "new/etp.yaml").block_named("motor-etp").estimator.name == "etp"


def test_it_keeps_an_existing_file(tmp_path):
    (path := tmp_path / "mine.yaml").write_text("my work")
    with pytest.raises(ConfigError, match="exists"):
        init(path)
    assert path.read_text() == "my work"


def test_an_unknown_example_lists_the_known_ones(tmp_path):
    with pytest.raises(ConfigError, match="minimal, plasticity-triplets, session"):
        init(tmp_path / "new.yaml", "../README")
    assert not list(tmp_path.iterdir())
