"""The histogram of a difference of two sketches of values, in which weights have either sign.

Such a sketch has no quantiles to place an axis by. It does give the net weight between any two
values, so a search narrows coarse intervals down to where the weight is. It works on *codes*, the
integers that stand for the values in their order.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Floats
from beam_sketches.sketches.quantile.ranks import AnyRankSketch
from beam_sketches.views import distribution, text
from beam_sketches.views.distribution import Histogram

NOTHING_FOUND = (
    "Its rises and falls cancel in every range that was tried; query the two sides with --versus."
)

_SAMPLES = 1000
_PARTS = 16  # an interval is cut into so many
_MOST_ROUNDS = 16  # enough to get from any interval to one code
_CLEARLY_MORE = 1.5  # a finer grid has more noise, so it must find this much more weight to be used
_LIGHT = 1 / 32  # an interval with a smaller share of the weight is narrow enough


def applies_to(sketch: AnyRankSketch) -> bool:
    return sketch.total_weight <= 0 and not algebra.is_empty(sketch)


def promise(sketch: AnyRankSketch) -> str:
    given = sketch.parameters
    cause = ", as more was deleted than inserted" if sketch.total_weight else ""
    reason = f"The total weight is {sketch.total_weight:,}{cause}, so there are no quantiles."
    if "relative_error" in given:
        rounding = text.percent(given["relative_error"])
        return f"{reason} Net weights are exact, for the values rounded by up to {rounding}."
    return (
        f"{reason} A bin is within {text.percent(5 * given['epsilon'])} of all the weight that "
        "rose or fell."
    )


def histogram(sketch: AnyRankSketch, bins: int) -> Histogram | None:
    """None if the search does not find the weight, or all of it is at infinity."""
    codec = algebra.codec_of(sketch)
    assert isinstance(codec, ValueCodec)
    # Weight that cancels within an interval shows only as noise, but the counters betray it.
    least = algebra.largest_counter(sketch)
    best, weight = None, 0
    for steps in (1, 8, 64):
        for edges in _grids(sketch, codec, steps):
            sample = list(map(codec.decode, _narrowed(sketch, codec, edges)))
            found = distribution.histogram_over(sketch, sample, bins)
            shown = sum(abs(n) for *_, n in found.bins()) if found else 0
            if shown > _CLEARLY_MORE * weight:
                best, weight = found, shown
        if steps > 1 and weight >= least:
            break
    return best if weight >= least / 4 else None


def _grids(sketch: AnyRankSketch, codec: ValueCodec, steps: int) -> Iterator[list[int]]:
    """Edges over all values: ``steps`` for each power of two, or for each 128 days.

    Times with a zone and times with none have a range of codes each, and so a grid each.
    """
    for low, high in codec.ranges:
        least = codec.decode(low)
        powers = np.arange(-20 * steps if isinstance(least, float) else 0, 62 * steps) / steps
        marks: list[Item] = [sign * size for size in [0, *(2**powers).tolist()] for sign in (1, -1)]
        if isinstance(least, timedelta):
            marks = [timedelta(microseconds=mark) for mark in marks]
        elif isinstance(least, datetime):
            start = datetime(1970, 1, 1, tzinfo=least.tzinfo)
            marks = [start + timedelta(days=day) for day in range(0, 30_000, 128 // steps)]
        try:
            sketch.histogram([least, codec.decode(high)])
        except InvalidParameterError:  # the sketch's times are in the other range
            continue
        yield sorted({low, high, *(min(max(codec.locate(x)[1], low), high) for x in marks)})


def _sizes(sketch: AnyRankSketch, codec: ValueCodec, edges: Sequence[int]) -> Floats:
    """The absolute net weight between each two edges."""
    return np.abs(np.array(sketch.histogram(list(map(codec.decode, edges))), dtype=np.float64))


def _narrowed(sketch: AnyRankSketch, codec: ValueCodec, edges: list[int]) -> list[int]:
    """Codes that are spread as the absolute weight is."""
    top, sizes = edges[-1], _sizes(sketch, codec, edges)
    if not sizes.any():
        return []
    for _ in range(_MOST_ROUNDS):
        intervals = [
            (*ends, size) for ends, size in zip(pairwise(edges), sizes, strict=True) if size
        ]
        weighty = [low for low, _, size in intervals if size > _LIGHT * sizes.sum() / _PARTS]
        narrow = max((max(weighty, default=0) - min(weighty, default=0)) // _SAMPLES, 1)
        cuts = {
            low + (high - low) * part // _PARTS
            for low, high, size in intervals
            if size > _LIGHT * sizes.sum() and high - low > narrow
            for part in range(1, _PARTS)
        }
        if not cuts:
            break
        finer = sorted(cuts.union(*(interval[:2] for interval in intervals)))
        finer_sizes = _sizes(sketch, codec, finer)
        if not finer_sizes.any():  # what was seen was noise
            break
        edges, sizes = finer, finer_sizes
    running = np.cumsum(sizes)
    shares = np.linspace(math.ulp(1), 1, _SAMPLES + 1)
    places = np.searchsorted(running, shares * running[-1]).tolist()
    # The last interval alone includes its upper edge, which for floats is infinity.
    return [top if edges[x + 1] == top else edges[x] for x in places]
