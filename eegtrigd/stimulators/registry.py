"""Every stimulator by its kind in the config."""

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
    assert config.safety.max_intensity_pct_mso  # the config's rules see to it
    owner = Owner(config.safety.max_intensity_pct_mso, may_be_enabled, on_fault)
    stimulator = _opener(settings)(settings, owner)
    stimulator.wait_until_open()
    return stimulator


def disable_stimulator(settings: StimulatorConfig) -> None:
    """Open a stimulator only to disable it. Raise EegtrigdError unless it says that it is."""
    with _opener(settings)(settings, Owner(0, lambda: False, lambda: None)) as stimulator:
        try:
            stimulator.wait_until_open()
        except EegtrigdError:
            if stimulator.may_stay_enabled:  # one that is unfit for use can still be disabled
                raise


def _opener(settings: StimulatorConfig) -> Opener:
    """Each kind has a file of its name. Only the one in use is imported."""
    opener: Opener = importlib.import_module(f"eegtrigd.stimulators.{settings.kind}").open_device
    return opener


def check_stimulator_present(config: Config) -> None:
    """Raise EegtrigdError if the stimulator's port is absent or barred. It is not opened."""
    if port := _settings(config).port:
        check_port_present(port)


def _settings(config: Config) -> StimulatorConfig:
    if config.stimulator is None:
        raise ConfigError("The config has no stimulator.")
    port, box_port = config.stimulator.port, config.box.port if config.box else None
    with contextlib.suppress(OSError):  # then they are not the same
        if port and box_port and Path(port).samefile(box_port):
            raise ConfigError(
                f"stimulator.port, {port}, is another name for the trigger box's port, where "
                "any byte could fire. Correct it."
            )
    return config.stimulator
