"""SumSketch: the count and the exact sum of numbers, under inserts and deletes.

The sum is one very long fixed-point number, wide enough for every float, as in Kulisch's
accumulator. Each counter is one *digit* of it, and may exceed its base: carries wait until the sum
is read. So adding never rounds, and neither order nor sharding matters. Integers and floats have
digits in base 2**16, and decimals have their own in base 10**4.

To the rest of the package a digit's position is an item and the digit is its weight. So a sum
travels and is stored as a short list of updates, like any small sketch.
"""

import dataclasses
import decimal
import math
import numbers
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Encoder, Item, clean_integers, packed, wrong_type
from beam_sketches.core.codecs.columns import Column, is_null
from beam_sketches.core.codecs.values import IntegerValues
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN, WEIGHTS, Weights
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Ints, Words, frozen, i64, kernel, u64
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import Scheme

Number = int | float | Decimal

# The first counters are net counts: of all values, and of those of some sorts.
COUNT, _FLOATS, _DECIMALS, _INFINITIES, _NEGATIVE_INFINITIES = range(5)
_BINARY, _BINARY_DIGITS, _BITS, _FRACTION_BITS = 5, 140, 16, 1088
_DECIMAL, _DECIMAL_DIGITS, _PLACES, _FRACTION_PLACES = _BINARY + _BINARY_DIGITS, 512, 4, 1000
_SIZE = _DECIMAL + _DECIMAL_DIGITS

