"""A person's fitted model: its JSON file, and whether it suits a config."""

import json
import math
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, ValidationError, model_validator

from eegtrigd.config.base import Name, Positive, Section
from eegtrigd.config.electrodes import site
from eegtrigd.config.estimator_plugins import PluginEstimator, plugin_version
from eegtrigd.config.rhythm import MAX_MONTAGE_CHANNELS, MAX_RHYTHMS, Montage, PowerWindow, Rhythm
from eegtrigd.config.schema import Config
from eegtrigd.engine.rhythm.fit import RhythmFit
from eegtrigd.errors import ConfigError, EegtrigdError

FORMAT = "eegtrigd-model"
VERSION = 3
MAX_FILE_BYTES = 20_000_000
_RATE_TOLERANCE = 0.002  # a file may state the rate that was measured, not the nominal one
_REMEDY = "Make a new one with `eegtrigd calibrate`."


class Expectation(Section):
    """What pulses were like on calibration data that the fit did not see."""

    sd_deg: float | None  # None if no pulse would have fired
    accuracy: float | None
    pulses_per_minute: float


class FiringPolicy(Section):
    """One rule for choosing the moment of a pulse, and what to expect under it."""

    keys: dict[str, float]  # the config keys that ask for it
    expected: Expectation

    def describe(self) -> str:
        keys = ", ".join(f"{key}: {value:g}" for key, value in self.keys.items())
        return keys or "the first target"


class RhythmNotes(Section):
    """What one rhythm was fitted for, and what calibration saw of it."""

    montage: Montage
    band_hz: tuple[float, float]
    estimator: dict[str, Any]  # its name, and the options that were set
    power_window_ms: float  # of the `band_power` percentiles
    # The next three are as in `phase.spectrum.Spectrum`.
    has_rhythm: bool
    peak_db: float
    band_share: float
    clean_s: float  # how much of the signal could be used
    pattern: dict[str, float]  # of a fitted spatial filter, 1 at the centre
    expected: Expectation | None = None  # of the trials that aim at it; from version 3 on


class Model(Section):
    """All that calibration found for one person, as the model's JSON file stores it."""

    format: Literal["eegtrigd-model"] = "eegtrigd-model"
    version: Literal[3] = 3
    participant: Name | None = None
    fitted_on: date | None = None  # by the local calendar; version 1 did not say
    rate_hz: Positive
    mains_hz: int | None
    warnings: list[str]
    expected: Expectation  # with the config that it was fitted with
    ways: list[FiringPolicy] = Field([])  # what each firing policy would give
    notes: list[RhythmNotes]  # one for each of `fits`
    fits: list[RhythmFit] = Field(min_length=1, max_length=MAX_RHYTHMS)  # as config.all_rhythms()

    @model_validator(mode="after")
    def _check_fits(self) -> Self:
        if len(self.notes) != len(self.fits):
            raise ValueError("notes and fits differ in number")
        for notes, fit in zip(self.notes, self.fits, strict=True):
            if not notes.band_hz[0] <= fit.peak_hz <= notes.band_hz[1]:
                raise ValueError("peak_hz is outside the band")
            if not 0 < len(fit.weights) <= MAX_MONTAGE_CHANNELS:
                raise ValueError("weights has no channels, or too many")
            for measure in ("amplitude", "band_power"):
                levels_uv = fit.percentiles_uv.get(measure, [])
                if len(levels_uv) != 101 or levels_uv != sorted(levels_uv):
                    raise ValueError(f"the {measure} percentiles are not 101 rising numbers")
        return self


class UsedModel(NamedTuple):
    """A model, and the time of a recording from which it was in use."""

    from_s: float
    model: Model


# A montage's weights, each with the time from which they hold. The first hold from the start.
WeightsOverTime = list[tuple[float, dict[str, float]]]


def weights_over_time(rhythm: Rhythm, position: int, used: Sequence[UsedModel]) -> WeightsOverTime:
    """Return the weights of the rhythm at that position. Only a fitted filter's can change."""
    spans: WeightsOverTime = []
    for from_s, model in used:
        # A replay fits no rhythm that only a search or a hunt has.
        for fit in model.fits[position : position + 1]:
            if not spans or fit.weights != spans[-1][1]:
                spans.append((from_s if spans else 0.0, fit.weights))
    return spans or [(0.0, rhythm.montage.fixed_weights())]


def estimator_settings(rhythm: Rhythm) -> dict[str, Any]:
    """Return the estimator's name and the options that differ from their defaults.

    Defaults are left out, so that a release which adds an option still takes older models.
    """
    options = rhythm.estimator.model_dump(mode="json", exclude_defaults=True)
    if isinstance(rhythm.estimator, PluginEstimator):  # another version may need another fit
        options["package"] = " ".join(plugin_version(rhythm.estimator.name))
    return {"name": rhythm.estimator.name} | options


def save_model(model: Model, path: Path) -> None:
    """Write the model's file, whole or not at all. An existing file is replaced."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.partial")
    try:
        try:
            partial.write_text(model.model_dump_json() + "\n", encoding="utf-8")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise EegtrigdError(
            f"Cannot save the model as {path}: {error.strerror}. Choose another place."
        ) from error


def is_model_file(path: Path) -> bool:
    """Return whether a file begins as a model does, of any version and even if it is damaged."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return FORMAT.encode() in file.read(100)


