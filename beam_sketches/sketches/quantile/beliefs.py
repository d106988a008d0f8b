"""Belief propagation: how each heavy interval's weight divides among its 16 children.

A median of three rows is too noisy for this: a heavy value passes through 13 levels, and would
shed weight to its empty siblings at each. So all the children of a level are fitted together. A
child has four witnesses: its bucket in each row, and the rule that siblings sum to their parent.
Each witness is told what the other three imply, as a mean and a variance, and subtracts that from
what it tells the other children. A child is either empty or holds about an equal share of its
parent; how many siblings share is learned for each parent.

Where intervals are about as many as buckets, such messages can feed on each other. So no child is
ever believed to hold more than its parent, or less than nothing. In a difference of sketches it
may, and there it is held to a ``limit`` under either sign.

Only +, -, *, / and sqrt are used, so every platform gets the same answer.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.jit import Floats, helper, kernel, u64
from beam_sketches.sketches.quantile.nodes import CHILDREN, MEAN, VARIANCE
from beam_sketches.sketches.quantile.scheme import FAN, ROWS

Singles = NDArray[np.float32]
Buckets = NDArray[np.uint32]
_f32 = cast(Callable[[object], float], np.float32)

RESOLUTION = 1e-12
"""The least variance. Weights are scaled so that their sizes sum to about 1."""

# What is fitted for each child. The chance is that it is not empty.
MEANS, VARIANCES, CHANCES = range(3)

_EDGES = ROWS * FAN  # the pairs of a child and a bucket that one parent has, row by row
_MAX_SWEEPS = 24
_SETTLED = 0.3  # stop once no child's mean moves by this many standard deviations of the noise
_SLAB_SPREAD = 0.25  # the least variance of a non-empty child, over its squared share
# A parent that has one non-empty child, except with the chance _DECIDED, is skipped. It is updated
# again once the squared residuals of that child's buckets, over their variances, sum to _SURPRISE.
_DECIDED = 1e-3
_SURPRISE = 8.0

# The columns of a parent's record: its weight and the variance of that, how many of its children
# are non-empty and the variance of their weights, and which is the only one, or else -1.
_WEIGHT, _DOUBT, _CHILDREN, _SPREAD, _ONLY_CHILD = range(5)
# The parts of the scratch array. They are one array so that loops over them vectorize. A precision
# is 1 over a variance, and a pull is a mean times its precision: evidence combines by adding both.
_ROW_PULL, _ROW_PRECISION, _MEAN, _VARIANCE, _CHANCE, _PULL, _PRECISION = range(0, 7 * 48, 48)


def propagate(
    buckets: Buckets,
    signs: Singles,
    parents: Floats,
    child_sizes: Floats,
    state: Floats,
    messages: Singles,
    fitted: Singles,
    noise: float,
    limit: float,
    work: int,
) -> float:
    """Update all the parents again and again, until they settle or ``work`` updates are spent.

    ``child_sizes`` guesses how large each parent's children are. ``state`` has each bucket's
    residual, and the variance that the children give it. ``messages`` gets the mean and variance
    that each child last sent to each of its buckets, and ``fitted`` the result. ``limit`` is 0
    unless weights may be negative. Return the noise: the variance that all other intervals add to
    a bucket.
    """
    records, scratch = np.empty((len(buckets), 5)), np.empty(7 * _EDGES, np.float32)
    power = _start(buckets, signs, parents, child_sizes, state, messages, records, limit)
    # Light intervals are few and spiky rather than Gaussian, so the noise is never trusted to
    # be far below its bound.
    floor = 0.1 * min(noise, power) + RESOLUTION
    noise += RESOLUTION
    for sweep in range(_MAX_SWEEPS):
        moved, visits = _sweep(
            buckets, signs, messages, records, fitted, state, scratch, noise, limit
        )
        noise = max(_unexplained(state, noise, 16.0 if limit else math.inf), floor, noise / 1000)
        work -= visits
        if sweep and (work <= 0 or moved <= _SETTLED * math.sqrt(noise)):
            break
    return noise


@kernel
def _start(
    buckets: Buckets,
    signs: Singles,
    parents: Floats,
    child_sizes: Floats,
    state: Floats,
    messages: Singles,
    records: Floats,
    limit: float,
) -> float:
    """Spread each parent evenly over its children. Return the buckets' mean square before that."""
    power = 0.0
    for b in range(len(state)):
        power += state[b, 0] * state[b, 0]
    for p in range(len(buckets)):
        weight, doubt, square = (
            parents[p, MEAN],
            parents[p, VARIANCE] + RESOLUTION,
            child_sizes[p] ** 2,
        )
        records[p, _WEIGHT], records[p, _DOUBT], records[p, _ONLY_CHILD] = weight, doubt, -1
        records[p, _CHILDREN] = nonempty = parents[p, CHILDREN]
        records[p, _SPREAD] = square * (1 if limit or nonempty > 1 else _SLAB_SPREAD / 4) + doubt
        mean, variance = _f32(weight / FAN), _f32((square * nonempty**2 + doubt) / FAN)
        for e in range(_EDGES):
            messages[p, 0, e], messages[p, 1, e] = mean, variance
            state[buckets[p, e], 0] -= signs[p, e] * mean
            state[buckets[p, e], 1] += variance
    return power / len(state)


