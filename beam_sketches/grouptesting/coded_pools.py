"""A design that pays for its false negatives once: Cheraghchi and Nakos, Theorem 3.9.

False negatives can all be aimed at one level of a prefix tree, so each level has to outlast them
all. This design has no levels. An item is a line or a parabola over a prime field, and each of some
dozens of *chunks* hashes the item's *symbol*, its value at one point, into rows of pools. The
decoder lists the symbols that are mostly positive in a chunk, fits a curve through two or three
lists, and keeps it if it meets one more list and passes the tests as a whole. To hide an item, the
errors would have to spoil most of the chunks.

Two items have the same symbol in at most two chunks. With many more chunks than k, an absent item
thus has more pools of its own than there are errors, so no separate filter is needed.
``coded_bounds`` has both bounds.

For e false negatives it has the theorem's O(k² log n + k·e) tests. At k = 16 and e = 1,000 that is
under 8·k·e more than with none, at n = 2**32 and 2**64. It does not have the theorem's decoding
time: the paper links short chunks and clusters them, where this scans chunks of up to 22 bits and
tries combinations of their lists. So it has limits:

- Reading a chunk tries √n symbols, or ∛n from n = 2**44.
- Outcomes that are almost those of fewer than k items are refused only once every chunk is read,
  which takes about 25 times as long as a decoding. Outcomes built to fill every chunk's list can
  take hours.
- A list holds 256 symbols, so k must be lower: up to 180 at n = 2**64. The work of reading every
  chunk is capped too, which at that n and k = 16 allows 16,000 false negatives but not 20,000.
  Beyond these, ``design`` returns the prefix tree of ``error_correcting``.
"""

import dataclasses
import math
from functools import cached_property
from itertools import combinations

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words, frozen
from beam_sketches.grouptesting.base import MAX_TESTS, Design, Flags, unexplained
from beam_sketches.grouptesting.code_design import digits_needed, digits_of
from beam_sketches.grouptesting.coded_bounds import (
    LONGEST_LIST,
    MOST_ROWS,
    Problem,
    smallest_shape,
)
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.noisy_pools import check_errors, mostly_positive
from beam_sketches.grouptesting.primes import is_prime, next_prime
from beam_sketches.grouptesting.random_pools import (
    RandomKind,
    check_kind,
    hashed_pools,
    probability,
)
from beam_sketches.grouptesting.reed_solomon import lagrange

_MOST_SYMBOLS = 1 << 22  # a chunk is read by trying them all
_CHANCE_MATCHES = 256  # the prime is so large that only this many wrong combinations agree


