"""Arithmetic modulo the prime 2**64 - 59, for kernels.

The prime is above 2**63, so no signed 64-bit weight but zero vanishes, and any weight divides out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numba
from llvmlite import ir
from numba.extending import intrinsic

from beam_sketches.core.jit import Words, helper, kernel, multiply_high, u64

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.types import Type
    from numba.core.typing import Signature

    from beam_sketches.core.jit import Intrinsic

GAP = 59
PRIME = 2**64 - GAP
LANES = 4  # words in one vector operation


@helper
def from_signed(x: int) -> int:
    return u64(x) - u64(GAP) if x < 0 else u64(x)


@helper
def reduce(x: int) -> int:
    return x - u64(PRIME) if x >= u64(PRIME) else x


@helper
def subtract(a: int, b: int) -> int:
    return a - b - (u64(GAP) if a < b else u64(0))


@helper
def add(a: int, b: int) -> int:
    return subtract(a, u64(PRIME) - b)


@helper
def multiply(a: int, b: int) -> int:
    # 2**64 is GAP in the field, so the upper word folds down twice.
    high = multiply_high(a, b)
    carried = multiply_high(high, u64(GAP)) * u64(GAP)
    return add(add(reduce(a * b), reduce(high * u64(GAP))), carried)


@helper
def multiply_small(a: int, b: int) -> int:
    """For ``b`` under 2**24, from products of half words, which vectorize."""
    half, b = u64(0xFFFFFFFF), b & u64(0xFFFFFF)
    upper = (a >> u64(32)) * b
    rest = (a & half) * b + (upper >> u64(32)) * u64(GAP)
    return add(upper << u64(32), rest)


def _subtract_lanes(
    _: object, target: Type, at: Type, source: Type, line: Type, first_gap: Type
) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> None:
        word = ir.IntType(64)
        vector = ir.VectorType(word, LANES)

        def address(place: int) -> ir.Value:
            start = context.make_array(signature.args[place])(context, builder, args[place]).data
            return builder.gep(builder.bitcast(start, vector.as_pointer()), [args[place + 1]])

        a, b = builder.load(address(0), align=8), builder.load(address(2), align=8)
        gaps = builder.insert_element(vector([GAP] * LANES), args[4], word(0))
        borrowed = builder.select(builder.icmp_unsigned("<", a, b), gaps, vector([0] * LANES))
        builder.store(builder.sub(builder.sub(a, b), borrowed), address(0), align=8)

    return numba.void(target, numba.uint64, source, numba.uint64, numba.uint64), build


subtract_lanes: Callable[[Words, int, Words, int, int], None] = intrinsic(_subtract_lanes)
"""``subtract`` on a group of LANES words at once, in place and with no check of bounds.

The call is ``subtract_lanes(target, i, source, j, first_gap)``, which subtracts group ``j`` of
``source`` from group ``i`` of ``target``. ``first_gap`` is GAP if all the words are residues, or 0
if the first word of the group is a plain integer, which wraps modulo 2**64.
"""


@helper
def inverse(weight: int) -> int:
    """The inverse of a non-zero signed integer, in few steps when it is small."""
    x = u64(0) - u64(weight) if weight < 0 else u64(weight)
    result = u64(PRIME - 1) if weight < 0 else u64(1)
    while x > u64(1):  # PRIME = q·x + r gives 1/x = -q/r, and r < x
        quotient = u64(PRIME) // x
        result = multiply(result, u64(PRIME) - quotient)
        x = u64(PRIME) - quotient * x
    return result


@kernel
def add_into(target: Words, source: Words, negate: bool) -> None:
    for i in range(len(source)):
        target[i] = subtract(target[i], source[i]) if negate else add(target[i], source[i])
