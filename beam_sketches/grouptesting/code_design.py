"""Designs made from a linear code over a prime field: a row of pools for each of its positions."""

import dataclasses
from abc import abstractmethod

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting.base import MAX_TESTS, Design, Flags, unexplained
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.primes import is_prime

_SYMBOLS_AT_ONCE = 1 << 15


@dataclasses.dataclass(frozen=True, kw_only=True)
class CodeDesign(Design):
    """An item's codeword names its pool in each row, and starts with its digits in base ``width``.

    Two codewords agree in fewer than ``rows / k`` rows, so ``k`` items never cover another: the
    design is k-disjunct. With one digit, each item is tested alone and no field is needed.
    """

    rows: int
    width: int

    _is_filter = True

    def _validate(self) -> None:
        parameters.integer("width", self.width, min(self.n, 2), MAX_TESTS)
        parameters.integer("rows", self.rows, self.k * (self._digits - 1) + 1, MAX_TESTS)
        if self._digits == 1:
            parameters.integer("rows", self.rows, 1, 1)
        elif not is_prime(self.width):
            raise InvalidParameterError(f"width must be a prime, not {self.width:,}")

    @property
    def num_tests(self) -> int:
        return self.rows * self.width

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee(kind="explicit")

    @property
    def _tests_per_item(self) -> int:
        return self.rows

    @property
    def _digits(self) -> int:
        return digits_needed(self.n, self.width)

    @property
    @abstractmethod
    def _generator(self) -> Ints:
        """The code's generator matrix: a line for each digit, and a column for each row of pools.

        It starts with the identity, so a codeword starts with the item's digits.
        """

    def _messages(self, items: Words) -> Ints:
        return digits_of(items, self.width, self._digits)

    def _pools_in(self, messages: Ints, rows: slice) -> Ints:
        starts = np.arange(*rows.indices(self.rows), dtype=np.int64) * self.width
        return messages @ self._generator[:, rows] % self.width + starts

    def _pools(self, items: Words) -> Ints:
        return self._pools_in(self._messages(items), slice(None))

    def _passing(self, items: Words, outcomes: Flags) -> Words:
        """Most items fail in the first rows tried, so the others are never computed for them."""
        kept = [items[:0]]
        for start in range(0, len(items), _SYMBOLS_AT_ONCE):
            left = items[start : start + _SYMBOLS_AT_ONCE]
            messages, end = self._messages(left), self.rows
            while end and len(left):
                rows = slice(max(end - max(_SYMBOLS_AT_ONCE // 8 // len(left), 1), 0), end)
                passes = np.flatnonzero(outcomes[self._pools_in(messages, rows)].all(axis=1))
                left, messages, end = left[passes], messages[passes], rows.start
            kept.append(left)
        return np.concatenate(kept)

    def _lists(self, outcomes: Flags) -> list[Ints]:
        """The positive pools of each row."""
        table = outcomes.reshape(self.rows, self.width)
        if table.sum(axis=1).max() > self.k:
            raise unexplained(self.k)
        return [np.flatnonzero(row) for row in table]

    def _candidates(self, outcomes: Flags) -> Words:
        """List recovery by trial.

        Digit i of an item is its pool in row i. So try every combination of the positive pools of
        the first rows, and keep those that pass in all rows.
        """
        lists = self._lists(outcomes)[: self._digits]
        lists[-1] = lists[-1][lists[-1] <= (self.n - 1) // self.width ** (self._digits - 1)]
        terms = [row.astype(np.uint64) * np.uint64(self.width**at) for at, row in enumerate(lists)]
        block = terms.pop()
        while terms and len(block) * len(terms[-1]) <= _SYMBOLS_AT_ONCE:
            block = np.add.outer(block, terms.pop()).ravel()
        offsets = np.zeros(1, dtype=np.uint64)
        for term in terms:
            offsets = np.add.outer(offsets, term).ravel()
        found, step = block[:0], max(_SYMBOLS_AT_ONCE // max(len(block), 1), 1)
        for start in range(0, len(offsets), step):
            tried = np.add.outer(offsets[start : start + step], block).ravel()
            found = np.union1d(found, self._passing(tried[tried <= self.n - 1], outcomes))
            if len(found) > self.k:
                raise unexplained(self.k)
        return found


def digits_needed(n: int, base: int) -> int:
    digits = 1
    while base**digits < n:
        digits += 1
    return digits


def digits_of(items: Words, base: int, count: int) -> Ints:
    """A line for each item, with its lowest digit first."""
    digits, divisor = np.empty((count, len(items)), dtype=np.int64), np.uint64(base)
    for place in digits:
        rest = items // divisor
        place[:], items = items - rest * divisor, rest
    return digits.T
