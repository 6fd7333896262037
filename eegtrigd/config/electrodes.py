"""Electrode names: which spellings mean the same site, and how a name finds its channel."""

import re
from collections.abc import Sequence

from eegtrigd.config.reading.problems import shorten
from eegtrigd.errors import ConfigError

_MAX_LISTED_CHARACTERS = 10_000  # of the channel labels in an error message
_MODERN_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}  # for the old 10-20 names
_TYPE_PREFIX = re.compile(r"^(EEG|EOG|EMG|POL)[ _:-]+(?=\w)")
_REFERENCE_SUFFIX = re.compile(r"[ _]*-[ _]*(REF|LE|AR|AVG|A1|A2|M1|M2|A1A2|M1M2)$")


def site(label: str) -> str:
    """Return the electrode site in a label: `EEG c3-Ref` gives `C3`, and `T3` gives `T7`.

    Letter case, padding, the channel's type and its reference are ignored.
    """
    bare = _REFERENCE_SUFFIX.sub("", _TYPE_PREFIX.sub("", _normalised(label)))
    return _MODERN_NAMES.get(bare, bare)


def matching_channels(name: str, labels: Sequence[str]) -> list[int]:
    """Return the columns that `name` could mean. An exact label wins over other spellings."""
    exact = [column for column, label in enumerate(labels) if label == name]
    return exact or [column for column, label in enumerate(labels) if _same_channel(name, label)]


def _same_channel(name: str, label: str) -> bool:
    """Return whether a name in the config means the channel with this label.

    The name may leave out the label's type and reference, but must not contradict them.
    """
    for affix in (_TYPE_PREFIX, _REFERENCE_SUFFIX):
        in_name, in_label = (affix.search(_normalised(text)) for text in (name, label))
        if in_name and in_label and in_name[1] != in_label[1]:
            return False
    return site(name) == site(label)


def _normalised(label: str) -> str:
    return label.strip().strip(".").upper()


def find_channel(name: str, labels: Sequence[str]) -> int:
    """Return the column that `name` means. Raise ConfigError unless exactly one matches."""
    columns = matching_channels(name, labels)
    if not columns:
        parts = re.split("[ ;]+", name.strip())
        if len(parts) > 1 and all(matching_channels(part, labels) for part in parts):
            raise ConfigError(f"There is no channel {name}. Write commas: [{', '.join(parts)}].")
        found = shorten(", ".join(labels), _MAX_LISTED_CHARACTERS)
        raise ConfigError(f"There is no channel {name}. Use one of those found: {found}.")
    if len(columns) > 1:
        found = ", ".join(f"{labels[column]} (channel {column + 1})" for column in columns)
        raise ConfigError(
            f"{name} fits more than one channel: {found}. Write the exact label, or give each "
            "channel its own name under stream.labels."
        )
    return columns[0]
