"""Count the keys with a non-zero net weight, from which cells of a table are not zero.

This is Flajolet and Martin's probabilistic counting, made linear. A key falls in one cell: level
``j`` with probability ``2**-(j + 1)``, and any bucket of it alike. The cell sums weight times a
hash of the key in a prime field, so it is zero just when all its keys are gone.
"""

import math

import numpy as np

from beam_sketches.core.hashing import bucket
from beam_sketches.core.jit import Ints, helper, trailing_zeros, u64

LEVELS = 32
DEVIATION = 0.68
"""The relative standard error is at most about this over the root of the buckets (measured)."""


@helper
def cell_of(hashed: int, buckets: int) -> int:
    level = u64(trailing_zeros(hashed | u64(1 << (LEVELS - 1))))
    return level * u64(buckets) + bucket(hashed, buckets)


def estimate(cells: Ints) -> int:
    """The most likely number of keys, taking the keys in each cell to be Poisson."""
    levels = cells.reshape(LEVELS, -1)
    buckets = levels.shape[1]
    filled = np.count_nonzero(levels, axis=1)
    chances = 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1) / buckets
    if not filled.any():
        return 0
    low, high = 0.5, 8.0 * buckets * 2**LEVELS
    for _ in range(48):  # the slope of the log-likelihood falls as the count grows
        count = math.sqrt(low * high)
        slope = chances * (filled / -np.expm1(-count * chances) - buckets)
        low, high = (count, high) if slope.sum() > 0 else (low, count)
    return round(low)
