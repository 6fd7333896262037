"""Finds an estimator by its name in the config, among the built-in ones and the plug-ins."""

import importlib
from dataclasses import replace

from eegtrigd.config.base import Section
from eegtrigd.config.estimator_plugins import PluginEstimator, load_plugin
from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.estimators.interface import Method


def method_named(name: str) -> Method:
    """Return the `METHOD` in the file of that name, or a plug-in's. Only that one is imported."""
    if name not in ESTIMATORS:
        return _with_own_options(load_plugin(name))
    method: Method = importlib.import_module(f"eegtrigd.estimators.{name.replace('-', '_')}").METHOD
    return method


def _with_own_options(method: Method) -> Method:
    """Wrap a plug-in's functions so that they get their options as the plug-in's own class.

    The config holds those options as plain values.
    """

    def own_options(options: PluginEstimator) -> Section:
        return method.options.model_validate(options.model_extra)

    return replace(
        method,
        build=lambda options, setup, parameters: method.build(
            own_options(options), setup, parameters
        ),
        fit=lambda options, setup, training: method.fit(own_options(options), setup, training),
        highpass_hz=lambda options, band_hz: method.highpass_hz(own_options(options), band_hz),
    )