def load_model(path: Path) -> Model:
    """Read a model of any released version. Raise ConfigError if the file is none, or damaged."""
    content = _read_json(Path(path))
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ConfigError(f"{path} is not an eegtrigd model. {_REMEDY}")
    if content.get("version") not in range(1, VERSION + 1):
        raise ConfigError(
            f"The model {path} has format version {content.get('version')}, and this release reads "
            f"versions 1 to {VERSION}. Upgrade eegtrigd, or calibrate again."
        )
    try:
        return Model.model_validate(content | {"version": VERSION})  # versions only added keys
    except ValidationError as error:
        first = error.errors()[0]
        key_path = ".".join(map(str, first["loc"])) or "fits"
        raise ConfigError(
            f"The model {path} is damaged ({key_path}: {first['msg']}). {_REMEDY}"
        ) from error


def _read_json(path: Path) -> Any:
    """Return the file's content, or None if it is too large or not a regular file."""
    try:
        if path.exists() and (not path.is_file() or path.stat().st_size > MAX_FILE_BYTES):
            return None
        return json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except OSError as error:
        raise ConfigError(
            f"Cannot read the model {path}: {error.strerror}. Check calibration.model, or make "
            "the file with `eegtrigd calibrate`."
        ) from error
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path} is damaged, or not an eegtrigd model. {_REMEDY}") from error


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def check_model(model: Model, config: Config, rate_hz: float | None = None) -> None:
    """Raise ConfigError, with every reason, unless the model was fitted for this set-up."""
    if model.participant and config.participant not in (None, model.participant):
        raise ConfigError(
            f"The model was fitted for participant {model.participant!r}, not "
            f"{config.participant!r}. Name this person's model in calibration.model, or "
            "calibrate again."
        )
    reasons = []
    if rate_hz is not None and not math.isclose(rate_hz, model.rate_hz, rel_tol=_RATE_TOLERANCE):
        reasons.append(f"a sample rate of {model.rate_hz:g} Hz, not {rate_hz:g} Hz")
    if config.mains_hz != model.mains_hz:
        reasons.append(f"mains_hz {model.mains_hz or 'unset'}, not {config.mains_hz or 'unset'}")
    rhythms = config.all_rhythms()
    if len(rhythms) != len(model.fits):
        reasons.append(f"{len(model.fits)} rhythm(s), not {len(rhythms)}")
    for index, (rhythm, notes) in enumerate(zip(rhythms, model.notes, strict=False)):
        where = f" in rhythm {index + 1}" if len(rhythms) > 1 else ""
        reasons += [reason + where for reason in _differences(rhythm, notes)]
        window_ms = rhythm.power_threshold.window_ms
        if window_ms != notes.power_window_ms and _needs_band_power_percentiles(config, rhythm):
            reasons.append(
                f"band power over {notes.power_window_ms:g} ms, not {window_ms:g} ms{where}"
            )
    if reasons:
        raise ConfigError(
            f"The model was fitted for {'; '.join(reasons)}. Change the config to match, or "
            "calibrate again."
        )


def model_warnings(model: Model, config: Config) -> list[str]:
    """Return the warnings about a stored model that are no reason to refuse it."""
    warnings = []
    if model.fitted_on != date.today():
        when = f"was fitted on {model.fitted_on}" if model.fitted_on else "has no date"
        warnings.append(
            f"The model {when}. An old one may be biased, because the rhythm and the electrodes "
            "differ from day to day. Calibrate again unless the cap has stayed on."
        )
    if config.participant and not model.participant:
        warnings.append(
            f"The model names no participant, so it may not be that of {config.participant!r}. "
            "Calibrate with this config to store the name."
        )
    return warnings


def _needs_band_power_percentiles(config: Config, rhythm: Rhythm) -> bool:
    """Return whether a power window relies on the model's percentiles of band power."""
    power = rhythm.power_threshold
    windows: list[PowerWindow | None] = []
    for condition in config.full_conditions():
        aimed, *further = config.rhythms_of(condition)
        windows += [condition.power_threshold] if aimed.is_tracked_like(rhythm) else []
        windows += [each.power_threshold for each in further if each.is_tracked_like(rhythm)]
    uses_percentiles = any(window and window.uses_percentiles() for window in windows)
    return uses_percentiles and power.measure == "band_power" and not power.track_s


def _differences(rhythm: Rhythm, notes: RhythmNotes) -> list[str]:
    """Describe each way in which the rhythm differs from the one that was fitted."""
    found = []
    if _identity(notes.montage) != _identity(rhythm.montage):
        found.append(
            f"other channels: the montage {_describe_montage(notes.montage)}, "
            f"not {_describe_montage(rhythm.montage)}"
        )
    if notes.band_hz != rhythm.band_hz:
        found.append(
            "the band {:g}-{:g} Hz, not {:g}-{:g} Hz".format(*notes.band_hz, *rhythm.band_hz)
        )
    if notes.estimator != (wanted := estimator_settings(rhythm)):
        found.append(
            f"the estimator {_describe_estimator(notes.estimator)}, "
            f"not {_describe_estimator(wanted)}"
        )
    return found


def _identity(montage: Montage) -> tuple[Any, ...]:
    """Return what matters of a montage, whatever its spelling and order."""
    weights = {site(name): round(weight, 9) for name, weight in montage.fixed_weights().items()}
    return weights, montage.fit, set(map(site, montage.channels))


def _describe_montage(montage: Montage) -> str:
    if montage.fit:
        return f"{montage.fit} at {montage.center} over {', '.join(montage.channels) or 'all'}"
    return " ".join(f"{weight:+.3g} {name}" for name, weight in montage.fixed_weights().items())


def _describe_estimator(settings: dict[str, Any]) -> str:
    return " ".join(
        str(value) if key == "name" else f"{key}={value}" for key, value in settings.items()
    )
