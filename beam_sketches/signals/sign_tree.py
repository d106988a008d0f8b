"""The dyadic search that finds the large entries of any signal from signs."""

import dataclasses
import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Ints, Words, frozen, helper, i64, kernel, u64
from beam_sketches.core.prefix_tree import walk
from beam_sketches.grouptesting.base import Flags
from beam_sketches.signals.exact_sums import VALUE_DIGITS, ValueDigits
from beam_sketches.signals.gaussian_rows import normal, normal_table

# Chosen by measurement: tests/signals/test_one_bit_sweep.py has the hardest signals found.
_STEP = 6
_ROWS = 8
_BUCKETS_PER_ENTRY = 8
_KEPT_PER_ENTRY = 8
_LEAST_KEPT = 32
_MAX_ROUNDS = 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class SignTree:
    """The matrices E_l and Algorithm 2 of Nakos, for Theorem 1.

    A round sums each interval of a level with fresh Gaussian weights, and hashes those sums, with
    random signs, into several rows. An interval that outweighs its buckets agrees with nearly all
    of their signs or with nearly none. Any other agrees with about half.

    A level here splits an interval in 64, not 2. In place of the paper's two votes, an interval
    scores the square of its agreements less its disagreements, summed over the rounds, and the best
    8·k, or 32 if that is more, go on, which bounds the work on any input. The last level has twice
    the rounds, and drops any index whose score a zero entry could reach.
    """

    n: int
    k: int
    failure_probability: float
    seed: int
    levels: int
    rounds: int
    width: int

    mirrored = 0

    def __post_init__(self) -> None:
        width = parameters.integer("width", self.width, self.k, 2**66)
        parameters.integer("levels", self.levels, _levels(self.n, width), 1 + 64 // _STEP)
        parameters.integer("rounds", self.rounds, 1, _MAX_ROUNDS)

    @property
    def _kept(self) -> int:
        return max(_KEPT_PER_ENTRY * self.k, _LEAST_KEPT)

    @cached_property
    def _shifts(self) -> range:
        """The bits that each level drops from an index."""
        return range((self.levels - 1) * _STEP, -1, -_STEP)

    @cached_property
    def _rounds(self) -> list[slice]:
        """The rounds of each level."""
        levels, each = self.levels, self.rounds
        ends = [*range(0, levels * each, each), (levels + 1) * each]
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def size(self) -> int:
        return int(self._rounds[-1].stop) * _ROWS * self.width

    @cached_property
    def _salts(self) -> Words:
        """A line for each round: a salt for each row, then one for the Gaussians."""
        count = self._rounds[-1].stop * (_ROWS + 1)
        return salts(self.seed, "one-bit-tree", count).reshape(-1, _ROWS + 1)

    @cached_property
    def _chance_score(self) -> int:
        """Except with the failure probability, no zero entry that is tried scores over this.

        Its signs are fair coins that no measurement depends on, so the law of its score is exact.
        """
        one = np.zeros(_ROWS**2 + 1)
        for agreements in range(_ROWS + 1):
            one[(2 * agreements - _ROWS) ** 2] += math.comb(_ROWS, agreements) / 2**_ROWS
        law = np.ones(1)
        for _ in self._salts[self._rounds[-1]]:
            law = np.convolve(law, one)
        at_least = np.cumsum(law[::-1])[::-1]
        allowed = self.failure_probability / (self._kept << _STEP)
        return int(np.count_nonzero(at_least > allowed)) - 1

    def add(self, table: Ints, indices: Words, terms: ValueDigits) -> None:
        for shift, rounds in zip(self._shifts, self._rounds, strict=True):
            start, level = rounds.start * _ROWS * self.width, self._salts[rounds]
            _add(table, start, self.width, level, shift, indices, *terms, normal_table())

    def candidates(self, signs: Flags) -> Words:
        tests = frozen(signs).reshape(-1, _ROWS, self.width)

        def grow(level: int, prefixes: Words) -> tuple[Words, Ints, Ints]:
            shift, rounds = self._shifts[level], self._rounds[level]
            last = (self.n - 1) >> shift
            symbols = np.arange(1 << _STEP if level else last + 1, dtype=np.uint64)
            children = (prefixes[:, None] << np.uint64(_STEP) | symbols).ravel()
            children = children[children <= np.uint64(last)]  # they rise, so this cuts the end
            scores = _scores(tests[rounds], self._salts[rounds], children)
            best = np.sort(np.argsort(-scores, kind="stable")[: self._kept])
            if not shift:
                best = best[scores[best] > self._chance_score]
            return children[best], best // len(symbols), best % len(symbols)

        *above, leaves = walk(0, len(self._shifts), grow)
        return leaves.states if len(above) == len(self._shifts) else leaves.states[:0]


def _levels(n: int, kept: int) -> int:
    """The fewest levels for which the first tries no more prefixes than ``kept`` have children."""
    spare = (n - 1).bit_length() - ((kept << _STEP).bit_length() - 1)
    return 1 + max(-(-spare // _STEP), 0)


def tree_shape(n: int, k: int, failure_probability: float) -> dict[str, Any]:
    levels = _levels(n, _KEPT_PER_ENTRY * k)
    rounds = max(math.ceil(math.log(k * levels / failure_probability)), 6)
    return {"levels": levels, "rounds": rounds, "width": _BUCKETS_PER_ENTRY * k}


@helper
def _cell(prefix: int, salt: int, width: int) -> tuple[int, int]:
    """The bucket of an interval in one row, and its sign there."""
    hashed = mix(mix(prefix) ^ salt)
    return i64(bucket(hashed, width)), 2 * i64(hashed & u64(1)) - 1


@kernel
def _add(
    table: Ints,
    start: int,
    width: int,
    rounds: Words,
    shift: int,
    indices: Words,
    digits: Ints,
    places: Ints,
    normals: Ints,
) -> None:
    for r in range(len(rounds)):
        for i in range(len(indices)):
            weight = normal(normals, mix(indices[i] ^ rounds[r, _ROWS]), 0)
            for row in range(_ROWS):
                at, sign = _cell(indices[i] >> u64(shift), rounds[r, row], width)
                at += start + (r * _ROWS + row) * width
                for j in range(VALUE_DIGITS):
                    table[u64(places[i] + j), u64(at)] += sign * weight * digits[i, j]


@kernel
def _scores(tests: Flags, rounds: Words, prefixes: Words) -> Ints:
    scores = np.zeros(len(prefixes), dtype=np.int64)
    for r in range(len(rounds)):
        for i in range(len(prefixes)):
            lead = 0
            for row in range(_ROWS):
                at, sign = _cell(prefixes[i], rounds[r, row], tests.shape[2])
                lead += sign * (2 * tests[r, row, u64(at)] - 1)
            scores[i] += lead * lead
    return scores
