"""How likely CodedPools is to fail, and the smallest shape for which that is unlikely enough.

There are two ways: an absent item passes, or the search misses a present one. Both bounds are
finite arithmetic for ideal hashes, and hold wherever the wrong tests fall.
"""

import bisect
import itertools
import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Floats
from beam_sketches.grouptesting.base import MAX_TESTS
from beam_sketches.grouptesting.random_pools import RandomKind, log_choose, log_sets

LONGEST_LIST = 256
MOST_ROWS = 256

_GROUP_PER_DIGIT = 9  # larger groups waste fewer chunks, and have more combinations to try
_MOST_STEPS = 1 << 37  # symbols times rows: a bound on the work of reading every chunk
_ROWS = sorted({round(rows) for rows in np.geomspace(4, MOST_ROWS, 80)})
# The values of the free parameter at which Chernoff's bound is tried. Any gives a valid bound.
_TILTS = np.geomspace(0.05, 20, 120)
_POOLS_PER_ITEM = (1.2, 1.35, 1.5, 1.65, 2.0)


class ChunkShape(NamedTuple):
    """The fields of CodedPools that sizing chooses."""

    chunks: int
    rows: int
    width: int
    misses: int


class Problem(NamedTuple):
    """What is asked for. An item is a number of ``digits`` digits in base ``prime``."""

    n: int
    k: int
    kind: RandomKind
    false_positives: int
    false_negatives: int
    prime: int
    digits: int

    @property
    def group(self) -> int:
        """How many chunks the search combines with each other."""
        return _GROUP_PER_DIGIT * self.digits

    def log_absent_passes(self, chunks: int, rows: int, width: int) -> float:
        """A bound on ln of the chance that some wrong tests let an absent item pass.

        Call a pool the item's *own* if no item of the set is in it. The item can pass only if it
        has no more own pools than there are wrong tests. In a chunk where its symbol is not one
        of the set's, each row gives it an own pool independently, so Chernoff's bound holds.
        Every other chunk multiplies that bound by ``exp(lost)``.
        """
        own = (1 - 1 / width) ** self.k
        lost = -rows * np.log1p(own * np.expm1(-_TILTS))
        bound = _TILTS * (self.false_positives + self.false_negatives) - chunks * lost
        if self.kind == "for-each":
            sets = self.k * (self.digits - 1) * lost
        else:
            # Sum that factor over one member of the set. Under prime ** (digits - j) other items
            # have the absent one's symbols in j given chunks, and none in ``digits`` chunks.
            member = np.full_like(lost, math.log(self.n))
            for j in range(1, self.digits):
                ways = log_choose(chunks, j) + (self.digits - j) * math.log(self.prime)
                member = np.logaddexp(member, ways + j * lost)
            size = min(self.k, self.n - 1)
            sets = size * member - math.lgamma(size + 1)
        return math.log(self.n) + float((bound + sets).min())

    def log_missed(self, chunks: int, rows: int, width: int) -> Floats:
        """For each number of misses allowed, a bound on ln of the chance that an item is missed.

        It is found if ``digits + 1`` chunks of a group list its symbol. A chunk fails to if it has
        too many false negatives, a false positive, or by chance too long a list.
        """
        spoilt = self.false_negatives // np.arange(1, rows + 1) + self.false_positives
        too_long = chunks - spoilt - self.digits * -(-chunks // self.group)
        each = np.log(math.e * chunks / too_long.clip(1))  # this bounds the ways to choose them
        each += _log_too_long(self.k, self.prime, rows, width)
        return np.where(too_long > 0, log_sets(self.n, self.k, self.kind) + too_long * each, np.inf)

    def most_chunks(self, rows: int) -> int:
        return min(self.prime, _MOST_STEPS // (self.prime * rows))


@lru_cache(maxsize=64)
def _fullness(k: int, width: int) -> tuple[Floats, Floats]:
    """Shares of a row's pools, each with its rate in Chernoff's bound.

    With k symbols, r rows are fuller than a share with probability at most ``exp(-r * rate)``.
    """
    counts = np.arange(k + 1)
    law, taken = np.eye(1, k + 1)[0], np.minimum(counts / width, 1)
    for _ in range(k):
        law = law * taken + np.roll(law * (1 - taken), 1)
    most = min(k, width)
    tilted = law[: most + 1] * np.exp(np.outer(_TILTS, counts[: most + 1] - most))
    means = tilted @ counts[: most + 1] / tilted.sum(axis=1)
    rates = _TILTS * (means - most) - np.log(tilted.sum(axis=1))
    return np.append(means, most) / width, np.append(rates, np.inf)


@lru_cache(maxsize=64)
def _log_too_long(k: int, prime: int, rows: int, width: int) -> Floats:
    """For each number of misses allowed, a bound on ln of the chance of too long a list.

    Either the chunk is fuller than some share, or too many absent symbols pass although it is not.
    They pass independently, and well below the mean no more often than if all rows were equally
    full (Hoeffding, "On the Distribution of the Number of Successes in Independent Trials").
    """
    shares, rates = _fullness(k, width)
    full, misses = shares.clip(1e-9, 1 - 1e-9)[:, None], np.arange(rows)
    ways = np.append(0, np.log((rows + 1 - misses[1:]) / misses[1:]).cumsum())
    passes = np.exp(ways + misses * np.log1p(-full) + (rows - misses) * np.log(full)).cumsum(axis=1)
    passes[misses > rows * (1 - full) - 1] = 1
    room = LONGEST_LIST - k
    used = (prime * passes / room).clip(1e-300, 1)
    overflows = room * (np.log(used) + 1 - used)  # Chernoff's bound again
    bounds: Floats = np.logaddexp(-rows * rates[:, None], overflows).min(axis=0)
    return bounds


@lru_cache(maxsize=64)
def smallest_shape(problem: Problem, failure_probability: float) -> ChunkShape | None:
    """The fewest tests of those tried. Long chunks waste tests, and short ones list too much."""
    allowed, best, tests = math.log(failure_probability / 2), None, MAX_TESTS

    def enough(rows: int, width: int, chunks: int) -> bool:
        sizes = chunks, rows, width
        return (
            problem.log_absent_passes(*sizes) < allowed
            and problem.log_missed(*sizes).min() < allowed
        )

    widths = sorted({math.ceil(ratio * problem.k) + 1 for ratio in _POOLS_PER_ITEM})
    for width, rows in itertools.product(widths, _ROWS):
        most = min(problem.most_chunks(rows), tests // (rows * width))
        if most and enough(rows, width, most):
            chunks = bisect.bisect_left(range(most), True, 1, key=partial(enough, rows, width))
            misses = int((problem.log_missed(chunks, rows, width) < allowed).argmax())
            best, tests = ChunkShape(chunks, rows, width, misses), chunks * rows * width
    return best
