"""Count the keys with a non-zero net weight, from which cells of a table are not zero.

This is Flajolet and Martin's probabilistic counting, made linear. A key falls in one cell: level
``j`` with probability ``2**-(j + 1)``, and any bucket of it alike. The cell sums weight times a
hash of the key in a prime field, so it is zero just when all its keys are gone.
"""

import math
from collections.abc import Callable

import numpy as np

from beam_sketches.core.hashing import bucket
from beam_sketches.core.jit import Floats, Ints, helper, trailing_zeros, u64

LEVELS = 32
DEVIATION = 0.68
"""The relative standard error is at most about this over the root of the buckets (measured)."""


@helper
def cell_of(hashed: int, buckets: int) -> int:
    level = u64(trailing_zeros(hashed | u64(1 << (LEVELS - 1))))
    return level * u64(buckets) + bucket(hashed, buckets)


def shares(buckets: int) -> Floats:
    """For each level, the chance that a key falls in a given cell of it."""
    return 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1) / buckets


def most_likely(slope: Callable[[Floats], Floats], buckets: int) -> float:
    """The number of keys at which the log-likelihood peaks, taking each cell's to be Poisson.

    ``slope`` is given the mean number of keys in a cell of each level, and returns the derivative
    of each level's log-likelihood by that mean.
    """
    chances = shares(buckets)
    low, high = 0.5, 8.0 * buckets * 2**LEVELS
    for _ in range(48):  # the slope is positive below the peak, and negative above
        count = math.sqrt(low * high)
        low, high = (count, high) if (chances * slope(count * chances)).sum() > 0 else (low, count)
    return low


def estimate(cells: Ints, cancelling: float = 0.0) -> int:
    """The most likely number of keys.

    ``cancelling`` is the chance that a cell of several keys sums to zero all the same.
    """
    levels = cells.reshape(LEVELS, -1)
    buckets = levels.shape[1]
    filled = np.count_nonzero(levels, axis=1)
    if not filled.any():
        return 0

    def slope(loads: Floats) -> Floats:
        slopes: Floats = filled / -np.expm1(-loads) - buckets
        return slopes

    def slope_with_cancelling(loads: Floats) -> Floats:
        none, some = np.exp(-loads), -np.expm1(-loads)
        cancelled = cancelling * (some - loads * none)
        rise = none * (1 - cancelling * loads)  # of the chance that a cell is not zero
        slopes: Floats = filled / (some - cancelled) - (buckets - filled) / (none + cancelled)
        return rise * slopes

    return round(most_likely(slope_with_cancelling if cancelling else slope, buckets))
