"""From decoded counters to estimates. Bounds lie ``z`` standard errors from their estimate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.sketches.active_keys.answers import Estimate, Overlap
from beam_sketches.sketches.active_keys.reading import Reading
from beam_sketches.sketches.active_keys.scheme import ActiveKeyScheme


class Side(NamedTuple):
    """One of the two sketches of an ``overlap``."""

    scheme: ActiveKeyScheme
    reading: Reading


def exactly(number: int) -> Estimate:
    return Estimate(number, number, number)


def _bounded(
    estimate: float, lower: float, upper: float, least: float = -math.inf, most: float = math.inf
) -> Estimate:
    """Rounded outwards, kept within what is certain, and never so tight as to look exact."""
    low = math.floor(min(max(lower, least), most - 1))
    high = math.ceil(max(min(upper, most), low + 1))
    return Estimate(min(max(round(estimate), low), high), low, high)


def count(reading: Reading, z: float) -> Estimate:
    if (overflow := reading.overflow) is None:
        return exactly(len(reading.keys))
    factor = math.exp(min(z * overflow.deviation, 50))
    lower, upper = overflow.keys / factor - 1, overflow.keys * factor + 1
    return _bounded(
        overflow.keys, lower, upper, max(len(reading.keys), 2)
    )  # a single key always decodes


def part_of(total: Estimate, hits: int, trials: int, z: float) -> Estimate:
    """How many of ``total`` keys have a property that ``hits`` of ``trials`` random ones have."""
    if total.exact and trials == total.estimate:
        return exactly(hits)
    share = hits / trials if trials else 0.0
    least, greatest = _least_share(hits, trials, z), 1 - _least_share(trials - hits, trials, z)
    estimate = share * total.estimate
    # The errors of the share and of the total are independent, so they add as squares.
    below = math.hypot((share - least) * total.estimate, least * (total.estimate - total.lower))
    above = math.hypot(
        (greatest - share) * total.estimate, greatest * (total.upper - total.estimate)
    )
    most = max(total.upper - (trials - hits), hits + 1)
    return _bounded(estimate, estimate - below, estimate + above, hits, most)


def _least_share(hits: int, trials: int, z: float) -> float:
    """Clopper and Pearson's lower bound, by Paulson's approximation of the F distribution."""
    if not hits:
        return 0.0
    others = trials - hits + 1
    a, b = 1 / (9 * hits), 1 / (9 * others)
    # The cube root x of F solves (1 - a) - (1 - b)·x = z·sqrt(a + b·x²).
    constant = (1 - a) ** 2 - z * z * a
    if constant <= 0:
        return 0.0
    root = z * math.sqrt(a * (1 - b) ** 2 + b * constant)
    ratio = (constant / ((1 - a) * (1 - b) + root)) ** 3
    return hits * ratio / (hits * ratio + others)


def sum_of_weights(reading: Reading, chosen: NDArray[np.bool_], z: float) -> Estimate:
    """The net weight of all keys that meet a condition. ``chosen`` marks those in the sample."""
    if (overflow := reading.overflow) is None:
        return exactly(sum(reading.weights[chosen].tolist()))
    total, size = count(reading, z), max(len(chosen), 1)
    weights = reading.weights.astype(np.float64)
    mean = float(weights[chosen].sum()) / size
    variance = max(float(np.square(weights[chosen]).sum()) / size - mean**2, 0)
    # A uniform sample may well miss a few very heavy keys. They still show in the squares of all
    # weights, and any of them may meet the condition.
    all_squares = overflow.squares * (1 + z * overflow.squares_deviation) / total.estimate
    unseen = max(all_squares - float(np.square(weights).sum()) / size, 0)
    sampling = z * math.sqrt((variance + unseen) / size) + z * z * math.sqrt(all_squares) / size
    error = math.hypot(sampling * total.estimate, mean * (total.upper - total.estimate))
    estimate = mean * total.estimate
    return _bounded(estimate, estimate - error, estimate + error)


def overlap(left: Side, right: Side, z: float) -> Overlap:
    """The keys in both sketches and in each alone, by looking up each side's sample in the other.

    The sketches are never added, since a key's weights might cancel.
    """
    views = [
        (count(ours.reading, z), *_shared(ours.reading, theirs))
        for ours, theirs in ((left, right), (right, left))
    ]
    # The shared keys are a larger share of the smaller side, so that side measures them better.
    both = part_of(*min(views), z)
    only = [part_of(total, trials - hits, trials, z) for total, hits, trials in views]
    for side, (total, _, trials) in enumerate(views):
        if (both.exact or not trials) and not only[side].exact:
            rest = (
                total.estimate - both.estimate,
                total.lower - both.upper,
                total.upper - both.lower,
            )
            only[side] = exactly(rest[0]) if both.exact and total.exact else _bounded(*rest, 0)
    return Overlap(both, *only)


def _shared(reading: Reading, other: Side) -> tuple[int, int]:
    """Look up the reading's keys in the other sketch: how many it has, and how many it can decide.

    Past its capacity, it can decide a key whose cell in the sample's row is empty, or holds that
    key alone. That depends only on the other keys, not on whether it has this one, so the keys that
    it can decide are a uniform sample too.
    """
    keys, overflow = reading.keys.strings(), other.reading.overflow
    if overflow is None:
        return len(set(keys).intersection(other.reading.keys.strings())), len(keys)
    scheme = other.scheme
    cells = scheme.places_of(reading.keys)[-1] - scheme.rows * scheme.width
    hits = len(overflow.lone.intersection(keys))
    return hits, hits + int(np.count_nonzero(~overflow.occupied[cells]))
