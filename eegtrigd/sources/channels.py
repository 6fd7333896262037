"""Works out each channel's label and its scale to microvolts, from the stream and the config."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegtrigd.config.stream import Stream
from eegtrigd.errors import ConfigError

MICROVOLTS = "\N{MICRO SIGN}V"
MICROVOLTS_IN = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}

# For each unit, a pattern for the ways in which streams spell its prefix.
_PREFIXES = {
    "V": "",
    "mV": "m|milli",
    # The last three are a micro sign that was read in the wrong encoding.
    "uV": "u|mu|micro|mikro|\N{GREEK SMALL LETTER MU}|\xe2\N{GREEK SMALL LETTER MU}|\ufffd+|\\?",
    "nV": "n|nano",
}
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # as mne-lsl writes them
_NO_UNIT = re.compile(r"|-+|\?+|n/?a|none|unknown|unspecified|raw|counts?|u?int_?\d+|float_?\d+")
_OTHER_QUANTITY = re.compile(
    r"m?g|.+/(s|sec|second|min)(\^?2|²)?|°.?|deg.*|celsius|[uμ][st]|%|percent|bpm|boolean|k?ohms?"
)
# The size of the EEG is measured on short pieces. A low percentile picks a piece that lies between
# the artefacts of pulses.
_PIECE_S, _QUIET_PERCENTILE = 0.25, 25
_EEG_HZ = (2, 40)  # above drift and below mains, either of which can reach millivolts
_USUAL_UV = 10.0  # the RMS of ordinary EEG
_LEAST_UV, _MOST_UV = 0.1, 500.0  # an RMS outside these is taken for a wrong unit
_MAX_VALUE = 1e30  # a piece with a larger value, or with NaN, is left out


def microvolts_in(unit: str) -> float | None:
    """Return how many microvolts one `unit` is, or None if it is not a voltage."""
    word = unit.strip(" \0[]()").casefold()
    for name, prefixes in _PREFIXES.items():
        if _POWERS_OF_TEN.get(word) == name or re.fullmatch(f"({prefixes})[ _-]?v(olts?)?", word):
            return MICROVOLTS_IN[name]
    return None


def is_unstated(unit: str) -> bool:
    """Return whether the text names no unit at all, as "", "n/a" and "counts" do."""
    return bool(_NO_UNIT.fullmatch(unit.strip().casefold()))


def read_unit(stated: str, override: str | None = None) -> tuple[str, float]:
    """Return the unit in which a channel is kept, and the factor that converts its values to it.

    `override` is `stream.unit`. It does not apply to a channel that states another known quantity.
    """
    if override and not _OTHER_QUANTITY.fullmatch(stated.strip().casefold()):
        return MICROVOLTS, MICROVOLTS_IN[override]
    if factor := microvolts_in(stated):
        return MICROVOLTS, factor
    if is_unstated(stated):
        return MICROVOLTS, 1.0
    return stated.strip(), 1.0


def eeg_size_uv(data_uv: np.ndarray, rate_hz: float) -> float:
    """Return the typical RMS of (samples, electrodes) in the EEG band, or NaN if all are flat."""
    length = round(_PIECE_S * rate_hz)
    frequencies_hz = np.fft.rfftfreq(length, 1 / rate_hz)
    in_band = (frequencies_hz >= _EEG_HZ[0]) & (frequencies_hz <= _EEG_HZ[1])
    window = np.hanning(length)
    sizes_uv = []
    ramp = np.linspace(-1, 1, length)
    for channel_uv in data_uv[: len(data_uv) // length * length].T:
        pieces = channel_uv.reshape(-1, length).astype(float)
        pieces = pieces[(np.abs(pieces) < _MAX_VALUE).all(axis=1)]
        pieces = pieces[np.ptp(pieces, axis=1) > 0]
        if len(pieces):
            # Remove each piece's offset and slope, which would leak into the band.
            pieces -= np.average(pieces, axis=1, weights=window, keepdims=True)
            pieces -= np.outer(pieces @ (window * ramp), ramp) / (window @ ramp**2)
            powers = (np.abs(np.fft.rfft(pieces * window)[:, in_band]) ** 2).sum(axis=1)
            quiet_power = np.percentile(powers, _QUIET_PERCENTILE, method="lower")
            sizes_uv.append(np.sqrt(2 * quiet_power / length / (window @ window)))
    if not sizes_uv:
        return math.nan
    # Neither one loose electrode nor a few quiet ones should decide alone.
    return math.sqrt(np.median(sizes_uv) * np.percentile(sizes_uv, 80, method="higher"))


def missing_factor(size_uv: float) -> float:
    """Return the power of 1000 that would scale this RMS to that of EEG, or 1 if it may be EEG."""
    if not size_uv > 0 or _LEAST_UV <= size_uv <= _MOST_UV:
        return 1.0
    return 1000.0 ** round(math.log(_USUAL_UV / size_uv, 1000))


def unit_name(scale_to_uv: float) -> str | None:
    """Return the unit that is so many microvolts, as `stream.unit` spells it."""
    return next((name for name, uv in MICROVOLTS_IN.items() if math.isclose(uv, scale_to_uv)), None)


def size_problem(
    size_uv: float, scale_to_uv: float, count_scale: float | None = None
) -> str | None:
    """Return a message if values that were scaled by this factor cannot be EEG.

    `count_scale` is the part of the factor that is `stream.scale`, and not the unit.
    """
    factor = missing_factor(size_uv)
    if factor == 1:
        return None
    read_as = unit_name(scale_to_uv) or f"steps of {scale_to_uv:g} uV"
    unit_uv = scale_to_uv / (count_scale or 1)
    likely = unit_name(unit_uv * factor) if unit_name(unit_uv) else None
    return (
        f"Read in {read_as}, the montage's channels are too {'small' if factor > 1 else 'large'} "
        f"for EEG: {size_uv:.3g} uV RMS, where about {_USUAL_UV:g} is usual. If the electrodes are "
        "on the head, the unit is wrong. "
        + (f"Set stream.unit to {likely}." if likely else "Correct stream.unit and stream.scale.")
    )


class Channels(NamedTuple):
    """The labels, scales and units of a stream's channels, with warnings of what was assumed."""

    labels: list[str]
    scales_to_uv: np.ndarray
    warnings: list[str]
    # The units of the scaled values: MICROVOLTS, or the stated unit if that is no voltage.
    units: list[str]


