"""Vectors of sums of floats, held without rounding, so that no order of addition changes a sign.

A sum is a long fixed-point number in base 2**24. A digit's *place* is its power of that base, which
is negative for a fraction.
"""

import math
import numbers
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.codecs.codec import (
    Encoder,
    Item,
    check_integer,
    clean_integers,
    wrong_type,
)
from beam_sketches.core.codecs.columns import Column, is_missing
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN
from beam_sketches.core.errors import CounterOverflowError, InvalidUpdateError, brief
from beam_sketches.core.jit import Ints, frozen

DIGIT_BITS = 24
DIGIT_MASK = (1 << DIGIT_BITS) - 1
VALUE_DIGITS = 4
"""The digits that a 64-bit mantissa can span, whatever its exponent."""

ENTRY_DIGITS = 3
"""The digits of a 64-bit entry of the measurement matrix."""

TERMS_AT_ONCE = 1 << 12
"""How many products of a value and an entry can be added up before a digit could overflow."""

MAX_PLACE = 64
"""The limit on a place, either way. Floats need places from -47 to 43."""

HALF_BASE = 1 << (DIGIT_BITS - 1)


class ValueDigits(NamedTuple):
    """Value ``i`` is the sum over ``j`` of ``digits[i, j] · 2**(24 · (places[i] + j))``."""

    digits: Ints
    places: Ints


class _Split(tuple[int, int]):
    """A checked value: (mantissa, exponent). The class tells it from a user's own tuple."""


class _ValueEncoder(Encoder[ValueDigits]):
    def check(self, item: Item) -> _Split:
        number = isinstance(item, numbers.Real | Decimal)
        if not number or isinstance(item, bool | np.timedelta64) or is_missing(item):
            raise wrong_type(item, "value", "float", "convert it")
        if isinstance(item, numbers.Integral):
            whole = check_integer(item, "value", INT64_MIN, INT64_MAX, "make it a float")
            return _Split((whole, 0))
        try:
            fraction, exponent = math.frexp(item)
            return _Split((int(fraction * 2**53), exponent - 53))
        except (OverflowError, ValueError):
            raise InvalidUpdateError(
                f"the value {brief(item)} is not a finite float; drop or clip such entries"
            ) from None

    def encode_clean(self, column: Column) -> ValueDigits | None:
        if isinstance(column, list):
            types = set(map(type, column))
            if types == {_Split}:
                return _terms(*np.array(column, dtype=np.int64).T)
            if types == {float}:
                column = np.array(column)
        if isinstance(column, np.ndarray) and column.dtype.kind == "f" and column.itemsize <= 8:
            if not np.isfinite(column).all():
                return None
            fractions, exponents = np.frexp(column.astype(np.float64))
            return _terms((fractions * 2.0**53).astype(np.int64), exponents.astype(np.int64) - 53)
        whole = clean_integers(column, INT64_MIN, INT64_MAX)
        if whole is None:
            return None
        return _terms(whole.astype(np.int64), np.zeros(len(whole), dtype=np.int64))


VALUES = _ValueEncoder()


def _terms(mantissas: Ints, exponents: Ints) -> ValueDigits:
    places, shifts = np.divmod(exponents, DIGIT_BITS)
    sizes, left = np.abs(mantissas).view(np.uint64), shifts.astype(np.uint64)
    rest = sizes >> (np.uint64(DIGIT_BITS) - left)
    parts = [sizes << left, *(rest >> np.uint64(DIGIT_BITS * j) for j in range(VALUE_DIGITS - 1))]
    digits = (np.column_stack(parts) & np.uint64(DIGIT_MASK)).view(np.int64)
    return ValueDigits(digits * np.sign(mantissas)[:, None], places)


class ExactSums(NamedTuple):
    """Sum ``i`` is the sum over ``j`` of ``digits[j, i] · 2**(24 · (place + j))``.

    Each digit is from -2**23 to 2**23 - 1, and neither the first nor the last line is all zeros.
    So equal sums have equal digits, and a sum has the sign of its highest digit that is not zero.
    """

    digits: Ints
    place: int

    @classmethod
    def zeros(cls, size: int) -> "ExactSums":
        return cls(np.zeros((0, size), dtype=np.int64), 0)

    @classmethod
    def carried(cls, table: Ints, place: int) -> "ExactSums":
        """The sums in canonical form, from digits that have not carried and may reach 2**62."""
        lines: list[Ints] = []
        carry = np.zeros(table.shape[1], dtype=np.int64)
        while len(lines) < len(table) or carry.any():
            line = carry + table[len(lines)] if len(lines) < len(table) else carry
            carry = (line + HALF_BASE) >> DIGIT_BITS
            lines.append(line - (carry << DIGIT_BITS))
        used = [j for j, line in enumerate(lines) if line.any()]
        if not used:
            return cls.zeros(table.shape[1])
        if place + used[-1] >= MAX_PLACE:
            raise CounterOverflowError("a sum is far beyond the largest float; scale the values")
        return cls(frozen(np.array(lines[used[0] : used[-1] + 1])), place + used[0])

    def plus(self, other: "ExactSums", sign: int = 1) -> "ExactSums":
        if not len(other.digits):
            return self
        low = min(self.place, other.place)
        high = max(each.place + len(each.digits) for each in (self, other))
        table = np.zeros((high - low, self.digits.shape[1]), dtype=np.int64)
        table[self.place - low :][: len(self.digits)] = self.digits
        table[other.place - low :][: len(other.digits)] += sign * other.digits
        return self.carried(table, low)

    def signs(self) -> NDArray[np.int8]:
        """-1, 0 or 1 for each sum."""
        signs = np.zeros(self.digits.shape[1], dtype=np.int8)
        for line in self.digits:
            np.copyto(signs, np.sign(line), where=line != 0, casting="unsafe")
        return signs
