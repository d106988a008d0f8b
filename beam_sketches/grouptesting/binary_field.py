"""Arithmetic in GF(2**m) for m up to 64. The bits of an integer are a polynomial's coefficients."""

import functools
import itertools

import numpy as np

from beam_sketches.core.jit import Words


@functools.cache
def modulus(degree: int) -> int:
    """The least irreducible polynomial of this degree. Stored designs depend on the choice."""
    return next(filter(_is_irreducible, itertools.count((1 << degree) + 1, 2)))


def multiply(a: Words, b: Words, degree: int) -> Words:
    """The products in GF(2**degree), element by element."""
    one, top = np.uint64(1), np.uint64(degree - 1)
    overflow = np.uint64(modulus(degree) % 2**64)
    product = np.zeros(np.broadcast(a, b).shape, dtype=np.uint64)
    for bit in np.arange(degree, dtype=np.uint64)[::-1]:
        product = (product << one) ^ (product >> top) * overflow ^ (b >> bit & one) * a
    return product


def _remainder(a: int, b: int) -> int:
    while (excess := a.bit_length() - b.bit_length()) >= 0:
        a ^= b << excess
    return a


def _is_irreducible(polynomial: int) -> bool:
    """Ben-Or's test: a factor of degree d would also divide x**(2**d) - x."""
    power = 0b10
    for _ in range((polynomial.bit_length() - 1) // 2):
        power = _remainder(int(f"{power:b}", 4), polynomial)  # squaring spreads the bits
        a, b = polynomial, power ^ 0b10
        while b:
            a, b = b, _remainder(a, b)
        if a != 1:
            return False
    return True
