"""What all plots share: size, colours, panels, and how they are embedded in the page."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from eegtrigd.config.blocks.block import WHOLE_SESSION

WIDTH_IN = 9.6
INK, GREY, PALE = "#1a1a1a", "#707070", "#e4e4e4"
# Okabe and Ito's colours, less the yellow, which is too faint on paper.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = _COLOURS[:2]
SHADES = LinearSegmentedColormap.from_list("shades", ["#c4c4c4", "black"])
REJECTED: dict[str, Any] = {"color": GREY, "marker": "x", "linestyle": "", "markersize": 4}
_MARKERS = "os^DvP"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LONGEST_NAME = 24
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",  # the browser has glyphs for every script
    "svg.hashsalt": "eegtrigd",  # the same folder gives the same page
    "text.parse_math": False,  # a dollar sign in a name must not start a formula
}


@contextmanager
def report_style() -> Iterator[None]:
    """Use the report's matplotlib settings inside the `with` block, whatever the user's are."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(height_in: float) -> Figure:
    return Figure((WIDTH_IN, height_in), layout="constrained")


def panels(count: int, row_height_in: float, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a figure with that many panels, up to four to a row."""
    columns = min(count, 3 if count in (5, 6, 9) else 4)
    rows = math.ceil(count / columns)
    figure = new_figure(rows * row_height_in)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.set_axis_off()
    return figure, axes[:count]


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def points(index: int) -> dict[str, Any]:
    """Return the marker and colour of the series with this index, as options for `plot`."""
    fill = "full" if index % 2 == 0 else "none"
    shape = {"marker": _MARKERS[index % len(_MARKERS)], "fillstyle": fill}
    return shape | {"color": colour(index), "linestyle": ""}


def line(index: int) -> dict[str, Any]:
    """Return the dashes and colour of the series with this index, as options for `plot`."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}


def short(name: str) -> str:
    """Return a name, with its middle left out if it is too long for a plot."""
    return name if len(name) <= _LONGEST_NAME else f"{name[:14]}…{name[-9:]}"


def with_n(name: str, count: int) -> str:
    return f"{short(name)} (n = {count})"


def block_title(block: str) -> str:
    return "" if block == WHOLE_SESSION.name else f"Block {short(block)}"


def name_ticks(axis: Any, counts: list[tuple[str, int]]) -> None:
    """Label the x positions 0, 1, ... each with a name and its n."""
    if len(counts) > 4 or len("".join(name for name, _ in counts)) > 18:
        axis.set_xticks(range(len(counts)), [with_n(*one) for one in counts], rotation=90, size=7)
    else:
        axis.set_xticks(range(len(counts)), [f"{name}\nn = {count}" for name, count in counts])
    axis.set_xlim(-0.6, len(counts) - 0.4)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with ordinary numbers."""
    low, high = axis.get_view_interval()
    steps: tuple[float, ...]
    if high > 300 * low:
        steps = (1,)
    elif high > 5 * low:
        steps = (1, 2, 5)
    else:
        steps = (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def data_uri(figure: Figure | None) -> str | None:
    """Return a figure as an SVG image that can be the `src` of an `img` tag."""
    if figure is None:
        return None
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
