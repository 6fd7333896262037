"""Finds an estimator by its name in the config, among the built-in ones and the plug-ins."""

import functools
import importlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_type_hints

from eegtrigd.compiled.kernels import kernel
from eegtrigd.config.estimator_plugins import PluginEstimator, load_plugin
from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import Built, Estimate, Method, Sample


def method_named(name: str) -> Method:
    """Return the `METHOD` in the file of that name, or a plug-in's. Only that one is imported."""
    if name not in ESTIMATORS:
        return _wrapped_plugin(name)
    method: Method = importlib.import_module(f"eegtrigd.estimators.{name.replace('-', '_')}").METHOD
    return method


@functools.cache
def _wrapped_plugin(name: str) -> Method:
    """Return a plug-in's method, wrapped so that none of its failures passes unseen."""
    method: Method = load_plugin(name)

    def with_own_options(function: Callable[..., Any]) -> Callable[..., Any]:
        """The config holds the options as plain values. The plug-in gets them as its own class."""

        def call(options: PluginEstimator, *arguments: Any) -> Any:
            try:
                return function(method.options.model_validate(options.model_extra), *arguments)
            except Exception as problem:  # another package's code can raise anything
                raise ConfigError(f"The estimator {name} failed: {problem!r}.") from problem

        return call

    def build(*arguments: Any) -> Built:
        built = method.build(*arguments)
        if not 0 <= built.settle_s < math.inf:
            raise ValueError(f"settle_s must be a number of seconds, not {built.settle_s}")
        return built

    return replace(
        method,
        step=_flagging_step(method.step),
        forecast=_flagging_forecast(method.forecast),
        build=with_own_options(build),
        fit=with_own_options(method.fit),
        highpass_hz=with_own_options(method.highpass_hz),
    )


# A C function that raises simply returns, and the loop would go on with a stale estimate. These
# wrappers raise a flag before the call, and only a call that ends normally lowers it again.


def _flagging_step(step: Any) -> Any:
    def flagging_step(state: Any, sample: Sample) -> None:
        had_raised, sample.has_raised = sample.has_raised, True
        step(state, sample)
        sample.has_raised = had_raised

    flagging_step.__annotations__["state"] = _state_type(step)
    return kernel(flagging_step)


def _flagging_forecast(forecast: Any) -> Any:
    def flagging_forecast(state: Any, ahead_s: float, estimate: Estimate) -> None:
        had_raised, estimate.has_raised = estimate.has_raised, True
        estimate.analytic_uv = complex(math.nan, math.nan)
        forecast(state, ahead_s, estimate)
        estimate.has_raised = had_raised

    flagging_forecast.__annotations__["state"] = _state_type(forecast)
    return kernel(flagging_forecast)


def _state_type(function: Any) -> Any:
    """Return the annotation of a kernel's first argument."""
    return next(iter(get_type_hints(function.py_func).values()))
