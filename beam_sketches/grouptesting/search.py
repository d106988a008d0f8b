"""Searches that choose later tests from earlier outcomes, by calling the user's test function."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting.base import MAX_SCAN, Design, check_sizes, unexplained
from beam_sketches.grouptesting.pool import Pool, alone, listed
from beam_sketches.grouptesting.prefix_designs import list_disjunct

Test = Callable[[Any], Any]
Stage = Callable[[list[Pool]], list[bool]]
"""Tests pools that do not depend on each other's outcomes, and so may run in parallel."""

# A group costs one test, and two items in a group waste about log2(n / k).
_GROUPS_PER_ITEM = 4
# A round misses an item with probability under 1/4, so only wrong answers use all of these.
_MAX_ROUNDS = 64


def two_stage_search(
    test: Test,
    n: int,
    k: int,
    *,
    batched: bool = False,
    failure_probability: float = 1e-6,
    seed: int = 0,
) -> list[int]:
    """Find the at most ``k`` positive items below ``n`` in two stages of O(k log(n/k)) tests.

    ``test(pool)`` says whether a Pool holds a positive item, and must not err. With ``batched`` it
    is given a whole stage as a list, and returns an outcome for each pool.

    The first stage is ``list_disjunct``, and the second tests each item of its short list alone
    (Cheraghchi and Nakos, "Combinatorial Group Testing and Sparse Recovery Schemes with
    Near-Optimal Decoding Time", §1). Except with ``failure_probability`` over the seed, it
    succeeds for every set at once. CapacityExceededError if there are more than ``k``.
    """
    n, k = check_sizes(n, k)
    stage = _stage(test, batched)
    design = list_disjunct(n, k, failure_probability=failure_probability, seed=seed)
    suspects: Iterable[int] = range(n)
    if design.num_tests < n:
        suspects = design.decode(stage(_pools_of(design)))
    return _at_most(k, _confirmed(stage, suspects))


def adaptive_search(
    test: Test, n: int, k: int, *, batched: bool = False, seed: int = 0
) -> list[int]:
    """Find the at most ``k`` positive items below ``n`` with few tests, in O(log k) stages.

    ``test`` and ``batched`` are as for ``two_stage_search``. Each round hashes the items not yet
    found into groups, reads an item off each positive group by bit tests, and confirms it alone
    (Gilbert and Strauss, "Group Testing in Statistical Signal Recovery", Corollary 10). Unlike
    there, only positive groups get bit tests, which makes O(k log(n/k)) tests in all.

    An answer is certain: each item tested positive alone, and all others together tested negative.
    The numbers of tests and stages are expectations, for a set chosen without the seed.
    CapacityExceededError if there are more than ``k``.
    """
    n, k = check_sizes(n, k)
    stage = _stage(test, batched)
    round_salts = salts(parameters.seed(seed), "adaptive search", _MAX_ROUNDS)
    if n <= _GROUPS_PER_ITEM * k:
        return _at_most(k, _confirmed(stage, range(n)))
    found: frozenset[int] = frozenset()
    for salt in round_salts.tolist():
        if stage([_HashedGroups(n, 1, salt, found).pool(0)]) == [False]:
            return sorted(found)
        room = k - len(found)
        if not room:
            break
        groups = _HashedGroups(n, _GROUPS_PER_ITEM * room, salt, found)
        outcomes = stage([groups.pool(group) for group in range(groups.width)])
        positive = np.flatnonzero(outcomes).tolist()
        if not 0 < len(positive) <= room:
            break
        found = found.union(_confirmed(stage, groups.suspects(stage, positive)))
    raise unexplained(k)