@dataclasses.dataclass(frozen=True, kw_only=True)
class CodedPools(Design, name="coded-pools"):
    """Chunk c is ``rows`` random rows over f(c), where the item's digits are f(0), f(1), ...

    A chunk *lists* the symbols with at most ``misses`` negative tests in it.
    """

    prime: int
    chunks: int
    rows: int
    width: int
    misses: int
    false_positives: int
    false_negatives: int
    kind: RandomKind
    seed: int

    _is_filter = True

    def _validate(self) -> None:
        parameters.integer("k", self.k, 1, LONGEST_LIST - 1)
        if not is_prime(parameters.integer("prime", self.prime, 2, _MOST_SYMBOLS)):
            raise InvalidParameterError(f"prime must be a prime, not {self.prime:,}")
        parameters.integer("the number of digits", self._digits, 2, 3)
        parameters.integer("rows", self.rows, 1, MOST_ROWS)
        most = self._problem.most_chunks(self.rows)
        parameters.integer("chunks", self.chunks, self._digits + 1, most)
        parameters.integer("width", self.width, 2, MAX_TESTS)
        parameters.integer("misses", self.misses, 0, self.rows - 1)
        check_errors(self.false_positives, self.false_negatives)
        check_kind(self.kind)
        parameters.seed(self.seed)

    @property
    def num_tests(self) -> int:
        return self._tests_per_item * self.width

    @cached_property
    def guarantee(self) -> Guarantee:
        sizes = self.chunks, self.rows, self.width
        ways = (
            self._problem.log_absent_passes(*sizes),
            self._problem.log_missed(*sizes)[self.misses],
        )
        return Guarantee(
            kind=self.kind,
            failure_probability=min(sum(map(probability, ways)), 1.0),
            false_positives=self.false_positives,
            false_negatives=self.false_negatives,
        )

    @property
    def _tests_per_item(self) -> int:
        return self.chunks * self.rows

    @property
    def _digits(self) -> int:
        return digits_needed(self.n, self.prime)

    @property
    def _problem(self) -> Problem:
        errors = self.false_positives, self.false_negatives
        return Problem(self.n, self.k, self.kind, *errors, self.prime, self._digits)

    @cached_property
    def _salts(self) -> Words:
        return salts(self.seed, "coded-pools", self._tests_per_item).reshape(self.chunks, self.rows)

    @cached_property
    def _generator(self) -> Ints:
        return lagrange(range(self._digits), range(self.chunks), self.prime)

    def _pools(self, items: Words) -> Ints:
        words = digits_of(items, self.prime, self._digits) @ self._generator % self.prime
        size = self.rows * self.width
        return np.hstack(
            [
                hashed_pools(frozen(symbols), self._salts[chunk], self.width) + chunk * size
                for chunk, symbols in enumerate(words.T.astype(np.uint64))
            ]
        )

    def _identify(self, outcomes: Flags) -> Words:
        """Read chunks until the items found explain the positive tests.

        An item that is not found yet leaves more positive tests unexplained than can be false, so
        the loop does not stop too soon. The guarantee holds for any order of chunks. Those with the
        most unexplained positives come first, since they have the fewest false negatives.
        """
        found, unread = np.zeros(0, dtype=np.uint64), np.ones(self.chunks, dtype=np.bool_)
        alphabet, implied = np.arange(self.prime, dtype=np.uint64), np.zeros_like(outcomes)
        group: dict[int, Ints] = {}
        for turn in range(self.chunks):
            shown = (outcomes > implied).reshape(self.chunks, self.rows, self.width).sum(axis=2)
            if shown.sum() <= self.false_positives:
                break
            if np.maximum(shown - (self.k - len(found)), 0).sum() > self.false_positives:
                raise unexplained(self.k)
            if not turn % self._problem.group:
                group.clear()
            chunk = int(np.where(unread, shown.sum(axis=1), -1).argmax())
            unread[chunk] = False
            tests = (outcomes | implied).reshape(self.chunks, -1)[chunk]
            listed = mostly_positive(alphabet, self._salts[chunk], self.width, tests, self.misses)
            if len(listed) <= LONGEST_LIST:
                named = np.setdiff1d(self._named(group, chunk, listed), found)
                found = np.union1d(found, self._passing(named, outcomes))
                group[chunk], implied = listed.astype(np.int64), self._encode(found)
        return found

    def _named(self, group: dict[int, Ints], chunk: int, listed: Words) -> Words:
        """The items whose symbols are listed in this chunk, and in ``_digits`` chunks of ``group``.

        ``group`` has the lists of the chunks that were read lately.
        """
        digits, prime = self._digits, self.prime
        is_listed, named = np.zeros(prime, dtype=np.bool_), [listed[:0]]
        is_listed[listed] = True
        for nodes in combinations(group, digits):
            basis = lagrange(nodes, [*range(digits), chunk], prime)
            axes = np.ix_(*(group[node] for node in nodes))
            here = sum(axis * weight for axis, weight in zip(axes, basis[:, -1], strict=True))
            places = zip(nodes, np.nonzero(is_listed[here % prime]), strict=True)
            symbols = np.column_stack([group[node][at] for node, at in places])
            # A number past 2**64 wraps. That only adds a wrong candidate, which will not pass.
            spelled = (symbols @ basis[:, :-1] % prime).astype(np.uint64)
            named.append(spelled @ (prime ** np.arange(digits)).astype(np.uint64))
        items = np.concatenate(named)
        return items[items <= np.uint64(self.n - 1)]


def coded_pools(
    n: int,
    k: int,
    *,
    errors: tuple[int, int],
    kind: RandomKind,
    failure_probability: float,
    seed: int,
) -> CodedPools:
    """An exact design for many false negatives and few false positives, if k is not too large."""
    digits = 2 if n < (_MOST_SYMBOLS - 64) ** 2 else 3  # with room to reach a prime
    least = max(math.ceil(n ** (1 / digits)) + 1, k ** (digits + 1) // _CHANCE_MATCHES)
    shape = None
    if k < LONGEST_LIST and least < min(n, _MOST_SYMBOLS):
        prime = next_prime(least)
        problem = Problem(n, k, kind, *errors, prime, digits_needed(n, prime))
        shape = smallest_shape(problem, failure_probability)
    if shape is None:
        raise InvalidParameterError(f"chunks cannot be searched for k = {k:,} among {n:,} items")
    return CodedPools(
        n=n,
        k=k,
        prime=prime,
        false_positives=errors[0],
        false_negatives=errors[1],
        kind=kind,
        seed=seed,
        **shape._asdict(),
    )
