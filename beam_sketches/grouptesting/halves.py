"""The square-root recursion: list an item's high and low bits apart, then try every pair."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words, frozen
from beam_sketches.grouptesting.base import MAX_TESTS, Design, Flags, check_sizes, unexplained
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.random_pools import (
    RandomPools,
    few_negative,
    hashed_pools,
    random_pools,
)

MAX_K = 4096
_PAIRS_AT_ONCE = 1 << 18

Span = tuple[int, int]
"""A stretch of an item's bits: the position of the lowest, and their number."""


def _pairs(k: int) -> int:
    """The most values that a span tries."""
    return (2 * k) ** 2


def _halves(span: Span, k: int) -> tuple[Span, ...]:
    """The high and the low half, or nothing if the span is short enough to try every value."""
    start, bits = span
    if 1 << bits <= _pairs(k):
        return ()
    return (start + bits // 2, bits - bits // 2), (start, bits // 2)


def _spans(span: Span, k: int) -> Iterator[Span]:
    yield span
    for half in _halves(span, k):
        yield from _spans(half, k)


def _check_k(k: int) -> None:
    if k > MAX_K:
        raise InvalidParameterError(
            f"the square-root design decodes in k^2 steps, so k must be at most {MAX_K:,}; "
            "use list_disjunct or for_each"
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class SquareRoot(Design, name="square-root"):
    """Random pools over the items, over each half of their bits, over each quarter, and so on."""

    rows: int
    width: int
    seed: int

    def _validate(self) -> None:
        _check_k(self.k)
        parameters.integer("rows", self.rows, 1, MAX_TESTS)
        parameters.integer("width", self.width, 2, MAX_TESTS)
        parameters.seed(self.seed)

    @property
    def _spans(self) -> list[Span]:
        return list(_spans((0, (self.n - 1).bit_length()), self.k))

    @property
    def num_tests(self) -> int:
        return self._tests_per_item * self.width

    @cached_property
    def guarantee(self) -> Guarantee:
        n, k, rows, width = self.n, self.k, self.rows, self.width
        one = RandomPools(n=n, k=k, rows=rows, width=width, seed=0, kind="for-each", extra_items=k)
        failure = min(len(self._spans) * one.failure_among(_pairs(k)), 1.0)
        return Guarantee(kind="for-each", failure_probability=failure, extra_items=k)

    @property
    def _tests_per_item(self) -> int:
        return len(self._spans) * self.rows

    @cached_property
    def _salts(self) -> dict[Span, Words]:
        return {
            (start, bits): salts(self.seed, f"square-root/{start}/{bits}", self.rows)
            for start, bits in self._spans
        }

    def _pools(self, items: Words) -> Ints:
        parts = []
        for place, ((start, bits), row_salts) in enumerate(self._salts.items()):
            values = frozen((items >> np.uint64(start)) & np.uint64((1 << bits) - 1))
            first = place * self.rows * self.width
            parts.append(hashed_pools(values, row_salts, self.width) + first)
        return np.hstack(parts)

    def _candidates(self, outcomes: Flags) -> Words:
        spans = self._spans
        tests = dict(zip(spans, frozen(outcomes).reshape(len(spans), -1), strict=True))
        items = self._listed(spans[0], tests)
        return items[items <= np.uint64(self.n - 1)]

    def _listed(self, span: Span, tests: dict[Span, Flags]) -> Words:
        """At most 2k values of these bits, among them those of the set."""
        low_bits, halves = span[1] // 2, _halves(span, self.k)
        if halves:
            high, low = (self._listed(half, tests) for half in halves)
        else:
            high, low = (np.arange(1 << b, dtype=np.uint64) for b in (span[1] - low_bits, low_bits))
        passed = [low[:0]]
        for part in np.array_split(high, math.ceil((len(high) * len(low) + 1) / _PAIRS_AT_ONCE)):
            values = frozen((part[:, None] << np.uint64(low_bits) | low).ravel())
            passed.append(
                values[few_negative(values, self._salts[span], self.width, tests[span], 0)]
            )
            if sum(map(len, passed)) > 2 * self.k:
                raise unexplained(self.k)
        return np.concatenate(passed)


def square_root(n: int, k: int, *, failure_probability: float = 1e-6, seed: int = 0) -> Design:
    """A for-each design that returns the set and at most ``k`` other items, from few tests.

    It takes O(k log n) tests, and decodes in O(k^2 log n) steps, so ``k`` is at most 4,096. This
    is §4.1 of Nakos, "On Fast Decoding of High-Dimensional Signals from One-Bit Measurements",
    with rows and widths from a union bound for ideal hashes in place of its constants.
    """
    n, k = check_sizes(n, k)
    _check_k(k)
    failure = parameters.failure_probability(failure_probability)
    spans = len(list(_spans((0, (n - 1).bit_length()), k)))
    # Size one span, then add rows to cover the union over all of them.
    one = random_pools(
        n,
        k,
        extra_items=k,
        kind="for-each",
        among=_pairs(k),
        failure_probability=failure,
        seed=seed,
    )
    while spans * one.failure_among(_pairs(k)) > failure:
        one = dataclasses.replace(one, rows=one.rows + 1)
    return SquareRoot(n=n, k=k, rows=one.rows, width=one.width, seed=one.seed)
