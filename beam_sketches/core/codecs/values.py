"""Value codecs. Every value becomes an unsigned code, and codes are ordered as the values are."""

import math
import struct
from abc import abstractmethod
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.codecs.codec import (
    Codec,
    Item,
    check_integer,
    clean_integers,
    packed,
    wrong_type,
)
from beam_sketches.core.codecs.columns import Column, is_missing, whole_floats_as_ints
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.jit import Ints, Words, frozen, kernel, u64

_ADVICE = "choose another value_type"
_PLAIN_NUMBERS = {float, int, np.float64, Decimal}


class ValueCodec(Codec[Words]):
    bits: int
    """Codes are below ``2**bits``."""

    ranges: tuple[tuple[int, int], ...]
    """The valid codes, ends included. Values of different ranges cannot be compared."""

    @abstractmethod
    def decode(self, code: int) -> Item:
        """The value of a valid code."""

    def decode_many(self, codes: Words) -> list[Item]:
        return [self.decode(code) for code in codes.tolist()]

    @property
    def numbers(self) -> "ValueCodec":
        """The codec that gives ``as_number(value)`` the code of ``value``."""
        return self

    def as_number(self, value: object) -> Item:
        """A query's value as a plain number. Only a duration changes: to its microseconds."""
        return value

    @abstractmethod
    def locate(self, value: object) -> tuple[int, int]:
        """The last code below a query's ``value``, and the last code at or below it.

        Either may lie outside the valid codes.
        """

    def pack(self, batch: Words) -> tuple[bytes, bytes]:
        return batch.tobytes(), b""

    def unpack(self, data: bytes, lengths: bytes) -> Words:
        codes = frozen(np.frombuffer(data, dtype=np.uint64))
        if int(codes.max(initial=0)) > self.ranges[-1][1]:
            raise ValueError("a code is out of range")
        return codes


def _query_number(value: object) -> Item:
    number = isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64)
    if not number or is_missing(value) or (isinstance(value, Decimal) and value.is_nan()):
        raise InvalidParameterError(f"this sketch is queried with numbers, not {brief(value)}")
    return value.item() if isinstance(value, np.generic) else value


class IntegerValues(ValueCodec):
    """A value's code is its distance from the least value of the type."""

    def __init__(self, name: str, universe_bits: int | None = None) -> None:
        self.name = name
        self._type = INTEGERS[name]
        limits = np.iinfo(np.int64 if name == "int" else name)
        self.bits = universe_bits or limits.bits
        self._low = 0 if universe_bits else int(limits.min)
        self._high = self._low + (1 << self.bits) - 1
        self._advice = "change universe_bits" if universe_bits else _ADVICE
        self.ranges = ((0, self._high - self._low),)
        self.quick = (int, self._low, self._high)

    @classmethod
    def below(cls, limit: int, advice: str) -> "IntegerValues":
        """The integers from 0 to ``limit - 1``."""
        codec = cls("int", max((limit - 1).bit_length(), 1))
        codec._high, codec._advice = limit - 1, advice
        codec.ranges, codec.quick = ((0, limit - 1),), (int, 0, limit - 1)
        return codec

    def check(self, item: object) -> int:
        return check_integer(item, "value", self._low, self._high, self._advice)

    def restored(self, column: Column) -> Column:
        return whole_floats_as_ints(column)

    def encode_clean(self, column: Column) -> Words | None:
        values = clean_integers(column, self._low, self._high)
        if values is None:
            return None
        codes = values.astype(np.uint64)
        codes += np.uint64(-self._low)
        return frozen(codes)

    def encode_checked(self, items: list[Item]) -> Words:
        return self.encode(packed(items, "q" if self._low < 0 else "Q"))

    def decode(self, code: int) -> Item:
        return self._type(code + self._low)

    def as_array(self, codes: Words) -> Ints | Words:
        return (codes - np.uint64(-self._low)).view(np.int64) if self._low else codes

    def decode_many(self, codes: Words) -> list[Item]:
        values = self.as_array(codes)
        return list(values.tolist() if self._type is int else values.astype(self._type))

    def locate(self, value: object) -> tuple[int, int]:
        number = min(max(_query_number(value), self._low - 1), self._high + 1)
        return math.ceil(number) - 1 - self._low, math.floor(number) - self._low


