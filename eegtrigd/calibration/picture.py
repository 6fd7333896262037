"""Draws each fitted spatial filter's pattern."""

from pathlib import Path

import mne
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegtrigd.calibration.model import Model
from eegtrigd.config.electrodes import site

_MIN_MAP_ELECTRODES = 8


def save_patterns(model: Model, path: Path) -> None:
    """Draw a scalp map, or bars if the electrodes are few or their positions unknown."""
    fitted = [notes for notes in model.notes if notes.pattern]
    figure = Figure(figsize=(6 * len(fitted), 5.5), layout="constrained")
    cap = mne.channels.make_standard_montage("spherical_1005")
    cap_names = {site(name): name for name in cap.ch_names}
    for axes, notes in zip(figure.subplots(1, len(fitted), squeeze=False)[0], fitted, strict=True):
        on_cap = {
            cap_names[site(name)]: value
            for name, value in notes.pattern.items()
            if site(name) in cap_names
        }
        if len(on_cap) == len(notes.pattern) >= _MIN_MAP_ELECTRODES:
            _draw_map(axes, on_cap, cap)
        else:
            axes.bar(list(notes.pattern), list(notes.pattern.values()))
            axes.tick_params(axis="x", rotation=90)
        kind, (low_hz, high_hz) = str(notes.montage.fit).upper(), notes.band_hz
        axes.set_title(f"{kind} pattern, {low_hz:g}-{high_hz:g} Hz; 1 at {notes.montage.center}")
    figure.savefig(path, dpi=120)


def _draw_map(axes: Axes, pattern: dict[str, float], cap: mne.channels.DigMontage) -> None:
    names, values = list(pattern), list(pattern.values())
    limit = max(map(abs, values))
    with mne.use_log_level("error"):
        info = mne.create_info(names, 1.0, "eeg").set_montage(cap)
        image, _ = mne.viz.plot_topomap(
            values, info, axes=axes, names=names, cmap="RdBu_r", vlim=(-limit, limit), show=False
        )
    axes.figure.colorbar(image, ax=axes, shrink=0.7)
