"""The counters of QuantileSketch: bucketed random subset sums over a 16-ary tree of intervals.

The top of the tree, a float's sign and exponent, is counted exactly. Each level below has three
rows. A hash of the level's interval picks one bucket and one sign in each row, so a counter is the
signed sum of a random subset of the intervals, and an update touches one counter a row.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Ints, Words, helper, i64, kernel, u64
from beam_sketches.core.repeats import join_codes
from beam_sketches.core.scheme import Scheme

LEVEL_BITS = 4
FAN = 1 << LEVEL_BITS
ROWS = 3
_TOP_BITS = 12
_FIELD_BITS = 21  # of the hash, for each row: a bucket on top of a sign
_MAX_WIDTH_BITS = _FIELD_BITS - 1
_BLOCK = 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuantileScheme(Scheme[Words]):
    epsilon: float
    failure_probability: float
    value_type: str
    width_bits: int

    shape_fields = ("width_bits",)

    def validate(self) -> None:
        parameters.fraction("epsilon", self.epsilon)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("width_bits", self.width_bits, 1, _MAX_WIDTH_BITS)
        if self.codec.name != self.value_type:
            raise InvalidParameterError(f"value_type must be stored as {self.codec.name!r}")

    @cached_property
    def codec(self) -> ValueCodec:
        return value_codec(self.value_type)

    @cached_property
    def top_bits(self) -> int:
        return min(self.codec.bits, _TOP_BITS)

    @cached_property
    def levels(self) -> int:
        """The number of hashed levels."""
        return (self.codec.bits - self.top_bits) // LEVEL_BITS

    @cached_property
    def salts(self) -> Words:
        """One for each hashed level, from the top."""
        return salts(self.seed, "quantile", self.levels)

    def shift(self, depth: int) -> int:
        """After so many hashed levels, an interval has ``2**shift`` codes."""
        return LEVEL_BITS * (self.levels - depth)

    def rows(self, table: Ints, depth: int) -> Ints:
        """The counters of the level that follows so many hashed levels."""
        size = ROWS << self.width_bits
        return table[(1 << self.top_bits) + depth * size :][:size]

    @cached_property
    def size(self) -> int:
        return (1 << self.top_bits) + (self.levels * ROWS << self.width_bits)

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        batch, weights = join_codes(batch, weights)
        halves = 2 * ROWS << self.width_bits
        tallies = np.zeros(halves if len(batch) >= halves // 2 else 0, dtype=np.int64)
        hashes = np.empty(_BLOCK, dtype=np.uint64)
        _add(table, batch, weights, self.salts, self.top_bits, self.width_bits, hashes, tallies)


def width_bits_for(epsilon: float, failure_probability: float) -> int:
    """Rows of 5/epsilon buckets are measured to fail on under 1% of seeds.

    A lower failure probability widens them in step with its logarithm.
    """
    width = 5 / epsilon * max(math.log(failure_probability) / math.log(0.01), 1)
    if width > 1 << _MAX_WIDTH_BITS:
        raise InvalidParameterError(
            f"epsilon={epsilon!r} is too small; at this failure_probability the least is about "
            f"{epsilon * width / (1 << _MAX_WIDTH_BITS):.1e}"
        )
    return max(math.ceil(math.log2(width)), 7)


@helper
def interval_hash(interval: int, salt: int) -> int:
    return mix(interval ^ salt)


@helper
def bucket_in(row: int, hashed: int, mask: int) -> int:
    return (hashed >> u64(_FIELD_BITS * row + 1)) & mask


@helper
def half_in(row: int, hashed: int, mask: int) -> int:
    """The bucket and the sign as one number: twice the bucket, plus 1 if the sign is minus."""
    return (hashed >> u64(_FIELD_BITS * row)) & mask


@helper
def signed_in(row: int, hashed: int, weight: int) -> int:
    flip = -i64((hashed >> u64(_FIELD_BITS * row)) & u64(1))
    return (weight ^ flip) - flip


@kernel
def _add(
    table: Ints,
    codes: Words,
    weights: Ints,
    salts: Words,
    top_bits: int,
    width_bits: int,
    hashes: Words,
    tallies: Ints,
) -> None:
    """A level at a time, so that the hashing vectorizes and the rows stay in cache.

    With ``tallies``, each bucket's two signs are summed apart and subtracted at the end. That takes
    the sign out of the inner loop, and pays once the batch is longer than the rows.
    """
    width = 1 << width_bits
    mask, signed_mask = u64(width - 1), u64(2 * width - 1)
    tally0, tally1, tally2 = tallies, tallies[2 * width :], tallies[4 * width :]
    shift = u64(LEVEL_BITS * len(salts))
    for i in range(len(codes)):
        table[codes[i] >> shift] += weights[i]
    for level in range(len(salts)):
        shift -= u64(LEVEL_BITS)
        salt, rows = salts[level], table[(1 << top_bits) + level * ROWS * width :]
        for start in range(0, len(codes), _BLOCK):
            block, amounts = codes[start : start + _BLOCK], weights[start : start + _BLOCK]
            for i in range(len(block)):
                hashes[i] = interval_hash(block[i] >> shift, salt)
            if len(tallies):
                for i in range(len(block)):
                    hashed, amount = hashes[i], amounts[i]
                    tally0[hashed & signed_mask] += amount
                    tally1[(hashed >> u64(_FIELD_BITS)) & signed_mask] += amount
                    tally2[(hashed >> u64(2 * _FIELD_BITS)) & signed_mask] += amount
            else:
                for i in range(len(block)):
                    for row in range(ROWS):
                        at = u64(row * width) + bucket_in(row, hashes[i], mask)
                        rows[at] += signed_in(row, hashes[i], amounts[i])
        for i in range(len(tallies) // 2):
            rows[i] += tallies[2 * i] - tallies[2 * i + 1]
        for i in range(len(tallies)):
            tallies[i] = 0
