"""The Porat-Rothschild design: a random linear code, derandomized by conditional expectations.

How it compares with the other explicit designs:

- At n = 2**20 and k = 4 it has 765 tests, against 289 for ``kautz_singleton``.
- With ``tree=True`` it has at most 4.1 · k² · log2(n) tests: 16,124 at n = 2**24 and k = 16,
  against 3,411 for ``explicit_disjunct``. At every power of two n, and 11 values of k from 1 to
  512, it has fewer than that design only for k = 1 and n = 2**4 to 2**7 or 2**12, by one or two.
  Its bound on decoding saves no time at these sizes, where the plain design is quick too.

The tree meets both bounds of Cheraghchi and Nakos's Theorem 3.4 for n up to 2**24, which is as far
as their filter can be built: that takes about n steps. For unbounded n its levels would have to be
list-disjunct. The paper's such levels have k · 2**((log log k)²) · log n tests each. With all
constants 1, that makes 39,936 at n = 2**24 and k = 16, where the disjunct levels here make 1,285.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.jit import Ints
from beam_sketches.grouptesting.base import MAX_TESTS, Design, check_sizes
from beam_sketches.grouptesting.code_design import CodeDesign, digits_needed
from beam_sketches.grouptesting.explicit_tree import tree_above
from beam_sketches.grouptesting.primes import next_prime

_MAX_ITEMS = 1 << 24
_MAX_STEPS = 1 << 27
_MAX_AGREEMENTS = 64  # positions at which two codewords may agree; more make sizing slow
# The precision of ``_harm``. _MAX_STEPS of its values add up without overflow, and twice as many
# rounding errors add up to under 0.01.
_HARM_BITS = 35


@dataclasses.dataclass(frozen=True, kw_only=True)
class PoratRothschild(CodeDesign, name="porat_rothschild"):
    """A codeword is bad if it has too many zeros: it is the difference of two that agree too much.

    A random generator has less than one bad word on average, counting multiples as one. Fixing its
    entries in turn, each so that this expectation does not rise, leaves none.
    """

    def _validate(self) -> None:
        super()._validate()
        _check_items(self.n)
        shape = self._digits, self.rows, self.width
        if self._digits > 1 and not (
            self.num_tests <= self.n and _affordable(self.k, *shape) and _exists(self.k, *shape)
        ):
            raise InvalidParameterError(
                f"no code of {self.rows:,} rows of {self.width:,} can be built for these n and k"
            )

    @cached_property
    def _generator(self) -> Ints:
        prime, digits, allowed = self.width, self._digits, (self.rows - 1) // self.k
        generator = np.eye(digits, self.rows, dtype=np.int64)
        if digits == 1:
            return generator
        symbols = np.arange(prime)
        # zeros[d] has the zeros so far in the codeword of each message whose highest digit is a 1
        # in place d. Every other message is a multiple of one of those.
        zeros, below = [np.array([digits - 1])], np.zeros(1, dtype=np.int64)
        for place in range(1, digits):
            below = np.add.outer(symbols == 0, below).ravel()
            zeros.append(below + digits - 1 - place)
        for row in range(digits, self.rows):
            harm = _harm(self.rows - row - 1, allowed, prime)
            sums = np.zeros(1, dtype=np.int64)  # the symbol that the lower digits give
            for place, counts in enumerate(zeros):
                costs = np.zeros(prime, dtype=np.int64)
                np.add.at(costs, sums, harm[counts])
                best = costs.argmin()
                counts += sums == best
                generator[place, row] = entry = -best % prime
                if place < digits - 1:
                    sums = np.add.outer(symbols * entry, sums).ravel() % prime
        return generator


def _harm(rows_left: int, allowed: int, prime: int) -> Ints:
    """For each number of zeros that a word has so far: how much one more raises its risk.

    The risk is the chance that it ends up bad, with over ``allowed`` zeros, if the other rows are
    random.
    """
    # In fixed point, so that every machine builds the same code. Stored designs depend on it.
    harm, total = np.zeros(allowed + 1, dtype=np.int64), prime**rows_left
    ways = (prime - 1) ** rows_left
    for more in range(min(allowed, rows_left) + 1):
        harm[allowed - more] = (ways << _HARM_BITS) // total
        ways = ways * (rows_left - more) // ((more + 1) * (prime - 1))
    return harm


def _words_over(length: int, zeros: int, prime: int) -> int:
    """How many words of this length have more than so many zeros."""
    counts = range(min(zeros, length) + 1)
    within = sum(math.comb(length, z) * (prime - 1) ** (length - z) for z in counts)
    return int(prime**length - within)


def _exists(k: int, digits: int, rows: int, prime: int) -> bool:
    """Whether under 0.99 bad words are expected. The rest of 1 is room for rounding."""
    allowed, checks = (rows - 1) // k, rows - digits
    bad = _words_over(rows, allowed, prime) - _words_over(checks, allowed - digits, prime)
    return bool(100 * bad < 99 * (prime - 1) * prime**checks)


def _affordable(k: int, digits: int, rows: int, prime: int) -> bool:
    steps = rows * max(prime ** (digits - 1), rows)
    return bool(steps <= _MAX_STEPS and (rows - 1) // k <= _MAX_AGREEMENTS)


def _check_items(n: int) -> None:
    if n > _MAX_ITEMS:
        raise InvalidParameterError(
            f"building a Porat-Rothschild design takes time in n, which must be at most "
            f"{_MAX_ITEMS:,}; use kautz_singleton(n, k) or explicit_disjunct(n, k)"
        )


def porat_rothschild(n: int, k: int, *, tree: bool = False) -> Design:
    """An explicit k-disjunct design of O(k² · log n) tests, for n up to 2**24.

    It is Porat and Rothschild's code on the Gilbert-Varshamov bound (Theorem 5.4 of Cheraghchi and
    Nakos), sized by the exact binomial tail, and built on first use in time that grows with n. The
    code here is systematic, so decoding tries only items whose digits are all in positive pools.
    Its advantage is asymptotic: at these sizes expect ``kautz_singleton`` to be smaller for k > 1.

    ``tree=True`` gives their Theorem 3.4: up to two levels of prefixes come first, so that decoding
    tries at most k · log2(n)² items at each. The levels are disjunct, not just list-disjunct.
    """
    n, k = check_sizes(n, k)
    _check_items(n)
    if not isinstance(tree, bool):
        raise InvalidParameterError(f"tree must be True or False, not {brief(tree)}")
    design = _smallest(n, k)
    return tree_above(_smallest, n, k) if tree and design.rows > 1 else design


def _smallest(n: int, k: int) -> PoratRothschild:
    rows, width = 1, n
    prime = next_prime(k + k // 2 + 1)
    while (k + 1) * prime < min(rows * width, MAX_TESTS):
        digits = digits_needed(n, prime)
        length = k * (digits - 1) + 1
        while length * prime < rows * width and _affordable(k, digits, length, prime):
            if _exists(k, digits, length, prime):
                rows, width = length, prime
            length += k
        prime = next_prime(prime + prime // 32 + 1)
    return PoratRothschild(n=n, k=k, rows=rows, width=width)
