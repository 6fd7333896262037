"""Every estimator by its name in the config: the built-in ones, then those of other packages."""

import importlib
from dataclasses import replace

from eegtrigd.config.base import Section
from eegtrigd.config.estimator_plugins import PluginEstimator, load_plugin
from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.estimators.interface import Method


def method_named(name: str) -> Method:
    """Return the `METHOD` in the file of that name, or a plug-in's. No other is imported."""
    if name not in ESTIMATORS:
        return _with_own_options(load_plugin(name))
    method: Method = importlib.import_module(f"eegtrigd.estimators.{name.replace('-', '_')}").METHOD
    return method


def _with_own_options(method: Method) -> Method:
    """The config holds a plug-in's options as plain values. Its functions get its own class."""

    def own(options: PluginEstimator) -> Section:
        return method.options.model_validate(options.model_extra)

    return replace(
        method,
        build=lambda options, setup, parameters: method.build(own(options), setup, parameters),
        fit=lambda options, setup, training: method.fit(own(options), setup, training),
        highpass_hz=lambda options, band_hz: method.highpass_hz(own(options), band_hz),
    )
