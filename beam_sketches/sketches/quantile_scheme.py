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
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Ints, Words, helper, i64, kernel, u64
from beam_sketches.core.scheme import Scheme
from beam_sketches.core.value_types import value_codec
from beam_sketches.core.values import ValueCodec

LEVEL_BITS = 4
ROWS = 3
_TOP_BITS = 12
_FIELD_BITS = 21  # of the hash, for each row: a sign on top of a bucket
_MAX_WIDTH_BITS = _FIELD_BITS - 1
_BLOCK = 512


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
    def salts(self) -> Words:
        """One for each hashed level, from the top."""
        return salts(self.seed, "quantile", (self.codec.bits - self.top_bits) // LEVEL_BITS)

    @cached_property
    def size(self) -> int:
        return (1 << self.top_bits) + (len(self.salts) * ROWS << self.width_bits)

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        scratch = np.empty((1 + ROWS, _BLOCK), dtype=np.int64)
        _add(table, batch, weights, self.salts, self.top_bits, self.width_bits, scratch)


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
    return (hashed >> u64(_FIELD_BITS * row)) & mask


@helper
def signed_in(row: int, hashed: int, weight: int) -> int:
    flip = i64(hashed << u64(64 - _FIELD_BITS * (row + 1))) >> 63
    return (weight ^ flip) - flip


@kernel
def _add(
    table: Ints,
    codes: Words,
    weights: Ints,
    salts: Words,
    top_bits: int,
    width_bits: int,
    scratch: Ints,
) -> None:
    # A block and a level at a time: the hashing vectorizes, and the rows stay in cache.
    width = 1 << width_bits
    mask = u64(width - 1)
    hashes, signed0, signed1, signed2 = scratch[0], scratch[1], scratch[2], scratch[3]
    for start in range(0, len(codes), _BLOCK):
        block, amounts = codes[start : start + _BLOCK], weights[start : start + _BLOCK]
        shift = u64(LEVEL_BITS * len(salts))
        for i in range(len(block)):
            table[block[i] >> shift] += amounts[i]
        for level in range(len(salts)):
            shift -= u64(LEVEL_BITS)
            salt = salts[level]
            for i in range(len(block)):
                hashed = interval_hash(block[i] >> shift, salt)
                hashes[i] = hashed
                signed0[i] = signed_in(0, hashed, amounts[i])
                signed1[i] = signed_in(1, hashed, amounts[i])
                signed2[i] = signed_in(2, hashed, amounts[i])
            row0 = table[(1 << top_bits) + level * ROWS * width :]
            row1, row2 = row0[width:], row0[2 * width :]
            for i in range(len(block)):
                hashed = u64(hashes[i])
                row0[bucket_in(0, hashed, mask)] += signed0[i]
                row1[bucket_in(1, hashed, mask)] += signed1[i]
                row2[bucket_in(2, hashed, mask)] += signed2[i]
