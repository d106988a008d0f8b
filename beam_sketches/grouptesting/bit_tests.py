"""Designs for one item and for two: a word for each item, and two tests for each of its bits."""

import dataclasses
from abc import abstractmethod

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting.base import Design, Flags, check_sizes
from beam_sketches.grouptesting.binary_field import multiply
from beam_sketches.grouptesting.guarantee import Guarantee


def to_bits(words: Words, count: int) -> Flags:
    """A line for each word: its lowest ``count`` bits, lowest first."""
    return (words[:, None] >> np.arange(count, dtype=np.uint64) & np.uint64(1)).astype(np.bool_)


def from_bits(lines: Flags) -> Words:
    words: Words = lines @ (np.uint64(1) << np.arange(lines.shape[1], dtype=np.uint64))
    return words


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BitPairs(Design):
    """Test 2i holds the items whose word has a 0 as bit i, and test 2i + 1 those with a 1."""

    @abstractmethod
    def _words(self, items: Words) -> Flags:
        """A line of bits for each item: the item's own bits, and then any others."""

    @property
    def num_tests(self) -> int:
        return 2 * self._tests_per_item

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee(kind="explicit")

    @property
    def _bits(self) -> int:
        return max((self.n - 1).bit_length(), 1)

    def _pools(self, items: Words) -> Ints:
        return self._words(items) + np.arange(0, self.num_tests, 2, dtype=np.int64)

    def _candidates(self, outcomes: Flags) -> Words:
        return from_bits(outcomes[None, 1 : 2 * self._bits : 2])


@dataclasses.dataclass(frozen=True, kw_only=True)
class BitTest(_BitPairs, name="bit_test"):
    """The design for one item: its word is just its own bits."""

    _is_filter = True

    def _validate(self) -> None:
        parameters.integer("k", self.k, 1, 1)

    @property
    def _tests_per_item(self) -> int:
        return self._bits

    def _words(self, items: Words) -> Flags:
        return to_bits(items, self._bits)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BchPairs(_BitPairs, name="bch"):
    """The design for two items: the word of x is x and then x³, in a binary field.

    Where two words differ in a bit, both of its tests are positive. That gives the XOR of the two
    items and the XOR of their cubes, which together determine them.
    """

    def _validate(self) -> None:
        parameters.integer("k", self.k, 1, 2)

    @property
    def _tests_per_item(self) -> int:
        return 2 * self._bits

    def _cubes(self, x: Words) -> Words:
        return multiply(multiply(x, x, self._bits), x, self._bits)

    def _words(self, items: Words) -> Flags:
        return np.hstack([to_bits(items, self._bits), to_bits(self._cubes(items), self._bits)])

    def _candidates(self, outcomes: Flags) -> Words:
        gap, cubes = from_bits((outcomes[::2] & outcomes[1::2]).reshape(2, -1))
        if not gap:
            return super()._candidates(outcomes)
        # The items are x and x + gap. The sum of their cubes, less gap³, is linear in x's bits.
        units = from_bits(np.eye(self._bits + 1, self._bits, dtype=np.bool_))
        *sums, at_zero = (self._cubes(units) ^ self._cubes(units ^ gap)).tolist()
        x = _solve([each ^ at_zero for each in sums], int(cubes) ^ at_zero)
        return np.array([x, x ^ int(gap)], dtype=np.uint64)


def _solve(columns: list[int], target: int) -> int:
    """Which columns have ``target`` as their XOR, as the bits of an integer, if any do."""
    basis: list[tuple[int, int]] = []

    def reduced(value: int, chosen: int) -> tuple[int, int]:
        for vector, parts in basis:
            if value ^ vector < value:
                value, chosen = value ^ vector, chosen ^ parts
        return value, chosen

    for index, column in enumerate(columns):
        basis.append(reduced(column, 1 << index))
    return reduced(target, 0)[1]


def bit_test(n: int) -> Design:
    """An explicit design that identifies one item with 2 · log2(n) tests, and notices a second.

    It is the 1-disjunct bit test of §2.2 of Gilbert and Strauss: each bit and its complement.
    """
    return BitTest(n=check_sizes(n, 1)[0], k=1)


def bch_separable(n: int) -> Design:
    """An explicit design that identifies up to two items with 4 · log2(n) tests.

    It is the 2-separable design of §2.2 of Gilbert and Strauss, from the parity checks of a BCH
    code, with the zero column added and an algebraic decoder. It is not disjunct:
    ``decode_naively`` may return other items too, and more items may give the outcomes of two.
    """
    n, _ = check_sizes(n, 1)
    return BchPairs(n=n, k=min(n, 2))
