"""Numbers rounded to a few significant bits, which is what makes buckets logarithmic.

Read as an integer, the bits of a positive float are its exponent followed by its fraction. Adding
half a unit and dropping the low bits rounds it, with a carry into the exponent where one is due.
What is left is the value's *step*: ``2**(precision - 1)`` steps make an octave. No logarithm is
taken, so all platforms agree. A number of another type first becomes the nearest 64-bit float.
"""

import math

import numpy as np

from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.columns import Column
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.codecs.values import FloatValues, IntegerValues, ValueCodec
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Words, frozen, helper, i64, kernel, leading_zeros, u64

# Octaves are numbered so that zero and infinity stand four or more apart from all the others.
UNIT_OCTAVE = 1080
"""The octave that starts at 1. That of zero is 0."""
INFINITE_OCTAVE = UNIT_OCTAVE + 1028

_FRACTION_BITS = 52
_BIAS = 1023
_INFINITY = 2047 << _FRACTION_BITS

_DOUBLES = FloatValues("float")


class RoundedValues(ValueCodec):
    """A code is that of zero, plus or minus the value's step. Ties round away from zero.

    Subnormal numbers keep as many bits as any other. A value that would round past the end of its
    type comes back as that end.
    """

    def __init__(self, value_type: object, precision: int) -> None:
        self._given = value_codec(value_type)
        exact = self._given.numbers
        if not isinstance(exact, FloatValues | IntegerValues):
            raise InvalidParameterError(
                f"a {exact.name} has no relative error; use QuantileSketch, or give durations"
            )
        self._exact = exact
        self._floats = exact if isinstance(exact, FloatValues) else _DOUBLES
        self._fraction_bits = precision - 1
        self._zero = INFINITE_OCTAVE << self._fraction_bits
        self.name, self.quick = self._given.name, self._given.quick
        self.bits = (2 * self._zero).bit_length()
        self.ranges = ((0, 2 * self._zero),)

    def check(self, item: object) -> object:
        return self._given.check(item)

    def encode_clean(self, column: Column) -> Words | None:
        codes = self._given.encode_clean(column)
        return None if codes is None else self._rounded(_as_doubles(self._exact, codes))

    def _rounded(self, doubles: Words) -> Words:
        codes = np.empty(len(doubles), dtype=np.uint64)
        _round(doubles, self._fraction_bits, codes)
        return frozen(codes)

    def decode(self, code: int) -> Item:
        octave, fraction = divmod(abs(code - self._zero), 1 << self._fraction_bits)
        exponent, sign = octave - UNIT_OCTAVE, -1 if code < self._zero else 1
        significand = sign * ((1 << self._fraction_bits) + fraction)
        number: float
        if octave == INFINITE_OCTAVE:
            number = sign * math.inf
        elif exponent > _BIAS:
            number = sign << exponent  # an int, which locate() puts just inside the infinities
        else:
            number = math.ldexp(significand, exponent - self._fraction_bits) if octave else 0
        low, high = self._exact.ranges[0]
        if self._floats is self._exact and octave != INFINITE_OCTAVE:
            low, high = low + 1, high - 1
        return self._given.decode(min(max(self._exact.locate(number)[1], low), high))

    def locate(self, value: object) -> tuple[int, int]:
        # Rounded as an update is, so that a query finds the value that was put in.
        below, at = self._floats.locate(self._given.as_number(value))
        code = int(self._rounded(_as_doubles(self._floats, frozen(np.array([at], np.uint64))))[0])
        return code - (at - below), code


def _as_doubles(codec: FloatValues | IntegerValues, codes: Words) -> Words:
    """The codes of the same values as 64-bit floats."""
    if isinstance(codec, FloatValues) and codec.bits == 64:
        return codes
    return _DOUBLES.encode(codec.as_array(codes).astype(np.float64))


@helper
def _step(magnitude: int, fraction_bits: int) -> int:
    if magnitude == 0:
        return u64(0)
    if magnitude >= u64(_INFINITY):
        return u64(INFINITE_OCTAVE << fraction_bits)
    # A subnormal is shifted up until its leading one reads as the exponent 1.
    shift = max(i64(leading_zeros(magnitude)) - (63 - _FRACTION_BITS), 0)
    bits = (magnitude << u64(shift)) + u64((UNIT_OCTAVE - _BIAS - shift) << _FRACTION_BITS)
    dropped = u64(_FRACTION_BITS - fraction_bits)
    return (bits + (u64(1) << (dropped - u64(1)))) >> dropped


@kernel
def _round(doubles: Words, fraction_bits: int, codes: Words) -> None:
    zero = u64(INFINITE_OCTAVE << fraction_bits)
    for i in range(len(doubles)):
        negative = u64(~i64(doubles[i]) >> 63)  # all ones, or none
        step = _step((doubles[i] ^ negative) & u64(2**63 - 1), fraction_bits)
        codes[i] = zero + ((step ^ negative) - negative)
