"""Decode QuantileSketch from the top: split the heavy intervals, and keep the light ones whole.

A level is decoded exactly if it peels, or if its fitted weights, once rounded, explain every
counter. From the first level at which neither works, weights are estimates. Siblings are always
made to share exactly their parent's weight, none with less than nothing, so a level that is fitted
badly can only move weight about inside one parent.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words
from beam_sketches.sketches.quantile.ends import End
from beam_sketches.sketches.quantile.level import find_buckets, split, subtract_evenly
from beam_sketches.sketches.quantile.nodes import WEIGHT, Nodes
from beam_sketches.sketches.quantile.peeling import ExactLevel, peel
from beam_sketches.sketches.quantile.ranks import outweighs
from beam_sketches.sketches.quantile.scheme import LEVEL_BITS, ROWS, QuantileScheme

_PEELABLE = 0.4  # intervals for each bucket of a row, up to which peeling usually works
_HEAVY = 0.75  # an interval with this many times the mean weight of a bucket is split
_CLEAR_SHARE = 8  # so are up to width / 8 lighter ones, if they stand clear of the noise

# These bound the work. The first levels after an exact one get more of it, and are called wide.
_WIDE_LEVELS = 2
# For each bucket of a row: how many intervals a level may split, and how many times in all the fit
# may update one of them.
_WIDE_PARENTS, _LATER_PARENTS = 2, 0.5
_WIDE_VISITS, _LATER_VISITS = 4, 0.9


class Leaves(NamedTuple):
    """Disjoint intervals of codes, both ends included, in no order."""

    lows: Words
    highs: Words
    weights: Floats
    bottom: End
    top: End
    misfit: float
    """The most weight that a level left unexplained in some bucket of every row.

    A negative weight leaves about its own size, since the fit gives no child less than nothing.
    """

    negative: bool
    """Whether the counters prove a negative weight."""


def decode(
    scheme: QuantileScheme, table: Ints, level: ExactLevel, total: int
) -> ExactLevel | Leaves:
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
        stalled = depth == level.depth and len(nodes.ids) <= _PEELABLE * width
        wide = depth < level.depth + _WIDE_LEVELS
        heavy = 0.0 if stalled else _HEAVY * total / scale / width
        most = int(width * (_WIDE_PARENTS if wide else _LATER_PARENTS))
        parents, light = nodes.heavy_and_light(0.5 / scale, heavy, most, width // _CLEAR_SHARE)
        if not len(parents.ids):
            rest = table[len(table) - (scheme.levels - depth) * ROWS * width :]
            misfit = max(misfit, _misfit(rest / scale, width))
            break
        shift, salt = scheme.shift(depth), scheme.salts[depth]
        leaves.append((light, shift))
        rows = scheme.rows(table, depth) / scale
        light_power += subtract_evenly(rows, salt, *light)
        work = int(width * (_WIDE_VISITS if wide else _LATER_VISITS))
        fit = split(rows, salt, parents, light_power / width, work)
        nodes = fit.children()
        may_be_exact = depth == level.depth and not len(light.ids)
        if may_be_exact and (exact := _exact_level(scheme, table, level, nodes, scale)):
            level = peel(scheme, table, exact, scheme.levels) if stalled else exact
            return decode(scheme, table, level, total)
        misfit = max(misfit, _misfit(fit.unexplained(rows), width))
        bottom, top = (x.narrowed(shift, fit, scheme.failure_probability) for x in (bottom, top))
    leaves.append((nodes, scheme.shift(level.depth + len(leaves))))

    counts = [len(each.ids) for each, _ in leaves]
    shifts = np.repeat(np.array([shift for _, shift in leaves], np.uint64), counts)
    lows = np.concatenate([each.ids for each, _ in leaves]) << shifts
    # Only the infinities themselves are values in the two outermost intervals of a float.
    first, last = np.uint64(scheme.codec.ranges[0][0]), np.uint64(scheme.codec.ranges[-1][1])
    return Leaves(
        np.clip(lows, first, last),
        np.clip(lows | ~(~np.uint64(0) << shifts), first, last),
        np.concatenate([each.stats[:, WEIGHT] for each, _ in leaves]) * scale,
        bottom,
        top,
        misfit * scale,
        bool((level.weights < 0).any()) or outweighs(table[1 << scheme.top_bits :], width, total),
    )


def _misfit(residuals: Floats, width: int) -> float:
    """The most that is left in some bucket of every row of a level. There may be several levels."""
    return float(np.abs(residuals).reshape(-1, ROWS, width).max(axis=2).min(axis=1).max())


def _exact_level(
    scheme: QuantileScheme, table: Ints, level: ExactLevel, nodes: Nodes, scale: float
) -> ExactLevel | None:
    """The next level, if its estimates explain every bucket and parent once they are rounded."""
    children, stats = nodes.at(np.argsort(nodes.ids))
    weights = np.rint(stats[:, WEIGHT] * scale)
    parents = np.searchsorted(level.nodes, children >> np.uint64(LEVEL_BITS))
    sums = np.bincount(parents, weights, len(level.nodes))
    if weights.sum() >= 2**53 or (sums != level.weights).any():
        return None
    rows = scheme.rows(table, level.depth)
    buckets, signs = find_buckets(children, scheme.salts[level.depth], len(rows) // ROWS)
    if (np.bincount(buckets.ravel(), (signs * weights[:, None]).ravel(), len(rows)) != rows).any():
        return None
    return ExactLevel(
        level.depth + 1, children[weights != 0], weights[weights != 0].astype(np.int64)
    )
