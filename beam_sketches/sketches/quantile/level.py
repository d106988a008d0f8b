"""Estimate how each heavy interval's weight divides among its 16 children.

A median of three rows is too noisy for this: a heavy value passes through 13 levels, and would
shed weight to its empty siblings at each. So all the children of a level are fitted together, by
belief propagation. A child has four witnesses: its bucket in each row, and the rule that siblings
sum to their parent. Each witness is told what the other three imply, as a mean and a variance,
and subtracts that from what it tells the other children. A child is either empty or holds about
an equal share of its parent; how many siblings share is learned for each parent.

Only +, -, *, / and sqrt are used, so every platform gets the same answer.
"""

import math

import numpy as np

from beam_sketches.core.jit import Floats, Ints, Words, helper, i64, kernel, u64
from beam_sketches.sketches.quantile.scheme import (
    LEVEL_BITS,
    ROWS,
    bucket_in,
    interval_hash,
    signed_in,
)

FAN = 1 << LEVEL_BITS
_EDGES = ROWS * FAN  # of one parent, row by row

_MAX_SWEEPS = 24
_SETTLED = 0.3  # a sweep that moves no child by this many noise deviations is the last
_FIRST_SHARERS = 3.0
_SLAB_SPREAD = 0.25  # the least variance of a non-empty child, over its squared share


