"""Charts as inline SVG, by matplotlib. They take the text colour of the page around them."""

import io
import math
import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from itertools import zip_longest

import matplotlib.style
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from beam_sketches.core.codecs.codec import Item
from beam_sketches.views import text
from beam_sketches.views.axis import Axis, linear
from beam_sketches.views.blocks import Steps, TimeChart
from beam_sketches.views.distribution import BoundedQuantile, Histogram

_INK = "#010203"  # stands for currentColor, which matplotlib does not know
_BLUE, _ORANGE = "#3b8bd4", "#d9822b"
COLOURS = _BLUE, _ORANGE, "#2fa37c", "#cc5f9a", "#8f7be0", "#8a8f98"
"""Of the lines of one chart. Each reads on a light and on a dark page."""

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


def cumulative(axis: Axis, curve: Sequence[BoundedQuantile]) -> str:
    qs = [point.q for point in curve]
    lower = [0 if point.lower is None else axis.position(point.lower) for point in curve]
    upper = [1 if point.upper is None else axis.position(point.upper) for point in curve]
    # Values beyond the axis would all be drawn at its end, as a vertical line. Keep one a side.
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


def over_time(chart: TimeChart) -> str | None:
    """A period with no value is a gap. None if no period has one."""
    drawn = [
        *(line.steps for line in chart.lines),
        *(edge for band in chart.bands for edge in band),
    ]
    values = [
        x for steps in drawn for *_, value in _datable(steps) if (x := _drawable(value)) is not None
    ]
    if not values:
        return None
    if chart.from_zero:
        values.append(0)
    low, high = min(values), max(values)
    scale = linear(float(low) if float in map(type, values) else low, high, 5)
    with matplotlib.style.context(["default", _STYLE]):
        axes = Figure(figsize=(9.6, 3 if chart.bands else 2.3)).subplots()
        # Fixed margins, so that the charts of a page have each time at the same place.
        is_time = isinstance(low, datetime)
        axes.figure.subplots_adjust(
            left=0.13 if is_time else 0.075, right=0.98, top=0.96, bottom=0.17
        )
        for (lower, upper), alpha in zip(chart.bands, (0.2, 0.4), strict=False):
            (times, lows), (_, highs) = _outline(lower, scale), _outline(upper, scale)
            axes.fill_between(times, lows, highs, color=_BLUE, alpha=alpha, linewidth=0)
        for line, colour in reversed(list(zip(chart.lines, COLOURS, strict=False))):
            several = len(chart.lines) > 1
            # Steps of several lines would share their upright parts, and could not be followed.
            points = _outline(line.steps, scale, level=not several)
            axes.plot(*points, color=colour, linewidth=1.2, solid_capstyle="round")
        labels = map(text.rounding(scale.edges, grouped=True), scale.edges)
        axes.set_yticks(
            [*map(scale.position, scale.edges)], [x.removesuffix(" UTC") for x in labels]
        )
        moments = [
            dates.date2num(x) for steps in drawn for step in _datable(steps) for x in step[:2]
        ]
        axes.set(xlim=(min(moments), max(moments)), ylim=(0, 1))
        ticks = dates.AutoDateLocator(chart.zone, minticks=3, maxticks=13)
        axes.xaxis.set_major_locator(ticks)
        axes.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(ticks, chart.zone, show_offset=False)
        )
        axes.tick_params(bottom=False, left=False)
        return _svg(axes)


def _datable(steps: Steps) -> Steps:
    """Matplotlib fails on an axis whose ticks would reach past the years 1 to 9999."""
    return [step for step in steps if step[0].year > 1000 and step[1].year < 9000]


def _drawable(value: Item) -> Item:
    """None for an infinity, which has no place on an axis."""
    value = float(value) if isinstance(value, Decimal | np.floating) else value
    value = int(value) if isinstance(value, np.integer) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _outline(steps: Steps, scale: Axis, *, level: bool = True) -> tuple[list[float], list[float]]:
    """The corners of a line, with NaN wherever it must break.

    It is ``level`` over the whole of each period, or else only over a little of its middle.
    """
    times: list[float] = []
    heights: list[float] = []
    steps = _datable(steps)
    for (start, end, given), following in zip_longest(steps, steps[1:]):
        until = min(end, following[0]) if following else end  # sliding windows overlap
        value, (left, right) = _drawable(given), dates.date2num([start, until])
        inset = 0 if level else 0.45 * (right - left)
        times += [left + inset, right - inset]
        heights += [math.nan if value is None else scale.position(value)] * 2
        if following and end < following[0]:
            times.append(right)
            heights.append(math.nan)
    return times, heights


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
