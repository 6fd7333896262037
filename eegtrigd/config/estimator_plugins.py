"""Finds the estimators that other packages offer through the entry point `eegtrigd.estimators`."""

import functools
from importlib import metadata
from typing import Any

from pydantic import ConfigDict

from eegtrigd.config.base import Name, Section
from eegtrigd.errors import ConfigError

ENTRY_POINT_GROUP = "eegtrigd.estimators"


class PluginEstimator(Section):
    """A plug-in's name and options as plain values, readable even if it is not installed."""

    model_config = ConfigDict(extra="allow")

    name: Name


@functools.cache
def installed_plugins() -> dict[str, list[metadata.EntryPoint]]:
    """Return the entry points by name. Finding them imports no plug-in."""
    found: dict[str, list[metadata.EntryPoint]] = {}
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        found.setdefault(entry.name.lower(), []).append(entry)
    return found


def load_plugin(name: str) -> Any:
    """Return a plug-in's `Method`, or raise ConfigError with the reason."""
    entry = _entry_point(name)
    try:
        method = entry.load()
    except Exception as problem:  # another package's code can raise anything
        raise ConfigError(
            f"The estimator {name} cannot be loaded from {entry.value}: {problem!r}. Repair or "
            "reinstall its package."
        ) from problem
    options = getattr(method, "options", None)
    kernels = (getattr(method, part, None) for part in ("reset", "step", "forecast"))
    are_kernels = all(hasattr(function, "py_func") for function in kernels)
    if not (are_kernels and isinstance(options, type) and issubclass(options, Section)):
        raise ConfigError(
            f"The estimator {name} cannot be used: {entry.value} must be an "
            "eegtrigd.plugin.Method, whose options are a subclass of eegtrigd.plugin.Options, and "
            "whose reset, step and forecast each have the decorator eegtrigd.plugin.kernel."
        )
    return method


def plugin_version(name: str) -> tuple[str, str]:
    """Return the name and the version of the package that a plug-in comes from."""
    package = _entry_point(name).dist
    return (package.name, package.version) if package else (name, "unknown")


def _entry_point(name: str) -> metadata.EntryPoint:
    entries = installed_plugins().get(name, [])
    if not entries:
        raise ConfigError(
            f"The estimator {name} is not installed. Install its package beside eegtrigd."
        )
    if len(entries) > 1:
        providers = " and ".join(entry.value for entry in entries)
        raise ConfigError(f"The estimator {name} is offered by both {providers}. Uninstall one.")
    return entries[0]
