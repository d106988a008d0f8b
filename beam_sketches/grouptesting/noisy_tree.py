"""A prefix tree whose walk survives wrong tests: Cheraghchi and Nakos, Theorem 3.8."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words, frozen
from beam_sketches.core.prefix_tree import walk
from beam_sketches.grouptesting.base import MAX_TESTS, Design, Flags, unexplained
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.noisy_pools import (
    NoisyPools,
    check_filter,
    log_at_most,
    mostly_positive,
    smallest_shape,
)
from beam_sketches.grouptesting.random_pools import hashed_pools, log_choose, log_sets, probability

# Each level must survive all the wrong tests alone. More bits mean fewer levels and so fewer tests,
# but more children to try for each prefix.
BITS_PER_LEVEL = 10
_PARENTS_AT_ONCE = 256
_POOLS_BETWEEN_CHECKS = 1 << 22


def _levels(n: int, k: int, bits: int) -> int:
    """How many lengths of prefix get tests. Above them are at most 2k prefixes, all tried."""
    levels = 0
    while (n - 1) >> (bits * (levels + 1)) >= 2 * k:
        levels += 1
    return levels


def _log_overrun(last: NoisyPools, bits: int, strays: int, rows: int, width: int) -> float:
    """A bound on ln of the chance that some wrong tests let ``strays`` empty prefixes pass."""
    # Fix the set, the false positives, and which of the prefixes examined are the first strays.
    # Then each stray passes independently, and a level has at most so many positive tests.
    levels = _levels(last.n, last.k, bits)
    examined = (last.k * (levels + 1) + strays) << bits
    ways = log_sets(last.n, last.k, last.kind) + log_choose(examined, strays)
    ways += log_sets(levels * rows * width, last.false_positives, "for-all")
    positive = (last.k + last.false_positives / rows) / width
    return ways + strays * log_at_most(last.false_negatives, rows, positive)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoisyTree(Design, name="noisy-tree"):
    """Random pools over the prefixes of every ``bits``-th length, then ``last`` over the items.

    A prefix passes with as many negative tests as may be false, so no item is ever lost. The walk
    gives up once ``strays`` more prefixes have passed than k items can have.
    """

    bits: int
    rows: int
    width: int
    strays: int
    last: NoisyPools

    def _validate(self) -> None:
        check_filter(self.n, self.k, self.last)
        parameters.integer("bits", self.bits, 1, 12)
        parameters.integer("rows", self.rows, 1, 2 * MAX_TESTS)
        parameters.integer("width", self.width, 2, 2**40)
        parameters.integer("strays", self.strays, 1, 2**40)
        if self.strays > 8 * (self.num_tests + self.k):
            raise InvalidParameterError("strays must be at most 8 for each test and item")

    @property
    def _shifts(self) -> range:
        """How many low bits each level drops, from the top down."""
        return range(self.bits * _levels(self.n, self.k, self.bits), 0, -self.bits)

    @property
    def num_tests(self) -> int:
        return len(self._shifts) * self.rows * self.width + self.last.num_tests

    @cached_property
    def guarantee(self) -> Guarantee:
        promise = self.last.guarantee
        if not self._shifts:
            return promise
        overrun = _log_overrun(self.last, self.bits, self.strays, self.rows, self.width)
        failure = min(promise.failure_probability + probability(overrun), 1.0)
        return dataclasses.replace(promise, failure_probability=failure)

    @property
    def _tests_per_item(self) -> int:
        return len(self._shifts) * self.rows + self.last.rows

    @cached_property
    def _salts(self) -> list[Words]:
        return [salts(self.last.seed, f"noisy-tree/{shift}", self.rows) for shift in self._shifts]

    def _pools(self, items: Words) -> Ints:
        size = self.rows * self.width
        levels = [
            hashed_pools(frozen(items >> np.uint64(shift)), self._salts[level], self.width)
            for level, shift in enumerate(self._shifts)
        ]
        levels.append(self.last._pools(items))
        return np.hstack([pools + level * size for level, pools in enumerate(levels)])

    def _identify(self, outcomes: Flags) -> Words:
        size, shifts = self.rows * self.width, [*self._shifts, 0]
        room = self.k * len(self._shifts) + self.strays - 1

        def grow(length: int, states: Words) -> tuple[Words, Ints, Ints]:
            nonlocal room
            level = length - 1
            if level < 0:
                passed = np.arange(((self.n - 1) >> (shifts[0] + self.bits)) + 1, dtype=np.uint64)
                return passed, np.zeros(len(passed), dtype=np.int64), passed.astype(np.int64)
            tests = outcomes[level * size :]
            if shifts[level]:
                passed = self._children(
                    states, shifts[level], partial(self._sift, level, tests), room
                )
                room -= len(passed)
            else:
                sift = partial(self.last._passing, outcomes=tests)
                passed = self._children(states, 0, sift, self.k + self.last.extra_items)
            above, symbols = np.divmod(passed, np.uint64(1 << self.bits))
            return passed, np.searchsorted(states, above), symbols.astype(np.int64)

        frontiers = list(walk(0, len(shifts) + 1, grow))
        whole = len(frontiers) == len(shifts) + 2
        return frontiers[-1].states if whole else np.zeros(0, dtype=np.uint64)

    def _sift(self, level: int, tests: Flags, prefixes: Words) -> Words:
        misses = self.last.false_negatives
        return mostly_positive(prefixes, self._salts[level], self.width, tests, misses)

    def _children(
        self, parents: Words, shift: int, sift: Callable[[Words], Words], room: int
    ) -> Words:
        """The children that pass, in rising order, unless there are more than ``room``."""
        symbols, passed = np.arange(1 << self.bits, dtype=np.uint64), []
        for start in range(0, len(parents), _PARENTS_AT_ONCE):
            block = parents[start : start + _PARENTS_AT_ONCE, None] << np.uint64(self.bits)
            children = (block | symbols).ravel()
            children = children[children <= np.uint64((self.n - 1) >> shift)]
            # Stop early on outcomes where everything passes, as each pass reads every row.
            step = max(2 * room, _POOLS_BETWEEN_CHECKS // self._tests_per_item, 1)
            for part in np.array_split(children, len(children) // step + 1):
                passed.append(sift(part))
                room -= len(passed[-1])
                if room < 0:
                    raise unexplained(self.k)
        return np.concatenate(passed)


def noisy_tree(
    last: NoisyPools, failure_probability: float, bits: int = BITS_PER_LEVEL
) -> NoisyTree:
    """The smallest tree found that leads to ``last``, and fails with at most that probability."""
    n, k, levels = last.n, last.k, _levels(last.n, last.k, bits)
    shape, strays = (1, 2), 1
    if levels:
        strays = 4 * k * levels + 16 + last.false_positives // (last.false_negatives + 1)
        allowed = math.log(failure_probability)

        def enough(rows: int, width: int) -> bool:
            return _log_overrun(last, bits, strays, rows, width) < allowed

        # Wide rows absorb false positives; about so many rows share them.
        loads = {k, k + last.false_positives / (16 + 2 * last.false_negatives)}
        shape = min((smallest_shape(load, enough) for load in sorted(loads)), key=math.prod)
    return NoisyTree(n=n, k=k, bits=bits, rows=shape[0], width=shape[1], strays=strays, last=last)
