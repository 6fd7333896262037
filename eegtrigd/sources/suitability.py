"""Warnings on how an input fits a config. They are the same for streams and for recordings."""

import re
from collections.abc import Sequence

import numpy as np

from eegtrigd.config.electrodes import matching_channels, site
from eegtrigd.config.schema import Config
from eegtrigd.sources.channels import MICROVOLTS, Channels, eeg_size_uv, size_problem
from eegtrigd.sources.stamps import SampleTimes

_SITE_OR_SOCKET = re.compile(r"A[12]|C[1-6]|F([1-9]|10)")
_SOCKET = re.compile(r"[A-H]\d{1,2}")
_MIDLINE = {"FZ", "CZ", "PZ"}


def input_warnings(
    config: Config,
    channels: Channels,
    rate_hz: float,
    data_uv: np.ndarray | None = None,
    stamps_s: np.ndarray | None = None,
) -> list[str]:
    """Return all that is doubtful about a live stream. A recording's own `warnings` hold the same.

    The unit is judged if `data_uv` holds a second or more of every channel, and the rate if
    `stamps_s` spans several seconds.
    """
    names = montage_channels(config)
    found = [*channels.warnings, *montage_warnings(names, channels.labels, channels.units)]
    columns = columns_of(names, channels.labels)
    if data_uv is not None and columns:
        size_uv = eeg_size_uv(data_uv[:, columns], rate_hz)
        scales = channels.scales_to_uv[columns[0]], config.stream.scale if config.stream else None
        found += filter(None, [size_problem(size_uv, *scales)])
    if stamps_s is not None:
        found += filter(None, [rate_problem(stamps_s, rate_hz)])
    return found


def montage_channels(config: Config) -> list[str]:
    """Return every electrode that a montage names, the main rhythm's first."""
    montages = [rhythm.montage for rhythm in config.all_rhythms()]
    names = (name for one in montages for name in [*one.fixed_weights(), *one.channels])
    return list(dict.fromkeys(names))


def columns_of(names: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Return the columns that the names could mean. Those that find none are refused elsewhere."""
    return list(dict.fromkeys(at for name in names for at in matching_channels(name, labels)))


def montage_warnings(
    names: Sequence[str], labels: Sequence[str], units: Sequence[str]
) -> list[str]:
    found = []
    if sockets := sockets_among(names, labels):
        found.append(
            "The channels are labelled by socket (A1, A2, ...), as on BioSemi's large caps, so "
            f"the montage's {', '.join(sockets)} is not at the 10-20 site of that name. Look up "
            "the sockets in the cap's layout and name those, or give every channel its site under "
            "stream.labels."
        )
    if foreign := [at for at in columns_of(names, labels) if units[at] != MICROVOLTS]:
        listed = ", ".join(f"{labels[at]} ({units[at]})" for at in foreign)
        found.append(
            f"The unit of the montage's {listed} is no voltage, and is taken for uV. Choose other "
            "channels, or set stream.unit."
        )
    return found


def sockets_among(names: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Return the names that look like 10-20 sites, but are numbered sockets among these labels."""
    sites = set(map(site, labels))
    sure = [one for one in sites if _SOCKET.fullmatch(one) and not _SITE_OR_SOCKET.fullmatch(one)]
    if len(sure) < 3 or sites & _MIDLINE:
        return []
    if any(site(name) in sure for name in names):  # whoever writes D19 knows the layout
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