def split_parents(
    rows: Ints,
    salt: int,
    children: Words,
    means: Floats,
    variances: Floats,
    noise: float,
    resolution: float,
) -> tuple[Floats, Floats, Floats]:
    """For each child: its mean, its variance, and the chance that it is not empty.

    ``children`` has a line for each parent, heaviest first. ``noise`` bounds the variance that all
    other intervals add to a bucket, and no variance is taken to be below ``resolution``.
    """
    count = len(means)
    buckets, signs = np.empty((count, _EDGES), np.uint64), np.empty((count, _EDGES))
    _find_edges(children, u64(salt), len(rows) // ROWS, buckets, signs)

    told = np.empty((2, count, _EDGES))  # each child's mean and variance, as its buckets have them
    told[0] = (means / FAN)[:, None]
    told[1] = ((means**2 + variances) / FAN)[:, None]
    flat = buckets.view(np.int64).ravel()
    residuals = rows.astype(np.float64)
    residuals -= np.bincount(flat, (signs * told[0]).ravel(), len(rows))
    spreads = np.bincount(flat, told[1].ravel(), len(rows)).astype(np.float64)

    parents = np.empty((4, count))
    parents[0], parents[1] = means, variances + resolution
    parents[2], parents[3] = _FIRST_SHARERS, (means / _FIRST_SHARERS) ** 2 + parents[1]
    fitted = np.zeros((3, count, FAN))
    # Light intervals are few and spiky rather than Gaussian, so the noise is never trusted to
    # be far below its bound.
    floor = 0.1 * min(noise, float(np.mean(np.square(rows, dtype=np.float64)))) + resolution
    noise += resolution
    scratch = np.empty((8, _EDGES))
    for sweep in range(_MAX_SWEEPS):
        moved = _sweep(buckets, signs, told, parents, fitted, residuals, spreads, noise, scratch)
        noise = max(_unexplained(residuals, spreads, noise), floor, noise / 1000)
        if sweep and moved <= _SETTLED * math.sqrt(noise):
            break
    return fitted[0], fitted[1], fitted[2]


@kernel
def _find_edges(children: Words, salt: int, width: int, buckets: Words, signs: Floats) -> None:
    for parent in range(len(children)):
        for child in range(FAN):
            hashed = interval_hash(children[parent, child], u64(salt))
            for row in range(ROWS):
                at = row * FAN + child
                buckets[parent, at] = u64(row * width) + bucket_in(row, hashed, u64(width - 1))
                signs[parent, at] = signed_in(row, hashed, i64(1))


@kernel
def _unexplained(residuals: Floats, spreads: Floats, noise: float) -> float:
    """The variance of a bucket beyond that of its children: one step of Fisher scoring."""
    excess = weight = 0.0
    for i in range(len(residuals)):
        spread = max(spreads[i], 0.0)
        trust = (noise / (spread + noise)) ** 2
        excess += trust * (residuals[i] ** 2 - spread)
        weight += trust
    return excess / weight


@helper
def _belief(
    pull: float, precision: float, share: float, spread: float, odds: float
) -> tuple[float, float, float]:
    """Mean, variance and chance of being non-empty, given evidence with mean pull/precision."""
    shrink = 1.0 / (1.0 + precision * spread)
    mean = (share + pull * spread) * shrink
    exponent = 0.5 * shrink * (pull * (pull * spread + 2.0 * share) - precision * share * share)
    growth = 1.0 + min(max(exponent, -60.0), 60.0) / 256.0
    for _ in range(8):  # close enough to exp(exponent), and it vectorizes
        growth *= growth
    ratio = odds * math.sqrt(shrink) * growth
    empty = 1.0 / (1.0 + ratio)
    chance = ratio * empty
    return chance * mean, chance * (spread * shrink + empty * mean * mean), chance


@kernel
def _beliefs(
    pulls: Floats,
    precisions: Floats,
    prior: tuple[float, float, float],
    means: Floats,
    variances: Floats,
    chances: Floats,
    count: int,
) -> None:
    share, spread, odds = prior
    for i in range(count):
        means[i], variances[i], chances[i] = _belief(pulls[i], precisions[i], share, spread, odds)


@kernel
def _sweep(
    buckets: Words,
    signs: Floats,
    told: Floats,
    parents: Floats,
    fitted: Floats,
    residuals: Floats,
    spreads: Floats,
    noise: float,
    scratch: Floats,
) -> float:
    """Update every parent's children once, and return the largest move."""
    row_pull, row_precision, pull, precision = scratch[0], scratch[1], scratch[2], scratch[3]
    mean, variance, chance = scratch[4], scratch[5], scratch[6]
    moved = 0.0
    for p in range(len(buckets)):
        weight, doubt, sharers = parents[0, p], parents[1, p], parents[2, p]
        prior = (weight / sharers, parents[3, p], sharers / (FAN + 0.5 - sharers))

        # What each bucket says of a child, once its other children are subtracted.
        for e in range(_EDGES):
            b = buckets[p, e]
            row_precision[e] = 1.0 / (max(spreads[b] - told[1, p, e], 0.0) + noise)
            row_pull[e] = (signs[p, e] * residuals[b] + told[0, p, e]) * row_precision[e]
        for c in range(FAN):
            pull[c] = row_pull[c] + row_pull[FAN + c] + row_pull[2 * FAN + c]
            precision[c] = row_precision[c] + row_precision[FAN + c] + row_precision[2 * FAN + c]
        _beliefs(pull, precision, prior, mean, variance, chance, i64(FAN))

        # What the parent says of a child, once its siblings are subtracted.
        left, slack = weight, 0.0
        for c in range(FAN):
            left -= mean[c]
            slack += variance[c]
        for c in range(FAN):
            from_parent = 1.0 / (max(slack - variance[c], 0.0) + doubt)
            pull[c] += (left + mean[c]) * from_parent
            precision[c] += from_parent
        _beliefs(pull, precision, prior, mean, variance, chance, i64(FAN))

        sharers = power = 0.0
        for c in range(FAN):
            moved = max(moved, abs(mean[c] - fitted[0, p, c]))
            fitted[0, p, c], fitted[1, p, c], fitted[2, p, c] = mean[c], variance[c], chance[c]
            sharers += chance[c]
            power += variance[c] + mean[c] ** 2
        sharers = min(max(sharers, 1.0), float(FAN))
        squared_share = (weight / sharers) ** 2
        parents[2, p] = sharers
        parents[3, p] = max(power / sharers - squared_share, _SLAB_SPREAD * squared_share) + doubt

        # Tell each bucket what the other witnesses imply.
        for row in range(ROWS):
            for c in range(FAN):
                e = row * FAN + c
                row_pull[e] = pull[c] - row_pull[e]
                row_precision[e] = max(precision[c] - row_precision[e], 0.0)
        _beliefs(row_pull, row_precision, prior, mean, variance, chance, i64(_EDGES))
        for e in range(_EDGES):
            b = buckets[p, e]
            residuals[b] -= signs[p, e] * (mean[e] - told[0, p, e])
            spreads[b] += variance[e] - told[1, p, e]
            told[0, p, e], told[1, p, e] = mean[e], variance[e]
    return moved