_LIGHT = 1 << 46  # while a batch's weights add up to less, no digit overflows before its carry
_EXACT = decimal.Context(prec=decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


class Digits(NamedTuple):
    """Updates for the SumSketches of several groups. Update ``i`` is for group ``groups[i]``."""

    positions: Words
    weights: Ints
    groups: Ints


class ExactSum(NamedTuple):
    """What the counters stand for."""

    values: int
    """The net number of values."""

    finite: Fraction
    infinite: float
    """0, an infinity, or NaN if there are infinities of both signs."""

    kind: type
    """float if some value is a float, or else Decimal if some value is one, or else int."""

    @classmethod
    def of(cls, counters: Mapping[int, int]) -> "ExactSum":
        binary = decimals = 0
        for position, digit in counters.items():
            if position >= _DECIMAL:
                decimals += digit * 10 ** (_PLACES * (position - _DECIMAL))
            elif position >= _BINARY:
                binary += digit << (_BITS * (position - _BINARY))
        whole = binary >> _FRACTION_BITS
        has_fraction = binary != whole << _FRACTION_BITS
        finite = Fraction(binary, 1 << _FRACTION_BITS) if has_fraction else Fraction(whole)
        if decimals:
            finite += Fraction(decimals, 10**_FRACTION_PLACES)
        signs = (_INFINITIES, math.inf), (_NEGATIVE_INFINITIES, -math.inf)
        infinite = sum(x * counters[position] for position, x in signs if counters.get(position))
        kind: type = Decimal if decimals or counters.get(_DECIMALS) else int
        kind = float if has_fraction or infinite or counters.get(_FLOATS) else kind
        return cls(counters.get(COUNT, 0), finite, infinite, kind)

    def total(self, kind: type | None = None) -> Number | None:
        """Exact, but that a float is the nearest one. None if there is no value, as in SQL."""
        kind = kind or self.kind
        if not (self.values or self.finite or self.infinite):
            return None
        if kind is float:
            return self.infinite or _nearest_float(self.finite)
        if kind is Decimal:
            return Decimal(self.infinite) if self.infinite else _as_decimal(self.finite)
        if self.infinite or self.finite.denominator != 1:
            raise InvalidUpdateError("the values are not all integers; give value_type=float")
        return self.finite.numerator

    def mean(self) -> float | None:
        if not self.values:
            return None
        return self.infinite / self.values or _nearest_float(self.finite / self.values)


def _nearest_float(number: Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _as_decimal(number: Fraction) -> Decimal:
    """The denominator has only the factors 2 and 5, so the quotient is exact."""
    digits = number.numerator.bit_length() + number.denominator.bit_length() + 1
    return decimal.Context(prec=digits).divide(number.numerator, number.denominator)


class _Numbers(Encoder[Column]):
    """Gives an array of int64 or of finite float64, or else a list of checked numbers."""

    def check(self, item: Item) -> Number:
        is_number = isinstance(item, numbers.Integral | float | np.floating | Decimal)
        if not is_number or isinstance(item, bool | np.timedelta64) or is_null(item):
            raise wrong_type(item, "value", "a number", "convert it")
        if isinstance(item, float | np.floating):
            return float(item)
        if isinstance(item, Decimal):
            if not item.is_finite() or not item:
                return Decimal(item) if item else Decimal(0)
            fits = max(item.adjusted(), -int(item.as_tuple().exponent)) <= _FRACTION_PLACES
        else:
            item = int(item)
            fits = item.bit_length() <= 1024
        if not fits:
            raise InvalidUpdateError(f"the value {brief(item)} has too many digits; round it")
        number: Number = item
        return number

    def encode_clean(self, column: Column) -> Column:
        if (integers := clean_integers(column, INT64_MIN, INT64_MAX)) is not None:
            return integers.astype(np.int64, copy=False)
        if isinstance(column, list) and set(map(type, column)) == {float}:
            column = packed(column, "d")
        is_floats = isinstance(column, np.ndarray) and column.dtype.kind == "f"
        if is_floats and np.isfinite(column).all():
            return column.astype(np.float64, copy=False)
        return None

    def encode(self, column: Column, first_position: int = 0) -> Column:
        if (array := self.encode_clean(column)) is not None:
            return array
        return self.checked(column, first_position)


NUMBERS = _Numbers()


def digits_of(values: Column, weights: Ints, groups: Ints) -> Digits:
    """The sum for each group, of a column that NUMBERS encoded. Groups are small numbers."""
    if isinstance(values, list) or Weights.of(weights).magnitude >= _LIGHT:
        listed = values if isinstance(values, list) else values.tolist()
        return _digits_in_python(listed, weights, groups)
    few = groups.max(initial=0) < 1 << 16  # NumPy sorts such numbers in linear time
    order = frozen(np.argsort(groups.astype(np.uint16) if few else groups, kind="stable"))
    arguments = frozen(values).view(np.uint64), values.dtype.kind == "f", frozen(weights)
    room = 16 * min(len(values), int(groups.max(initial=0)) + 1)
    while True:
        found = np.empty((3, room), dtype=np.int64)
        if (count := _split(*arguments, frozen(groups), order, found)) >= 0:
            return Digits(frozen(found[0, :count]).view(np.uint64), *found[1:, :count])
        room *= 4


def counts_of(weights: Ints, groups: Ints) -> Digits:
    """Just the number of values in each group."""
    if Weights.of(weights).magnitude < 1 << 53:  # so that floats add them exactly
        sums = np.bincount(groups, weights).astype(np.int64)
        groups = np.flatnonzero(sums)
        weights = sums[groups]
    return Digits(frozen(np.full(len(groups), COUNT, dtype=np.uint64)), weights, groups)


@kernel
def _split(words: Words, floats: bool, weights: Ints, groups: Ints, order: Ints, out: Ints) -> int:
    """Write the rows of Digits to ``out``, and return how many updates; -1 if it is too short."""
    digits = np.zeros(_DECIMAL, dtype=np.int64)
    count, low, high = 0, _DECIMAL, 0
    for at in range(len(order)):
        word, weight = words[order[at]], weights[order[at]]
        digits[COUNT] += weight
        negative = word >> u64(63) != u64(0)
        size, shift = u64(0) - word if negative else word, _FRACTION_BITS
        if floats:
            digits[_FLOATS] += weight
            exponent = i64((word >> u64(52)) & u64(0x7FF))
            size = (word & u64((1 << 52) - 1)) | (u64(exponent > 0) << u64(52))
            shift += max(exponent, 1) - 1075
        if size:
            first, offset = _BINARY + shift // _BITS, u64(shift % _BITS)
            signed = -weight if negative else weight
            digits[first] += signed * i64((size << offset) & u64(0xFFFF))
            size >>= u64(_BITS) - offset
            for step in range(1, 5):
                digits[first + step] += signed * i64(size & u64(0xFFFF))
                size >>= u64(_BITS)
            low, high = min(low, first), max(high, first + 4)
        group = groups[order[at]]
        if at + 1 < len(order) and groups[order[at + 1]] == group:
            continue
        for position in range(low, high + 3):  # leave each digit from -2**15 to 2**15
            carry = (digits[position] + (1 << 15)) >> _BITS
            digits[position] -= carry << _BITS
            digits[position + 1] += carry
        for begin, end in ((0, _BINARY), (low, high + 4)):
            for position in range(begin, end):
                if digits[position]:
                    if count == out.shape[1]:
                        return -1
                    out[0, count], out[1, count], out[2, count] = position, digits[position], group
                    count, digits[position] = count + 1, 0
        low, high = _DECIMAL, 0
    return count


def _digits_in_python(values: list[Number], weights: Ints, groups: Ints) -> Digits:
    sums: dict[int, _Accumulator] = defaultdict(_Accumulator)
    for value, weight, group in zip(values, weights.tolist(), groups.tolist(), strict=True):
        sums[group].add(value, weight)
    rows = [(*update, group) for group, total in sums.items() for update in total.updates()]
    found = np.array(rows, dtype=np.int64).reshape(-1, 3).T
    return Digits(frozen(found[0]).view(np.uint64), frozen(found[1]), frozen(found[2]))


class _Accumulator:
    """One group's sum in Python's own unbounded numbers."""

    def __init__(self) -> None:
        self.counts, self.binary, self.decimal = [0] * _BINARY, 0, Decimal(0)

    def add(self, value: Number, weight: int) -> None:
        self.counts[COUNT] += weight
        if isinstance(value, int):
            self.binary += (value * weight) << _FRACTION_BITS
            return
        is_decimal = isinstance(value, Decimal)
        self.counts[_DECIMALS if is_decimal else _FLOATS] += weight
        if value in (math.inf, -math.inf):
            self.counts[_INFINITIES if value > 0 else _NEGATIVE_INFINITIES] += weight
        elif isinstance(value, Decimal):
            self.decimal = _EXACT.fma(value, weight, self.decimal)
        else:
            numerator, denominator = value.as_integer_ratio()
            self.binary += ((numerator * weight) << _FRACTION_BITS) // denominator

    def updates(self) -> Iterator[tuple[int, int]]:
        for position, count in enumerate(self.counts):
            while count:  # in pieces of 64 bits, so that the sketch is the one to find an overflow
                yield position, (piece := min(max(count, INT64_MIN), INT64_MAX))
                count -= piece
        yield from _in_base(self.binary, 1 << _BITS, _BINARY)
        yield from _in_base(
            int(_EXACT.scaleb(self.decimal, _FRACTION_PLACES)), 10**_PLACES, _DECIMAL
        )


def _in_base(number: int, base: int, first: int) -> Iterator[tuple[int, int]]:
    """The positions, from ``first``, and the digits that are not 0. All have the number's sign."""
    sign, number = -1 if number < 0 else 1, abs(number)
    while number:
        if number % (stride := base**32) == 0:  # most of the fraction's digits are 0
            number, first = number // stride, first + 32
            continue
        number, digit = divmod(number, base)
        if digit:
            yield first, sign * digit
        first += 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class SumScheme(Scheme[Words]):
    def validate(self) -> None:
        """It has no parameters."""

    @cached_property
    def codec(self) -> IntegerValues:
        return IntegerValues.below(_SIZE, "it is not the position of a digit")

    @property
    def size(self) -> int:
        return _SIZE

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        np.add.at(table, batch.view(np.int64), weights)


class SumSketch(LinearSketch[SumScheme], kind="sum", scheme=SumScheme):
    """The state of the measures Count, Sum and Mean. Its answers are exact, for every input."""

    __slots__ = ()

    def __init__(self, *, seed: int = 0) -> None:
        super().__init__(SumScheme(seed=parameters.seed(seed)))

    def update(self, item: Item, weight: int = 1) -> None:
        self.update_many([item], [weight])

    def _encoded(self, items: Column, weights: Column) -> Iterator[tuple[Words, Weights]]:
        for values, amounts in self._encoded_by(NUMBERS, items, weights):
            digits = digits_of(values, amounts.values, np.zeros(len(values), dtype=np.int64))
            yield digits.positions, WEIGHTS.encode(digits.weights)

    def read(self) -> ExactSum:
        return ExactSum.of(self._counters())

    @property
    def total_weight(self) -> int:
        return self._counters().get(COUNT, 0)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SumSketch):
            return NotImplemented
        return LinearSketch.__eq__(self._carried(), other._carried())

    def to_bytes(self) -> bytes:
        return LinearSketch.to_bytes(self._carried())

    def _is_empty(self) -> bool:
        return not self._carried()._counters()

    def _counters(self) -> dict[int, int]:
        positions, values = self._settled().entries()
        return dict(zip(positions.tolist(), values.tolist(), strict=True))

    def _carried(self) -> "SumSketch":
        """With the one set of digits that all sketches of the same net data share."""
        counters, result = self._counters(), self.empty_like()
        updates = [(x, counters[x]) for x in range(_BINARY) if x in counters]
        for first, end, base in ((_BINARY, _DECIMAL, 1 << _BITS), (_DECIMAL, _SIZE, 10**_PLACES)):
            number = sum(
                x * base ** (at - first) for at, x in counters.items() if first <= at < end
            )
            updates += _top_heavy(_in_base(number, base, first), base, end - 1)
        positions, digits = np.array(updates, dtype=np.int64).reshape(-1, 2).T
        result._settled().add_batch(frozen(positions).view(np.uint64), Weights.of(digits))
        return result


def _top_heavy(digits: Iterable[tuple[int, int]], base: int, last: int) -> list[tuple[int, int]]:
    """Digits past the last position, which only a forged sketch has, go back into the last."""
    return [(min(at, last), digit * base ** max(at - last, 0)) for at, digit in digits]
