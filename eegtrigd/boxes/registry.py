"""Opens or checks the kind of trigger box that the config names."""

import importlib

from eegtrigd.boxes.interface import Box, BoxDriver
from eegtrigd.config.box import BoxConfig
from eegtrigd.config.schema import Config
from eegtrigd.errors import ConfigError


def open_box(config: Config) -> Box:
    """Open the config's box for this process alone, with its line at rest."""
    settings = _settings(config)
    return _driver(settings).open(settings, config.safety)


def check_box_present(config: Config) -> None:
    """Raise EegtrigdError if the box is absent or may not be used. It is not opened."""
    settings = _settings(config)
    _driver(settings).check_present(settings)


def _settings(config: Config) -> BoxConfig:
    if config.box is None:
        raise ConfigError("The config has no box. Add one, or `box: {kind: none}` for a dry run.")
    return config.box


def _driver(settings: BoxConfig) -> BoxDriver:
    """Return the `DRIVER` of the file named after the kind. Only the kind in use is imported."""
    driver: BoxDriver = importlib.import_module(f"eegtrigd.boxes.{settings.kind}").DRIVER
    return driver
