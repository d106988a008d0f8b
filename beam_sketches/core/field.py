"""Arithmetic modulo the prime 2**64 - 59, for kernels.

The prime is above 2**63, so no signed 64-bit weight but zero vanishes, and any weight divides out.
"""

from beam_sketches.core.jit import Words, helper, kernel, multiply_high, u64

GAP = 59
PRIME = 2**64 - GAP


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
