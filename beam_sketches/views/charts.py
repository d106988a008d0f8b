"""Charts as inline SVG, by matplotlib. They take the text colour of the page around them."""

import io
import re
from collections.abc import Sequence
from datetime import datetime

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beam_sketches.views import text
from beam_sketches.views.axis import Axis
from beam_sketches.views.distribution import Histogram, Quantile

_INK = "#010203"  # stands for currentColor, which matplotlib does not know
_BLUE, _ORANGE = "#3b8bd4", "#d9822b"
_TAIL_GAP, _TAIL_WIDTH = 0.025, 0.03
_LABEL_ROOM = 56  # characters along the axis
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 9,
    "text.color": _INK,
    "axes.edgecolor": _INK,
    "axes.linewidth": 0.5,
    "axes.axisbelow": True,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "grid.color": _INK,
    "grid.alpha": 0.12,
    "xtick.color": _INK,
    "ytick.color": _INK,
    "xtick.major.pad": 6,
}


def histogram(bins: Histogram) -> str:
    total = bins.total
    with matplotlib.style.context(["default", _STYLE]):
        axes = _axes(bins.axis)
        places = [bins.axis.position(edge) for edge in bins.axis.edges]
        axes.stairs([n / total for n in bins.weights], places, fill=True, color=_BLUE)
        left, right = -_TAIL_GAP - _TAIL_WIDTH, 1 + _TAIL_GAP
        for start, weight in ((left, bins.below), (right, bins.above)):
            if weight:
                axes.bar(start, weight / total, _TAIL_WIDTH, align="edge", color=_ORANGE)
        axes.set_xlim(left if bins.below else 0, right + _TAIL_WIDTH if bins.above else 1)
        axes.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10])
        return _svg(axes)


def cumulative(axis: Axis, curve: Sequence[Quantile]) -> str:
    qs = [point.q for point in curve]
    lower = [0 if point.lower is None else axis.position(point.lower) for point in curve]
    upper = [1 if point.upper is None else axis.position(point.upper) for point in curve]
    # Beyond the axis there is nothing to draw, and the curve must not climb its edge.
    first = max(sum(point.value < axis.edges[0] for point in curve) - 1, 0)
    inside = curve[first : sum(point.value < axis.edges[-1] for point in curve) + 1]
    places = [0, *(axis.position(point.value) for point in inside), 1]
    ranks = [inside[0].q, *(point.q for point in inside), inside[-1].q]
    with matplotlib.style.context(["default", _STYLE]):
        axes = _axes(axis)
        axes.fill(lower + upper[::-1], qs + qs[::-1], color=_BLUE, alpha=0.35, linewidth=0)
        axes.plot(places, ranks, color=_BLUE, linewidth=1.1)
        axes.set(xlim=(0, 1), ylim=(0, 1), yticks=[0, 0.25, 0.5, 0.75, 1])
        return _svg(axes)


def _axes(axis: Axis) -> Axes:
    axes = Figure(figsize=(4.8, 2.7), layout="constrained").subplots()
    labels = list(map(text.rounding(axis.ticks, grouped=True), axis.ticks))
    if isinstance(axis.edges[0], datetime):
        labels = [label.removesuffix(" UTC").replace(" ", "\n") for label in labels]
    longest = max(len(line) for label in labels for line in label.splitlines())
    stride = -(-len(labels) * (longest + 1) // _LABEL_ROOM)
    axes.set_xticks([axis.position(tick) for tick in axis.ticks[::stride]], labels[::stride])
    axes.tick_params(bottom=False, left=False)
    axes.yaxis.set_major_formatter(lambda share, _: text.percent(share))
    return axes


def _svg(axes: Axes) -> str:
    figure = axes.figure
    assert isinstance(figure, Figure)
    for artist in figure.findobj():
        artist.set_clip_on(False)  # a clip needs an id, which two charts on a page could share
    out = io.StringIO()
    figure.savefig(out, format="svg", transparent=True)
    drawn = out.getvalue()
    box = re.findall(r'viewBox="[^"]*"', drawn)[0]
    # The head names outside addresses, and has a style that would apply to the whole page.
    body = drawn[drawn.index('<g id="figure_1"') :]
    body = re.sub(r'(?<=<g) id="[^"]*"|font-family: [^;"]*;?', "", body)
    body = re.sub(r"(?<=\d\.\d\d)\d+(?= )(?![^<>]*</text>)", "", " ".join(body.split()))
    return f'<svg {box} role="img">{body}'.replace(_INK, "currentColor")
