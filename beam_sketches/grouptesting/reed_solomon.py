"""The Kautz-Singleton design: an item is a polynomial, and its value at x is its pool in row x."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting import list_recovery
from beam_sketches.grouptesting.base import MAX_TESTS, Design, Flags, check_sizes
from beam_sketches.grouptesting.code_design import CodeDesign
from beam_sketches.grouptesting.primes import next_prime

_STEPS_PER_TRIAL = 40  # measured: trying one item costs as much as so many field operations
_MAX_STEPS = 1 << 30


def lagrange(nodes: Sequence[int], points: Sequence[int], prime: int) -> Ints:
    """The matrix that takes a polynomial's values at the nodes to its values at the points."""
    basis, at = np.ones((len(nodes), len(points)), dtype=np.int64), np.array(points)
    for line, node in zip(basis, nodes, strict=True):
        for other in (other for other in nodes if other != node):
            line[:] = line * (at - other) % prime * pow(node - other, -1, prime) % prime
    return basis


@dataclasses.dataclass(frozen=True, kw_only=True)
class KautzSingleton(CodeDesign, name="kautz_singleton"):
    """The design from a Reed-Solomon code.

    It is disjunct because two polynomials of degree d agree at no more than d points.
    """

    def _validate(self) -> None:
        super()._validate()
        parameters.integer("rows", self.rows, 1, self.width)

    @cached_property
    def _generator(self) -> Ints:
        """An item's digits are its polynomial's values at 0, 1, ..."""
        return lagrange(range(self._digits), range(self.rows), self.width)

    def _interpolates(self) -> bool:
        """Whether decoding by ``list_recovery`` is quicker than trying combinations of pools.

        Raises InvalidParameterError if both are too slow.
        """
        if self._digits == 1:
            return False
        by_trial = _STEPS_PER_TRIAL * min(self.k**self._digits, self.n)
        by_curve = list_recovery.steps(self.rows, self.k, self._digits - 1, self.width)
        if min(by_trial, by_curve) > _MAX_STEPS:
            raise InvalidParameterError(
                f"Reed-Solomon list recovery is too slow for k = {self.k:,} among {self.n:,} "
                "items; use explicit_disjunct(n, k), which has the same guarantee"
            )
        return by_curve < by_trial

    def _candidates(self, outcomes: Flags) -> Words:
        if self._interpolates():
            return self._interpolated(outcomes)
        return super()._candidates(outcomes)

    def _interpolated(self, outcomes: Flags) -> Words:
        found = list_recovery.recover(self._lists(outcomes), self.k, self._digits - 1, self.width)
        items = (self._item(polynomial) for polynomial in found)
        return np.array([item for item in items if item < self.n], dtype=np.uint64)

    def _item(self, polynomial: list[int]) -> int:
        item = 0
        for x in reversed(range(self._digits)):
            digit = sum(term * x**power for power, term in enumerate(polynomial)) % self.width
            item = item * self.width + digit
        return item


def smallest_reed_solomon(n: int, k: int) -> KautzSingleton:
    """The shape with the fewest tests, however slow its own decoder is."""
    rows, width = 1, n
    for digits in range(2, n.bit_length() + 1):
        points = k * (digits - 1) + 1
        root = max(math.floor(n ** (1 / digits)) - 1, 1)
        while root**digits < n:
            root += 1
        if points * max(points, root) < min(rows * width, MAX_TESTS + 1):
            prime = next_prime(max(points, root))
            if points * prime < rows * width:
                rows, width = points, prime
    if rows * width > MAX_TESTS:
        raise InvalidParameterError(
            f"an explicit design for k = {k:,} among {n:,} items needs over {MAX_TESTS:,} tests; "
            "lower k, or ask for a weaker guarantee"
        )
    return KautzSingleton(n=n, k=k, rows=rows, width=width)


def kautz_singleton(n: int, k: int) -> Design:
    """An explicit k-disjunct design of about (k · log n / log k)² tests, right for every set.

    It is Kautz and Singleton's Reed-Solomon design, decoded by list recovery and then a filter as
    in Rudra's lecture "Group Testing and List Recovery". The field is prime, and the code is cut to
    the k · degree + 1 positions that disjunctness needs. List recovery takes time in k⁵, or in
    k to the number of digits if that is less. Sizes that would take seconds are refused: use
    ``explicit_disjunct`` for them.
    """
    design = smallest_reed_solomon(*check_sizes(n, k))
    design._interpolates()
    return design
