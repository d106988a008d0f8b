"""Group tests made of signs, which find the support of an exactly sparse signal."""

import dataclasses
from functools import cached_property

import numpy as np

from beam_sketches.core import field
from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Ints, Words, frozen, i64, kernel, u64
from beam_sketches.grouptesting.base import Design, Flags
from beam_sketches.signals.exact_sums import (
    DIGIT_BITS,
    DIGIT_MASK,
    ENTRY_DIGITS,
    VALUE_DIGITS,
    ValueDigits,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SignPools:
    """Weighted sums over each pool of a design. Each is measured with its negation, to show a zero.

    Theorem 3 of Nakos has one sum for a pool, with Gaussian weights. Here they are uniform 64-bit
    words, so values chosen without the seed cancel with probability at most 2**-64.

    Theorems 4 and 6 have k sums, weighted by a Vandermonde matrix. Here its entries are reduced
    modulo the prime 2**64 - 59, so that each fits in a word. A determinant that is not zero modulo
    a prime is not zero, so still no k real values cancel in all k sums.
    """

    design: Design
    vandermonde: bool
    seed: int

    @property
    def _depth(self) -> int:
        return self.design.k if self.vandermonde else 1

    @property
    def size(self) -> int:
        return self.design.num_tests * self._depth

    @property
    def mirrored(self) -> int:
        """How many of the sums are also measured negated: here, all."""
        return self.size

    @cached_property
    def _salt(self) -> np.uint64:
        return np.uint64(salts(self.seed, "one-bit-pools", 1)[0])

    def add(self, table: Ints, indices: Words, terms: ValueDigits) -> None:
        if self.vandermonde:
            weights = _powers(indices, self._depth)
        else:
            weights = _hashes(indices ^ self._salt)
        for part, pools in self.design._pools_in_batches(indices):
            pools = frozen(pools.astype(np.int64, copy=False))
            _add(table, pools, weights[part], terms.digits[part], terms.places[part])

    def candidates(self, signs: Flags) -> Words:
        """A pool is negative if each of its sums is both at least and at most zero."""
        at_least, at_most = signs.reshape(2, self.design.num_tests, self._depth)
        if not (at_least | at_most).all():
            raise InvalidParameterError(
                "no signal has these signs: they are damaged or from another sensor; only "
                'guarantee="noisy" tolerates wrong signs'
            )
        try:
            found = self.design.decode((at_least != at_most).any(axis=1))
        except CapacityExceededError:
            raise CapacityExceededError(
                f"the signal has more than {self.design.k:,} entries that are not zero; raise k, "
                'or use guarantee="noisy" if the others are small'
            ) from None
        return np.array(found, dtype=np.uint64)


@kernel
def _powers(indices: Words, count: int) -> Words:
    powers = np.ones((len(indices), count), dtype=np.uint64)
    for i in range(len(indices)):
        for j in range(1, count):
            powers[i, j] = field.multiply(powers[i, j - 1], indices[i])
    return powers


@kernel
def _hashes(keys: Words) -> Words:
    hashes = np.empty((len(keys), 1), dtype=np.uint64)
    for i in range(len(keys)):
        hashes[i, 0] = mix(keys[i])
    return hashes


@kernel
def _add(table: Ints, pools: Ints, weights: Words, digits: Ints, places: Ints) -> None:
    depth = weights.shape[1]
    product = np.empty(VALUE_DIGITS + ENTRY_DIGITS - 1, dtype=np.int64)
    for i in range(len(pools)):
        for power in range(depth):
            product[:] = 0
            for a in range(ENTRY_DIGITS):
                piece = i64(weights[i, power] >> u64(DIGIT_BITS * a) & u64(DIGIT_MASK))
                for b in range(VALUE_DIGITS):
                    product[a + b] += piece * digits[i, b]
            for pool in pools[i]:
                if pool >= 0:  # not NO_POOL
                    for j in range(len(product)):
                        table[places[i] + j, pool * depth + power] += product[j]
