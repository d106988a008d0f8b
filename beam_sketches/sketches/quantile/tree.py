"""Decode QuantileSketch from the top: split the heavy intervals, and keep the light ones whole."""

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words, frozen
from beam_sketches.sketches.quantile.intervals import Intervals
from beam_sketches.sketches.quantile.level import FAN, split_parents
from beam_sketches.sketches.quantile.scheme import LEVEL_BITS, ROWS, QuantileScheme

_HEAVY = 0.75  # an interval with this many times the mean weight of a bucket is split
_CLEAR_SHARE = 8  # so are lighter ones that stand clear of the noise, one for this many buckets
_LEAST_CHANCE = 0.01


def decode(scheme: QuantileScheme, table: Ints, total: int) -> Intervals:
    width = 1 << scheme.width_bits
    top = table[: 1 << scheme.top_bits]
    nodes: Words = np.flatnonzero(top).astype(np.uint64)
    means = top[nodes].astype(np.float64)
    variances = np.zeros_like(means)
    weights = means  # the means, adjusted so that children sum to their parent

    # Weights are integers, and variances near the square of the total lose the small ones.
    gross = max(float(np.abs(means).sum()), float(total))
    resolution = max(1e-3, 1e-14 * gross**2)
    shift = scheme.codec.bits - scheme.top_bits
    light_power = 0.0
    leaves: list[tuple[Words, int, Floats]] = []

    for level, salt in enumerate(scheme.salts):
        split, light = _choose(means, variances, _HEAVY * total / width, width)
        leaves.append((nodes[light], shift, weights[light]))
        light_power += float(np.square(means[light]).sum())
        shift -= LEVEL_BITS
        children = (nodes[split, None] << np.uint64(LEVEL_BITS)) + np.arange(FAN, dtype=np.uint64)
        if not len(split):
            nodes, weights = nodes[:0], weights[:0]
            break
        start = len(top) + level * ROWS * width
        means, variances, chances = split_parents(
            table[start : start + ROWS * width],
            salt,
            frozen(children),
            means[split],
            variances[split],
            light_power / width,
            resolution,
        )
        kept = (chances >= _LEAST_CHANCE) | (chances == chances.max(axis=1, keepdims=True))
        weights = _summing_to(weights[split], means * kept, (variances + resolution) * kept)[kept]
        nodes, means, variances = children[kept], means[kept], variances[kept]
    leaves.append((nodes, shift, weights))

    lows = np.concatenate([ids << np.uint64(bits) for ids, bits, _ in leaves])
    spans = np.concatenate([np.full(len(ids), 2**bits - 1, np.uint64) for ids, bits, _ in leaves])
    # Only the infinities themselves are values in the two outermost intervals of a float.
    first, last = np.uint64(scheme.codec.ranges[0][0]), np.uint64(scheme.codec.ranges[-1][1])
    return Intervals(
        np.clip(lows, first, last),
        np.clip(lows + spans, first, last),
        np.concatenate([leaf[2] for leaf in leaves]),
        total,
    )


def _choose(means: Floats, variances: Floats, heavy: float, width: int) -> tuple[Ints, Ints]:
    """The intervals to split, heaviest first, and the rest. Their number bounds the work."""
    order = np.argsort(-np.abs(means), kind="stable")
    size, place = np.abs(means[order]), np.arange(len(means))
    clear = (place < width // _CLEAR_SHARE) & (size**2 > 25 * variances[order])
    split = (size > 0.5) & (clear | (size > heavy)) & (place < 2 * width)
    return order[split], order[~split]


def _summing_to(totals: Floats, means: Floats, variances: Floats) -> Floats:
    """Each line of means, with its shortfall shared out in proportion to the variances."""
    shortfall = (totals - means.sum(axis=1)) / variances.sum(axis=1)
    adjusted: Floats = means + variances * shortfall[:, None]
    return adjusted
