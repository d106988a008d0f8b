"""An explicit disjunct design that decodes quickly at any size, by growing prefixes."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.prefix_tree import walk
from beam_sketches.grouptesting.base import Design, Flags, check_sizes, unexplained
from beam_sketches.grouptesting.code_design import CodeDesign
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.reed_solomon import smallest_reed_solomon

_TRIED_BITS = 21  # a level tries about 2**21 prefixes


@dataclasses.dataclass(frozen=True, kw_only=True)
class ExplicitTree(Design, name="explicit_tree"):
    """Each level is a disjunct design on prefixes, ``step`` bits longer than those above it."""

    levels: tuple[CodeDesign, ...]
    step: int

    _is_filter = True

    def _validate(self) -> None:
        parameters.integer("step", self.step, 1, _longest_step(self.k))
        if not (
            isinstance(self.levels, tuple)
            and self.levels
            and all(isinstance(level, CodeDesign) for level in self.levels)
            and self.levels[0].n <= 1 << _TRIED_BITS
            and [(level.n, level.k) for level in self.levels]
            == _level_sizes(self.n, self.k, self.step, len(self.levels))
        ):
            raise InvalidParameterError("levels must be disjunct designs on the items' prefixes")

    @property
    def num_tests(self) -> int:
        return self._starts[-1]

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee(kind="explicit")

    @property
    def _tests_per_item(self) -> int:
        return sum(level.rows for level in self.levels)

    @property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(level.num_tests for level in self.levels)]

    def _pools(self, items: Words) -> Ints:
        shifts = _shifts(self.step, len(self.levels))
        parts = zip(self.levels, shifts, self._starts, strict=False)
        return np.hstack([level._pools(items >> np.uint64(by)) + at for level, by, at in parts])

    def _candidates(self, outcomes: Flags) -> Words:
        parts = np.split(outcomes, self._starts[1:-1])

        def grow(length: int, prefixes: Words) -> tuple[Words, Ints, Ints]:
            level, step = self.levels[length], np.uint64(self.step)
            level._lists(parts[length])  # refuses crowded rows, on which few prefixes fail early
            endings = np.arange(1 << self.step if length else level.n, dtype=np.uint64)
            tried = np.add.outer(prefixes << step, endings).ravel()
            passed = level._passing(tried[tried <= level.n - 1], parts[length])
            if len(passed) > self.k:
                raise unexplained(self.k)
            parents, symbols = np.divmod(np.searchsorted(tried, passed), len(endings))
            return passed, parents, symbols

        frontiers = list(walk(0, len(self.levels), grow))
        if len(frontiers) <= len(self.levels):
            return np.zeros(0, dtype=np.uint64)
        return frontiers[-1].states


def _longest_step(k: int) -> int:
    return max(_TRIED_BITS - (k - 1).bit_length(), 1)


def _shifts(step: int, depth: int) -> range:
    return range(step * (depth - 1), -1, -step)


def _level_sizes(n: int, k: int, step: int, depth: int) -> list[tuple[int, int]]:
    counts = (((n - 1) >> shift) + 1 for shift in _shifts(step, depth))
    return [(count, min(k, count)) for count in counts]


def explicit_tree(n: int, k: int, step: int, depth: int) -> ExplicitTree:
    levels = tuple(smallest_reed_solomon(*sizes) for sizes in _level_sizes(n, k, step, depth))
    return ExplicitTree(n=n, k=k, levels=levels, step=step)


def tree_above(code: Callable[[int, int], CodeDesign], n: int, k: int) -> ExplicitTree:
    """A tree that ends in ``code(n, k)``, and tries at most k · log2(n)² prefixes at a level.

    A level above the last is that code or Kautz and Singleton's, whichever has fewer tests.
    """
    step = min(int(2 * math.log2(max(math.log2(n), 2))), _longest_step(k))
    depth = next(depth for depth in itertools.count(1) if (n - 1) >> step * depth < k)
    above = [
        min(smallest_reed_solomon(*sizes), code(*sizes), key=lambda level: level.num_tests)
        for sizes in _level_sizes(n, k, step, depth)[:-1]
    ]
    return ExplicitTree(n=n, k=k, levels=(*above, code(n, k)), step=step)


def explicit_disjunct(n: int, k: int) -> Design:
    """An explicit k-disjunct design, right for every set, that decodes quickly even for large k.

    It is the prefix tree of Theorem 3.4 of Cheraghchi and Nakos, with a Kautz-Singleton design at
    each level in place of their list-disjunct designs and Porat-Rothschild filter, which cannot be
    built for large n. So it has the tests of ``kautz_singleton``, and those of the shorter
    prefixes too, which is not O(k² log n). ``porat_rothschild(n, k, tree=True)`` keeps their
    filter.
    """
    n, k = check_sizes(n, k)
    step = _longest_step(k)
    below_top = max((n - 1).bit_length() - _TRIED_BITS, 0)
    return explicit_tree(n, k, step, 1 + -(-below_top // step))
