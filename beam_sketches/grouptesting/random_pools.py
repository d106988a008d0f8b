"""The random design that others build on: each row hashes every item to one of its pools.

Its sizes come from a union bound that is exact arithmetic for ideal hashes, not from asymptotics.
"""

import dataclasses
import math
import sys
from functools import cached_property
from typing import Literal

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Ints, Words, frozen, helper, i64, kernel, u64
from beam_sketches.grouptesting.base import MAX_ITEMS, MAX_TESTS, Design, Flags, check_sizes
from beam_sketches.grouptesting.guarantee import Guarantee

RandomKind = Literal["for-all", "for-each"]

# The widths that sizing tries, as multiples of k.
_POOLS_PER_ITEM = (1.45, 1.6, 1.8, 2.0, 2.3, 2.72)
# The values of t at which ``_log_covered`` tries its bound. Any gives a valid one.
_TILTS = np.geomspace(1e-9, 30, 600)


@helper
def _pool(item: int, salt: int, row: int, width: int) -> int:
    return row * width + i64(bucket(mix(mix(item ^ salt) + salt), width))


@kernel
def hashed_pools(items: Words, row_salts: Words, width: int) -> Ints:
    """For each item, its pool in each row. The rows are numbered through."""
    pools = np.empty((len(items), len(row_salts)), dtype=np.int64)
    for i in range(len(items)):
        for row in range(len(row_salts)):
            pools[i, row] = _pool(items[i], row_salts[row], row, width)
    return pools


@kernel
def few_negative(items: Words, row_salts: Words, width: int, outcomes: Flags, misses: int) -> Flags:
    """For each item, whether at most ``misses`` of its ``hashed_pools`` are negative."""
    passes = np.empty(len(items), dtype=np.bool_)
    for i in range(len(items)):
        missed = 0
        for row in range(len(row_salts)):
            missed += not outcomes[u64(_pool(items[i], row_salts[row], row, width))]
            if missed > misses:
                break
        passes[i] = missed <= misses
    return passes


def log_choose(n: int, k: int) -> float:
    """An upper bound on ln C(n, k), tight when k is far below n. It does not cancel at 2**64."""
    if k > n:
        return -math.inf
    k = min(k, n - k)
    return k * math.log(n - (k - 1) / 2) - math.lgamma(k + 1) if k else 0.0


def log_sets(n: int, k: int, kind: RandomKind) -> float:
    """An upper bound on ln of the number of sets, of up to k items, that a guarantee covers."""
    if kind == "for-each":
        return 0.0
    if 3 * k > n:
        return n * math.log(2)
    return log_choose(n, k) + math.log((n - k + 1) / (n - 2 * k + 1))  # a geometric series


def probability(logarithm: float) -> float:
    """A bound given as its logarithm. It never rounds to 0, which would mean certainty."""
    return max(math.exp(min(logarithm, 0.0)), sys.float_info.min)


def check_kind(kind: object) -> None:
    if kind not in ("for-all", "for-each"):
        raise InvalidParameterError(f'kind must be "for-all" or "for-each", not {brief(kind)}')


def _log_covered(k: int, width: int, others: int) -> float:
    """A bound on ln of the chance that, in one row, k items fill the pools of so many others."""
    filled = -math.expm1(k * math.log1p(-1 / width))
    if others == 1:
        return math.log(filled)
    # The chance is E (X/width)^m for X filled pools. Now x^m <= (m/et)^m e^(tx) for every t, and
    # as the pools are negatively associated, E e^(tX) is at most that of a binomial.
    tilted = others * np.log(others / (math.e * _TILTS * width))
    tilted += width * np.log1p(filled * np.expm1(_TILTS))
    return min(float(tilted.min()), others * math.log(k / width), math.log(filled))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomPools(Design, name="random-pools"):
    """``rows`` hashes into ``width`` pools each. Alone it has only the naive decoder."""

    rows: int
    width: int
    seed: int
    kind: RandomKind = "for-all"
    extra_items: int = 0

    _is_filter = True

    def _validate(self) -> None:
        parameters.integer("rows", self.rows, 1, MAX_ITEMS)
        parameters.integer("width", self.width, 2, MAX_ITEMS)
        parameters.integer("extra_items", self.extra_items, 0, MAX_TESTS)
        parameters.seed(self.seed)
        check_kind(self.kind)

    @property
    def num_tests(self) -> int:
        return self.rows * self.width

    @cached_property
    def guarantee(self) -> Guarantee:
        failure = self.failure_among(self.n)
        return Guarantee(kind=self.kind, failure_probability=failure, extra_items=self.extra_items)

    def failure_among(self, candidates: int) -> float:
        """The chance that over ``extra_items`` absent items pass, out of a list of ``candidates``.

        The list may depend on the set, but not on this design's hashes.
        """
        others = self.extra_items + 1
        ways = log_sets(self.n, self.k, self.kind) + log_choose(candidates, others)
        return probability(ways + self.rows * _log_covered(self.k, self.width, others))

    @property
    def _tests_per_item(self) -> int:
        return self.rows

    @cached_property
    def _salts(self) -> Words:
        return salts(self.seed, "random-pools", self.rows)

    def _pools(self, items: Words) -> Ints:
        return hashed_pools(frozen(items), self._salts, self.width)

    def _passing(self, items: Words, outcomes: Flags) -> Words:
        return items[few_negative(frozen(items), self._salts, self.width, frozen(outcomes), 0)]


def random_pools(
    n: int,
    k: int,
    *,
    extra_items: int = 0,
    kind: RandomKind = "for-all",
    among: int | None = None,
    failure_probability: float = 1e-6,
    seed: int = 0,
) -> RandomPools:
    """The smallest random design in which at most ``extra_items`` others pass with any k items.

    That is k-disjunct by default, and list-disjunct with ``extra_items``. With ``among`` it is
    sized only to filter a list of that length: see ``RandomPools.failure_among``.
    """
    n, k = check_sizes(n, k)
    allowed = math.log(parameters.fraction("failure_probability", failure_probability))
    others = extra_items + 1
    ways = log_sets(n, k, kind) + log_choose(n if among is None else among, others)
    needed = max(ways - allowed, 1e-9) * (1 + 1e-9)
    widths = (math.ceil(ratio * k) + spare for ratio in _POOLS_PER_ITEM for spare in (0, 1))
    shapes = ((math.ceil(needed / -_log_covered(k, width, others)), width) for width in widths)
    rows, width = min(shapes, key=math.prod)
    seed = parameters.seed(seed)
    return RandomPools(
        n=n, k=k, rows=rows, width=width, seed=seed, kind=kind, extra_items=extra_items
    )