def describe_channels(
    stream: Stream, count: int, stated: Sequence[Mapping[str, str]], holds_integers: bool
) -> Channels:
    """Combine the config with `stated`, the fields of each `desc/channels/channel` element."""
    warnings = []
    if stated and len(stated) != count:
        # Which channels the entries belong to is unknown, and a guess could swap electrodes.
        warnings.append(f"The stream describes {len(stated)} channels but has {count}.")
    entries = stated if len(stated) == count else [{}] * count
    if stream.labels is not None and len(stream.labels) != count:
        raise ConfigError(
            f"stream.labels has {len(stream.labels)} names, but the stream has {count} channels. "
            "Name every channel in order, trigger and counter channels too."
        )
    stated_labels = [(entry.get("label") or entry.get("name") or "").strip() for entry in entries]
    labels = stream.labels or [
        label or f"ch{number}" for number, label in enumerate(stated_labels, start=1)
    ]
    if not stream.labels and not any(stated_labels):
        warnings.append(
            f"The stream has no labels, so its channels are called ch1 to ch{count}. "
            "Name them under stream.labels."
        )
    units = [read_unit(entry.get("unit", ""), stream.unit) for entry in entries]
    if not (stream.unit or any(microvolts_in(entry.get("unit", "")) for entry in entries)):
        warnings.append("The stream states no voltage unit: assuming uV. If not, set stream.unit.")
    # One BrainAmp connector states its factor even when it has already applied it to floats.
    factors = [_scaling_factor(entry) if holds_integers else None for entry in entries]
    if holds_integers and not stream.scale and not any(factors):
        warnings.append(
            "The stream holds integers with no scaling factor: assuming that a count is one unit. "
            "If not, set stream.scale."
        )
    has_voltages = any(unit == MICROVOLTS for unit, _ in units)
    scales = []
    for (unit, to_uv), factor in zip(units, factors, strict=True):
        # stream.scale is meant for the voltages. If there are none, it applies to every channel.
        if stream.scale and (unit == MICROVOLTS or not has_voltages):
            scales.append(to_uv * stream.scale)
        else:
            scales.append(to_uv * (factor or 1))
    return Channels(list(labels), np.array(scales), warnings, [unit for unit, _ in units])


def _scaling_factor(entry: Mapping[str, str]) -> float | None:
    """Return the size of one count that a channel states, or None if it states no usable size."""
    text = entry.get("scaling_factor") or entry.get("scalingfactor")
    if not text:
        return None
    try:
        factor = float(text.replace(",", "."))  # written in the sender's locale
    except ValueError:
        return None
    return factor if math.isfinite(factor) and factor > 0 else None
