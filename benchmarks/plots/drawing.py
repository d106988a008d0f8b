"""The look that the plots share, and how they are stored."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator
from PIL import Image

FOLDER = Path(__file__).parents[2] / "docs" / "plots"

# Ours are solid and the peers dashed. The colours stay apart for colour-blind readers.
STYLES: dict[str, dict[str, Any]] = {
    "QuantileSketch": {"color": "#0072b2", "marker": "o"},
    "RelativeQuantileSketch": {"color": "#009e73", "marker": "s"},
    "RandomSubsetSums": {"color": "#000000", "marker": "D"},
    "KLL": {"color": "#d55e00", "marker": "^", "linestyle": "--"},
    "fastdigest": {"color": "#cc79a7", "marker": "v", "linestyle": "--"},
    "ddsketch": {"color": "#e69f00", "marker": "x", "linestyle": "--"},
}


def panels(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Any, Any]:
    """A figure and its grid of axes, in inches of 100 pixels."""
    figure = Figure(figsize=(width, height), dpi=100, layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey="row")
    for axes in figure.axes:
        axes.grid(color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def log_percent(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.yaxis.set_minor_locator(NullLocator())


def save(figure: Any, name: str) -> Path:
    """As a PNG with a palette, which is much smaller."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png")
    FOLDER.mkdir(exist_ok=True)
    path = FOLDER / f"{name}.png"
    image = Image.open(drawn).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    return path
