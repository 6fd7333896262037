"""All that an estimator in another package needs. docs/python.md says how to write one.

An estimator only says where the rhythm is. The gates, the guards and the stimulators are closed
to plug-ins.
"""

from eegtrigd.compiled.kernels import Complexes, Floats, Struct, kernel
from eegtrigd.config.base import Section as Options
from eegtrigd.estimators.interface import (
    Built,
    Estimate,
    Method,
    Parameters,
    Sample,
    Setup,
    Training,
)

__all__ = [
    "Built",
    "Complexes",
    "Estimate",
    "Floats",
    "Method",
    "Options",
    "Parameters",
    "Sample",
    "Setup",
    "Struct",
    "Training",
    "kernel",
]