@kernel
def _unexplained(state: Floats, noise: float, most: float) -> float:
    """The variance of a bucket beyond that of its children: one step of Fisher scoring.

    No residual counts for more than ``most`` times its expected variance.
    """
    excess = weight = 0.0
    for b in range(len(state)):
        spread = max(state[b, 1], 0.0)
        trust = noise / (spread + noise)
        square = min(state[b, 0] * state[b, 0], most * (spread + noise))
        excess += trust * trust * (square - spread)
        weight += trust * trust
    return excess / weight


@kernel
def _sweep(
    buckets: Buckets,
    signs: Singles,
    messages: Singles,
    records: Floats,
    fitted: Singles,
    state: Floats,
    s: Singles,
    noise: float,
    limit: float,
) -> tuple[float, int]:
    """Update every parent's children once. Return the largest move, and the parents visited."""
    moved, visits, zero, one = _f32(0), 0, _f32(0), _f32(1)
    fan, edges = fitted.shape[2], buckets.shape[1]  # loops of a constant length do not vectorize
    for p in range(len(buckets)):
        if records[p, _ONLY_CHILD] >= 0:
            surprise = 0.0
            for e in range(int(records[p, _ONLY_CHILD]), _EDGES, FAN):
                b = buckets[p, e]
                surprise += state[b, 0] ** 2 / (max(state[b, 1], 0.0) + noise)
            if surprise < _SURPRISE:
                continue
        visits += 1
        weight, doubt, nonempty = records[p, _WEIGHT], records[p, _DOUBT], records[p, _CHILDREN]
        most = limit or weight + 4 * math.sqrt(doubt)
        prior = (
            _f32(0.0 if limit else weight / nonempty),
            _f32(records[p, _SPREAD]),
            _f32(nonempty / (FAN + 0.5 - nonempty)),
            _f32(-limit),
            _f32(most),
        )

        # What each bucket says of a child, once its other children are subtracted.
        for e in range(_EDGES):
            b = buckets[p, e]
            s[_ROW_PULL + e] = signs[p, e] * state[b, 0] + messages[p, 0, e]
            s[_ROW_PRECISION + e] = state[b, 1] - messages[p, 1, e]
        if limit:
            _distrust_outliers(s)
        for e in range(edges):
            s[_ROW_PRECISION + e] = one / (max(s[_ROW_PRECISION + e], zero) + _f32(noise))
            s[_ROW_PULL + e] *= s[_ROW_PRECISION + e]
        for c in range(fan):
            s[_PULL + c] = _across(s, _ROW_PULL + c)
            s[_PRECISION + c] = _across(s, _ROW_PRECISION + c)
        _believe(s, _PULL, _PRECISION, fan, prior)

        # What the parent says of a child, once its siblings are subtracted.
        left, slack = _f32(weight) - _along(s, _MEAN), _along(s, _VARIANCE)
        for c in range(fan):
            from_parent = one / (max(slack - s[_VARIANCE + c], zero) + _f32(doubt))
            s[_PULL + c] += (left + s[_MEAN + c]) * from_parent
            s[_PRECISION + c] += from_parent
        _believe(s, _PULL, _PRECISION, fan, prior)

        power, nonempty, likely = _along(s, _VARIANCE), _along(s, _CHANCE), -1
        for c in range(FAN):
            mean, chance = s[_MEAN + c], s[_CHANCE + c]
            moved = max(moved, abs(mean - fitted[p, MEANS, c]))
            fitted[p, MEANS, c], fitted[p, CHANCES, c] = mean, chance
            fitted[p, VARIANCES, c] = s[_VARIANCE + c]
            power += mean * mean
            likely = c if chance > 1 - _DECIDED else likely
        records[p, _ONLY_CHILD] = likely if nonempty < 1 + _DECIDED else -1
        nonempty = min(max(nonempty, 1.0), float(FAN))
        squared_share = (weight / nonempty) ** 2
        spread = power / nonempty - (0.0 if limit else squared_share)
        records[p, _CHILDREN] = nonempty
        records[p, _SPREAD] = min(max(spread, _SLAB_SPREAD * squared_share), most * most) + doubt

        # Tell each bucket what the other witnesses imply.
        for row in range(ROWS):
            for c in range(fan):
                e = row * FAN + c
                s[_ROW_PULL + e] = s[_PULL + c] - s[_ROW_PULL + e]
                s[_ROW_PRECISION + e] = max(s[_PRECISION + c] - s[_ROW_PRECISION + e], zero)
        _believe(s, _ROW_PULL, _ROW_PRECISION, edges, prior)
        for e in range(_EDGES):
            b, mean, variance = buckets[p, e], s[_MEAN + e], s[_VARIANCE + e]
            state[b, 0] -= signs[p, e] * (np.float64(mean) - messages[p, 0, e])
            state[b, 1] += np.float64(variance) - messages[p, 1, e]
            messages[p, 0, e], messages[p, 1, e] = mean, variance
    return moved, visits


