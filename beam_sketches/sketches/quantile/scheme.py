"""The counters of QuantileSketch: bucketed random subset sums over a 16-ary tree of intervals.

The top of the tree, a float's sign and exponent, is counted exactly. Each level below has three
rows. A hash of the level's interval picks one bucket and one sign in each row, so a counter is the
signed sum of a random subset of the intervals, and an update touches one counter a row.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from beam_sketches.core import parameters
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Ints, Words, helper, i64, kernel, u64
from beam_sketches.core.scheme import Scheme
from beam_sketches.sketches.quantile.ranks import values_of
from beam_sketches.sketches.quantile.sharing import shared_depth, summed

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.types import Type
    from numba.core.typing import Signature

    from beam_sketches.core.jit import Intrinsic

LEVEL_BITS = 4
FAN = 1 << LEVEL_BITS
ROWS = 3
_TOP_BITS = 12
_FIELD_BITS = 21  # each row takes so many bits of the hash: the lowest is the sign, then the bucket
_MAX_WIDTH_BITS = _FIELD_BITS - 1
_AHEAD = 16  # codes are hashed so far ahead of their use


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
        """From the last level up. Where many codes share an interval, they are summed first."""
        end, shifts = self.levels, self._shifts
        while depth := shared_depth(batch, shifts):
            self._add_levels(table, batch, weights, depth, end)
            batch, weights = summed(batch, weights, self.shift(depth))
            end, shifts = depth, shifts[:depth]
        self._add_levels(table, batch, weights, 0, end)
        _add_top(table, batch, weights, self.shift(0))

    @cached_property
    def _shifts(self) -> Words:
        return np.array([self.shift(depth) for depth in range(self.levels + 1)], np.uint64)

    def _add_levels(self, table: Ints, batch: Words, weights: Ints, first: int, end: int) -> None:
        size = ROWS << self.width_bits
        rows = table[(1 << self.top_bits) + first * size :]
        tallies = np.zeros(2 * size if len(batch) >= size // 2 else 0, dtype=np.int64)
        salts, hashes = self.salts[first:end], np.empty(2 * _AHEAD, np.uint64)
        _add(rows, batch, weights, salts, self.shift(first), self.width_bits, tallies, hashes)


@table_layout.register
def _layout(scheme: QuantileScheme, key_bytes: int) -> TableLayout:
    top = HashedRows("the top level", 1, 1 << scheme.top_bits)
    if rows := ROWS * len(scheme.salts):
        return TableLayout([top, HashedRows("levels", rows, 1 << scheme.width_bits, masked=True)])
    return TableLayout([top], tallied=lambda positions: values_of(scheme.codec, positions))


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
def _add_top(top: Ints, codes: Words, weights: Ints, shift: int) -> None:
    for i in range(len(codes)):
        top[codes[i] >> u64(shift)] += weights[i]


def _build_hash_four(
    _: object, codes: Type, at: Type, shift: Type, salt: Type, out: Type, to: Type
) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> None:
        four = ir.VectorType(ir.IntType(64), 4)

        def address(k: int) -> ir.Value:
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            return builder.bitcast(builder.gep(data, [args[k + 1]]), four.as_pointer())

        def each(word: ir.Value) -> ir.Value:
            first = builder.insert_element(four(None), word, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), 4)(None))

        x = builder.lshr(builder.load(address(0), align=8), each(args[2]))
        x = builder.xor(x, each(args[3]))
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
            x = builder.mul(builder.xor(x, builder.lshr(x, four([shift] * 4))), four([factor] * 4))
        builder.store(x, address(4), align=8)

    return numba.void(codes, *[numba.uint64] * 3, out, numba.uint64), build


_hash_four: Callable[[Words, int, int, int, Words, int], None] = intrinsic(_build_hash_four)
"""``interval_hash(code >> shift, salt)`` of four codes at once, with no check of bounds."""


@kernel
def _add(
    table: Ints,
    codes: Words,
    weights: Ints,
    salts: Words,
    top_shift: int,
    width_bits: int,
    tallies: Ints,
    hashes: Words,
) -> None:
    """A level at a time, so that the rows stay in cache.

    With ``tallies``, each bucket's two signs are summed apart and subtracted at the end. That takes
    the sign out of the inner loop, and pays once the batch is about as long as the rows. The loop
    hashes some codes ahead in the vector unit, while the integer unit adds.
    """
    width = 1 << width_bits
    mask, signed_mask, ring = u64(width - 1), u64(2 * width - 1), u64(2 * _AHEAD - 1)
    tally0, tally1, tally2 = tallies, tallies[2 * width :], tallies[4 * width :]
    tallied = max(len(codes) - _AHEAD, 0) // 4 * 4 if len(tallies) else 0
    shift = u64(top_shift)
    for level in range(len(salts)):
        shift -= u64(LEVEL_BITS)
        salt, rows = salts[level], table[level * ROWS * width :]
        for i in range(min(_AHEAD, tallied)):
            hashes[i] = interval_hash(codes[i] >> shift, salt)
        for i in range(0, tallied, 4):
            _hash_four(codes, u64(i + _AHEAD), shift, salt, hashes, u64(i + _AHEAD) & ring)
            for k in range(4):
                hashed, amount = hashes[(u64(i) & ring) + u64(k)], weights[u64(i + k)]
                tally0[half_in(0, hashed, signed_mask)] += amount
                tally1[half_in(1, hashed, signed_mask)] += amount
                tally2[half_in(2, hashed, signed_mask)] += amount
        for i in range(len(tallies) // 2):
            rows[i] += tallies[u64(2 * i)] - tallies[u64(2 * i + 1)]
        for i in range(len(tallies)):
            tallies[i] = 0
        for i in range(u64(tallied), u64(len(codes))):
            hashed, amount = interval_hash(codes[i] >> shift, salt), weights[i]
            for row in range(ROWS):
                at = u64(row * width) + bucket_in(row, hashed, mask)
                rows[at] += signed_in(row, hashed, amount)
