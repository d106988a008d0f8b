"""The types that a column is read as only if ``--type`` names them.

Keys are never inferred to have them: the sketch would not merge with one that read them as text.
"""

from decimal import Decimal, InvalidOperation
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.codecs.address_keys import parsed
from beam_sketches.core.codecs.number_keys import spelled
from beam_sketches.tables import cells, durations, numbers
from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.strings import each_distinct, is_text, matches, only, trimmed, without
from beam_sketches.tables.table import LITERALS, Notation

_PLACES = 38
_DECIMAL = pa.decimal256(2 * _PLACES, _PLACES)
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0"], False
)


def _booleans(column: pa.Array, notation: Notation) -> pa.Array:
    if pa.types.is_integer(column.type):
        column = column.cast(pa.string())
    if is_text(column):
        return each_distinct(pc.ascii_lower(trimmed(column)), _TRUTHS.get, pa.bool_())
    return column if column.type == pa.bool_() else pa.nulls(len(column), pa.bool_())


def _decimal(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:  # an exponent beyond all bounds
        return None
    if not number:
        return Decimal(0)
    if not number.is_finite() or not -_PLACES <= number.adjusted() < _PLACES:
        return None
    number = Decimal(spelled(number))
    return number if int(number.as_tuple().exponent) >= -_PLACES else None


def _decimals(column: pa.Array, notation: Notation) -> pa.Array:
    if pa.types.is_decimal(column.type):
        return column
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        column, notation = column.cast(pa.string()), LITERALS  # a float is as it prints
    if not is_text(column):
        return pa.nulls(len(column), _DECIMAL)
    return each_distinct(numbers.plain(column, notation), _decimal, _DECIMAL)


def _whole_microseconds(kind: ItemType, column: pa.Array, notation: Notation) -> pa.Array:
    if is_text(column):
        column = without(column, matches(column, r":\d\d[.,]\d{6}0*[1-9]"))
    times = kind.read(column, notation)
    if getattr(times.type, "unit", None) != "ns":
        return times
    return only(times, pc.equal(times, times.cast(pa.timestamp("us", times.type.tz), safe=False)))


def time_keys(kind: ItemType) -> ItemType:
    """A value is cut to the microsecond. A key never is, so a finer one does not fit."""
    return kind._replace(
        expected=f"{kind.expected}, to the microsecond", reader=partial(_whole_microseconds, kind)
    )


def _dates(column: pa.Array, notation: Notation) -> pa.Array:
    times = _whole_microseconds(cells.NAIVE_TIME, column, notation)
    days = times.cast(pa.date32(), safe=False)
    return only(days, pc.equal(days.cast(times.type), times))


def _addresses(sizes: tuple[int, ...], column: pa.Array, notation: Notation) -> pa.Array:
    if not is_text(column):
        return pa.nulls(len(column), pa.large_string())

    def address(text: str) -> str | None:
        return text if len(parsed(text)) in sizes else None

    # Not pa.string(), whose length UpdateReader would hold to --max-key-bytes.
    return each_distinct(trimmed(column), address, pa.large_string())


def _durations(column: pa.Array, notation: Notation) -> pa.Array:
    if is_text(column):
        return each_distinct(trimmed(column), durations.microseconds, pa.duration("us"))
    if pa.types.is_time(column.type):  # as the time since midnight
        return column.cast(pa.time64("ns")).view(pa.duration("ns"))
    is_duration = pa.types.is_duration(column.type)
    return column if is_duration else pa.nulls(len(column), pa.duration("us"))


DURATION = ItemType("timedelta", "a duration such as 150ms, 1:30:00 or PT1.5S", _durations)
TYPES = {
    kind.name: kind
    for kind in (
        ItemType("bool", "true or false", _booleans),
        ItemType(
            "decimal",
            f"a number with at most {_PLACES} digits on each side of the point",
            _decimals,
            cells.FLOAT.doubts,
        ),
        ItemType("date", "a date such as 2024-03-31", _dates, cells.NAIVE_TIME.doubts),
        ItemType("ipv4", "an IPv4 address", partial(_addresses, (4,))),
        ItemType("ipv6", "an IPv6 address", partial(_addresses, (16,))),
        ItemType("ip", "an IP address", partial(_addresses, (4, 16))),
        DURATION,
    )
}
