"""What calibration learns about one rhythm, as the engine takes it and a model file stores it."""

from typing import Any

from pydantic import Field

from eegtrigd.config.base import Section


class RhythmFit(Section):
    """The montage, peak frequency and other values that calibration fits for one rhythm."""

    weights: dict[str, float]  # the montage, by electrode name
    peak_hz: float
    parameters: dict[str, Any] = Field({})  # what the estimator's `fit` returned
    bias_deg: float = 0.0  # true minus estimated phase at the firing moments; added to estimates
    # Percentiles 0 to 100 of clean signal, for each `power_threshold.measure`.
    percentiles_uv: dict[str, list[float]] = Field({})
    error_bar: dict[str, Any] = Field({})  # for error_bar.py; empty without calibration
