"""All that an estimator in another package needs. docs/python.md says how to write one.

An estimator only reports the rhythm's phase, amplitude and frequency. A plug-in cannot replace the
gates, the guards or the stimulators.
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