class FloatValues(ValueCodec):
    """The IEEE bits: the sign bit is set for positive numbers, and negative ones are inverted.

    -0.0 counts as 0.0. Other numbers are rounded to the nearest float of the type.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._type = FLOATS[name]
        self._dtype = np.dtype(self._type)
        self.bits = 8 * self._dtype.itemsize
        self._unsigned = np.dtype(f"u{self._dtype.itemsize}")
        self._sign = 1 << (self.bits - 1)
        self.ranges = ((self._code(-math.inf), self._code(math.inf)),)
        limit = math.inf if self.bits == 64 else float(np.finfo(self._dtype).max)
        self.quick = (float, -limit, limit)

    def _round(self, number: Item) -> float:
        try:
            with np.errstate(over="ignore"):
                return float(self._dtype.type(float(number)))
        except OverflowError:
            return math.inf if number > 0 else -math.inf

    def _code(self, number: float) -> int:
        magnitude = int(self._dtype.type(abs(number)).view(self._unsigned))
        return self._sign + (~magnitude if number < 0 else magnitude)

    def check(self, item: object) -> float:
        if isinstance(item, Decimal) and item.is_nan():
            item = math.nan
        number = isinstance(item, Real | Decimal)
        if not number or isinstance(item, bool | np.timedelta64) or is_missing(item):
            raise wrong_type(item, "value", "a number", f"convert it, or {_ADVICE}")
        rounded = self._round(item)
        if math.isinf(rounded) and rounded != item:
            raise InvalidUpdateError(
                f"the value {brief(item)} is too large for {self.name}; {_ADVICE}"
            )
        return rounded

    def encode_clean(self, column: Column) -> Words | None:
        if isinstance(column, list):
            kinds = set(map(type, column))
            if not kinds <= _PLAIN_NUMBERS:
                return None
            try:
                column = packed(column, "d")
            except (OverflowError, ValueError, struct.error):
                return None
            if Decimal in kinds and np.isinf(column).any():  # one may be too large, not infinite
                return None
        if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiu":
            return None
        if column.dtype != self._dtype:
            try:  # through float64, as check() goes, so that both round alike
                with np.errstate(over="raise"):
                    column = column.astype(np.float64).astype(self._dtype, copy=False)
            except FloatingPointError:
                return None
        raw, codes = frozen(column).view(self._unsigned), np.empty(len(column), dtype=np.uint64)
        clean = _float_codes(raw, u64(self._sign), u64(self.ranges[0][1]), codes)
        return frozen(codes) if clean else None

    def encode_checked(self, items: list[Item]) -> Words:
        return self.encode(packed(items, "d"))

    def decode(self, code: int) -> Item:
        raw = code ^ (self._sign if code >= self._sign else 2 * self._sign - 1)
        value = np.array(raw, dtype=self._unsigned).view(self._dtype)
        return self._type(value + 0)

    def as_array(self, codes: Words) -> NDArray[np.floating]:
        sign = np.uint64(self._sign)
        raw = np.where(codes >= sign, codes ^ sign, ~codes).astype(self._unsigned, copy=False)
        return raw.view(self._dtype)

    def decode_many(self, codes: Words) -> list[Item]:
        values = self.as_array(codes) + 0
        return list(values.tolist() if self._type is float else values)

    def locate(self, value: object) -> tuple[int, int]:
        # Rounded as an update is, so that a query finds the value that was put in.
        number = _query_number(value)
        rounded = self._round(number)
        code = self._code(rounded)
        if math.isinf(rounded) and rounded != number:
            return (code - 1, code - 1) if rounded > 0 else (code, code)
        return code - 1, code


@kernel
def _float_codes(raw: Words, sign: int, infinity: int, codes: Words) -> bool:
    """``FloatValues._code`` of each float, given as its bits. False if one is NaN."""
    largest = u64(0)
    for i in range(len(raw)):
        magnitude = u64(raw[i]) & (sign - u64(1))
        largest = max(largest, magnitude)
        codes[i] = sign + (~magnitude if u64(raw[i]) > sign else magnitude)
    return sign + largest <= infinity
