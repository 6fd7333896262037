"""The simulated cap: its electrodes, and how a source spreads over them."""

import re
from collections.abc import Sequence

import numpy as np

from eegtrigd.config.electrodes import site

# The first five make the C3 Hjorth montage, and the first 32 hold every named montage.
_ELECTRODES = """
    C3 FC1 FC5 CP1 CP5 C4 FC2 FC6 CP2 CP6 F3 P3 Cz T7 Fz FC3 C5 C1 CP3 AF7 AF3 AFz F5 F1 PO3 P5
    P1 PO7 POz O1 Oz Pz Fp1 Fp2 Fpz AF4 AF8 F7 F2 F4 F6 F8 FT7 FCz FC4 FT8 C2 C6 T8 TP7 CPz CP4
    TP8 P7 P2 P4 P6 P8 PO4 PO8 O2 Iz TP9 TP10
"""
# Each row of electrodes, in 10-10 steps from Cz towards the front.
_ROWS = {"FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0}
_ROWS |= {"CP": -1, "TP": -1, "P": -2, "PO": -3, "O": -4, "I": -5}


def cap_labels(count: int) -> tuple[str, ...]:
    """Return that many labels: 10-10 names, and after the 64th E65, E66 and so on."""
    named = _ELECTRODES.split()[:count]
    return (*named, *(f"E{number}" for number in range(len(named) + 1, count + 1)))


def spread(source: str, labels: Sequence[str], width: float = 0.9) -> np.ndarray:
    """Return each electrode's gain for a source under `source`. `width` is in 10-10 steps."""
    origin = _grid_position(source)
    gains = np.zeros(len(labels))
    for column, label in enumerate(labels):
        position = _grid_position(label)
        if site(label) == site(source):
            gains[column] = 1
        elif origin is not None and position is not None:
            gains[column] = np.exp(-0.5 * (abs(position - origin) / width) ** 2)
    return gains


def _grid_position(label: str) -> complex | None:
    """Return steps to the right, plus j times steps to the front, from Cz. None if unknown."""
    match = re.fullmatch(r"([A-Z]+?)(Z|\d+)", site(label))
    if not match or match[1] not in _ROWS:
        return None
    number = 0 if match[2] == "Z" else int(match[2])
    return complex(-(number + 1) / 2 if number % 2 else number / 2, _ROWS[match[1]])
