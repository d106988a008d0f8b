"""Designs decoded by a walk down the tree of the items' prefixes.

From Cheraghchi and Nakos, "Combinatorial Group Testing and Sparse Recovery Schemes with
Near-Optimal Decoding Time". Every size comes from a finite bound that is proved for ideal hashes.
"""

import bisect
import dataclasses
import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words, frozen
from beam_sketches.core.prefix_tree import walk
from beam_sketches.grouptesting.base import MAX_ITEMS, Design, Flags, check_sizes, unexplained
from beam_sketches.grouptesting.compose import Stack, stack
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.random_pools import (
    RandomKind,
    RandomPools,
    check_kind,
    few_negative,
    hashed_pools,
    log_sets,
    probability,
    random_pools,
)
from beam_sketches.grouptesting.reed_solomon import smallest_reed_solomon

# A wrong prefix has 16 children, and each passes with probability at most 2.72^-3. That leaves
# 0.8 of them, so wrong branches die out; e pools for each item does so in the fewest tests.
_STEP = 4
_ROWS = 3
_POOLS_PER_ITEM = 2.72

_MAX_STRAYS = 1 << 27
_PARENTS_AT_ONCE = 1 << 14


def _lengths(n: int, k: int) -> range:
    """The bits in a prefix at each level. The first level has at most 16·k prefixes."""
    bits = max((n - 1).bit_length(), 1)
    levels = max(-((k.bit_length() - 1 - bits) // _STEP), 1)
    return range(bits - _STEP * (levels - 1), bits + 1, _STEP)


def log_tree_failure(n: int, k: int, width: int, strays: int, kind: RandomKind) -> float:
    """A bound on ln of the chance that ``strays`` prefixes of no item of the set pass.

    Until they have, the walk tries the first level and the children of what passed. Each wrong
    prefix passes independently, as a row has at most k positive pools, so Chernoff's bound holds.
    """
    lengths, passes = _lengths(n, k), (k / width) ** _ROWS
    tried = (1 << lengths[0]) + ((k * (len(lengths) - 1) + strays) << _STEP)
    share = strays / tried
    if share <= passes:
        return 0.0
    rest = (1 - share) * (math.log1p(-share) - math.log1p(-passes))
    return log_sets(n, k, kind) - tried * (share * math.log(share / passes) + rest)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrefixTree(Design, name="prefix-tree"):
    """The identification matrix of Theorem 3.1: each level hashes the prefixes of one length.

    It finds a list of O(k log(n/k)) items. A level here adds four bits and has three rows, where
    the paper's adds one and has one, which takes a fifth fewer tests.
    """

    width: int
    strays: int
    """The walk gives up when about so many wrong prefixes have passed."""

    seed: int
    kind: RandomKind

    def _validate(self) -> None:
        parameters.integer("width", self.width, self.k + 1, MAX_ITEMS)
        # The walk's memory must stay in step with the tests. Sizing needs under 32 for each.
        most = min(64 * self.num_tests + (1 << 16), _MAX_STRAYS)
        parameters.integer("strays", self.strays, 1, most)
        parameters.seed(self.seed)
        check_kind(self.kind)

    @property
    def num_tests(self) -> int:
        return self._tests_per_item * self.width

    @cached_property
    def guarantee(self) -> Guarantee:
        failure = probability(log_tree_failure(self.n, self.k, self.width, self.strays, self.kind))
        extra = min(self._most_passing, self.n - 1)
        return Guarantee(kind=self.kind, failure_probability=failure, extra_items=extra)

    @cached_property
    def _shifts(self) -> list[int]:
        """The bits that each level drops from an item."""
        lengths = _lengths(self.n, self.k)
        return [lengths[-1] - length for length in lengths]

    @property
    def _most_passing(self) -> int:
        return self.k * len(self._shifts) + self.strays

    @property
    def _tests_per_item(self) -> int:
        return _ROWS * len(self._shifts)

    @cached_property
    def _salts(self) -> Words:
        return salts(self.seed, "prefix-tree", self._tests_per_item).reshape(-1, _ROWS)

    def _pools(self, items: Words) -> Ints:
        return np.hstack(
            [
                hashed_pools(frozen(items >> np.uint64(shift)), self._salts[level], self.width)
                + level * _ROWS * self.width
                for level, shift in enumerate(self._shifts)
            ]
        )

    def _candidates(self, outcomes: Flags) -> Words:
        if np.count_nonzero(outcomes.reshape(-1, self.width), axis=1).max() > self.k:
            raise unexplained(self.k)
        tests = frozen(outcomes).reshape(len(self._shifts), -1)
        budget = self._most_passing

        def grow(level: int, prefixes: Words) -> tuple[Words, Ints, Ints]:
            nonlocal budget
            bits = _STEP if level else _lengths(self.n, self.k)[0]
            last = np.uint64((self.n - 1) >> self._shifts[level])
            symbols, found = np.arange(1 << bits, dtype=np.uint64), []
            for start in range(0, len(prefixes), _PARENTS_AT_ONCE):
                parents = prefixes[start : start + _PARENTS_AT_ONCE, None]
                children = frozen((parents << np.uint64(bits) | symbols).ravel())
                passes = few_negative(children, self._salts[level], self.width, tests[level], 0)
                found.append(np.flatnonzero(passes & (children <= last)) + (start << bits))
                budget -= len(found[-1])
                if budget < 0:
                    raise unexplained(self.k)
            above, below = np.divmod(np.concatenate(found), 1 << bits)
            return prefixes[above] << np.uint64(bits) | symbols[below], above, below

        *above, leaves = walk(0, len(self._shifts), grow)
        return leaves.states if len(above) == len(self._shifts) else leaves.states[:0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SiftedTree(Stack, name="sifted-tree"):
    """A prefix tree, then random pools that are sized only to filter the tree's list."""

    def _validate(self) -> None:
        super()._validate()
        if [type(part) for part in self.parts] != [PrefixTree, RandomPools]:
            raise InvalidParameterError("the parts must be a prefix tree and random pools")

    @cached_property
    def guarantee(self) -> Guarantee:
        tree, sieve = self.parts
        assert isinstance(sieve, RandomPools)
        found = tree.guarantee
        failure = found.failure_probability + sieve.failure_among(found.extra_items + 1)
        return dataclasses.replace(super().guarantee, failure_probability=min(failure, 1.0))


def prefix_tree(
    n: int, k: int, *, kind: RandomKind = "for-all", failure_probability: float, seed: int
) -> PrefixTree:
    """The tree alone, with the least work limit that the failure probability allows."""
    n, k = check_sizes(n, k)
    width, allowed = math.ceil(_POOLS_PER_ITEM * k), math.log(failure_probability)
    strays = 1 + bisect.bisect_left(
        range(1, _MAX_STRAYS + 1),
        True,
        key=lambda count: log_tree_failure(n, k, width, count, kind) < allowed,
    )
    if strays > _MAX_STRAYS:
        raise InvalidParameterError(
            f"decoding k = {k:,} items might not fit in memory; lower k, or ask for a weaker "
            "guarantee"
        )
    return PrefixTree(n=n, k=k, width=width, strays=strays, seed=parameters.seed(seed), kind=kind)


def sifted_tree(
    n: int, k: int, *, kind: RandomKind, exact: bool, failure_probability: float, seed: int
) -> Design:
    """The tree and its filter, which leaves no other item if ``exact``, and else at most k."""
    allowed = parameters.failure_probability(failure_probability)
    # A smaller share costs the tree only a higher work limit, but costs the filter tests.
    tree = prefix_tree(n, k, kind=kind, failure_probability=allowed / 16, seed=seed)
    sieve = random_pools(
        n,
        k,
        extra_items=0 if exact else tree.k,
        kind=kind,
        among=tree.guarantee.extra_items + 1,
        failure_probability=allowed * 15 / 16,
        seed=seed,
    )
    return SiftedTree(n=tree.n, k=tree.k, parts=(tree, sieve))


def list_disjunct(n: int, k: int, *, failure_probability: float = 1e-6, seed: int = 0) -> Design:
    """For all sets of up to k items, finds the set and at most k others, in O(k log(n/k)) tests.

    Cheraghchi and Nakos, Theorem 3.2, sized by a union bound. The filter is independent of the
    tree, so it is sized for the tree's list only, not as a list-disjunct design of its own.
    """
    return sifted_tree(
        n, k, kind="for-all", exact=False, failure_probability=failure_probability, seed=seed
    )


def disjunct(n: int, k: int, *, failure_probability: float = 1e-6, seed: int = 0) -> Design:
    """For all sets of up to k items, finds exactly the set, in O(k² log n) tests.

    Cheraghchi and Nakos, Theorem 3.3, sized by a union bound. The tree's list goes straight to the
    last filter, with no list-disjunct design between. That filter is Kautz and Singleton's or a
    random one, whichever has fewer tests.
    """
    allowed = parameters.failure_probability(failure_probability)
    tree = prefix_tree(n, k, failure_probability=allowed, seed=seed)
    certain = stack(tree, smallest_reed_solomon(tree.n, tree.k))
    with suppress(InvalidParameterError):  # the random filter is the first to outgrow memory
        drawn = sifted_tree(
            n, k, kind="for-all", exact=True, failure_probability=allowed, seed=seed
        )
        return min(certain, drawn, key=lambda design: design.num_tests)
    return certain


def for_each(
    n: int, k: int, *, exact: bool = True, failure_probability: float = 1e-6, seed: int = 0
) -> Design:
    """For each set of up to k items chosen without the seed, finds it in O(k log n) tests.

    With ``exact=False`` at most k others may come with it. Cheraghchi and Nakos, Theorem 3.10,
    sized by Chernoff's bound and a union bound, so that any failure probability can be met.
    """
    return sifted_tree(
        n, k, kind="for-each", exact=exact, failure_probability=failure_probability, seed=seed
    )
