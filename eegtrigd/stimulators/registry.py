"""Opens, checks or disables the kind of stimulator that the config names."""

import contextlib
import importlib
from collections.abc import Callable
from pathlib import Path

from eegtrigd.config.schema import Config
from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.stimulators.interface import Opener, Owner, Stimulator
from eegtrigd.stimulators.serial_line import check_port_present


def open_stimulator(
    config: Config, may_be_enabled: Callable[[], bool], on_fault: Callable[[], None]
) -> Stimulator:
    """Open the config's stimulator, disabled. Raise EegtrigdError if it is unfit for use."""
    settings = _settings(config)
    assert config.safety.max_intensity_pct_mso  # the config's validation requires it
    owner = Owner(config.safety.max_intensity_pct_mso, may_be_enabled, on_fault)
    stimulator = _opener(settings)(settings, owner)
    stimulator.wait_until_open()
    return stimulator


def disable_stimulator(settings: StimulatorConfig) -> None:
    """Open a stimulator only to disable it. Raise EegtrigdError if it may still be enabled.

    A port that cannot be opened also raises EegtrigdError.
    """
    with _opener(settings)(settings, Owner(0, lambda: False, lambda: None)) as stimulator:
        try:
            stimulator.wait_until_open()
        except EegtrigdError:
            if stimulator.may_stay_enabled:  # an unfit device can still have been disabled
                raise


def _opener(settings: StimulatorConfig) -> Opener:
    """Return `open_device` of the file named after the kind. Only the kind in use is imported."""
    opener: Opener = importlib.import_module(f"eegtrigd.stimulators.{settings.kind}").open_device
    return opener


def check_stimulator_present(config: Config) -> None:
    """Raise EegtrigdError if the stimulator's port is absent or forbidden. It is not opened."""
    if port := _settings(config).port:
        check_port_present(port)


def _settings(config: Config) -> StimulatorConfig:
    """Return the stimulator's settings. Raise ConfigError if it has none, or the box's port."""
    if config.stimulator is None:
        raise ConfigError("The config has no stimulator.")
    port, box_port = config.stimulator.port, config.box.port if config.box else None
    with contextlib.suppress(OSError):  # a port that is missing is not the same as the other
        if port and box_port and Path(port).samefile(box_port):
            raise ConfigError(
                f"stimulator.port, {port}, is another name for the trigger box's port, where "
                "any byte could fire. Correct it."
            )
    return config.stimulator
