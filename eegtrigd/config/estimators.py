"""The options of each phase estimator.

Lengths are given in time, so they apply at every sample rate. The published lengths are for alpha.
For a band whose centre lies outside 8 to 13 Hz, a length that is left out is scaled to span as
many cycles as it does at 10.5 Hz.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import (
    Field,
    SerializeAsAny,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from eegtrigd.config.base import Number, Positive, Section, Whole, lower_case
from eegtrigd.config.estimator_plugins import PluginEstimator, installed_plugins, load_plugin
from eegtrigd.errors import ConfigError


class Wiener(Section):
    """A causal filter, fitted to predict the true phase."""

    name: Literal["wiener"] = "wiener"


class Goertzel(Section):
    """One Fourier bin over a sliding window (Guggenberger)."""

    name: Literal["goertzel"] = "goertzel"
    window_ms: Positive = Field(500, ge=20, le=2000)
    """The window's length."""
    frequency_hz: Positive | None = None
    """The bin's frequency. By default the calibrated peak, or else the band's centre."""


class KalmanModel(Section):
    """What both Kalman filters assume about the rhythm. Calibration fits what is left out."""

    frequency_hz: Positive | None = None
    """The oscillator's frequency. Without calibration, the band's centre."""
    bandwidth_hz: Number | None = Field(None, ge=0.1, le=50)
    """The oscillator's damping, as the width of its spectral peak. Without calibration, 0.3 of the
    band's width."""
    snr_db: Number | None = Field(None, ge=-10, le=40)
    """How far that peak stands above the noise. Without calibration, 12."""


class Kalman(KalmanModel):
    """A steady-state Kalman filter for a damped oscillator in white noise (Fedosov)."""

    name: Literal["kalman"] = "kalman"
    highpass_hz: Number | None = Field(None, ge=0.1, le=50)
    """The DC blocker's corner: 4, or half the band's lower edge if that is less."""


class KalmanPink(KalmanModel):
    """A steady-state Kalman filter for a damped oscillator in 1/f noise (Fedosov)."""

    name: Literal["kalman-pink"] = "kalman-pink"
    alpha: Number | None = Field(None, ge=0, le=1.8)
    """The noise's power falls as 1/f^alpha. Without calibration, 1.5."""
    noise_memory_ms: Number = Field(400, ge=10, le=1000)
    """The span of the noise's autoregressive model: 400 is order 100 at 250 Hz."""


class Ar(Section):
    """An autoregressive forecast, then a Hilbert transform (Zrenner; Stefanou)."""

    name: Literal["ar"] = "ar"
    window_ms: Number | None = Field(None, ge=20, le=4000)
    """The window's length: 500 for alpha, and scaled to other bands like the other lengths."""
    filter_ms: Number | None = Field(None, ge=5, le=2000)
    """The length of the two-pass band-pass filter: 128 for alpha."""
    edge_ms: Number | None = Field(None, ge=0, le=1000)
    """What is dropped at both ends of the filtered window: 64 for alpha."""
    order: Number | None = Field(None, ge=2, le=250)
    """The model's order at 1 kHz, which is its span in milliseconds: 30 for alpha."""
    hilbert_ms: Number | None = Field(None, ge=5, le=1000)
    """The Hilbert transform's window, centred on now: 128 for alpha."""
    tune: bool = False
    """Let calibration search for the window, filter, edge and order, where they are left out."""


class Etp(Section):
    """Educated temporal prediction: the last peak plus a learned period (Shirinpour)."""

    name: Literal["etp"] = "etp"
    window_ms: Number | None = Field(None, ge=20, le=4000)
    """The window's length: 500 for alpha, and scaled to other bands like the other lengths."""
    edge_ms: Number | None = Field(None, ge=0, le=1000)
    """What is dropped at the end of the filtered window: 40 for alpha."""
    min_peak_distance_ms: Number | None = Field(None, ge=0, le=1000)
    """Of two peaks closer than this, only the higher one counts: 62.5 for alpha."""
    period_ms: Positive | None = None
    """The period. By default calibration learns it, or else it is a cycle at the band's centre."""


class Fft(Section):
    """The strongest Fourier component in the band, continued to now (Shirinpour)."""

    name: Literal["fft"] = "fft"
    window_ms: Number | None = Field(None, ge=20, le=4000)
    """The window's length: 500 for alpha, and scaled to other bands like the filter."""
    filter_ms: Number | None = Field(None, ge=5, le=2000)
    """The length of the two-pass band-pass filter: 165 for alpha."""


class Echt(Section):
    """The endpoint-corrected Hilbert transform."""

    name: Literal["echt"] = "echt"
    window_ms: Number | None = Field(None, ge=20, le=4000)
    """The window's length: 500 for alpha, and scaled to other bands."""
    filter_order: Whole = Field(2, ge=1, le=4)
    """The order of the causal Butterworth band-pass."""


class Cfir(Section):
    """A complex FIR filter, fitted by least squares to an ideal one-sided band-pass."""

    name: Literal["cfir"] = "cfir"
    window_ms: Number | None = Field(None, ge=20, le=4000)
    """The filter's length: 500 for alpha, and scaled to other bands."""
    lag_ms: Number = Field(0, ge=-200, le=2000)
    """The ideal filter's delay, negative to predict. The phase is advanced to make up for it."""


_BuiltIn = Wiener | Kalman | KalmanPink | Ar | Etp | Fft | Echt | Cfir | Goertzel
ESTIMATORS = {options().name: options for options in get_args(_BuiltIn)}


def plugin_options(name: object) -> type[Section] | None:
    """Return an installed plug-in's options class, or None if `name` is not a plug-in's.

    A built-in estimator takes precedence over a plug-in of the same name.
    """
    if not isinstance(name, str) or name in ESTIMATORS or name not in installed_plugins():
        return None
    options: type[Section] = load_plugin(name).options
    return options


def _built_in_or_plugin(
    value: Any, built_in: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> Any:
    """Validate the `estimator` key with the options class of the estimator that it names.

    The value is either a name alone, or a mapping with `name` and options.
    """
    if isinstance(value, PluginEstimator):
        return value
    options = {"name": value} if isinstance(value, str) else value
    if not (isinstance(options, dict) and isinstance(options.get("name"), str)):
        return built_in(options)
    options = dict(options)
    name = lower_case(options.pop("name"))
    if name not in ESTIMATORS and (info.context or {}).get("is_stored"):
        # A stored config must stay readable if its plug-in has been removed or changed.
        return PluginEstimator(name=name, **options)
    if options_class := plugin_options(name):
        return PluginEstimator(
            name=name, **options_class.model_validate(options).model_dump(mode="json")
        )
    return built_in({"name": name} | options)


if TYPE_CHECKING:
    Estimator = _BuiltIn | PluginEstimator
else:
    Estimator = SerializeAsAny[
        Annotated[_BuiltIn, Field(discriminator="name"), WrapValidator(_built_in_or_plugin)]
    ]


def estimator_names() -> list[str]:
    """Return the names of the built-in estimators, followed by those of installed plug-ins."""
    return list(dict.fromkeys([*ESTIMATORS, *installed_plugins()]))


def default_options(name: str) -> Estimator:
    """Return an estimator's options as they are when a config gives only its name."""
    try:
        options: Estimator = TypeAdapter(Estimator).validate_python(name)
    except ValidationError as problem:
        raise ConfigError(
            f"The estimator {name} needs options. Give it in the config."
        ) from problem
    return options
