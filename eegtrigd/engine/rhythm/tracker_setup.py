"""Fills a tracker from the config and from what calibration found."""

from collections.abc import Sequence

import numpy as np

from eegtrigd.compiled.kernels import Struct, address_of, c_address
from eegtrigd.config.electrodes import find_channel
from eegtrigd.config.rhythm import Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.holds import Hold
from eegtrigd.engine.rhythm.error_bar import set_up_error_bar
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.engine.rhythm.health import set_up_health
from eegtrigd.engine.rhythm.power import set_up_band_power, set_up_recent_power
from eegtrigd.engine.rhythm.prefilter import PrefilterDesign
from eegtrigd.engine.rhythm.tracker import CORRECTIONS, Tracker, set_up_bridge
from eegtrigd.errors import ConfigError
from eegtrigd.estimators.interface import MAX_INPUTS, Setup
from eegtrigd.estimators.registry import method_named

_QUIET_S = 0.1  # how much clean signal is skipped after bad signal, before the filters restart


def uncalibrated_fit(rhythm: Rhythm) -> RhythmFit:
    """Return the fit to use without calibration: fixed weights, and the band's centre as peak."""
    return RhythmFit(weights=rhythm.montage.fixed_weights(), peak_hz=sum(rhythm.band_hz) / 2)


def estimator_setup(config: Config, rhythm: Rhythm, fit: RhythmFit, rate_hz: float) -> Setup:
    """Describe the signal that the rhythm's estimator gets from a stream at `rate_hz`."""
    design = _prefilter_design(config, rhythm, rate_hz)
    channels = len(fit.weights)
    with_channels = method_named(rhythm.estimator.name).uses_channels and 1 < channels < MAX_INPUTS
    inputs = 1 + channels if with_channels else 1
    return Setup(design.working_rate_hz, rhythm.band_hz, inputs, fit.peak_hz, design.response)


def set_up_tracker(
    tracker: Tracker,
    config: Config,
    rhythm: Rhythm,
    fit: RhythmFit,
    labels: Sequence[str],
    rate_hz: float,
) -> Struct:
    """Fill a zeroed tracker. Return the estimator's state, which the caller must keep alive."""
    tracker.channels = len(fit.weights)
    tracker.columns[: tracker.channels] = [find_channel(name, labels) for name in fit.weights]
    tracker.weights[: tracker.channels] = list(fit.weights.values())
    tracker.low_hz, tracker.high_hz = rhythm.band_hz
    tracker.peak_hz = fit.peak_hz

    design = _prefilter_design(config, rhythm, rate_hz)
    setup = estimator_setup(config, rhythm, fit, rate_hz)
    method = method_named(rhythm.estimator.name)
    built = method.build(rhythm.estimator, setup, fit.parameters)
    tracker.estimator.state = address_of(built.state)
    tracker.estimator.reset = c_address(method.reset)
    tracker.estimator.step = c_address(method.step)
    tracker.estimator.forecast = c_address(method.forecast)
    tracker.corrections[:] = np.exp(1j * np.radians(fit.bias_deg))
    if not method.undoes_prefilter:
        tracker.corrections[:] /= design.response(np.linspace(*rhythm.band_hz, CORRECTIONS))

    design.set_up(tracker.prefilter, setup.inputs)
    set_up_health(tracker.health, config.artefacts, rate_hz)
    set_up_bridge(tracker.bridge, setup.inputs, rate_hz / fit.peak_hz)
    set_up_error_bar(tracker.error_bar, fit.error_bar)
    power = rhythm.power_threshold
    memory_s = max(built.settle_s, 1 / fit.peak_hz)
    if power.measure == "band_power":
        tracker.gates_on_band_power = True
        set_up_band_power(tracker.band_power, power.window_ms / 1000, rhythm.band_hz, setup.rate_hz)
        memory_s = max(memory_s, power.window_ms / 1000)
    if power.track_s:
        set_up_recent_power(tracker.recent_power, power.track_s, setup.rate_hz)
    tracker.quiet_samples = round(_QUIET_S * rate_hz)
    tracker.settle_samples = round((memory_s + design.settle_s) * rate_hz)
    tracker.trouble, tracker.troubled_column = Hold.SETTLING, -1
    return built.state


def _prefilter_design(config: Config, rhythm: Rhythm, rate_hz: float) -> PrefilterDesign:
    if rhythm.band_hz[1] >= rate_hz / 2:
        raise ConfigError(
            f"band_hz {list(rhythm.band_hz)} is not below the Nyquist frequency, which is "
            f"{rate_hz / 2:g} Hz for data at {rate_hz:g} Hz. Lower the band, or sample faster."
        )
    highpass_hz = method_named(rhythm.estimator.name).highpass_hz(rhythm.estimator, rhythm.band_hz)
    return PrefilterDesign(rate_hz, rhythm.band_hz, highpass_hz, config.mains_hz)
