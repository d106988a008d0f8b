"""An error-correcting design for k items from one for fewer: Cheraghchi and Nakos, Lemma 10.7.

CodedPools has far fewer tests. This serves stored designs, and callers who pass ``group_size``.
"""

import contextlib
import dataclasses
import math
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words, frozen
from beam_sketches.grouptesting.base import MAX_TESTS, Design, Flags
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.noisy_pools import (
    NoisyPools,
    check_filter,
    fewest_rows,
    log_at_most,
)
from beam_sketches.grouptesting.noisy_tree import NoisyTree
from beam_sketches.grouptesting.random_pools import hashed_pools, log_sets, probability


def _log_lost(last: NoisyPools, inner: NoisyTree, rows: int, width: int) -> float:
    """A bound on ln of the chance that an item is lost, as its group fails in every row.

    A group fails if it is *crowded*, with more items than ``inner`` identifies, or *spoilt*, with
    more wrong tests than ``inner`` corrects.
    """
    spoilt = last.false_positives // (inner.last.false_positives + 1)
    spoilt += last.false_negatives // (inner.last.false_negatives + 1)
    others = last.k - 1
    crowded = probability(log_at_most(others - inner.k, others, 1 / width))
    ways = log_sets(last.n, last.k, last.kind) + math.log(last.k)
    return ways + log_at_most(spoilt, rows, crowded)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoisyGroups(Design, name="noisy-groups"):
    """``rows`` hashes into ``width`` groups, each tested by ``inner``, and then a filter.

    One group that decodes is enough to name an item. ``last`` removes the wrong items that the
    other groups give.
    """

    rows: int
    width: int
    inner: NoisyTree
    last: NoisyPools

    def _validate(self) -> None:
        check_filter(self.n, self.k, self.last)
        parameters.integer("rows", self.rows, 1, 2 * MAX_TESTS)
        parameters.integer("width", self.width, 2, 2**40)
        inner = self.inner
        if not isinstance(inner, NoisyTree) or inner.n != self.n or inner.k >= self.k:
            raise InvalidParameterError("the groups need a noisy tree with this n and a lower k")
        if inner.guarantee.kind != "for-all":
            raise InvalidParameterError("the groups share one design, so it must be for-all")

    @property
    def _groups_end(self) -> int:
        return self.rows * self.width * self.inner.num_tests

    @property
    def num_tests(self) -> int:
        return self._groups_end + self.last.num_tests

    @cached_property
    def guarantee(self) -> Guarantee:
        promise = self.last.guarantee
        failure = promise.failure_probability + self.inner.guarantee.failure_probability
        failure += probability(_log_lost(self.last, self.inner, self.rows, self.width))
        return dataclasses.replace(promise, failure_probability=min(failure, 1.0))

    @property
    def _tests_per_item(self) -> int:
        return self.rows * self.inner._tests_per_item + self.last.rows

    @cached_property
    def _salts(self) -> Words:
        return salts(self.last.seed, "noisy-groups", self.rows)

    def _pools(self, items: Words) -> Ints:
        starts = hashed_pools(frozen(items), self._salts, self.width) * self.inner.num_tests
        pools = starts[:, :, None] + self.inner._pools(items)[:, None, :]
        grouped = pools.reshape(len(items), self.rows * self.inner._tests_per_item)
        return np.hstack([grouped, self.last._pools(items) + self._groups_end])

    def _identify(self, outcomes: Flags) -> Words:
        groups = outcomes[: self._groups_end].reshape(-1, self.inner.num_tests)
        named = [np.zeros(0, dtype=np.uint64)]
        for group in np.flatnonzero(groups.any(axis=1)):
            with contextlib.suppress(CapacityExceededError):
                named.append(self.inner._identify(groups[group]))
        return self.last._passing(np.unique(np.concatenate(named)), outcomes[self._groups_end :])


def noisy_groups(last: NoisyPools, inner: NoisyTree, failure_probability: float) -> NoisyGroups:
    """The fewest groups found that lose an item with at most that probability."""
    allowed = math.log(failure_probability)

    def shape(width: int) -> tuple[int, int]:
        return fewest_rows(lambda rows: _log_lost(last, inner, rows, width) < allowed), width

    widths = (math.ceil(ratio * last.k / inner.k) for ratio in (1.5, 2, 3, 4, 6))
    rows, width = min(map(shape, widths), key=math.prod)
    return NoisyGroups(n=last.n, k=last.k, rows=rows, width=width, inner=inner, last=last)
