"""Fits a person's own spatial filter: its channels, and the sign and scale of its output."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegtrigd.calibration.clean_signal import CalibrationEeg, why_dead
from eegtrigd.config.electrodes import find_channel, site
from eegtrigd.config.protection import Artefacts
from eegtrigd.config.rhythm import MAX_MONTAGE_CHANNELS, Montage, Rhythm
from eegtrigd.errors import ConfigError, EegtrigdError
from eegtrigd.recordings.recording import Annotation

_MIN_CHANNELS = 3
_WARN_SIZE_OVER_CENTER = 2  # a source this much stronger elsewhere than at the centre is suspect
# The 10-5 system's scalp sites: a row, then z or a number.
_STANDARD_SITE = re.compile(
    r"(FP|AF[PF]?|F|FF[CT]|F[CT]|FCC|FTT|C|T|CCP|TTP|[CT]P|[CT]PP|P|PPO|POO?|OI?|I)(Z|(10|[1-9])H?)"
)


class SpatialFilter(NamedTuple):
    """The weight of each channel in a rhythm's montage, with what fitting them found."""

    weights: dict[str, float]
    pattern: dict[str, float]  # how the source shows at each electrode; empty if nothing was fitted
    warnings: list[str]


def candidate_channels(montage: Montage, labels: Sequence[str]) -> list[str]:
    """Return the names of the channels that the montage may use. A centre comes first."""
    if not (montage.fit and montage.center):
        return list(montage.fixed_weights())
    standard = [label for label in labels if _STANDARD_SITE.fullmatch(site(label))]
    center = find_channel(montage.center, labels)
    others = [name for name in montage.channels or standard if find_channel(name, labels) != center]
    if not _MIN_CHANNELS <= 1 + len(others) <= MAX_MONTAGE_CHANNELS:
        raise ConfigError(
            f"montage.fit needs {_MIN_CHANNELS} to {MAX_MONTAGE_CHANNELS} electrodes, not "
            f"{1 + len(others)}. List them under montage.channels, from: {', '.join(labels)}."
        )
    return [montage.center, *others]


def fit_spatial_filter(
    rhythm: Rhythm, artefacts: Artefacts, eeg: CalibrationEeg, events: Sequence[Annotation]
) -> SpatialFilter:
    """Return the montage's weights: fitted ones if it asks for them, or else its own."""
    montage = rhythm.montage
    if not montage.fit:
        return SpatialFilter(montage.fixed_weights(), {}, [])
    from eegtrigd.calibration import components  # imports mne and scikit-learn

    names = candidate_channels(montage, eeg.labels)
    faults = {name: _fault(name, artefacts, eeg) for name in names}
    left_out = ", ".join(f"{name} is {fault}" for name, fault in faults.items() if fault)
    names = [name for name in names if not faults[name]]
    if montage.center not in names or len(names) < _MIN_CHANNELS:
        raise EegtrigdError(
            f"Cannot fit the spatial filter: {left_out}. Check the electrodes, and stream.unit."
        )
    scalp = components.prepare(eeg, names, rhythm.band_hz, artefacts.max_channel_uv)
    if montage.fit == "ssd":
        chosen = components.strongest_rhythm(scalp)
    else:
        chosen = components.most_desynchronised(scalp, events, montage.movement_events)
    # A component's sign and size are arbitrary. Scaling by the pattern at the centre makes the
    # filter's output the source as that electrode sees it.
    at_center = chosen.pattern[0]
    warnings = list(chosen.warnings)
    if left_out:
        warnings.append(f"Left out of the spatial filter: {left_out}.")
    warnings += _sign_warning(names, np.abs(chosen.pattern / at_center).tolist())
    return SpatialFilter(
        weights=dict(zip(names, (chosen.weights * at_center).tolist(), strict=True)),
        pattern=dict(zip(names, (chosen.pattern / at_center).tolist(), strict=True)),
        warnings=warnings,
    )


def _fault(name: str, artefacts: Artefacts, eeg: CalibrationEeg) -> str | None:
    """Say why a channel would hold the pulses for much of the session."""
    channel_uv = np.ascontiguousarray(eeg.column(name))
    if dead := why_dead(channel_uv, eeg.rate_hz, artefacts.flat_uv):
        return dead
    seconds = np.array_split(
        channel_uv[np.isfinite(channel_uv)], int(len(channel_uv) / eeg.rate_hz)
    )
    swing_uv = np.median([np.ptp(second.astype(float)) / 2 for second in seconds])
    return "above artefacts.max_channel_uv" if swing_uv > artefacts.max_channel_uv else None


def _sign_warning(names: list[str], sizes: list[float]) -> list[str]:
    """Warn if the source is much stronger elsewhere than at the centre, which comes first."""
    if max(sizes) < _WARN_SIZE_OVER_CENTER:
        return []
    return [
        f"The spatial filter's source is {max(sizes):.1f} times as strong at "
        f"{names[np.argmax(sizes)]} as at {names[0]}, which sets its sign. Look at the pattern's "
        "picture: it may be another rhythm, or peak and trough may be swapped."
    ]
