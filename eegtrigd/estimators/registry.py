"""Every estimator by its name in the config."""

import importlib

from eegtrigd.estimators.interface import Method


def method_named(name: str) -> Method:
    """Return the `METHOD` in the file of that name. Only the one in use is imported."""
    method: Method = importlib.import_module(f"eegtrigd.estimators.{name.replace('-', '_')}").METHOD
    return method
