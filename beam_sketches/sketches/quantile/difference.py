"""Signed weights from QuantileSketch, for a difference of sketches that is too full to peel.

In a difference a light interval can hide heavy children of opposite signs: two days with equal
totals of integers cancel in all the top levels. The counters do not say where such children are,
but they matter only if an edge of the query falls between them. So beside the heavy intervals, this
splits every interval that holds an edge.
"""

from collections.abc import Sequence

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words
from beam_sketches.sketches.quantile.level import find_buckets, split
from beam_sketches.sketches.quantile.nodes import MEAN, WEIGHT, Nodes
from beam_sketches.sketches.quantile.peeling import ExactLevel, peel, top_level
from beam_sketches.sketches.quantile.scheme import FAN, LEVEL_BITS, ROWS, QuantileScheme

_VISITS = 8  # the fit of a level may update a parent so many times for each bucket of a row


def net_up_to(scheme: QuantileScheme, table: Ints, codes: Sequence[int]) -> list[int]:
    """The net weight at or below each of these valid codes."""
    edges = np.array(codes, np.uint64)
    level = _peeled(scheme, table, edges)
    places = np.searchsorted(level.nodes, edges >> np.uint64(scheme.shift(level.depth)))
    running = np.append(0, np.cumsum(level.weights.astype(object)))
    if level.depth == scheme.levels:
        return list(running[places + 1])
    rest = _within(scheme, table, level, edges)
    return [int(below) + round(x) for below, x in zip(running[places], rest.tolist(), strict=True)]


def _peeled(scheme: QuantileScheme, table: Ints, edges: Words) -> ExactLevel:
    """The deepest level that is known exactly, with the edges' intervals among its nodes."""
    level = top_level(scheme, table)
    while True:
        nodes = np.union1d(level.nodes, edges >> np.uint64(scheme.shift(level.depth)))
        weights = np.zeros(len(nodes), np.int64)
        weights[np.searchsorted(nodes, level.nodes)] = level.weights
        known = ExactLevel(level.depth, nodes, weights)
        level = peel(scheme, table, known, min(known.depth + 1, scheme.levels))
        if level.depth == known.depth:
            return known


def _within(scheme: QuantileScheme, table: Ints, level: ExactLevel, edges: Words) -> Floats:
    """The weight from the start of each edge's interval of this level, up to the edge."""
    width = 1 << scheme.width_bits
    scale = max(float(np.abs(table.astype(np.float64)).max()), 1.0)
    nodes = Nodes.exact(level.nodes, level.weights / scale)
    holders = edges >> np.uint64(scheme.shift(level.depth))
    own = nodes.stats[np.searchsorted(nodes.ids, holders), WEIGHT]
    before = np.zeros(len(edges))
    for depth in range(level.depth, scheme.levels):
        rows, salt = scheme.rows(table, depth) / scale, scheme.salts[depth]
        path = edges >> np.uint64(scheme.shift(depth + 1))
        holders = path >> np.uint64(LEVEL_BITS)
        parents, child_sizes = _choose(_with(nodes, holders, own), holders, rows, salt)
        # What is hidden may be a few heavy intervals, which leave most buckets quiet.
        typical = np.median(child_sizes[child_sizes > 0]) if child_sizes.any() else 0.0
        noise = float(np.mean(np.square(np.minimum(np.abs(rows), 2 * typical))))
        nodes = split(rows, salt, parents, noise, _VISITS * width, child_sizes).children(
            signed=True
        )

        # An interval that was not split spreads its weight evenly.
        nodes = nodes.at(np.argsort(nodes.ids))
        running = np.append(0, np.cumsum(nodes.stats[:, WEIGHT]))
        first, at, after = (
            running[np.searchsorted(nodes.ids, *place)]
            for place in ((holders << np.uint64(LEVEL_BITS),), (path,), (path, "right"))
        )
        was_split = np.isin(holders, parents.ids)
        before += np.where(was_split, at - first, own * (path % np.uint64(FAN)) / FAN)
        own = np.where(was_split, after - at, own / FAN)
    within: Floats = (before + own) * scale
    return within


def _with(nodes: Nodes, ids: Words, weights: Floats) -> Nodes:
    """The nodes, and those of these intervals that are not among them."""
    both = Nodes._make(map(np.concatenate, zip(nodes, Nodes.exact(ids, weights), strict=True)))
    return both.at(np.unique(both.ids, return_index=True)[1])


def _choose(nodes: Nodes, holders: Words, rows: Floats, salt: int) -> tuple[Nodes, Floats]:
    """The parents to split, and how large a child each seems to have, largest first."""
    width = len(rows) // ROWS
    heaviest = np.argsort(-np.abs(nodes.stats[:, MEAN]), kind="stable")[: width // 2]
    nodes = nodes.at(np.union1d(heaviest, np.searchsorted(nodes.ids, holders)))
    buckets, signs = find_buckets(nodes.ids, salt, width, LEVEL_BITS)
    medians = np.sort((signs * rows[buckets]).reshape(-1, ROWS, FAN), axis=1)[:, 1]
    # The largest of 16 medians of mere noise is about two typical counters.
    child_sizes = np.abs(medians).max(axis=1) - 2 * np.median(np.abs(rows))
    # A child heavier than its parent needs siblings of the other sign, or it is noise too.
    sizes = np.abs(nodes.stats[:, MEAN])
    opposed = (np.abs(medians).sum(axis=1) - np.abs(medians.sum(axis=1))) / 2
    child_sizes = np.maximum(np.minimum(child_sizes, sizes + opposed), sizes / 2)
    order = np.argsort(-child_sizes, kind="stable")[:width]
    return nodes.at(order), child_sizes[order]