@helper
def _believe(
    scratch: Singles,
    pulls: int,
    precisions: int,
    count: int,
    prior: tuple[float, float, float, float, float],
) -> None:
    """Mean, variance and chance of being non-empty, given evidence with mean pull/precision."""
    share, spread, odds, least, most = prior
    one = _f32(1)
    for i in range(count):
        pull, precision = scratch[u64(pulls + i)], scratch[u64(precisions + i)]
        shrink = one / (one + precision * spread)
        mean = min(max((share + pull * spread) * shrink, least), most)
        exponent = shrink * (pull * (pull * spread + share + share) - precision * share * share)
        growth = one + min(max(exponent, _f32(-100)), _f32(100)) * _f32(1 / 512)
        growth = _fourth(_fourth(_fourth(_fourth(growth))))  # close enough to exp(exponent / 2)
        ratio = odds * math.sqrt(shrink) * growth
        empty = one / (one + ratio)
        chance = ratio * empty
        scratch[u64(_MEAN + i)], scratch[u64(_CHANCE + i)] = chance * mean, chance
        scratch[u64(_VARIANCE + i)] = chance * (spread * shrink + empty * mean * mean)


@helper
def _fourth(x: float) -> float:
    return (x * x) * (x * x)


@helper
def _across(s: Singles, at: int) -> float:
    """The sum over a child's rows."""
    return _f32(s[at] + s[at + FAN] + s[at + 2 * FAN])


@helper
def _along(s: Singles, at: int) -> float:
    """The sum over the siblings."""
    total = _f32(0)
    for c in range(FAN // 4):
        i = at + 4 * c
        total += (s[i] + s[i + 1]) + (s[i + 2] + s[i + 3])
    return total


@kernel
def _distrust_outliers(s: Singles) -> None:
    """A difference can hide heavy intervals under a light parent. They show in one row of three."""
    for c in range(FAN):
        a, b, third = s[_ROW_PULL + c], s[_ROW_PULL + FAN + c], s[_ROW_PULL + 2 * FAN + c]
        median = max(min(a, b), min(max(a, b), third))
        for e in range(c, _EDGES, FAN):
            s[_ROW_PRECISION + e] = max(s[_ROW_PRECISION + e], (s[_ROW_PULL + e] - median) ** 2)
