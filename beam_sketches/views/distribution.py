"""What is shown of a sketch of values: quantiles with their bounds, and a histogram."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.core.codecs.codec import Item
from beam_sketches.sketches.quantile.ranks import AnyRankSketch
from beam_sketches.views import axis, text

_SAMPLES = 1000
_LEAST_TRIM = 0.001
_FEWEST_BINS = 5


class BoundedQuantile(NamedTuple):
    """The true quantile is from ``lower`` to ``upper``. None is no bound."""

    q: float
    value: Item
    lower: Item
    upper: Item


@dataclass(frozen=True)
class Histogram:
    axis: axis.Axis
    weights: Sequence[int]
    """Of each bin, which includes its lower edge only."""

    below: int
    above: int
    """The weight outside the edges: far tails and infinities."""

    @property
    def total(self) -> int:
        return self.below + sum(self.weights) + self.above

    def bins(self) -> list[tuple[Item, Item, int]]:
        """``(from, below, weight)``. A tail has None for one edge, and is left out if empty."""
        edges = [None, *self.axis.edges, None]
        bins = zip(edges, edges[1:], [self.below, *self.weights, self.above], strict=False)
        return [row for row in bins if row[2] or None not in row]

    def rows(self) -> list[tuple[str, str, int]]:
        """The bins, with their edges as text."""
        written = dict(zip(self.axis.edges, text.column_of(self.axis.edges), strict=True))
        return [(written.get(low, ""), written.get(high, ""), n) for low, high, n in self.bins()]


def promise(sketch: AnyRankSketch) -> str:
    given = sketch.parameters
    if "relative_error" in given:
        return f"Each quantile is within {text.percent(given['relative_error'])} of its true value."
    return (
        f"A rank is within {text.percent(given['epsilon'])} of the total "
        f"and a bin within {text.percent(2 * given['epsilon'])}, "
        f"with probability {text.percent(1 - given['failure_probability'])}."
    )


def quantiles(sketch: AnyRankSketch, qs: Sequence[float]) -> list[BoundedQuantile]:
    values = _values_at(sketch, qs)
    if error := sketch.parameters.get("relative_error"):
        return [BoundedQuantile(q, x, *_around(x, error)) for q, x in zip(qs, values, strict=True)]

    def shifted(by: float) -> list[Item]:
        found = _values_at(sketch, [min(max(q + by, 0), 1) for q in qs])
        return [x if 0 < round(q + by, 12) < 1 else None for q, x in zip(qs, found, strict=True)]

    epsilon = sketch.parameters["epsilon"]
    return list(map(BoundedQuantile, qs, values, shifted(-epsilon), shifted(epsilon)))


def histogram(sketch: AnyRankSketch, bins: int) -> Histogram | None:
    """About so many bins or fewer, over the bulk of the weight. None if all of it is infinite."""
    sample = _values_at(sketch, [i / _SAMPLES for i in range(_SAMPLES + 1)])
    return histogram_over(sketch, sample, bins)


def histogram_over(sketch: AnyRankSketch, sample: Sequence[Item], bins: int) -> Histogram | None:
    """The same, given rising values that are spread as the weight is."""
    sample = [x.item() if isinstance(x, np.generic) else x for x in sample]
    sample = [value for value in sample if value not in (-math.inf, math.inf)]
    if not sample:
        return None
    scale = _axis_for(sample, bins, sketch.parameters)
    ends: tuple[object, ...] = -math.inf, math.inf
    if isinstance(sample[0], datetime):
        ends = tuple(end.replace(tzinfo=sample[0].tzinfo) for end in (datetime.min, datetime.max))
    elif isinstance(sample[0], timedelta):
        ends = timedelta.min, timedelta.max
    below, *weights, above = sketch.histogram([ends[0], *scale.edges, ends[1]])
    return Histogram(scale, weights, below, above)


def _values_at(sketch: AnyRankSketch, qs: Sequence[float]) -> list[Item]:
    return [x.item() if isinstance(x, np.generic) else x for x in sketch.quantiles(qs)]


def _around(value: Item, error: float) -> tuple[Item, Item]:
    """The ends of the values that ``value`` is within a relative error of."""
    if isinstance(value, timedelta):
        ends = _around(int(axis.number(value)), error)
        least, most = (timedelta(microseconds=min(max(x, -(2**63)), 2**63)) for x in ends)
        return least, most
    if math.isinf(value):
        return value, value
    low, high = sorted(Fraction(value) / (1 + sign * Fraction(error)) for sign in (1, -1))
    if isinstance(value, int):
        return math.ceil(low), math.floor(high)
    largest = Fraction(sys.float_info.max)
    return float(max(low, -largest)), float(min(high, largest))


def _axis_for(sample: list[Item], bins: int, parameters: dict[str, Any]) -> axis.Axis:
    """An axis that covers most of the sample, so that a few far values cannot stretch it."""
    # The outermost ranks are within the error, so their values can be anything.
    share = max(parameters.get("epsilon", 0) / 2, _LEAST_TRIM)
    trim = min(math.ceil(share * _SAMPLES), len(sample) // 10)
    bulk = sample[trim : len(sample) - trim]
    low, first, median, third, high = (
        axis.number(bulk[(len(bulk) - 1) * i // 4]) for i in range(5)
    )
    # A bin about as narrow as the sketch's rounding gets either one rounded value or none, so the
    # bars would alternate between tall and empty. Bins are kept wider than this share of a value.
    blur = 4 * parameters.get("relative_error", 0)

    if not isinstance(bulk[0], datetime) and low >= 0:
        positive = [value for value in bulk if axis.number(value) > 0]
        if positive and high > 20 * median and high >= 100 * axis.number(positive[0]):
            near = _within(sample, axis.number(positive[0]) / 10, high * 10)
            if blur:
                room = (axis.log(near[-1]) - axis.log(near[0])) * math.log(10) / blur
                bins = min(bins, max(int(room), _FEWEST_BINS))
            return axis.logarithmic(near[0], near[-1], bins)

    spread = third - first or high - low
    margin = (high - low) / 4
    near = _within(
        sample, max(low - margin, first - 8 * spread), min(high + margin, third + 8 * spread)
    )
    least_step = Fraction(blur) * max(abs(first), abs(third))
    return axis.linear(near[0], near[-1], bins, least_step=least_step)


def _within(sample: list[Item], low: Fraction, high: Fraction) -> list[Item]:
    return [value for value in sample if low <= axis.number(value) <= high]
