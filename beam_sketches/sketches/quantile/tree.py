"""Decode QuantileSketch from the top: split the heavy intervals, and keep the light ones whole.

The levels are decoded exactly for as long as that works, and estimated from there on. Siblings are
always made to share exactly their parent's weight, none with less than nothing, so a level that
is fitted badly can only move weight about inside one parent.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words, u64
from beam_sketches.sketches.quantile.ends import End
from beam_sketches.sketches.quantile.level import (
    Nodes,
    find_buckets,
    split,
    subtract_evenly,
)
from beam_sketches.sketches.quantile.peeling import Level, peel
from beam_sketches.sketches.quantile.ranks import outweighs
from beam_sketches.sketches.quantile.scheme import LEVEL_BITS, ROWS, QuantileScheme

_HEAVY = 0.75  # an interval with this many times the mean weight of a bucket is split
_CLEAR_SHARE = 8  # so are lighter ones that stand clear of the noise, one for this many buckets

# These bound the work, in parents for each bucket of a row.
_WIDE_LEVELS = 2  # so many estimated levels may split every heavy interval
_LATER_PARENTS = 0.55
_WIDE_VISITS = 5
_LATER_VISITS = 1.1


class Leaves(NamedTuple):
    """Disjoint intervals of codes, both ends included, in no order."""

    lows: Words
    highs: Words
    weights: Floats
    bottom: End
    top: End
    misfit: float
    """The most weight that a level left unexplained in some bucket of every row."""

    negative: bool
    """Whether the counters prove a negative weight."""


def decode(
    scheme: QuantileScheme, table: Ints, level: Level, total: int, retries: int = 2
) -> Level | Leaves:
    """Go on from a level at which peeling stopped. Return the last level, if it proves exact."""
    if level.depth == scheme.levels or not len(level.nodes):  # only forged counters have none
        return level._replace(depth=scheme.levels)
    width = 1 << scheme.width_bits
    scale = max(float(np.abs(level.weights.astype(np.float64)).sum()), float(total))
    nodes = Nodes.exact(level.nodes, level.weights / scale)
    present = level.nodes[level.weights > 0].tolist() or [0]
    bottom = End(present[0], scheme.shift(level.depth), upper=False)
    top = End(present[-1], scheme.shift(level.depth), upper=True)
    light_power = misfit = 0.0
    leaves: list[tuple[Nodes, int]] = []

    for depth in range(level.depth, scheme.levels):
        # Peeling can stall on a few intervals that share buckets. A fit may get past them.
        stalled = retries and depth == level.depth and len(nodes.ids) <= 0.4 * width
        wide = depth < level.depth + _WIDE_LEVELS
        heavy = 0.0 if stalled else _HEAVY * total / scale / width
        most = int(width * (2 if wide else _LATER_PARENTS))
        parents, light = _choose(nodes, heavy, 0.5 / scale, most, width)
        if not len(parents.ids):
            rest = table[len(table) - (scheme.levels - depth) * ROWS * width :]
            misfit = max(misfit, _misfit(rest / scale, width))
            break
        shift, salt, rows = (
            scheme.shift(depth),
            scheme.salts[depth],
            scheme.rows(table, depth) / scale,
        )
        leaves.append((light, shift))
        light_power += float(np.square(light.means).sum())
        subtract_evenly(rows, u64(salt), light.ids[:width], light.means[:width])
        work = int(width * (_WIDE_VISITS if wide else _LATER_VISITS))
        fit = split(rows, salt, parents, light_power / width, work)
        misfit = max(misfit, _misfit(fit.state[:, 0], width))
        bottom, top = bottom.narrowed(shift, fit), top.narrowed(shift, fit)
        nodes = fit.children()
        if stalled and (exact := _rounded(scheme, table, level, nodes.ids, nodes.weights * scale)):
            return decode(
                scheme, table, peel(scheme, table, exact, scheme.levels), total, retries - 1
            )
    leaves.append((nodes, scheme.shift(level.depth + len(leaves))))

    lows = np.concatenate([each.ids << np.uint64(bits) for each, bits in leaves])
    spans = np.concatenate([np.full(len(x.ids), 2**bits - 1, np.uint64) for x, bits in leaves])
    # Only the infinities themselves are values in the two outermost intervals of a float.
    first, last = np.uint64(scheme.codec.ranges[0][0]), np.uint64(scheme.codec.ranges[-1][1])
    return Leaves(
        np.clip(lows, first, last),
        np.clip(lows + spans, first, last),
        np.concatenate([each.weights for each, _ in leaves]) * scale,
        bottom,
        top,
        misfit * scale,
        bool((level.weights < 0).any()) or outweighs(table[1 << scheme.top_bits :], width, total),
    )


def _choose(nodes: Nodes, heavy: float, least: float, most: int, width: int) -> tuple[Nodes, Nodes]:
    """The intervals to split, and the rest. The heaviest of each come first."""
    order = np.arange(len(nodes.ids))
    if len(order) > most + width:
        heavier = nodes.means >= np.partition(nodes.means, -most - width)[-most - width]
        order, others = order[heavier], order[~heavier]
    else:
        others = order[:0]
    order = order[np.argsort(-nodes.means[order], kind="stable")]
    first = order[:most]
    means, few = nodes.means[first], first[: width // _CLEAR_SHARE]
    chosen = means > heavy
    chosen[: len(few)] |= means[: len(few)] ** 2 > 25 * nodes.variances[few]
    chosen &= means > least
    return nodes.at(first[chosen]), nodes.at(np.concatenate([first[~chosen], order[most:], others]))


def _misfit(residuals: Floats, width: int) -> float:
    return float(np.abs(residuals).reshape(-1, ROWS, width).max(axis=2).min(axis=1).max())


def _rounded(
    scheme: QuantileScheme, table: Ints, level: Level, children: Words, estimates: Floats
) -> Level | None:
    """The next level, if its estimates explain every bucket and parent once they are rounded."""
    order = np.argsort(children)
    children, weights = children[order], np.rint(estimates[order])
    parents = np.searchsorted(level.nodes, children >> np.uint64(LEVEL_BITS))
    sums = np.bincount(parents, weights, len(level.nodes))
    if weights.sum() >= 2**53 or (sums != level.weights).any():
        return None
    rows = scheme.rows(table, level.depth)
    buckets, signs = find_buckets(children[None], scheme.salts[level.depth], len(rows) // ROWS)
    if (np.bincount(buckets.ravel(), (signs * weights).ravel(), len(rows)) != rows).any():
        return None
    return Level(level.depth + 1, children[weights != 0], weights[weights != 0].astype(np.int64))
