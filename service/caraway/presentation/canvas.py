"""Drawing a plot as an SVG image. In an <img>, an SVG can run no script whatever text it holds."""

import base64
import io
import math
import threading
import warnings
from collections.abc import Callable, Sequence, Sized
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from caraway.stats.linalg import Array

# After Okabe and Ito, whose colours stay distinct under colour blindness.
COLOURS = ("#5b6770", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a4fa3")
MARKERS = "os^Dv<>P"
MOST_ROWS = 24
INK = "#1f2a27"
GREY = "#9aa5a0"
FAINT = "#e2e6e3"
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # the browser draws the text, so any script's letters show
    "svg.hashsalt": "caraway",
    "text.parse_math": False,  # a level may hold dollar signs
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "legend.frameon": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}

_drawing = threading.Lock()  # matplotlib's settings are global
warnings.filterwarnings("ignore", "Glyph .* missing from font")


class Plot(NamedTuple):
    title: str
    caption: str
    #: A data: URL, or None if the numbers are too extreme to draw.
    image: str | None


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    return MARKERS[(index + index // len(MARKERS)) % len(MARKERS)]


def floats(values: Any) -> Array:
    return np.array(values, float)


def short(label: str, most: int = 28) -> str:
    return label if len(label) <= most else label[: most - 1] + "…"


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(PercentFormatter(1))


def plot(
    title: str,
    caption: str,
    paint: Callable[[Axes], None],
    legend: Sequence[str] = (),
    first: int = 0,
    height: float = 3.0,
    styles: Sequence[int] = (),
) -> Plot:
    """`legend` names the series, whose colours are those numbered in `styles`, or else count from `first`."""
    with _drawing, matplotlib.rc_context(STYLE), np.errstate(all="ignore"):
        columns = 3 if max(map(len, legend), default=0) <= 12 else 2
        legend_rows = math.ceil(len(legend) / columns)
        figure = Figure(figsize=(5.2, height + 0.22 * legend_rows), layout="constrained")
        svg = io.BytesIO()
        try:
            paint(figure.subplots())
            if legend:
                keys = [Line2D([], [], color=colour(k), marker=marker(k)) for k in styles or count_from(first, legend)]
                figure.legend(keys, [short(name, 24) for name in legend], loc="outside upper center", ncols=columns)
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        except (ValueError, OverflowError):
            return Plot(title, caption, None)
    return Plot(title, caption, "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())


def count_from(first: int, series: Sized) -> range:
    return range(first, first + len(series))


def intervals(
    axes: Axes, labels: Sequence[str], series: Sequence[Array], first: int = 0, styles: Sequence[int] = ()
) -> None:
    """A forest: for each series, rows of (point, lower, upper), one for each label."""
    for index, (values, style) in enumerate(zip(series, styles or count_from(first, series), strict=True)):
        offset = (index - (len(series) - 1) / 2) * 0.6 / len(series)
        rows = np.arange(len(labels)) + offset
        axes.hlines(rows, values[:, 1], values[:, 2], color=colour(style), linewidth=1.8)
        axes.plot(values[:, 0], rows, marker(style), color=colour(style), markersize=6)
    axes.set_yticks(range(len(labels)), [short(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="x")


def forest_height(rows: int, series: int) -> float:
    return max(2.0, 0.9 + rows * (0.2 + 0.12 * series))