@dataclass(frozen=True)
class _HashedGroups:
    """The items not yet found, in ``width`` groups.

    The items are cut into *runs* of ``width`` in a row. Each run is dealt out one item to a group,
    from a random start. So a group and the number of a run together name an item.
    """

    n: int
    width: int
    salt: int
    found: frozenset[int]

    @property
    def last_run(self) -> int:
        return (self.n - 1) // self.width

    def pool(self, group: int, bits: int = 0) -> Pool:
        """The items of the group whose run has these bits set."""
        return Pool(partial(self._holds, group, bits), partial(self._listing, group, bits))

    def suspects(self, stage: Stage, groups: list[int]) -> list[int]:
        """The positive item of each group that has just one, and perhaps some others."""
        bits = [1 << place for place in range(self.last_run.bit_length())]
        outcomes = iter(stage([self.pool(group, bit) for group in groups for bit in bits]))
        runs = [sum(bit for bit in bits if next(outcomes)) for _ in groups]
        items = (self._item(group, run) for group, run in zip(groups, runs, strict=True))
        return [item for item in items if item < self.n and item not in self.found]

    def _places(self, group: int, runs: Words) -> Words:
        hashed: Any = mix(runs ^ np.uint64(self.salt))  # type: ignore[arg-type]
        width = np.uint64(self.width)
        return np.asarray((hashed % width + np.uint64(group)) % width)

    def _item(self, group: int, run: int) -> int:
        return run * self.width + int(self._places(group, np.array([run], dtype=np.uint64))[0])

    def _holds(self, group: int, bits: int, item: int) -> bool:
        run = item // self.width
        if item >= self.n or item in self.found or run & bits != bits:
            return False
        return self._item(group, run) == item

    def _listing(self, group: int, bits: int) -> Words:
        runs = listed(self.last_run + 1)
        runs = runs[runs & np.uint64(bits) == np.uint64(bits)]
        items = runs * np.uint64(self.width) + self._places(group, runs)
        found = np.array(list(self.found), dtype=np.uint64)
        return np.asarray(items[(items <= np.uint64(self.n - 1)) & ~np.isin(items, found)])


def _pools_of(design: Design) -> list[Pool]:
    @cache
    def tests_of(item: int) -> frozenset[int]:
        return frozenset(design.pools(item) if item < design.n else ())

    @lru_cache(maxsize=1)
    def band(start: int, stop: int) -> tuple[Words, Ints]:
        """The items of these tests, one test after another, and where each test starts."""
        items, members, tests = listed(design.n), [], []
        for part, pools in design._pools_in_batches(items):
            lines, places = np.nonzero((pools >= start) & (pools < stop))
            members.append(items[part][lines])
            tests.append(pools[lines, places])
        flat = np.concatenate(tests)
        order = np.argsort(flat, kind="stable")
        return np.concatenate(members)[order], np.searchsorted(flat[order], range(start, stop + 1))

    # One pass over the items lists as many tests as fit in bounded memory.
    step = max(design.num_tests * (MAX_SCAN // 8) // (design.n * design._tests_per_item), 1)

    def listing(test: int) -> Words:
        at = test % step
        members, starts = band(test - at, min(test - at + step, design.num_tests))
        return members[starts[at] : starts[at + 1]].copy()

    def pool(test: int) -> Pool:
        return Pool(lambda item: test in tests_of(item), partial(listing, test))

    return [pool(test) for test in range(design.num_tests)]


def _stage(test: Test, batched: bool) -> Stage:
    if not callable(test):
        raise InvalidParameterError(f"test must be a function of a pool, not {brief(test)}")

    def run(pools: list[Pool]) -> list[bool]:
        if not batched or not pools:
            return [_outcome(test(pool)) for pool in pools]
        answer = test(list(pools))
        outcomes = list(answer) if isinstance(answer, Iterable) else []
        if len(outcomes) != len(pools):
            raise InvalidParameterError(
                f"a batched test must return one outcome for each of its {len(pools):,} pools, "
                f"not {brief(answer)}"
            )
        return [_outcome(outcome) for outcome in outcomes]

    return run


def _outcome(answer: object) -> bool:
    if isinstance(answer, int | np.integer | np.bool_) and answer in (0, 1):
        return bool(answer)
    raise InvalidParameterError(f"a test must give True or False, or 1 or 0, not {brief(answer)}")


def _confirmed(stage: Stage, suspects: Iterable[int]) -> list[int]:
    items = list(suspects)
    outcomes = stage([alone(item) for item in items])
    return [item for item, positive in zip(items, outcomes, strict=True) if positive]


def _at_most(k: int, found: list[int]) -> list[int]:
    if len(found) > k:
        raise unexplained(k)
    return found
