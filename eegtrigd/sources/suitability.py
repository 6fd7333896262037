"""Warnings on how an input fits a config. They are the same for streams and for recordings."""

import re
from collections.abc import Sequence

import numpy as np

from eegtrigd.config.electrodes import matching_channels, site
from eegtrigd.config.schema import Config
from eegtrigd.sources.channels import MICROVOLTS, Channels, eeg_size_uv, size_problem
from eegtrigd.sources.stamps import SampleTimes

# Some caps label their channels by socket: A1, A2 and so on. These labels are 10-20 sites too.
_SITE_OR_SOCKET = re.compile(r"A[12]|C[1-6]|F([1-9]|10)")
_SOCKET = re.compile(r"[A-H]\d{1,2}")
_MIDLINE = {"FZ", "CZ", "PZ"}  # any of these shows that the labels are sites
_LEAST_SOCKETS = 3  # this many labels that can only be sockets show a cap of sockets


def input_warnings(
    config: Config,
    channels: Channels,
    rate_hz: float,
    data_uv: np.ndarray | None = None,
    stamps_s: np.ndarray | None = None,
) -> list[str]:
    """Return every warning about a live stream. A recording has the same in its `warnings`.

    The unit is judged if `data_uv` holds a second or more of every channel, and the rate if
    `stamps_s` spans several seconds.
    """
    names = montage_channels(config)
    found = [*channels.warnings, *montage_warnings(names, channels.labels, channels.units)]
    columns = columns_of(names, channels.labels)
    if data_uv is not None and columns:
        size_uv = eeg_size_uv(data_uv[:, columns], rate_hz)
        scale_to_uv = channels.scales_to_uv[columns[0]]
        count_scale = config.stream.scale if config.stream else None
        if problem := size_problem(size_uv, scale_to_uv, count_scale):
            found.append(problem)
    if stamps_s is not None and (problem := rate_problem(stamps_s, rate_hz)):
        found.append(problem)
    return found


def montage_channels(config: Config) -> list[str]:
    """Return every electrode that a montage names, the main rhythm's first."""
    montages = [rhythm.montage for rhythm in config.all_rhythms()]
    names = (name for montage in montages for name in [*montage.fixed_weights(), *montage.channels])
    return list(dict.fromkeys(names))


def columns_of(names: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Return the columns that the names could mean. A name with no match is refused elsewhere."""
    return list(
        dict.fromkeys(column for name in names for column in matching_channels(name, labels))
    )


def montage_warnings(
    names: Sequence[str], labels: Sequence[str], units: Sequence[str]
) -> list[str]:
    """Return warnings for montage channels that are really sockets, or that are no voltage."""
    found = []
    if sockets := sockets_among(names, labels):
        found.append(
            "The channels are labelled by socket (A1, A2, ...), as on BioSemi's large caps, so "
            f"the montage's {', '.join(sockets)} is not at the 10-20 site of that name. Look up "
            "the sockets in the cap's layout and name those, or give every channel its site under "
            "stream.labels."
        )
    if foreign := [column for column in columns_of(names, labels) if units[column] != MICROVOLTS]:
        listed = ", ".join(f"{labels[column]} ({units[column]})" for column in foreign)
        found.append(
            f"The unit of the montage's {listed} is no voltage, and is taken for uV. Choose other "
            "channels, or set stream.unit."
        )
    return found


def sockets_among(names: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Return the names that look like 10-20 sites, but are numbered sockets among these labels."""
    sites = set(map(site, labels))
    sure_sockets = [
        label
        for label in sites
        if _SOCKET.fullmatch(label) and not _SITE_OR_SOCKET.fullmatch(label)
    ]
    if len(sure_sockets) < _LEAST_SOCKETS or sites & _MIDLINE:
        return []
    if any(site(name) in sure_sockets for name in names):  # whoever writes D19 knows the layout
        return []
    return [name for name in names if site(name) in sites and _SITE_OR_SOCKET.fullmatch(site(name))]


def rate_problem(stamps_s: np.ndarray, stated_hz: float) -> str | None:
    """Return a message if a live stream's stamps contradict its rate."""
    true_hz = SampleTimes(stamps_s, stated_hz).rate_hz
    if true_hz == stated_hz:
        return None
    return (
        f"The stream states {stated_hz:g} Hz, but its samples come at {true_hz:g} Hz, so every "
        "frequency would be misread. Correct the rate in the amplifier's program."
    )
