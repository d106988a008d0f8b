"""How kernels are compiled, and the machine operations that they share.

Inside a kernel, mixing uint64 with a signed integer gives a float or a signed result. Wrap
constants in ``u64`` to stay unsigned. Unsigned indices also skip numba's negative-index test.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from beam_sketches.core import kernel_cache

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.types import Type
    from numba.core.typing import Signature

    Intrinsic = tuple[Signature, Callable[..., object]]
    """What numba asks of an operation: its types, and a function that writes its code."""

if sys.byteorder != "little":  # kernels and stored sketches read words in place
    raise ImportError("beam-sketches needs a little-endian machine, such as x86-64 or ARM64")

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Floats = NDArray[np.float64]

u64 = cast(Callable[[object], int], np.uint64)
i64 = cast(Callable[[object], int], np.int64)
leading_zeros: Callable[[int], int] = numbers.leading_zeros
trailing_zeros: Callable[[int], int] = numbers.trailing_zeros

F = TypeVar("F", bound=Callable[..., object])
A = TypeVar("A", bound=NDArray[Any])

_KERNEL = {"nogil": True, "error_model": "numpy"}
_HELPER = {"forceinline": True, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable."""
    dispatcher = numba.njit(**_KERNEL)(function)
    kernel_cache.attach(dispatcher, function, (_KERNEL, _HELPER))
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Mark a function that only kernels call. It is compiled into its callers."""
    return cast(F, register_jitable(**_HELPER)(function))


def frozen(array: A) -> A:
    """A read-only, contiguous view, so that a kernel is compiled for one array type only."""
    flags = array.flags
    if not flags.c_contiguous or not flags.aligned:
        array = array.copy()
    elif not flags.writeable:
        return array
    view: A = array.view()
    view.setflags(write=False)
    return view


def _multiply_high(_: object, a: Type, b: Type) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), build


def _load_unchecked(_: object, data: Type, position: Type) -> Intrinsic:
    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        start = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(start, [args[1]]), ir.IntType(64).as_pointer())
        return builder.load(address, align=1)

    return numba.uint64(data, numba.uint64), build


multiply_high: Callable[[int, int], int] = intrinsic(_multiply_high)
"""The upper 64 bits of the 128-bit product."""

_load: Callable[[Bytes, int], int] = intrinsic(_load_unchecked)


@helper
def load_word(data: Bytes, position: int) -> int:
    """The little-endian word at ``position``. Bytes past the end of ``data`` read as zero."""
    at, size = u64(position), u64(len(data))
    if at + u64(8) <= size:
        return _load(data, at)
    word = shift = u64(0)
    while at < size:
        word |= u64(data[at]) << shift
        shift += u64(8)
        at += u64(1)
    return word
